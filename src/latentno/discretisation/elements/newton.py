"""Steady states, by Newton's method with damping and continuation."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.discretisation.elements.factorisation import Factorisation, SingularMatrix
from latentno.discretisation.elements.system import System
from latentno.errors import ComputationError

TOLERANCE = 1e-8
# On the way to the full load, and where rounding error stops the iteration.
_ROUGH, _STALLED = 1e-2, 1e-5
# A factorisation is kept while each correction is at most this share of the last.
_CONTRACTION = 0.3
_ITERATIONS, _LEAST_DAMPING = 60, 1 / 8


class Linearisation:
    """A Jacobian J, factorised in the free rows and columns."""

    def __init__(self, system: System, jacobian: sp.csr_matrix) -> None:
        self._free, self._spend = np.flatnonzero(system.free), system.spend
        self._held = np.flatnonzero(~system.free)
        rows = jacobian[self._free] if len(self._held) else jacobian
        self._coupling = rows[:, self._held]
        self.factors = Factorisation(
            rows[:, self._free] if len(self._held) else rows, system.entries
        )
        # About the number of solves that a factorisation costs.
        self.cost = 10 + self.factors.entries / (8 * max(1, self.factors.size))
        system.entries = max(system.entries, self.factors.entries)
        self._spend(self.cost * self.factors.entries)

    def solve(self, right: NDArray, held: NDArray | None = None, refine: bool = True) -> NDArray:
        """δ with J δ = right in the free rows; in the others it is `held`, or zero."""
        self._spend(self.factors.entries)
        result = np.zeros(len(right)) if held is None else held.copy()
        right = right[self._free]
        if held is not None:
            right -= self._coupling @ held[self._held]
        result[self._free] = self.factors.solve(right, refine=refine)
        return result


class Equation(Protocol):
    """G(U) = 0 in the free rows."""

    def residual(self, state: NDArray) -> NDArray: ...

    def jacobian(self, state: NDArray) -> sp.csr_matrix: ...


class Frozen:
    """The system at one time, with U' = rate (U - past[0]) and U'' = rate (U' - past[1]).

    That is an implicit stage of length 1/rate; with rate 0 it is the steady problem.
    """

    def __init__(
        self, system: System, t: float, rate: float = 0, past: NDArray | None = None
    ) -> None:
        self._system, self.t, self.factors = system, t, (1.0, rate, rate**2)
        self._past = np.zeros((1, system.size)) if past is None else past

    def states(self, state: NDArray) -> list[NDArray]:
        found = [state]
        for past in self._past:
            found.append(self.factors[1] * (found[-1] - past))
        return found

    def residual(self, state: NDArray) -> NDArray:
        return self._system.residual(self.t, self.states(state))

    def jacobian(self, state: NDArray) -> sp.csr_matrix:
        return self._system.jacobian(self.t, self.states(state), self.factors)


class Newton:
    """Solves G(U) = 0 with U = `target` in the Dirichlet rows.

    A step U + λδ is taken if the simplified correction J⁻¹G(U + λδ) is shorter than δ, a test
    that no scaling of the equations affects (Deuflhard, 2004). `linearisation` is the last one.
    """

    def __init__(self, system: System, equation: Equation, target: NDArray) -> None:
        self._system, self._equation, self._target = system, equation, target
        self._norms = system.norms
        self.linearisation: Linearisation | None = None
        # The share of the load up to which a solution was found.
        self.reached = 0.0

    def solve(self, guess: NDArray) -> NDArray | None:
        """By continuation in s from the guess U₀, if Newton's method alone fails.

        It solves G(U) = (1 - s) G(U₀), with the Dirichlet values the same share of the way from
        those of U₀. From rest, s so scales the Reynolds or Rayleigh number.
        """
        start = self._equation.residual(guess)
        if not np.isfinite(start[self._system.free]).all():
            return None
        state, share, step = guess, 0.0, 1.0
        while step > max(1e-3 * share, 1e-7):
            wanted = min(1.0, share + step)
            target = guess + wanted * (self._target - guess)
            try:
                found = self.iterate(state, target, (1 - wanted) * start, wanted < 1)
            except SingularMatrix:
                if not share:
                    return None
                found = None
            if found is None:
                step = (wanted - share) / (3 if share else 8)
            elif wanted == 1:
                return found
            else:
                state, share, step = found, wanted, 2.5 * step
                self._system.budget.share = self.reached = share
        return None

    def iterate(
        self, state: NDArray, target: NDArray, offset: NDArray | float = 0.0, is_rough: bool = False
    ) -> NDArray | None:
        def correction(at: NDArray) -> NDArray:
            assert self.linearisation is not None
            return self.linearisation.solve(offset - self._equation.residual(at), target - at)

        step, is_fresh = None, False
        for _ in range(_ITERATIONS):
            if step is None:
                jacobian, self.linearisation = self._equation.jacobian(state), None
                self._norms.learn_couplings(jacobian)
                self.linearisation = Linearisation(self._system, jacobian)
                step, is_fresh = correction(state), True
            damping, following = 1.0, correction(state + step)
            size = self._measure(state + step, following)
            if size(following) < (_ROUGH if is_rough else TOLERANCE):
                return state + step + following
            if self._system.is_linear and not size(following) < max(size(step) / 2, _STALLED):
                raise SingularMatrix("the equations are singular.")
            if is_fresh and size(step) / 2 <= size(following) < _STALLED:
                return state + step
            while not size(following) < (1 - damping / 4) * size(step):
                damping /= 2
                if not is_fresh or damping < _LEAST_DAMPING:
                    break
                following = correction(state + damping * step)
            else:
                state = state + damping * step
                is_fast = damping == 1 and size(following) < _CONTRACTION * size(step)
                step, is_fresh = following if is_fast else None, False
                continue
            if is_fresh:
                return None
            step = None
        return None

    def _measure(self, state: NDArray, following: NDArray) -> Callable[[NDArray], float]:
        """The largest relative change of any unknown but a pressure, which follows the others."""
        norms = self._norms
        with np.errstate(all="ignore"):
            scale = np.fmax(norms.variation(state), norms.variation(state + following))

        # A wild step must not pass for a small one, against a scale that it made overflow.
        scale[np.isinf(scale)] = np.nan

        def size(change: NDArray) -> float:
            with np.errstate(all="ignore"):
                return float((norms.rms(change, False) / scale)[~norms.is_pressure].max())

        return size


def steady_state(
    system: System, equation: Frozen, start: NDArray | None = None, rest: NDArray | None = None
) -> tuple[NDArray, Linearisation | None]:
    """The solution, and the last Jacobian. `start` is near it; `rest` is a state to build on."""
    target = system.held(equation.t, np.zeros(system.size))
    if not np.isfinite(target).all():
        raise ComputationError(f"the boundary values are not finite{system.sample}.")
    newton = Newton(system, equation, target)
    if start is not None:
        try:
            if (found := newton.iterate(np.array(start, float).reshape(-1), target)) is not None:
                return _finite(found, system), newton.linearisation
        except SingularMatrix:
            pass
    level = _level(system, equation, target) if rest is None else rest
    for slopes in (False, True)[: 1 if system.is_linear else 2]:
        found = newton.solve(_sloping(system, level, target) if slopes else level)
        if found is not None:
            return _finite(found, system), newton.linearisation
        if newton.reached:
            break
    reason = "The equations are singular or not finite where the iteration starts; check that they"
    reason += " and the conditions determine every unknown."
    if newton.reached:
        reason = (
            f"Continuation got to {newton.reached:.1%} of the sources and boundary values. Beyond "
            "that there may be none, or the mesh may be too coarse for it: narrow the inputs, "
            "lower mesh.size, or solve in time."
        )
    what = (
        "steady solution" if system.problem.steady else "initial state that meets the constraints"
    )
    raise ComputationError(f"no {what} was found{system.sample}. {reason}")


def _finite(state: NDArray, system: System) -> NDArray:
    if not np.isfinite(state).all():
        raise ComputationError(
            f"the equations are not finite{system.sample}. Look for a division by zero, or a root "
            "or logarithm of a negative number."
        )
    return state


def _level(system: System, equation: Frozen, target: NDArray) -> NDArray:
    """Vectors at rest, and each other unknown at the mean of its Dirichlet values.

    One that has none takes the level at which its equation balances over the whole domain.
    """
    elements, state = system.elements, np.zeros(system.size)
    equations = elements.form.equations
    resting = {*equations.velocities, *(name for own in equations.vectors for name in own)}
    floating = []
    for name in () if system.is_linear else set(equations.fields) - resting:
        own = elements.slices[name]
        if system.free[own].all():
            floating.append(own)
        else:
            state[own] = target[own][~system.free[own]].mean()
    for own in sorted(floating, key=lambda own: own.start):
        levels, totals = np.array([0, *4.0 ** np.arange(-4, 13)]), []
        for level in levels:
            state[own] = level
            totals.append(equation.residual(state)[own].sum())
            if len(totals) > 1 and totals[-1] * totals[-2] < 0:
                break
        else:
            state[own] = 0.0 if np.isfinite(totals[0]) else 1.0
    return state


def _sloping(system: System, level: NDArray, target: NDArray) -> NDArray:
    """A state with no zero and no flat part, for coefficients that vanish at rest."""
    elements, state = system.elements, level.copy()
    for name in (*elements.form.equations.fields, *system.problem.lumped):
        own = elements.slices[name]
        bump = np.ones(own.stop - own.start)
        if len(bump) > 1:
            mass, free = elements.mass(name)[own, own], system.free[own]
            matrix = elements.stiffness(name)[own, own] + mass / elements.mesh.extent**2
            state[own] = np.where(free, level[own], target[own])
            right = np.stack([mass @ bump, matrix @ (level - state)[own]], 1)[free]
            bump[free], lift = Factorisation(matrix[free][:, free]).solve(right).T
            state[own][free] += lift
            bump = bump * free / bump[free].max(initial=1e-300)
        state[own] += 0.1 * (np.abs(state[own]).max() or 1.0) * bump
    return state
