"""One step of Krogstad's fourth-order exponential Runge-Kutta method, with dense output.

For c' = f(t, c), any matrix W, f₁ = f(t, c) and the defects dᵢ = f(tᵢ, cᵢ) - f₁ - W(cᵢ - c):

    c₂ = c + h/2 φ₁(hW/2) f₁                  at t + h/2
    c₃ = c₂ + h φ₂(hW/2) d₂                   at t + h/2
    c₄ = c + h φ₁(hW) f₁ + 2h φ₂(hW) d₃       at t + h
    c(t + θh) = c + θh φ₁(θhW) f₁ + θ²h φ₂(θhW) (2d₂ + 2d₃ - d₄) + 4θ³h φ₃(θhW) (d₄ - d₂ - d₃)

The last line is of fourth order at θ = 1, and of third order between.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.galerkin import Bound, Forcing, Galerkin, States
from latentno.discretisation.spectral.solver.stiff_part import Frozen
from latentno.problem.functions import Array

# What an evaluation of the rates costs however small it is, in array entries; what each operation
# in its expressions adds; and how many operations the former covers.
_OVERHEAD, _OPERATION, _USUAL_OPERATIONS = 6000, 1200, 12
# Row i, over h, takes values at the start, middle and end of a step to the slope at the i-th.
_SLOPES = np.array([[-3, 4, -1], [-1, 0, 1], [1, -4, 3]])


def plus(first: States, second: States) -> States:
    return [a + b for a, b in zip(first, second, strict=True)]


def minus(first: States, second: States) -> States:
    return [a - b for a, b in zip(first, second, strict=True)]


def times(factor: Array, states: States) -> States:
    return [factor * state for state in states]


def _scaled(factor: float, fresh: States) -> States:
    """As `times`, in place. On many modes, a new array costs more than its arithmetic."""
    for state in fresh:
        state *= factor
    return fresh


def _added(fresh: States, *others: States) -> States:
    for other in others:
        for state, part in zip(fresh, other, strict=True):
            state += part
    return fresh


def rates_work(galerkin: Galerkin, count: int) -> float:
    """What the rates of so many states cost in NumPy, in the units of a `Budget`."""
    terms, entries = galerkin.grid_terms, count * math.prod(galerkin.sizes)
    transforms = len(terms) * (1 + min(sum(galerkin.sizes) / 64, 6))
    operations = sum(sympy.count_ops(term.expression) for term in terms)
    return (
        (_OVERHEAD + entries) * (2 * len(galerkin.states) + transforms)
        + sum(size**2 for size in galerkin.sizes) * len(terms) / 2
        + (_OPERATION + entries) * max(operations - _USUAL_OPERATIONS * len(terms), 0)
    )


class Step(NamedTuple):
    """A step that was taken. `stages` are what φ₁, φ₂ and φ₃ act on."""

    time: float
    length: float
    start: States
    end: States
    stages: tuple[States, States, States]


class Krogstad:
    """Steps one batch of samples. The data are only evaluated at times within `span`."""

    def __init__(self, galerkin: Galerkin, bound: Bound, count: int, budget: Budget) -> None:
        self._galerkin, self._bound, self._budget = galerkin, bound, budget
        self.span = (-math.inf, math.inf)
        # The eleven stages of a checked step fall on five times.
        self._forcing = functools.lru_cache(8)(self._force)
        self._carried = functools.lru_cache(8)(self._carry)
        self._moving = any(f.is_timed for values in galerkin.boundaries for f in values.faces)
        self.cost = rates_work(galerkin, count)
        self.cost += (_OVERHEAD + count * math.prod(galerkin.sizes)) * 2 * self._moving

    def _within(self, time: float) -> float:
        return min(max(round(time, 15), self.span[0]), self.span[1])

    def _force(self, time: float) -> Forcing:
        return self._galerkin.forcing(self._bound, np.full((1, 1), time))

    def _carry(self, time: float | NDArray) -> States:
        weights, at = [1.0] * len(self._galerkin.sizes), np.reshape(time, (1, -1))
        return [values.smooth(weights, self._bound, at, np) for values in self._galerkin.boundaries]

    def carried(self, time: float) -> States:
        """g(t): a smooth field that carries the boundary data inwards."""
        return self._carried(self._within(time))

    def rates(self, states: States, time: float) -> States:
        self._budget.spend(self.cost)
        time = self._within(time)
        at, forcing = np.full((1, 1), time), self._forcing(time)
        return self._galerkin.rates(states, self._bound, at, np, forcing)

    def step(
        self, stiff: Frozen, states: States, now: float, length: float, rates: States | None = None
    ) -> Step:
        """Stiff modes would lag behind changing boundary data, so the method advances c - g(t)."""
        first = rates or self.rates(states, now)
        bases, expected = [states] * 3, [first] * 3
        if self._moving:
            carried = [self.carried(now + length * point / 2) for point in range(3)]
            bases = [plus(states, minus(part, carried[0])) for part in carried]
            speeds = [functools.reduce(plus, map(times, row / length, carried)) for row in _SLOPES]
            first = minus(first, speeds[0])
            expected = [plus(first, speed) for speed in speeds]

        def defect(change: States, point: int) -> States:
            rates = self.rates(plus(bases[point], change), now + length * point / 2)
            linear = _added(stiff.apply(change), expected[point])
            return [np.subtract(a, b, out=b) for a, b in zip(rates, linear, strict=True)]

        half, full = stiff.phis(length / 2), stiff.phis(length)
        to_middle, to_end = _scaled(length / 2, half[0](first)), _scaled(length, full[0](first))
        second = defect(to_middle, 1)
        third = defect(_added(_scaled(length, half[1](second)), to_middle), 1)
        fourth = defect(_added(_scaled(2 * length, full[1](third)), to_end), 2)
        middle = _added(second, third)
        cubic = minus(fourth, middle)
        square = minus(middle, cubic)
        end = _scaled(length, _added(_scaled(4, full[2](cubic)), full[1](square)))
        end = _added(end, to_end, bases[2])
        return Step(now, length, states, end, (first, square, cubic))

    def between(self, stiff: Frozen, step: Step, at: NDArray) -> States:
        """The states at times within the step, as [sample, time, *modes]."""
        self._budget.spend(self.cost + len(at) * sum(state.size for state in step.start))
        elapsed = (at - step.time).reshape(1, -1, *[1] * len(self._galerkin.sizes))
        share, result = elapsed / step.length, step.start
        factors = (elapsed, elapsed * share, 4 * elapsed * share**2)
        for factor, phi, stage in zip(factors, stiff.phis_at(elapsed), step.stages, strict=True):
            result = plus(result, times(factor, phi(stage)))
        if self._moving:
            carried = self._carry(np.clip(at, *self.span))
            result = plus(result, minus(carried, self.carried(step.time)))
        return result
