"""Adaptive time stepping by extrapolation of the linearly implicit Euler method."""

import functools
import math
import time as clock
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentno.solver.implicit import StiffPart
from latentno.space.galerkin import Bound, Galerkin, States

_MAX_ORDER = 6
_SHORTEST = 1e-12
# What an evaluation of the rates costs however small it is, in array entries.
_OVERHEAD = 6000


class OutOfBudget(Exception):
    pass


class Breakdown(Exception):
    """The steps shrank to nothing at this time; `finite` is whether the rates still were."""

    def __init__(self, time: float, finite: bool) -> None:
        self.time, self.finite = time, finite


@dataclass
class Budget:
    """Work in array entries, which repeats exactly, and optionally a limit on the clock."""

    work: float = math.inf
    deadline: float = math.inf

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0 or clock.monotonic() > self.deadline:
            raise OutOfBudget


def norms(values: NDArray) -> NDArray:
    """The Euclidean norm of each sample."""
    flat = values.reshape(len(values), -1)
    return np.sqrt(np.einsum("ij,ij->i", flat, flat))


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
        self._budget, self._carried = budget, functools.lru_cache(16)(self._carry)
        self._moving = any(face.is_timed for lift in galerkin.lifts for face in lift.faces)
        transforms = len(galerkin.grid_terms) * (1 + sum(galerkin.sizes) / 64)
        entries = len(scales[0]) * math.prod(galerkin.sizes)
        self._cost = (_OVERHEAD + entries) * (len(scales) + transforms) + sum(
            size**2 for size in galerkin.sizes
        ) * len(galerkin.grid_terms) / 2

    def run(self, times: NDArray) -> States:
        """The extended states at ascending times on the unit scale, from `start`."""
        start = self.start
        results = [np.empty((len(state), len(times), *state.shape[2:])) for state in start]
        states, now, step, stalled = start, 0.0, 1e-3, 0
        with np.errstate(all="ignore"):
            for index, target in enumerate(times):
                while target - now > 1e-14:
                    taken = (target - now) / math.ceil((target - now) / step - 1e-9)
                    trial, error, order = self._step(states, now, taken, start)
                    growth = min(max(0.8 * (error + 1e-300) ** (-1 / order), 0.1), 4)
                    # A state that starts from rest has no size yet to judge its error against.
                    if error <= 1 or (now < 1e-8 and taken < 1e-9 and math.isfinite(error)):
                        states, now = trial, now + taken
                        growth = max(growth, 2 if order < 4 or error > 1 else 1)
                        step = min(max(growth * taken, step * (taken < step / 2)), self._longest)
                    else:
                        step = growth * taken
                    stalled += step < 1e-9
                    if step < _SHORTEST or stalled > 300 or norms(states[0]).max() > 1e100:
                        rates = self._rates(trial, now)
                        raise Breakdown(now, all(np.isfinite(rate).all() for rate in rates))
                for result, state in zip(results, states, strict=True):
                    result[:, index] = state[:, 0]
            return self._galerkin.extend(results, self._bound, times[None])

    def _carry(self, time: float) -> States:
        weights, times = [1.0] * len(self._galerkin.sizes), np.full((1, 1), time)
        return [lift.smooth(weights, self._bound, times, np) for lift in self._galerkin.lifts]

    def _rates(self, states: States, time: float) -> States:
        self._budget.spend(self._cost)
        return self._galerkin.rates(states, self._bound, np.full((1, 1), time))

    def _step(
        self, states: States, now: float, step: float, start: States
    ) -> tuple[States, float, int]:
        """Raise the order until the error is small enough: (states, error / tolerance, order)."""
        solves = self._stiff.at(states, self._bound, np.full((1, 1), now))
        rates = functools.cache(lambda time: self._rates(states, time))
        previous: list[States] = []
        error = math.inf
        for order in range(1, _MAX_ORDER + 1):
            part, values = step / order, states
            solve = solves(part)
            for index in range(order):
                # Data is taken at the end of each part, where the stiff modes must end up.
                end = now + (index + 1) * part * self._galerkin.is_timed
                if self._moving:
                    # The modes that follow boundary data are moved with it, or they would lag.
                    moves = [(b - a) / part for a, b in zip(self._carried(now + index * part), self._carried(end), strict=True)]
                    values = [v + part * move for v, move in zip(values, moves, strict=True)]
                    slopes = [r - move for r, move in zip(self._rates(values, end), moves, strict=True)]
                else:
                    slopes = self._rates(values, end) if index else rates(end)
                values = [v + part * change for v, change in zip(values, solve(slopes), strict=True)]
            row = [values]
            for depth, older in enumerate(previous, 1):
                factor = (order - depth) / depth
                row.append([v + factor * (v - old) for v, old in zip(row[-1], older, strict=True)])
            if order >= 3:
                scales = [
                    np.maximum(scale, norms(new - initial))
                    for scale, new, initial in zip(self._scales, row[-1], start, strict=True)
                ]
                last, error = error, self._error(row[-1], row[-2], scales)
                if error <= 1:
                    self._scales = scales
                if error <= 1 or error >= last:
                    break
            previous = row
        return row[-1], error, order

    def _error(self, better: States, worse: States, scales: list[NDArray]) -> float:
        floor = 1e-9 * np.max(scales, 0) + 1e-300
        errors = [
            norms(new - old) / (self._tolerance * (scale + floor) + 1e-14 * norms(new))
            for new, old, scale in zip(better, worse, scales, strict=True)
        ]
        return float(np.nan_to_num(np.max(errors), nan=math.inf, posinf=math.inf))
