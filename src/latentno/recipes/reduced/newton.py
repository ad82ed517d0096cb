"""Solves the projected equations of one sample, element after element in time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from latentno.recipes.reduced.collocation import TimeGrid, element_matrix
from latentno.recipes.reduced.form import State

_JACOBIANS, _ITERATIONS, _HALVINGS = 16, 12, 6
# After so many Jacobians that an element's nodes share, each node gets its own.
_SHARED = 3
# An iteration that leaves more than this share of the step asks for a new Jacobian.
_SLOW = 0.7
# A step this short that no iteration shortens is the rounding of single precision.
_NOISE = 3e-4


class Equations(Protocol):
    """The projected equations of one sample at a few times."""

    # [function, time, 1]: the coefficients that the data fix, with zeros for the trunk.
    lift: NDArray

    def residual(self, state: State) -> NDArray: ...

    def jacobians(self, state: State) -> list[NDArray]:
        """At the last time, in the trunk's coefficients. They need not be exact."""


class Trajectory(NamedTuple):
    """The state at all nodes of a grid, as a list of [function, time, 1]."""

    state: list[NDArray]
    converged: bool


class _Effort(NamedTuple):
    tolerance: float
    jacobians: int


def solve_projected(
    equations_at: Callable[[NDArray], Equations],
    grid: TimeGrid,
    start: Sequence[NDArray],
    trunk: slice,
    guess: NDArray,
    tolerance: float,
) -> Trajectory:
    """`start` has the state at the first edge, and `guess` the trunk's coefficients there."""
    nodes, elements = grid.shape
    parts, converged = [], True
    jacobians: list[NDArray] = []
    for index in range(elements):
        element = grid if grid.is_steady else TimeGrid(grid.edges[index : index + 2], grid.restarts)
        # After a failure the rest only shows roughly what the trunk lacks.
        effort = _Effort(tolerance, _JACOBIANS if converged else _SHARED)
        state, done = _element(
            equations_at(element.times), element, start, trunk, guess, jacobians, effort
        )
        parts.append(state)
        converged &= done
        start, guess = [part[:, -1:] for part in state[:-1]], state[0][trunk, -1, 0]
    joined = [
        np.stack(same, 2).reshape(-1, nodes * elements, 1) for same in zip(*parts, strict=True)
    ]
    return Trajectory(joined, converged)


def _element(
    equations: Equations,
    element: TimeGrid,
    start: Sequence[NDArray],
    trunk: slice,
    guess: NDArray,
    jacobians: list[NDArray],
    effort: _Effort,
) -> tuple[list[NDArray], bool]:
    """`jacobians` are those of the element before; they are replaced when they no longer serve."""

    def state(x: NDArray) -> list[NDArray]:
        values = equations.lift.copy()
        values[trunk, :, 0] = x.reshape(element.shape[0], -1).T
        return element.derivatives(values, start, np)

    def matrix_at(x: NDArray, node: int) -> NDArray:
        jacobians[:] = equations.jacobians([part[:, [node]] for part in state(x)])
        return element_matrix(jacobians, element.lengths[0])

    def factorised(x: NDArray, attempt: int) -> Callable[[NDArray], NDArray]:
        nodes = element.shape[0]
        if not attempt and jacobians:
            matrix = element_matrix(jacobians, element.lengths[0])
        elif attempt < _SHARED:
            matrix = matrix_at(x, nodes - 1)
        else:
            matrix = np.vstack([np.split(matrix_at(x, n), nodes)[n] for n in range(nodes)])
        factors = scipy.linalg.lapack.dgetrf(np.nan_to_num(matrix))[:2]
        return lambda r: scipy.linalg.lu_solve(factors, r, check_finite=False)

    with np.errstate(all="ignore"):
        x, done = newton(
            lambda x: equations.residual(state(x))[:, :, 0].T.ravel(),
            factorised,
            np.tile(guess, element.shape[0]),
            *effort,
        )
    return state(x), done


def newton(
    residual: Callable[[NDArray], NDArray],
    factorised: Callable[[NDArray, int], Callable[[NDArray], NDArray]],
    x: NDArray,
    tolerance: float,
    jacobians: int,
) -> tuple[NDArray, bool]:
    """Damped steps x - λ J⁻¹r, which must shorten J⁻¹r (Deuflhard's test). While they do so
    quickly, J is kept, and Anderson's method combines the steps so far."""
    r = residual(x)
    for attempt in range(jacobians):
        solve = factorised(x, attempt)
        places, steps = [x], [solve(r)]
        for _ in range(_ITERATIONS):
            size = np.linalg.norm(steps[-1])
            if not np.isfinite(size):
                break
            move = _anderson(places, steps)
            if size < tolerance:
                return x - move, True
            for halving in range(_HALVINGS if len(steps) == 1 else 1):
                trial = x - move / 2**halving
                step = solve(left := residual(trial))
                if np.linalg.norm(step) < size:
                    break
            else:
                if len(steps) == 1 and attempt and (size < _NOISE or attempt >= _SHARED):
                    return x, bool(size < _NOISE)
                if size < min(_NOISE, 10 * tolerance):
                    return x, True
                break
            x, r, places, steps = trial, left, [*places, trial], [*steps, step]
            if halving or (len(steps) > 2 and np.linalg.norm(step) > _SLOW * size):
                break
    return x, False


def _anderson(places: Sequence[NDArray], steps: Sequence[NDArray]) -> NDArray:
    """f + (ΔX - ΔF) γ, with the γ that minimises ‖f - ΔF γ‖."""
    if len(steps) == 1:
        return steps[0]
    moves, changes = np.diff(places, axis=0).T, np.diff(steps, axis=0).T
    return steps[-1] + (moves - changes) @ np.linalg.lstsq(changes, steps[-1], rcond=1e-8)[0]
