"""Sparse direct solves: NGSolve's LDLᵀ for symmetric matrices, and SuperLU for the others."""

import os
import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.errors import ComputationError

# SuperLU is the faster on a matrix with fewer entries, or on factors with fewer in a row.
_SMALL, _DENSE = 400_000, 200
# The widest band that is factorised as one.
_BAND = 24
# What a zero on the diagonal becomes, once the matrix is scaled.
_REGULARISATION = 1e-9
# Backward errors: the one aimed at, and the worst that refinement can mend.
_AIM, _USABLE = 1e-12, 1e-4
# NGSolve has one queue of tasks for the whole process; two threads in it would spin for ever.
_NGSOLVE = threading.Lock()


class SingularMatrix(ComputationError):
    """The linear equations have no unique solution."""


class Factorisation:
    """Solves A x = b for one sparse matrix.

    A is scaled to a unit diagonal and factorised without pivoting, which keeps the ordering that
    limits fill. The zero diagonal of a constraint is made slightly negative, so that the factors
    exist in any order (Vanderbei, 1995); iterative refinement removes the effect. If a trial solve
    fails all the same, rows are exchanged after all.
    """

    def __init__(self, matrix: sp.spmatrix, entries: int = 0) -> None:
        """`entries` is the size of the factors of a like matrix, if one was factorised before."""
        matrix = sp.csr_matrix(matrix)
        self.size = matrix.shape[0]
        # The number of entries in the factors, which measures their memory and a solve's cost.
        self.entries = self._refinements = 0
        if not np.isfinite(matrix.data).all():
            raise SingularMatrix("the linearised equations hold values that are not finite.")
        self._scale, is_constraint = _scaling(matrix)
        rows = np.repeat(self._scale, np.diff(matrix.indptr))
        scaled = matrix.data * rows * self._scale[matrix.indices]
        self._matrix = matrix = sp.csr_matrix((scaled, matrix.indices, matrix.indptr), matrix.shape)
        if not self.size:
            return
        wanted = np.random.default_rng(0).standard_normal(self.size)
        right = matrix @ wanted
        is_symmetric = np.abs(right - matrix.T @ wanted).max() < 1e-11 * np.abs(right).max()
        shifted = (
            matrix - sp.diags(_REGULARISATION * is_constraint) if is_constraint.any() else matrix
        )
        attempts = [lambda: self._lu(shifted, False), lambda: self._lu(matrix, True)]
        is_large = (
            entries > _DENSE * self.size if entries else matrix.nnz > max(_SMALL, 20 * self.size)
        )
        if is_symmetric and (is_large or matrix.nnz > 10 * _SMALL):
            attempts.insert(0, lambda: self._cholesky(shifted))
        elif matrix.nnz < _BAND * self.size:
            attempts.insert(0, lambda: self._banded(matrix))
        for attempt in attempts:
            try:
                self._apply = attempt()
            except (RuntimeError, ImportError):
                continue
            with np.errstate(all="ignore"):
                found = self._apply(right, False)
                error = float(np.linalg.norm(right - matrix @ found) / np.linalg.norm(right))
            if error < _USABLE:
                self._refinements = (
                    int(np.log(_AIM) / np.log(max(error, 1e-300))) if error > 1e-10 else 0
                )
                return
        raise SingularMatrix("the linearised equations are singular.")

    @property
    def diagonal(self) -> NDArray:
        """|Aᵢᵢ|, or the diagonal of the Schur complement where that is zero."""
        return self._scale**-2

    def solve(self, right: NDArray, transpose: bool = False, refine: bool = True) -> NDArray:
        """A⁻¹b or A⁻ᵀb, for b of shape [n] or [n, k]. An outer iteration need not `refine`."""
        if not np.size(right):
            return np.zeros(np.shape(right))
        scale = self._scale if np.ndim(right) == 1 else self._scale[:, None]
        right = scale * right
        result = self._apply(right, transpose)
        for _ in range(self._refinements if refine else 0):
            product = (self._matrix.T if transpose else self._matrix) @ result
            result += self._apply(right - product, transpose)
        return scale * result

    def _lu(self, matrix: sp.csr_matrix, pivots: bool) -> Callable[[NDArray, bool], NDArray]:
        from scipy.sparse.linalg import splu

        if pivots:
            factors = splu(matrix.tocsc())
        else:
            options = {"SymmetricMode": True}
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        self.entries = factors.nnz
        return lambda right, transpose: factors.solve(right, "T" if transpose else "N")

    def _banded(self, matrix: sp.csr_matrix) -> Callable[[NDArray, bool], NDArray]:
        """LAPACK's LU, ten times faster than SuperLU on the narrow band of a mesh in 1-D."""
        from scipy.linalg.lapack import dgbtrf, dgbtrs
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(matrix, symmetric_mode=False)
        place = np.argsort(order)
        rows, columns = np.repeat(place, np.diff(matrix.indptr)), place[matrix.indices]
        width = int(np.abs(rows - columns).max(initial=0))
        if width > _BAND:
            raise RuntimeError("the band is too wide")
        band = np.zeros((3 * width + 1, self.size), order="F")
        band[2 * width + rows - columns, columns] = matrix.data
        band, pivots, zero_pivot = dgbtrf(band, width, width, overwrite_ab=True)
        if zero_pivot:
            raise RuntimeError("the matrix is singular")
        self.entries = band.size

        def apply(right: NDArray, transpose: bool) -> NDArray:
            # The tails of a front would decay into denormal numbers, which are very slow.
            found = dgbtrs(band, width, width, right[order] + 1e-200, pivots, int(transpose))[0]
            return found[place] + 1e-140 - 1e-140

        return apply

    def _cholesky(self, matrix: sp.csr_matrix) -> Callable[[NDArray, bool], NDArray]:
        import ngsolve
        import pyngcore

        lower = sp.tril(matrix, format="coo")
        arrays = [kind(lower.nnz) for kind in (pyngcore.Array_I_S,) * 2 + (pyngcore.Array_D_S,)]
        for array, values in zip(arrays, (lower.row, lower.col, lower.data), strict=True):
            array.NumPy()[:] = values
        own = ngsolve.la.SparseMatrixd.CreateFromCOO(*arrays, *matrix.shape)
        with _NGSOLVE:
            # A thread in the background leaves the other cores to the training.
            is_main = threading.current_thread() is threading.main_thread()
            ngsolve.SetNumThreads(cores() if is_main else 1)
            # Named, since the default may be UMFPACK, which is under the GPL.
            inverse = own.Inverse(inverse="sparsecholesky")
        self.entries = inverse.nze

        def apply(right: NDArray, transpose: bool) -> NDArray:
            columns = np.array(right.T, float, order="C", ndmin=2)
            given, found = own.CreateColVector(), own.CreateColVector()
            for column in columns:
                given.FV().NumPy()[:] = column
                with _NGSOLVE:
                    inverse.Mult(given, found)
                column[:] = found.FV().NumPy()
            return columns.T.reshape(right.shape)

        return apply


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def factorise(matrix: sp.spmatrix) -> Factorisation:
    return Factorisation(matrix)


def _scaling(matrix: sp.csr_matrix) -> tuple[NDArray, NDArray]:
    """s for which diag(s) A diag(s) has a diagonal of ±1, and the rows where that is zero.

    There the diagonal of the Schur complement, Σⱼ |AᵢⱼAⱼᵢ/Aⱼⱼ|, stands in for it.
    """
    diagonal = np.abs(matrix.diagonal())
    is_constraint = diagonal == 0
    for _ in range(3):
        if not len(missing := np.flatnonzero(diagonal == 0)):
            break
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        diagonal[missing] = abs(matrix[missing].multiply(matrix[:, missing].T)) @ inverse
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), is_constraint
