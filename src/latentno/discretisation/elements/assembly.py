"""Integrals of test functions, as vectors and sparse matrices, cell by cell."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.discretisation.elements.patches import Patch
from latentno.discretisation.elements.points import PointSet
from latentno.problem.symbols import Jet

# A number, or one for each point.
Values = NDArray | float
Coefficients = Mapping[tuple[Jet, Jet], Values]
# Entries of cell matrices that are gathered before equal places are summed.
_ENTRIES_AT_ONCE = 2**23


def integrate(points: PointSet, integrands: Mapping[Jet, Values], into: NDArray) -> None:
    """Add Σ_q w_q f(q) ∂φᵢ(q) to entry i, for the integrand f of each test jet ∂φ."""
    axes = points.space.axes
    for name in dict.fromkeys(jet.name for jet in integrands):
        order, own = points.space.orders[name], points.space.slices[name]
        for patch, rows in points:
            local: Values = 0.0
            flux: NDArray | None = None
            for jet, values in integrands.items():
                if jet.name != name:
                    continue
                weighted = _weighted(patch, rows, values)
                if jet.space:
                    part = patch.inverse[:, axes.index(jet.space)] * weighted
                    flux = part if flux is None else flux + part
                else:
                    local = _contract(patch, weighted[None], patch.table(order, False))
            if flux is not None:
                local = local + _contract(patch, flux, patch.table(order, True))
            into[own] += np.bincount(patch.dofs(name).ravel(), np.ravel(local), own.stop)[own]


def assemble(points: PointSet, coefficients: Coefficients) -> sp.csr_matrix:
    """Aᵢⱼ = Σ_q w_q c(q) ∂φᵢ(q) ∂φⱼ(q), summed over the pairs (test jet, trial jet)."""
    return assemble_all(points.space.size, [(points, coefficients)])


def assemble_all(size: int, parts: Iterable[tuple[PointSet, Coefficients]]) -> sp.csr_matrix:
    """The sum of `assemble` over several sets of points."""
    total = sp.csr_matrix((size, size))
    waiting: list[tuple[NDArray, NDArray, NDArray]] = []

    def gathered() -> sp.csr_matrix:
        values, rows, columns = map(np.concatenate, zip(*waiting, strict=True))
        waiting.clear()
        matrix = sp.csr_matrix((values, (rows, columns)), (size, size))
        return total + matrix if total.nnz else matrix

    for points, coefficients in parts:
        for patch, test, trial, local in _cell_matrices(points, coefficients):
            rows = np.repeat(patch.dofs(test).astype(np.int32), local.shape[2])
            columns = np.tile(patch.dofs(trial).astype(np.int32), local.shape[1]).ravel()
            waiting.append((local.ravel(), rows, columns))
            if sum(len(values) for values, _, _ in waiting) > _ENTRIES_AT_ONCE:
                total = gathered()
    return gathered() if waiting else total


def apply(points: PointSet, coefficients: Coefficients, vector: NDArray) -> NDArray:
    """The product of `assemble` with a vector, without the matrix."""
    trials: dict[Jet, NDArray] = {}
    integrands: dict[Jet, Values] = defaultdict(float)
    for (test, trial), values in coefficients.items():
        if trial not in trials and trial.space:
            own = (Jet(trial.name, axis) for axis in points.space.axes)
            trials.update(zip(own, points.gradients(vector, trial.name), strict=True))
        elif trial not in trials:
            trials[trial] = points.values(vector, trial.name)
        integrands[test] += values * trials[trial]
    result = np.zeros(len(vector))
    integrate(points, integrands, result)
    return result


def diagonal(points: PointSet, coefficients: Coefficients) -> NDArray:
    """The diagonal of `assemble`, at a small part of its cost."""
    own = {pair: values for pair, values in coefficients.items() if pair[0].name == pair[1].name}
    result = np.zeros(points.space.size)
    for patch, name, _, local in _cell_matrices(points, own, only_diagonal=True):
        result += np.bincount(patch.dofs(name).ravel(), local.ravel(), len(result))
    return result


def _weighted(patch: Patch, rows: slice, values: Values) -> NDArray:
    given = np.asarray(values)
    return patch.weights * (given[rows].reshape(patch.shape) if given.ndim else given)


def _contract(patch: Patch, values: NDArray, table: NDArray) -> NDArray:
    """[cell, node] from values [part, cell, point] and a table [part, cell or 1, point, node]."""
    if patch.is_uniform:
        return (values @ table[:, 0]).sum(0)
    return np.einsum("acq,acqn->cn", values, table)


def _cell_matrices(
    points: PointSet, coefficients: Coefficients, only_diagonal: bool = False
) -> Iterator[tuple[Patch, str, str, NDArray]]:
    """For each patch and pair of unknowns, the matrices [cell, test node, trial node].

    The coefficients are pulled back to the reference cell, D = w (∂ξ/∂x) c (∂ξ/∂x)ᵀ. Then all cells
    share the products of shape functions, and one matrix product sums over the points.
    """
    blocks: dict[tuple[str, str], dict[tuple[bool, bool], list]] = defaultdict(dict)
    for (test, trial), values in coefficients.items():
        if np.any(values):
            kinds = bool(test.space), bool(trial.space)
            blocks[test.name, trial.name].setdefault(kinds, []).append((test, trial, values))
    orders = points.space.orders
    for patch, rows in points:
        for (one, two), groups in blocks.items():
            local: Values = 0.0
            for (left, right), entries in groups.items():
                # On straight cells, constant coefficients leave the points out of D.
                is_constant = patch.is_uniform and patch.inverse.shape[-1] == 1
                is_constant &= not any(np.ndim(values) for _, _, values in entries)
                pulled = sum(
                    _pulled_back(patch, rows, test, trial, values, is_constant)
                    for test, trial, values in entries
                )
                tests, trials = patch.table(orders[one], left), patch.table(orders[two], right)
                if not patch.is_uniform:
                    own = np.einsum("abcq,acqi,bcqj->cij", pulled, tests, trials)
                    local = local + (np.einsum("cii->ci", own) if only_diagonal else own)
                    continue
                formula = "aqi,bqi->abqi" if only_diagonal else "aqi,bqj->abqij"
                products = np.einsum(formula, tests[:, 0], trials[:, 0])
                if is_constant:
                    shares = patch.weights[0] / patch.weights[0, 0]
                    products = np.tensordot(shares, products, (0, 2))[:, :, None]
                local = local + np.tensordot(pulled, products, ((0, 1, 3), (0, 1, 2)))
            yield patch, one, two, np.asarray(local)


def _pulled_back(
    patch: Patch, rows: slice, test: Jet, trial: Jet, values: Values, is_constant: bool
) -> NDArray:
    """[a, b, cell, point]: one coefficient's share of D, at the first point if it is constant."""
    result = patch.weights[:, :1] * values if is_constant else _weighted(patch, rows, values)
    result = result[None, None]
    if test.space:
        result = result * patch.inverse[:, None, patch.space.axes.index(test.space)]
    if trial.space:
        result = result * patch.inverse[None, :, patch.space.axes.index(trial.space)]
    return result
