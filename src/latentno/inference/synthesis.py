"""From an unknown's coefficients to its values in the user's units, written in place.

For these thin products BLAS is twice as fast as XLA, and it spares the copy of the result.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.discretisation.spectral.readout import Readout
from latentno.inference.batches import precision_for
from latentno.problem.symbols import Jet

# BLAS wakes its threads for a product much larger than this, and they then spin beside XLA's.
_QUIET_PRODUCT = 2**19


class Synthesis:
    """Does for one unknown at fixed points what `Readout` does."""

    def __init__(self, galerkin: Galerkin, readout: Readout, name: str, times: NDArray) -> None:
        self.row = galerkin.states.index(Jet(name))
        self._offset, self._scale = galerkin.system.scale_of(name)
        matrices = [
            readout.grid.basis_values(basis, axis, 0)
            for basis, axis in zip(galerkin.bases[self.row], galerkin.problem.space, strict=True)
        ]
        matrices[-1] = matrices[-1] * self._scale
        dtype = precision_for(self._offset)
        self._steps = sorted(
            ((axis, np.asfortranarray(matrix, dtype)) for axis, matrix in enumerate(matrices, 2)),
            key=lambda step: step[1].shape[0] / step[1].shape[1],
        )
        self._places = [
            [(slice(None),) * axis + (slice(index, index + 1),) for index in np.flatnonzero(mask)]
            for axis, mask in readout.places(name, times[None])
        ]

    def __call__(self, series: Any, stated: Sequence[Any], out: NDArray) -> None:
        """`series` and `stated` may have more samples than `out`."""
        values = np.asarray(series)[: len(out)]
        for axis, matrix in self._steps[:-1]:
            shape = (*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])
            values = _apply(matrix, values, axis, np.empty(shape, out.dtype))
        _apply(self._steps[-1][1], values, self._steps[-1][0], out)
        for places, given in zip(self._places, stated, strict=True):
            values = np.asarray(given)[: len(out)]
            is_finite = np.isfinite(values)
            where = True if is_finite.all() else is_finite
            for place in places:
                np.multiply(values, out.dtype.type(self._scale), out=out[place], where=where)
        if self._offset:
            out += self._offset


def _apply(matrix: NDArray, values: NDArray, axis: int, out: NDArray) -> NDArray:
    points, modes = matrix.shape
    if axis < values.ndim - 1:
        outer = math.prod(values.shape[:axis])
        np.matmul(matrix, values.reshape(outer, modes, -1), out=out.reshape(outer, points, -1))
        return out
    kept = next((n for n in range(axis) if math.prod(out.shape[n:]) * modes <= _QUIET_PRODUCT), 0)
    outer = math.prod(values.shape[:kept])
    np.matmul(values.reshape(outer, -1, modes), matrix.T, out=out.reshape(outer, -1, points))
    return out
