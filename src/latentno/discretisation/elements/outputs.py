"""The values of a problem's outputs."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.elements.sample import Program, States
from latentno.discretisation.elements.system import System
from latentno.problem.symbols import Functional

# An output that is a small difference of large parts is judged by this share of those.
_CANCELLATION = 0.01


class Outputs:
    """For the states of one system, given as [time, derivative, size]."""

    def __init__(self, system: System) -> None:
        self._system, self._quantities = system, system.elements.functionals
        sample, anywhere = system.sample, system.elements.space.anywhere()
        self._parts = {
            functional: [(points, Program(sample, points, [e])) for points, e in quantity.parts]
            for functional, quantity in self._quantities.items()
        }
        self._factors = {
            functional: Program(sample, anywhere, [f for f, _ in quantity.reaction or ()])(0.0)
            for functional, quantity in self._quantities.items()
        }
        self._combined = Program(sample, anywhere, list(system.problem.outputs.values()))

    def values(self, times: NDArray, derivatives: NDArray) -> dict[str, NDArray]:
        """[time] for each output."""
        rows = [
            self._combined(t, states, self._functionals(t, states)[0])
            for t, states in zip(times, derivatives, strict=True)
        ]
        return dict(zip(self._system.problem.outputs, np.array(rows, float).T, strict=True))

    def sizes(self, times: NDArray, derivatives: NDArray) -> dict[str, float]:
        """What each output's error is measured against: its range in time, or else its size.

        One that vanishes, as a lift does by symmetry, takes a share of what cancels in it.
        """
        rows = np.unique(np.linspace(0, len(times) - 1, 5).round().astype(int))
        values, parts = [], []
        for t, states in zip(times[rows], derivatives[rows], strict=True):
            known, gross = self._functionals(t, states)
            values.append(np.array(self._combined(t, states, known), float))
            moved = (
                self._combined(t, states, known | {f: known[f] + 1e-6 * gross[f]}) for f in known
            )
            parts.append(1e6 * sum(np.abs(own - values[-1]) for own in moved) + np.abs(values[-1]))
        size, change = np.abs(values).max(0), np.ptp(values, axis=0)
        own = np.where(change > _CANCELLATION * size, change, size)
        sizes = np.fmax(own, _CANCELLATION * np.max(parts, 0)) + 1e-150
        return dict(zip(self._system.problem.outputs, sizes.tolist(), strict=True))

    def hot_cells(self, functional: Functional, t: float, states: States) -> NDArray:
        """The cells that matter most to it: at its point or face, or near its extreme."""
        quantity = self._quantities[functional]
        if quantity.kind not in ("maximum", "minimum"):
            own = [p.cells for p in quantity.measure if p.is_face or quantity.kind == "at"]
            return np.concatenate([np.zeros(0, int), *own])
        known, parts = self._functionals(t, states)[0], self._parts[functional]
        values = np.concatenate([np.broadcast_to(f(t, states, known)[0], p.size) for p, f in parts])
        is_near = np.abs(values - known[functional]) <= 0.1 * np.ptp(values)
        return np.unique(np.concatenate([points.cells for points, _ in parts])[is_near])

    def _functionals(
        self, t: float, states: States
    ) -> tuple[dict[Functional, float], Mapping[Functional, float]]:
        """Each one's value, and what it would be if nothing in it cancelled."""
        has_reactions = any(quantity.reaction for quantity in self._quantities.values())
        residual = self._system.residual(t, states) if has_reactions else None
        known: dict[Functional, float] = {}
        gross = {}
        for functional, quantity in self._quantities.items():
            parts = [
                (p.weights, program(t, states, known)[0]) for p, program in self._parts[functional]
            ]
            if quantity.kind in ("maximum", "minimum"):
                values = np.concatenate([np.ravel(own) for _, own in parts])
                known[functional] = values.max() if quantity.kind == "maximum" else values.min()
                gross[functional] = np.abs(values).max()
                continue
            reactions = zip(self._factors[functional], quantity.reaction or (), strict=True)
            terms = [weights * own for weights, own in parts]
            terms += [factor * test * residual for factor, (_, test) in reactions]
            measure = (
                sum(p.weights.sum() for p in quantity.measure) if quantity.kind == "mean" else 1
            )
            known[functional] = sum(own.sum() for own in terms) / measure
            gross[functional] = sum(np.abs(own).sum() for own in terms) / measure
        return known, gross
