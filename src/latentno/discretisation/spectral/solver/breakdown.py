"""Why the steps shrank to nothing: because of the solution, or of the method.

As a solution nears a singularity at T the steps shrink in proportion to T - t. If it blows up,
its peak gains at least as much with each halving of the step as with the one before: a power of
T - t gains more, a logarithm the same. That counts only while the modes resolve the solution,
for a series that rings can run away by itself.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Bound, Galerkin, States
from latentno.discretisation.spectral.projection import synthesize
from latentno.discretisation.spectral.spectra import tail_norms, variation
from latentno.errors import ComputationError
from latentno.problem.problem import Problem

Cause = Literal["blow-up", "overflow", "undefined", "unresolved", "stalled"]
HUGE = 1e100
# A solution is resolved while the last third of its modes holds less than this of its variation.
_RESOLVED = 0.03
_FEWEST_HALVINGS = 4
USE_ELEMENTS = 'finite elements: model.discretisation = "elements".'


class Breakdown(Exception):
    """The steps shrank to nothing at this time, on the unit scale."""

    def __init__(self, time: float, cause: Cause) -> None:
        self.time, self.cause = time, cause

    def repeats(self, earlier: "Breakdown | None") -> bool:
        return earlier is not None and abs(self.time - earlier.time) <= 0.03 * self.time + 1e-8

    def error(self, problem: Problem) -> ComputationError:
        time = problem.axes["t"]
        when = f"t = {time.start + time.length * (self.time if self.time > 1e-8 else 0):.4g}"
        messages = {
            "blow-up": f"the solution blows up near {when}. End the time domain before that, or "
            "check the signs and the priors.",
            "overflow": f"the solution grows past {HUGE:g} near {when}. End the time domain "
            "before that, or check the signs and the priors.",
            "undefined": f"the equations are not finite at {when}, where the solution is outside "
            "their range. Look for a division by zero, or for the root or logarithm of a negative "
            "number.",
            "unresolved": f"the spectral method failed near {when}; the solution itself may be "
            "sound. Its smooth modes overshoot at a jump, a steep front, or initial and boundary "
            f"values that disagree. Try {USE_ELEMENTS}",
            "stalled": f"the time steps shrank to nothing near {when}, though the solution stays "
            "bounded: a failure of the method. Look for a step or sign of an unknown that flips "
            "back and forth, and smooth it with tanh.",
        }
        return ComputationError(messages[self.cause])


class Poles:
    """The denominators that hold an unknown. A long step can leap over a zero of one unnoticed."""

    def __init__(self, galerkin: Galerkin, bound: Bound) -> None:
        self._galerkin, self._bound = galerkin, bound
        terms = (term.expression for term in galerkin.grid_terms if term.face is None)
        powers = {power for term in terms for power in term.atoms(sympy.Pow)}
        bases = {power.base for power in powers if power.exp.is_negative and power.exp.is_Integer}
        self._bases = sorted(filter(galerkin.system.holds_state, bases), key=str)
        self._signs: list[NDArray] = []

    def are_passed(self, states: States, time: float) -> bool:
        """Whether one that had a single sign at the first call has the other sign anywhere."""
        if not self._bases:
            return False
        galerkin, at = self._galerkin, np.full((1, 1), time)
        fields = galerkin.fields(
            galerkin.extend(states, self._bound, at), self._bound, at, galerkin.grid()
        )
        values = [fields(base).reshape(len(states[0]), -1) for base in self._bases]
        self._signs = self._signs or [np.trunc(np.sign(v).mean(1, keepdims=True)) for v in values]
        return any((sign * v < 0).any() for sign, v in zip(self._signs, values, strict=True))


class _Snapshot(NamedTuple):
    """The solution when the step had this length."""

    step: float
    # [state, sample]: the largest distance from the first snapshot's values.
    peaks: NDArray
    is_resolved: bool


class Descent:
    """Watches the solution each time that the step has halved."""

    def __init__(self, galerkin: Galerkin) -> None:
        self._galerkin = galerkin
        self._snapshots: list[_Snapshot] = []
        self._longest = 0.0
        self._origin: States = []

    def is_due(self, step: float) -> bool:
        """Whether to `note` the solution after an accepted step of this length."""
        if self._snapshots and step > 8 * self._snapshots[-1].step:
            self._snapshots, self._longest = [], 0.0
        self._longest = max(self._longest, step)
        return step < (self._snapshots[-1].step if self._snapshots else self._longest) / 2

    def note(self, step: float, extended: States, scales: States) -> None:
        galerkin = self._galerkin
        values = [
            synthesize(series, bases, galerkin.grid(), state, np).reshape(len(series), -1)
            for series, bases, state in zip(extended, galerkin.bases, galerkin.states, strict=True)
        ]
        self._origin = self._origin if self._snapshots else values
        peaks = [np.abs(v - v0).max(1) for v, v0 in zip(values, self._origin, strict=True)]
        self._snapshots.append(
            _Snapshot(step, np.array(peaks), self._is_resolved(extended, scales))
        )

    def _is_resolved(self, extended: States, scales: States) -> bool:
        return all(
            (
                tail_norms(spectrum, axis)[:, 2 * size // 3]
                < _RESOLVED * np.maximum(variation(spectrum), scale)
            ).all()
            for spectrum, scale in zip(self._galerkin.spectra(extended), scales, strict=True)
            for axis, size in enumerate(self._galerkin.sizes)
        )

    def cause(self, extended: States, scales: States, is_huge: bool, rates_explode: bool) -> Cause:
        """From the last accepted states, and what stopped the steps."""
        is_resolved = self._is_resolved(extended, scales)
        seen = [snapshot for snapshot in self._snapshots if snapshot.is_resolved]
        if len(seen) > _FEWEST_HALVINGS:
            first, middle, last = seen[0], seen[len(seen) // 2], seen[-1]
            early, late = (
                (b.peaks - a.peaks) / math.log(a.step / b.step)
                for a, b in ((first, middle), (middle, last))
            )
            if ((early > 0) & (late > 0.8 * early)).any():
                return "blow-up"
        if not is_resolved:
            return "unresolved"
        return "overflow" if is_huge else "undefined" if rates_explode else "stalled"
