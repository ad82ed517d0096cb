"""The solution of one order higher on the same mesh, against which the error is estimated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.discretisation.elements import assembly
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.newton import Linearisation
from latentno.discretisation.elements.patches import Patch
from latentno.discretisation.elements.points import PointSet, Space
from latentno.discretisation.elements.solution import Solution, solve
from latentno.discretisation.elements.stepper import Observer
from latentno.discretisation.elements.system import System
from latentno.problem.symbols import Jet

# The higher order is simply solved if that takes less work, or its factors are about this narrow.
_CHEAP, _SPARSE = 2e9, 45
_SNAPSHOTS = 5
# GMRES: the reduction aimed at, the least that is of use, and the most iterations.
_REDUCTION, _USEFUL, _ITERATIONS = 0.01, 0.1, 60


def interpolation(source: Space, target: Space) -> sp.csr_matrix:
    """[target size, source size]: nodal interpolation between two orders on one mesh."""
    parts = []
    for name in target.slices:
        dofs, nodes = target.nodes(name)
        patches = [Patch(source, own.block, own.cells, own.reference) for own in nodes.patches]
        matrix = PointSet(source, patches).matrix(Jet(name))
        matrix.data[np.abs(matrix.data) < 1e-10] = 0
        matrix.eliminate_zeros()
        parts.append(matrix[np.argsort(dofs)])
    return sp.vstack(parts, "csr")


def enriched(
    solution: Solution, finer: Elements, tolerance: float, observer: Observer
) -> tuple[Solution, NDArray, sp.csr_matrix]:
    """The higher order's solution, the rows of the times that it has, and the interpolation.

    `tolerance` is for its time steps. A large problem that is steady or diffusive is not solved
    again: the solution is corrected by its defect.
    """
    elements, system = solution.elements, solution.system
    prolongation = interpolation(elements.space, finer.space)
    problem, work = system.problem, system.work * (finer.size / elements.size) ** 2
    is_sparse = system.entries < _SPARSE * system.size
    is_diffusive = elements.form.equations.is_diffusive and not is_sparse
    if work > _CHEAP if problem.steady else (is_diffusive and work > 4 * _CHEAP):
        fine = System(finer, system.sample.inputs, system.budget, assembled=not problem.steady)
        if corrected := _corrected(solution, fine, prolongation):
            return *corrected, prolongation
    start = prolongation @ solution.states[0] if problem.steady else None
    inputs, variation = system.sample.inputs, solution.variation
    again = solve(
        finer, inputs, solution.times, tolerance, start, system.budget, variation, observer
    )
    return replace(again, linearisation=None), np.arange(len(solution.times)), prolongation


def _corrected(
    solution: Solution, fine: System, prolongation: sp.csr_matrix
) -> tuple[Solution, NDArray] | None:
    """U + e, where J e = -R(U) in the higher order; None if the iteration does not converge.

    In time, e follows M e' + J e = -R(U, U') by implicit Euler steps through a few snapshots.
    """
    system, times = solution.system, solution.times
    rows, rate, coarse = np.zeros(1, int), 0.0, solution.linearisation
    if not system.problem.steady:
        start = system.problem.axes["t"].start
        wanted = np.linspace(start, times[-1], _SNAPSHOTS + 1)[1:]
        rows = np.unique(np.abs(times - wanted[:, None]).argmin(1))
        rate = len(rows) / max(times[-1] - start, 1e-6 * system.problem.axes["t"].length)
    factors, middle = (1.0, rate, 0.0), rows[len(rows) // 2]
    derivatives = np.array([[prolongation @ own for own in solution.derivatives[r]] for r in rows])
    at = times[middle], derivatives[len(rows) // 2]
    if coarse is None:
        coarse = Linearisation(
            system, system.jacobian(at[0], solution.derivatives[middle], factors)
        )
    product, diagonal = fine.linearised(*at, factors)
    smoother = np.where(fine.free, 1 / _with_schur(diagonal, fine, coarse, system), 0)

    def preconditioned(residual: NDArray) -> NDArray:
        """Two levels, added: the lower order exactly, and Jacobi's method for the rest."""
        own = np.where(fine.free, residual, 0)
        return smoother * own + fine.free * (
            prolongation @ coarse.solve(prolongation.T @ own, refine=False)
        )

    scale = fine.norms.spread(solution.scale)
    error = np.zeros(fine.size)
    for t, states in zip(times[rows], derivatives, strict=True):
        before, guess = error, fine.held(t, states[0] + error) - states[0]
        trial = [states[0] + guess, *(own + rate * (guess - before) for own in states[1:])]
        right = preconditioned(-fine.residual(t, trial)) / scale
        change = _gmres(lambda v: preconditioned(product(v * scale)) / scale, right)
        if change is None:
            return None
        error = guess + scale * change
        states[0] += error
        states[1:] += rate * (error - before)
    return Solution(fine, times[rows], derivatives), rows


def _with_schur(diagonal: NDArray, fine: System, coarse: Linearisation, system: System) -> NDArray:
    """With a pressure's zero diagonal replaced by -(its mass)/(the viscosity).

    That ratio is taken cell by cell from the lower order's Schur complement.
    """
    elements, diagonal = system.elements, diagonal.copy()
    for name in elements.form.equations.velocities:
        pair, schur = {(Jet(name), Jet(name)): 1.0}, np.zeros(elements.size)
        schur[system.free] = coarse.factors.diagonal
        ratio = schur / assembly.diagonal(elements.everywhere, pair).clip(1e-300)
        nodes, own = interpolation(elements.space, fine.elements.space), fine.elements.slices[name]
        mass = assembly.diagonal(fine.elements.everywhere, pair)
        diagonal[own] -= (mass * (nodes @ ratio))[own]
    for name, order in fine.elements.space.orders.items():
        if not order:
            diagonal[fine.elements.slices[name]] = np.inf
    return np.where(diagonal == 0, np.inf, 2 * diagonal)


def _gmres(operator: Callable[[NDArray], NDArray], right: NDArray) -> NDArray | None:
    from scipy.sparse.linalg import LinearOperator, gmres

    reductions = [0.0]
    result, _ = gmres(
        LinearOperator((len(right),) * 2, operator, dtype=float),
        right,
        rtol=_REDUCTION,
        restart=_ITERATIONS,
        maxiter=1,
        callback=reductions.append,
        callback_type="pr_norm",
    )
    return result if reductions[-1] < _USEFUL else None
