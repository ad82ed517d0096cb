"""Adaptive implicit steps in time, with dense output.

Between two switches the steps are that interval over powers of two. So few sizes occur, and each
one's factorisation serves many steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.discretisation.elements.factorisation import SingularMatrix
from latentno.discretisation.elements.newton import Frozen, Linearisation, steady_state
from latentno.discretisation.elements.system import System
from latentno.discretisation.elements.tableaux import GAMMA, RUNNING, STARTING, TRIAL, Step
from latentno.discretisation.landmarks import rounding
from latentno.discretisation.switches import switch_times
from latentno.errors import ComputationError

# Newton's method stops at this share of the tolerance. With a heat capacity that depends on the
# unknowns it stops at the second, as what it leaves then has one sign, and adds up over the steps.
_NEWTON_SHARE, _NEWTON_SHARE_IN_INERTIA = 0.03, 1e-3
_MOST_HALVINGS, _FIRST_HALVINGS = 46, 3
# A step of this share of the time shows how much the unknowns vary, even if it is rejected.
_SHORT = 1e-3
# Under diffusion errors do not add up, and the estimate is for one order less than the result.
_FORGOTTEN = 3
# Entries of all the factorisations that are kept.
_KEPT_ENTRIES = 2e7

# Is shown the state after each step, and that step's share of the whole time.
Observer = Callable[[NDArray, float], None]


class _Matrices(NamedTuple):
    """For one step size: the factorised Jacobian, and its part from the time derivatives."""

    linearisation: Linearisation
    inertia: sp.csr_matrix


class Stepper:
    """Integrates one system. Each step's L2 error is below `tolerance` times the variation.

    `variation` may give that for each unknown; otherwise it is taken from the steps so far.
    """

    def __init__(
        self,
        system: System,
        tolerance: float,
        variation: NDArray | None = None,
        observer: Observer | None = None,
    ) -> None:
        self._system, self._tolerance, self._observer = system, tolerance, observer
        self._norms = norms = system.norms
        orders = np.array([system.problem.time_order.get(name, 0) for name in norms.names])
        self._levels, self._is_algebraic = max(1, orders.max()), norms.spread(orders == 0)
        self._is_diffusive = system.elements.form.equations.is_diffusive
        self._axis = system.problem.axes["t"]
        self._variation = np.zeros(len(orders)) if variation is None else variation
        self._is_known = variation is not None
        self._kept: dict[float, _Matrices] = {}
        self._contraction = 0.5
        self._newton_share = _NEWTON_SHARE_IN_INERTIA if system.inertia_varies else _NEWTON_SHARE
        self.steps = self.factorisations = 0
        # The largest estimate for a step that was taken.
        self.error = 0.0

    def run(self, times: NDArray) -> NDArray:
        """[time, derivative, size]: U, U' and, if the equations hold it, U''. Times ascend."""
        system, start, slack = self._system, self._axis.start, rounding(self._axis)
        first = self._consistent(system.initial()[: self._levels])
        self._centre = self._norms.spread(self._norms.mean(first[0]))
        self._results = np.zeros((len(times), self._levels + 1, system.size))
        self._times, self._done = times, int(np.searchsorted(times, start + slack, "right"))
        self._results[: self._done] = first
        self._end = max(times[-1], start + 1e-6 * self._axis.length)
        until = self._end if self._end > self._axis.stop else None
        switches = switch_times(system.problem, system.sample.inputs, until)
        edges = [start, *switches[switches < self._end - slack], self._end]
        state, length = first[:-1], (self._end - start) / 2**_FIRST_HALVINGS
        for begin, end in zip(edges, edges[1:], strict=False):
            state, length = self._cross(begin, end, state, length)
        return self._results

    def _consistent(self, state: NDArray) -> NDArray:
        """The initial state with its derivatives, and with what its constraints determine.

        Those come from two very short implicit Euler steps, since the first may have to project.
        """
        system, start = self._system, self._axis.start + rounding(self._axis)
        state[0] = system.held(start, state[0])
        if not np.isfinite(state).all():
            raise ComputationError(f"the initial or boundary values are not finite{system.sample}.")
        result = np.concatenate([state, 0 * state[:1]])
        if self._is_algebraic.any():
            length, now = 1e-7 * self._axis.length, result
            for count in (1, 2):
                stage = Frozen(system, start + count * length, 1 / length, now[:-1])
                now = np.array(stage.states(steady_state(system, stage, now[0], now[0])[0]))
                if not self._norms.is_pressure.any():
                    break
            result[0, self._is_algebraic], result[-1] = now[0, self._is_algebraic], now[-1]
            result[1:, self._is_algebraic] = 0
        return result

    def _cross(
        self, begin: float, end: float, state: NDArray, length: float
    ) -> tuple[NDArray, float]:
        """From one switch to the next. The position is `taken` steps of span / 2^halvings."""
        system, span, slack = self._system, end - begin, rounding(self._axis)
        self._window = begin + min(slack, span / 4), end - min(slack, span / 4)
        state = np.concatenate([system.held(self._window[0], state[0])[None], state[1:]])
        # The first step has no dense output, so it may not pass a time that is wanted.
        wanted = self._times[self._done :][:1] - begin
        # Three more before that time damp most of what it gets wrong.
        wanted = wanted / (3 if self._is_diffusive else 1)
        halvings = max(0, math.ceil(math.log2(span / min([length, *wanted])) - 1e-6))
        taken, slope, failures, held, since = 0, None, 0, 0, 0
        # The mean slope over the last step, from which the next stages are guessed.
        self._trend = 0 * state[0]
        while taken < 2**halvings:
            length = span / 2**halvings
            step = self._step(begin + taken * length, length, state, slope)
            error = math.inf if step is None else self._error(step, since)
            if step is None or not error <= 1:
                failures, self._contraction = failures + 1, 0.5
                if step is not None and error < math.inf and length < _SHORT * self._axis.length:
                    # Growth from nothing looks the same at every step size, so it needs a floor.
                    change = self._norms.rms(step.stages[-1, 0] - state[0])
                    self._variation = np.maximum(self._variation, change / 10)
                more = math.ceil(math.log2(error) / 4 + 0.2) if error < math.inf else 2
                more = min(max(more, min(failures - 1, 3)), 4)
                halvings, taken = halvings + more, taken << more
                if span / 2**halvings < self._axis.length / 2**_MOST_HALVINGS:
                    raise self._failure(begin + taken * span / 2**halvings, state[0])
                continue
            self._record(step, slope is None)
            self.error = max(self.error, error * self._tolerance)
            if slope is not None:
                self._trend = (step.stages[-1, 0] - state[0]) / length
            state, slope, taken = step.stages[-1], step.slopes[-1], taken + 1
            held, since = 1 if failures else held + 1, since + 1
            fewer = 0 if failures else self._growth(error, length, 2**halvings, taken, held)
            halvings, taken, failures = halvings - fewer, taken >> fewer, 0
            held *= not fewer
        return state, max(length, min(4 * span, 4 * length))

    def _growth(self, error: float, length: float, count: int, taken: int, held: int) -> int:
        """How often to double the step: as the error allows, if that repays a factorisation.

        A step that has been `held` for less than a factorisation costs waits to grow fourfold.
        """
        remaining = count - taken
        allowed = min(3, int(-math.log2(max(error, 1e-12) / 0.6) / 4))
        cost = self._kept[_key(length)].linearisation.cost / 8
        possible = min(allowed, (taken & -taken).bit_length() - 1)
        if not remaining or possible < 1:
            return 0
        is_free = _key(length * 2**possible) in self._kept
        if is_free or (remaining > 2 * cost and (possible > 1 or held > cost or cost < 2)):
            return possible
        return 0

    def _step(self, t: float, length: float, state: NDArray, slope: NDArray | None) -> Step | None:
        tableau = STARTING if slope is None else RUNNING
        if not self._system.sample.is_seen(
            t + length * np.sort(RUNNING.c), 10 * self._tolerance**0.75
        ):
            return None
        stages, slopes = np.zeros((2, 6, *state.shape))
        stages[0], slopes[0] = state, 0 if slope is None else slope
        self._scale = self._scales(state[0], t + length)[1]
        for i in range(1, 6):
            past = state + (length * tableau.a[i, :i] @ slopes[:i].reshape(i, -1)).reshape(
                state.shape
            )
            time = min(max(t + tableau.c[i] * length, self._window[0]), self._window[1])
            stage = Frozen(self._system, time, 1 / (GAMMA * length), past)
            guess = stages[i - 1, 0] + (tableau.c[i] - tableau.c[i - 1]) * length * self._trend
            if slope is not None:
                guess = np.where(
                    self._is_algebraic, guess, past[0] + GAMMA * length * slopes[i - 1, 0]
                )
            try:
                found = self._solve(stage, self._system.held(time, guess), length)
            except SingularMatrix:
                found = None
            if found is None:
                self._kept.pop(_key(length), None)
                return None
            derivatives = stage.states(found)
            stages[i], slopes[i] = derivatives[:-1], derivatives[1:]
        return Step(t, length, stages, slopes)

    def _solve(self, stage: Frozen, state: NDArray, length: float) -> NDArray | None:
        """Newton's method, with a new Jacobian only when the old one converges slowly."""
        norms, last, renewals = self._norms, None, 0
        # One correction is enough if the iteration is known to contract fast. That knowledge ages.
        known = self._contraction = max(self._contraction, 1e-5) ** 0.93
        matrices = self._kept.get(_key(length)) or self._factorise(stage, state, length)
        for _ in range(16):
            change = matrices.linearisation.solve(-stage.residual(state), refine=False)
            if self._system.is_linear and not norms.is_pressure.any():
                return state + change
            scale = np.maximum(
                self._scale, norms.shared(norms.rms(state + change - self._centre)) / 2
            )
            with np.errstate(all="ignore"):
                size = (norms.rms(change, False) / scale)[~norms.is_pressure].max()
            size /= self._newton_share * self._tolerance
            if last is None and not np.isfinite(size):
                return None
            rate = self._contraction
            if last is not None:
                rate = size / last if size < last else 1.0
                self._contraction = max(rate, known / 10)
            if size * rate < 1 - rate or size < 1e-2:
                return state + change
            if last is None or size < last:
                state = state + change
            if last is not None and rate > 0.25:
                if (renewals := renewals + 1) > 3:
                    return None
                matrices, size = self._factorise(stage, state, length), None
            last = size
        return None

    def _factorise(self, stage: Frozen, state: NDArray, length: float) -> _Matrices:
        system, kept = self._system, self._kept
        kept.pop(_key(length), None)
        while sum(own.linearisation.factors.entries + 1e5 for own in kept.values()) > _KEPT_ENTRIES:
            del kept[max(kept, key=lambda other: abs(math.log(other / length)))]
        jacobian = stage.jacobian(state)
        self._norms.learn_couplings(jacobian)
        inertia = system.jacobian(stage.t, stage.states(state), (0, *stage.factors[1:]))
        kept[_key(length)] = _Matrices(Linearisation(system, jacobian), inertia)
        self.factorisations, self._contraction = self.factorisations + 1, 0.5
        return kept[_key(length)]

    def _scales(self, state: NDArray, t: float) -> tuple[NDArray, NDArray]:
        """The variation so far, and the scale against which errors are judged.

        Early on the variation is still growing, so it counts up to tenfold.
        """
        variation = np.maximum(self._variation, self._norms.rms(state - self._centre) / 2)
        share = (t - self._axis.start) / (self._end - self._axis.start)
        begun = self._norms.rms(self._results[0, 0] - self._centre) / 2 if self._done else 0
        allowance = 1 if self._is_known else min(10, max(share, 1e-300) ** -0.5)
        return variation, self._norms.scale(begun + allowance * (variation - begun).clip(0), state)

    def _error(self, step: Step, since: int) -> float:
        """The step's error over what is allowed, as F e + (1 - F) d with F = J⁻¹ M/(γh).

        F passes the slow modes, for which e is the embedded method's difference. The fast modes
        follow the forcing at every stage, so their error d is that of the dense output.

        In the first steps `since` a switch, what diffusion removes before the next time that is
        wanted does not count: F⁴ does no more than one exact step.
        """
        is_first, end = not since, step.start + step.length
        tableau, matrices = STARTING if is_first else RUNNING, self._kept[_key(step.length)]
        embedded = step.length * (tableau.error @ step.slopes[:, 0])
        embedded /= _FORGOTTEN if self._is_diffusive else 1
        dense = 0 * embedded
        ahead = (min([self._end, *self._times[self._done :][:1]]) - end) / step.length
        dampings = int(min(8, 4 * ahead)) if self._is_diffusive and since < 4 and ahead > 0 else 0
        if not is_first and not dampings:
            dense = step.between(RUNNING.c[TRIAL], self._is_algebraic)[0]
            dense = 3 * (dense - step.stages[TRIAL, 0])
        scale = self._tolerance * self._scales(step.stages[-1, 0], end)[1]
        filtered, error = embedded - dense, math.inf
        for _ in range(1 + dampings):
            filtered = matrices.linearisation.solve(matrices.inertia @ filtered, refine=False)
            errors = self._norms.rms(dense + filtered) / scale
            before, error = error, float(errors[~self._norms.is_pressure].max())
            if not 0.5 < error < 0.9 * before:
                break
        return error

    def _record(self, step: Step, is_first: bool) -> None:
        end, system = step.start + step.length, self._system
        self._variation = self._scales(step.stages[-1, 0], end)[0]
        self.steps += 1
        if self._observer:
            self._observer(step.stages[-1, 0], step.length / (self._end - self._axis.start))
        system.budget.share = (end - self._axis.start) / (self._end - self._axis.start)
        if self.steps == 1 and not self._is_algebraic.any():
            self._results[: self._done, -1] = step.slopes[1, -1]
        while self._done < len(self._times) and self._times[self._done] <= end + rounding(
            self._axis
        ):
            time, result = self._times[self._done], self._results[self._done]
            share = 1.0 if is_first else (time - step.start) / step.length
            result[:] = step.between(share, self._is_algebraic)
            result[0] = system.held(min(time, self._window[1]), result[0])
            self._done += 1

    def _failure(self, t: float, state: NDArray) -> ComputationError:
        norms, sample = self._norms, self._system.sample
        earlier = np.abs(self._results[: max(1, self._done), 0]).max()
        if (
            t > self._axis.start
            and np.abs(state).max() > 1e3 * max(earlier, norms.rms(self._centre).max()) > 0
        ):
            return ComputationError(f"the solution blows up near t = {t:.6g}{sample}.")
        return ComputationError(
            f"the time steps cannot get past t = {t:.6g}{sample}: the implicit equations have no "
            "finite solution there that Newton's method finds. Check that the equations are "
            "defined and well posed for the values that the unknowns take."
        )


def _key(length: float) -> float:
    return float(f"{length:.12g}")
