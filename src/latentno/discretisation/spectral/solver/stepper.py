"""Adaptive time stepping: Krogstad's fourth-order exponential method, with step doubling."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.galerkin import Bound, Forcing, Galerkin, States
from latentno.discretisation.spectral.solver.stiff_part import Frozen, StiffPart

# After a step this far below the tolerance, so many of at most its length go unchecked.
_SAFE, _UNCHECKED = 0.02, 3
_SHORTEST, _INSTANT = 1e-12, 1e-9
# Early errors grow with the solution, so they are judged against this multiple of its size so far.
_AHEAD = 10
# The share of each state that may be taken for rounding when it drives another.
_ROUNDING = 1e-8
# A state at rest is judged against this share of what its data will bring, at these shares of the
# time. They are uneven, lest they all meet the zeros of a periodic signal.
_FORESEEN, _FORESIGHT = 1e-6, np.arange(1, 9) * 0.618034 % 1
# What an evaluation of the rates costs however small it is, in array entries.
_OVERHEAD = 6000


class Breakdown(Exception):
    """The steps shrank to nothing at this time; `finite` is whether the rates still were."""

    def __init__(self, time: float, finite: bool) -> None:
        self.time, self.finite = time, finite


def norms(values: NDArray) -> NDArray:
    """The Euclidean norm of each sample."""
    flat = values.reshape(len(values), -1)
    return np.sqrt(np.einsum("ij,ij->i", flat, flat))


def _combine(*terms: tuple[float, States]) -> States:
    total = [terms[0][0] * part for part in terms[0][1]]
    for weight, states in terms[1:]:
        total = [a + (b if weight == 1 else weight * b) for a, b in zip(total, states, strict=True)]
    return total


class Stepper:
    """`scales` holds the size of each state in each sample, against which errors are judged."""

    def __init__(
        self,
        galerkin: Galerkin,
        inputs: Bound,
        scales: list[NDArray],
        tolerance: float,
        longest: float,
        budget: Budget,
    ) -> None:
        self._galerkin, self._stiff = galerkin, StiffPart(galerkin)
        self._bound = galerkin.bind(inputs) | inputs
        self.start = galerkin.initial(self._bound, len(scales[0]))
        self._scales, self._tolerance, self._longest = list(scales), tolerance, longest
        self._reached = [norms(state) for state in self.start]
        self._unchecked = 0 if galerkin.system.may_switch else _UNCHECKED
        # The size of each state below which it holds only the rounding of the others.
        self.floors = [np.zeros_like(scale) for scale in scales]
        self._foreseen = [np.zeros_like(scale) for scale in scales]
        self._budget, self._carried = budget, functools.lru_cache(8)(self._carry)
        # The eleven stages of a checked step fall on five times.
        self._forcing = functools.lru_cache(8)(self._force)
        self._moving = any(face.is_timed for lift in galerkin.lifts for face in lift.faces)
        transforms = len(galerkin.grid_terms) * (1 + sum(galerkin.sizes) / 64)
        entries = len(scales[0]) * math.prod(galerkin.sizes)
        self._cost = (_OVERHEAD + entries) * (2 * len(scales) + transforms + 2 * self._moving)
        self._cost += sum(size**2 for size in galerkin.sizes) * len(galerkin.grid_terms) / 2

    def run(self, times: NDArray) -> States:
        """The extended states at ascending times on the unit scale, from `start`."""
        results = [np.empty((len(state), len(times), *state.shape[2:])) for state in self.start]
        states, now, step, stalled, safe, unchecked = self.start, 0.0, 1e-2, 0, 0.0, 0
        with np.errstate(all="ignore"):
            stiff = self._stiff.at(states, self._bound, np.zeros((1, 1)))
            self._raise_floors(stiff, states, now)
            if self._galerkin.system.may_switch:
                self._foresee(stiff, float(times[-1]))
            for index, target in enumerate(times):
                while target - now > 1e-14:
                    parts = max(1, math.ceil((target - now) / step - 1e-9))
                    # Rounded, so that equal steps find their functions of W in the cache.
                    taken = float(f"{(target - now) / parts:.11e}")
                    end = target if parts == 1 else now + taken
                    if unchecked and taken <= safe:
                        trial, unchecked = self._step(stiff, states, now, taken), unchecked - 1
                        if all(
                            norms(new - old).max() < math.inf
                            for new, old in zip(trial, states, strict=True)
                        ):
                            states, now = trial, end
                            continue
                    if not self._stiff.is_constant:
                        stiff = self._stiff.at(states, self._bound, np.full((1, 1), now))
                    trial, error = self._checked_step(stiff, states, now, taken)
                    growth = min(max(0.85 * (error + 1e-300) ** -0.25, 0.1), 4)
                    # A state that starts from rest has no size yet to judge its error against.
                    if error <= 1 or (now < 1e-8 and taken < _INSTANT and math.isfinite(error)):
                        states, now, growth = trial, end, 4 if error > 1 else growth
                        step = min(max(growth * taken, step * (taken < step / 2)), self._longest)
                    else:
                        step = growth * taken
                        self._raise_floors(stiff, states, now)
                    safe, unchecked = taken, self._unchecked * (error < _SAFE)
                    stalled += step < _INSTANT
                    is_stuck = step < _SHORTEST or stalled > 300 + 30 * len(states[0])
                    if is_stuck or norms(states[0]).max() > 1e100:
                        rates = self._rates(trial, now)
                        raise Breakdown(now, all(np.isfinite(rate).all() for rate in rates))
                for result, state in zip(results, states, strict=True):
                    result[:, index] = state[:, 0]
            self._raise_floors(stiff, states, now)
            return self._galerkin.extend(results, self._bound, times[None])

    def _rates(self, states: States, time: float) -> States:
        self._budget.spend(self._cost)
        forcing = self._forcing(round(time, 15))
        return self._galerkin.rates(states, self._bound, np.full((1, 1), time), np, forcing)

    def _force(self, time: float) -> Forcing:
        return self._galerkin.forcing(self._bound, np.full((1, 1), time))

    def _raise_floors(self, stiff: Frozen, states: States, now: float) -> None:
        """See how far a trace of noise in each state would move the others. States differ in
        their units, so their sizes alone say nothing about that."""
        if len(states) == 1:
            return
        rates, response = self._rates(states, now), stiff.phis(1.0)[0]
        for row, state in enumerate(states):
            noise = np.zeros(state.shape[2:])
            noise[(slice(3),) * noise.ndim] = _ROUNDING
            shaken = list(states)
            shaken[row] = state + np.multiply.outer(norms(state), noise)[:, None]
            change = _combine((1, self._rates(shaken, now)), (-1, rates))
            change[row] = np.zeros_like(state)
            moved = [np.nan_to_num(norms(part), posinf=0) for part in response(change)]
            self.floors = list(np.maximum(self.floors, moved))

    def _foresee(self, stiff: Frozen, last: float) -> None:
        """Data that set in smoothly leave the states all but zero at first, and no step would
        be short enough for an error relative to that."""
        first, response = self._rates(self.start, 0.0), stiff.phis(last)[0]
        for time in last * _FORESIGHT:
            pushed = response(_combine((last, self._rates(self.start, time)), (-last, first)))
            carried = _combine((1, self._carried(time)), (-1, self._carried(0.0)))
            sizes = [norms(abs(a) + abs(b)) for a, b in zip(pushed, carried, strict=True)]
            sizes = [_FORESEEN * np.nan_to_num(size, posinf=0) for size in sizes]
            self._foreseen = list(np.maximum(self._foreseen, sizes))

    def _carry(self, time: float) -> States:
        weights, times = [1.0] * len(self._galerkin.sizes), np.full((1, 1), time)
        return [lift.smooth(weights, self._bound, times, np) for lift in self._galerkin.lifts]

    def _step(
        self, stiff: Frozen, states: States, now: float, step: float, rates: States | None = None
    ) -> States:
        # Stiff modes would lag behind changing boundary data, so they are moved with it: at
        # the start, middle and end of the step, by these shifts and with these speeds.
        shifts = speeds = [[0.0] * len(states)] * 3
        if self._moving:
            carried = [self._carried(round(now + step * point / 2, 15)) for point in range(3)]
            shifts = [_combine((1, part), (-1, carried[0])) for part in carried]
            stencils = np.array([[-3, 4, -1], [-1, 0, 1], [1, -4, 3]]) / step
            speeds = [_combine(*zip(row, carried, strict=True)) for row in stencils]
        first = _combine((1, rates or self._rates(states, now)), (-1, speeds[0]))

        def surprise(change: States, point: int) -> States:
            """How the rates differ from what W foresees."""
            moved = _combine((1, states), (1, change), (1, shifts[point]))
            rates = self._rates(moved, now + step * point / 2)
            return _combine((1, rates), (-1, speeds[point]), (-1, first), (-1, stiff.apply(change)))

        half, full = stiff.phis(step / 2), stiff.phis(step)
        to_middle, to_end = _combine((step / 2, half[0](first))), _combine((step, full[0](first)))
        second = surprise(to_middle, 1)
        third = surprise(_combine((step, half[1](second)), (1, to_middle)), 1)
        fourth = surprise(_combine((2 * step, full[1](third)), (1, to_end)), 2)
        middle = _combine((1, second), (1, third))
        return _combine(
            (step, full[1](_combine((2, middle), (-1, fourth)))),
            (4 * step, full[2](_combine((-1, middle), (1, fourth)))),
            *((1, part) for part in (to_end, shifts[2], states)),
        )

    def _checked_step(
        self, stiff: Frozen, states: States, now: float, step: float
    ) -> tuple[States, float]:
        """Two half steps, and their distance to one whole step in units of the tolerance."""
        rates = self._rates(states, now)
        whole = self._step(stiff, states, now, step, rates)
        middle = self._step(stiff, states, now, step / 2, rates)
        halves = self._step(stiff, middle, now + step / 2, step / 2)
        scales = [
            np.maximum(scale, norms(new - initial))
            for scale, new, initial in zip(self._scales, halves, self.start, strict=True)
        ]
        reached = [
            np.maximum(size, norms(new)) for size, new in zip(self._reached, halves, strict=True)
        ]
        errors = []
        for row, difference in enumerate(_combine((1, halves), (-1, whole))):
            judged = row - (row in stiff.influence)
            size = np.minimum(scales[judged], _AHEAD * reached[judged])
            size = size + self.floors[judged] + self._foreseen[judged]
            allowed = self._tolerance * size + 1e-14 * norms(halves[judged]) + 1e-300
            errors.append(norms(difference * stiff.influence.get(row, 1)) / allowed)
            if step < _INSTANT:
                # A state that is switched on has no size yet to judge its error against.
                is_waking = norms(states[row] - self.start[row]) < norms(halves[row] - states[row])
                errors[-1] = errors[-1] * ~is_waking
        error = float(np.nan_to_num(np.max(errors), nan=math.inf, posinf=math.inf))
        if error <= 1:
            self._scales, self._reached = scales, reached
        return halves, error
