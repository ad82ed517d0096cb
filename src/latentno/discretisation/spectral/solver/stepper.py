"""Adaptive time stepping by step doubling, from one switch of the data to the next."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.landmarks import rounding
from latentno.discretisation.spectral.galerkin import Bound, Galerkin, States
from latentno.discretisation.spectral.solver.breakdown import HUGE, Breakdown, Descent, Poles
from latentno.discretisation.spectral.solver.krogstad import Krogstad, Step, minus, times
from latentno.discretisation.spectral.solver.stiff_part import Frozen, StiffPart
from latentno.discretisation.switches import switch_times

# Unchecked steps after a checked one, at most. The next check vouches for them, or takes them back.
_UNCHECKED = 12
# Steps are this short only at a breakdown, and only just after a start from rest.
_SHORTEST, _INSTANT = 1e-12, 1e-9
_FIRST_STEP = 1e-2
# The longest step, if the data change in time.
_WATCHFUL = 1 / 16
# Early errors grow with the solution, so they are judged against this multiple of its size so far.
_AHEAD = 10
# The share of each state that may be taken for rounding when it drives another.
_ROUNDING = 1e-8
# A state at rest is judged against this share of what its data will bring, at these shares of the
# time. They are uneven, lest they all meet the zeros of a periodic signal.
_FORESEEN, _FORESIGHT = 1e-6, np.arange(1, 9) * 0.618034 % 1
_MOST_FORESEEN = 64
# The values of dense output that one step may give.
_MOST_DENSE = 2**21


def norms(values: NDArray) -> NDArray:
    """The Euclidean norm of each sample."""
    flat = values.reshape(len(values), -1)
    return np.sqrt(np.einsum("ij,ij->i", flat, flat))


class Stepper:
    """Integrates the Galerkin equations of a system without scales, for one batch of samples.

    `scales` holds the size of each state in each sample, against which errors are judged. A step
    never crosses a switch. It ends on an output time, and those that it passes get dense output.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        inputs: Bound,
        scales: list[NDArray],
        tolerance: float,
        longest: float,
        budget: Budget,
    ) -> None:
        self._galerkin, self._inputs, self._budget = galerkin, inputs, budget
        self._stiff, self._bound = StiffPart(galerkin, budget), galerkin.bind(inputs) | inputs
        self._method = Krogstad(galerkin, self._bound, len(scales[0]), budget)
        self.start = galerkin.initial(self._bound, len(scales[0]))
        self._is_driven = galerkin.system.may_switch
        self._scales, self._tolerance = list(scales), tolerance
        self._longest = min(longest, _WATCHFUL) if self._is_driven else longest
        self._reached = [norms(state) for state in self.start]
        # The size of each state below which it holds only the rounding of the others.
        self.floors = [np.zeros_like(scale) for scale in scales]
        self._foreseen = [np.zeros_like(scale) for scale in scales]
        time = galerkin.problem.axes["t"]
        # Data are evaluated this far inside a span, so as to be on its side of a jump.
        self._margin = 2 * rounding(time) / time.length * self._is_driven
        self._poles = Poles(galerkin, self._bound)
        self._descent, self._step = Descent(galerkin), min(_FIRST_STEP, self._longest)

    def run(self, at: NDArray) -> States:
        """The extended states at ascending times on the unit scale, from `start`.

        At a jump of the boundary data they are those of just before it.
        """
        time, last = self._galerkin.problem.axes["t"], float(at[-1])
        until = None if last <= 1 else time.start + time.length * last
        switches = time.unit(switch_times(self._galerkin.problem, self._inputs, until))
        edges = np.array([0, *switches[switches < last - self._margin], last])
        span = np.searchsorted(edges[1:-1] + self._margin, at)
        self._last, self._at = last, np.minimum(at, edges[span + 1])
        self._results = [np.repeat(state, len(at), 1) for state in self.start]
        with np.errstate(all="ignore"):
            self._method.span = (self._margin, math.inf)
            self._frozen = self._freeze(self.start, 0.0)
            self._poles.are_passed(self.start, self._margin)
            self._raise_floors(self.start, 0.0)
            if self._is_driven:
                self._foresee(edges)
            states = self.start
            for begin, end in itertools.pairwise(edges):
                self._method.span = (
                    begin + self._margin,
                    max(end, begin + 3 * self._margin) - self._margin,
                )
                states = self._cross(states, float(begin), float(end))
            self._raise_floors(states, last)
            inside = np.clip(at, edges[span] + self._margin, edges[span + 1] - self._margin)
            return self._galerkin.extend(self._results, self._bound, np.maximum(inside, 0)[None])

    def _freeze(self, states: States, now: float) -> Frozen:
        return self._stiff.at(states, self._bound, np.full((1, 1), max(now, self._method.span[0])))

    def _cross(self, states: States, begin: float, end: float) -> States:
        """Step from one switch to the next, and fill in the results on the way."""
        now, stalled, allowance = begin, 0, 0
        vouched, origin = (states, now), states
        # A pulse that is far shorter than the domain has steps to match.
        unit = min(1.0, max(100 * (end - begin), 1e-3))
        while end - now > 1e-14:
            self._budget.share = now / self._last
            if not self._stiff.is_constant:
                self._frozen = self._freeze(states, now)
            length, stop = self._next(now, end, self._step)
            # A state that starts from rest has no size yet to judge its error against.
            is_instant = length < _INSTANT * unit
            halves, error = self._checked_step(states, now, length, stop, is_instant and origin)
            growth = min(max(0.85 * (error + 1e-300) ** -0.25, 0.1), 4)
            if error <= 1 or (now - begin < 1e-8 * unit and is_instant and math.isfinite(error)):
                self._record(halves[0], now + length / 2)
                self._record(halves[1], stop)
                states, now, growth = halves[1].end, stop, 4 if error > 1 else growth
                kept = self._step * (length < self._step / 2)
                self._step = min(max(growth * length, kept), self._longest)
                if self._descent.is_due(self._step):
                    self._descent.note(self._step, self._extended(states, now), self._scales)
                # While the error asks for no other step, more and more of them go unchecked.
                is_steady = not self._is_driven and self._step / length > 0.9 and error < 0.8
                is_steady &= growth < 1.5 or self._step < 1.5 * length
                allowance = min(2 * allowance + 2, _UNCHECKED) * is_steady
                vouched = states, now
                states, now = self._coast(states, now, end, length / 2, allowance)
            else:
                self._step, allowance = growth * length, 0
                if error > 4:
                    states, now = vouched
                self._raise_floors(states, now)
            stalled += self._step < _INSTANT * unit
            is_huge = max(norms(state).max() for state in states) > HUGE
            if is_huge or self._step < _SHORTEST * unit or stalled > 300 + 30 * len(states[0]):
                raise self._breakdown(states, halves[1].end, now, is_huge)
        self._record(Step(now, 0.0, states, states, (states, states, states)), end)
        return states

    def _next(self, now: float, end: float, step: float) -> tuple[float, float]:
        """The length of the next step, and its end: the last output time within reach, if any."""
        first = np.searchsorted(self._at, now + 1e-14, side="right")
        reached = np.searchsorted(self._at, now + step * (1 + 1e-9), side="right") - 1
        most = _MOST_DENSE // self.start[0].size if self._stiff.has_dense_output else 0
        row = min(max(first, min(reached, first + most)), len(self._at) - 1)
        target = min(float(self._at[row]), end)
        parts = max(1, math.ceil((target - now) / step - 1e-9))
        # Rounded, so that equal steps find their functions of W in the cache.
        length = float(f"{(target - now) / parts:.11e}")
        return length, target if parts == 1 else now + length

    def _coast(
        self, states: States, now: float, end: float, step: float, count: int
    ) -> tuple[States, float]:
        """Up to `count` unchecked steps. They leave the last of the span to a checked one."""
        for _ in range(count):
            length, stop = self._next(now, end, step)
            if end - stop < 1.5 * step:
                break
            taken = self._method.step(self._frozen, states, now, length)
            self._record(taken, stop)
            states, now = taken.end, stop
        return states, now

    def _record(self, step: Step, stop: float) -> None:
        first, last = np.searchsorted(self._at, [step.time + 1e-14, stop + 1e-14], side="right")
        if first == last:
            return
        inner = first + int(np.searchsorted(self._at[first:last], stop - 1e-14))
        for result, state in zip(self._results, step.end, strict=True):
            result[:, inner:last] = state
        if inner > first:
            between = self._method.between(self._frozen, step, self._at[first:inner])
            for result, states in zip(self._results, between, strict=True):
                result[:, first:inner] = states

    def _extended(self, states: States, now: float) -> States:
        time = np.clip(np.full((1, 1), now), *self._method.span)
        return self._galerkin.extend(states, self._bound, time)

    def _breakdown(self, states: States, trial: States, now: float, is_huge: bool) -> Breakdown:
        rates = zip(self._method.rates(trial, now), states, self._scales, strict=True)
        explode = not all((norms(r) < 1e4 * (norms(s) + size)).all() for r, s, size in rates)
        explode |= self._poles.are_passed(trial, now)
        extended = self._extended(states, now)
        return Breakdown(now, self._descent.cause(extended, self._scales, is_huge, explode))

    def _raise_floors(self, states: States, now: float) -> None:
        """See how far a trace of noise in each state would move the others. States differ in
        their units, so their sizes alone say nothing about that."""
        if len(states) == 1:
            return
        rates, response = self._method.rates(states, now), self._frozen.phis(1.0)[0]
        for row, state in enumerate(states):
            noise = np.zeros(state.shape[2:])
            noise[(slice(3),) * noise.ndim] = _ROUNDING
            shaken = list(states)
            shaken[row] = state + np.multiply.outer(norms(state), noise)[:, None]
            change = minus(self._method.rates(shaken, now), rates)
            change[row] = np.zeros_like(state)
            moved = [np.nan_to_num(norms(part), posinf=0) for part in response(change)]
            self.floors = list(np.maximum(self.floors, moved))

    def _foresee(self, edges: NDArray) -> None:
        """Data that set in smoothly leave the states all but zero at first, and no step would
        be short enough for an error relative to that."""
        method, last = self._method, float(edges[-1])
        first, spans = method.rates(self.start, 0.0), np.diff(edges)
        probes = [(last * share, last) for share in _FORESIGHT]
        rows = np.argsort(spans)[: _MOST_FORESEEN * (len(spans) > 1)]
        for time, duration in [
            *probes,
            *zip((edges[:-1] + spans / 2)[rows], spans[rows], strict=True),
        ]:
            change = times(duration, minus(method.rates(self.start, time), first))
            forced = self._frozen.phis(duration)[0](change)
            carried = minus(method.carried(time), method.carried(0.0))
            sizes = [norms(abs(a) + abs(b)) for a, b in zip(forced, carried, strict=True)]
            sizes = [_FORESEEN * np.nan_to_num(size, posinf=0) for size in sizes]
            self._foreseen = list(np.maximum(self._foreseen, sizes))

    def _checked_step(
        self, states: States, now: float, length: float, stop: float, rest: States | bool
    ) -> tuple[tuple[Step, Step], float]:
        """Two half steps, and their distance to one whole step in units of the tolerance.

        With `rest`, the states of a moment ago, those that are only now switched on do not count.
        """
        method, stiff = self._method, self._frozen
        rates = method.rates(states, now)
        whole = method.step(stiff, states, now, length, rates)
        first = method.step(stiff, states, now, length / 2, rates)
        second = method.step(stiff, first.end, now + length / 2, length / 2)
        differences = minus(second.end, whole.end)
        if np.ptp(np.searchsorted(self._at, [now + 1e-14, stop - 1e-14])) and length > 2e-14:
            # The dense output of a half step errs a tenth as much as that of the whole.
            missed = minus(method.between(stiff, whole, np.array([second.time])), first.end)
            differences = [np.hypot(a, b) for a, b in zip(differences, missed, strict=True)]
        new = second.end
        scales = list(map(np.maximum, self._scales, map(norms, minus(new, self.start))))
        reached = list(map(np.maximum, self._reached, map(norms, new)))
        errors = []
        for row, difference in enumerate(differences):
            judged = row - (row in stiff.influence)
            size = np.minimum(scales[judged], _AHEAD * reached[judged])
            size = size + self.floors[judged] + self._foreseen[judged]
            allowed = self._tolerance * size + 1e-14 * norms(new[judged]) + 1e-300
            errors.append(norms(difference * stiff.influence.get(row, 1)) / allowed)
            if isinstance(rest, list):
                errors[-1] *= ~(norms(states[row] - rest[row]) < norms(new[row] - states[row]))
        error = float(np.max(errors))
        if error <= 1 and self._poles.are_passed(new, min(stop, method.span[1])):
            error = math.inf
        if error <= 1:
            self._scales, self._reached = scales, reached
        return (first, second), math.inf if math.isnan(error) else error
