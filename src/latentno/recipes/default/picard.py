"""What stages of gates can do without the networks, measured in NumPy: nothing is compiled.

With the weights of `collocation_table`, the stages are Picard's iteration for an exponential
collocation method. In a window of length T, for the change v that they add to the lift,

    fⱼ = T F(lift + v)(sⱼ) - lift'(sⱼ) + T|L| v(sⱼ),        v(s) = s q Σⱼ wⱼ(s, q) fⱼ.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.basis import quadrature
from latentno.discretisation.spectral.galerkin import Bound, States
from latentno.discretisation.spectral.lift import Lift
from latentno.discretisation.spectral.solver.krogstad import minus, plus, rates_work, times
from latentno.recipes.default.gates import DEGREE, SETTLING, Gates
from latentno.recipes.default.timeline import Timeline

# The step of finite differences in time, as a share of a window.
_NUDGE = 1e-6
# A scaled state of this size has diverged.
_ASTRAY = 1e3


class Layout(NamedTuple):
    """The windows in the time domain, and the stages and probes in each."""

    windows: int
    stages: int
    probes: int


class Picard:
    """Marches samples through the windows of one layout, as a model would."""

    def __init__(
        self, lift: Lift, turns: bool, bound: Bound, timeline: Timeline, layout: Layout
    ) -> None:
        self._lift, self._turns, self._bound, self._timeline = lift, turns, bound, timeline
        self._galerkin, self._stages = lift.galerkin, layout.stages
        self._nodes = quadrature(layout.probes, False)[0]
        self._gates = Gates.collocating(1, layout.probes, DEGREE)
        self._stiffness = (lift.damping if turns else lift.stiffness)(bound, np)
        self._weights = functools.lru_cache(8)(self._new_weights)

    def run(self, start: States, at: NDArray, budget: Budget) -> States:
        """The states at ascending unit times from 0. They are NaN once a sample has diverged."""
        results = [np.full((len(s), len(at), *s.shape[2:]), np.nan) for s in start]
        position = self._timeline.position(at)
        indices = np.maximum(np.ceil(position - 1e-9) - 1, 0)
        work = rates_work(self._galerkin, len(start[0]) * len(self._nodes)) * (self._stages + 2)
        with np.errstate(all="ignore"):
            for index in range(int(indices[-1]) + 1):
                budget.spend(work)
                rows = np.flatnonzero(indices == index)
                states = self._cross(start, index, np.append(position[rows] - index, 1))
                for result, state in zip(results, states, strict=True):
                    result[:, rows] = state[:, :-1]
                start = [state[:, -1:] for state in states]
                if not all(np.abs(state).max() < _ASTRAY for state in start):
                    break
        return results

    def _cross(self, start: States, index: int, wanted: NDArray) -> States:
        """The states at the shares `wanted` of one window."""
        lift, bound, nodes, number = self._lift, self._bound, self._nodes, np.array([index])
        length = float(np.squeeze(self._timeline.length(number)))
        s = np.concatenate([nodes - _NUDGE, nodes + _NUDGE, wanted])
        carried = lift.boundary(bound, self._timeline.time(number, np.zeros(1)), np)
        lifted = plus(
            lift.evolve(minus(start, carried), bound, length * s[None], np),
            lift.boundary(bound, self._timeline.time(number, s), np),
        )
        parts = (np.split(values, [len(nodes), 2 * len(nodes)], 1) for values in lifted)
        before, after, results = map(list, zip(*parts, strict=True))
        time = self._timeline.time(number, nodes)
        forcing, change = self._galerkin.forcing(bound, time), times(0.0, before)
        for stage in range(1, self._stages + 1):
            early = plus(before, self._turned(change, length * (nodes - _NUDGE)))
            late = plus(after, self._turned(change, length * (nodes + _NUDGE)))
            rates = self._galerkin.rates(times(0.5, plus(early, late)), bound, time, np, forcing)
            defects = minus(times(length, rates), times(0.5 / _NUDGE, minus(late, early)))
            met = [length * rate * v for rate, v in zip(self._stiffness, change, strict=True)]
            probes = plus(self._turned(defects, -length * nodes), met)
            weights = self._weights(length, tuple(nodes if stage < self._stages else wanted))
            change = [
                np.einsum("btj...,bj...->bt...", *pair)
                for pair in zip(weights, probes, strict=True)
            ]
        return plus(results, self._turned(change, length * wanted))

    def _turned(self, states: States, elapsed: NDArray) -> States:
        if not self._turns:
            return states
        return self._lift.evolve(states, self._bound, elapsed[None], np, damped=False)

    def _new_weights(self, length: float, shares: tuple[float, ...]) -> States:
        """s q w for each state, as [sample, time, probe, *modes]."""
        s, weights = np.array(shares), []
        elapsed = s.reshape(-1, *[1] * len(self._galerkin.sizes))
        for rate in self._stiffness:
            unsettled = 1 / (1 + SETTLING * length * rate * elapsed)
            weights.append((elapsed * unsettled)[:, :, None] * self._gates(0, s, unsettled, np))
        return weights
