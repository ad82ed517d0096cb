"""An input is the interpolant of its sensor values.

The interpolant is trigonometric along a periodic axis and a not-a-knot cubic spline along a
bounded one. Points here are on the unit interval.
"""

import functools
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from latentno.problem.functions import Array

MAX_SPLINE_DERIVATIVE = 2

# From this many multiplications BLAS wakes its threads, which then spin beside XLA's.
QUIET_PRODUCT = 2**19
_FEWEST_ROWS, _MOST_BLOCKS = 16, 32


def quiet_product(left: NDArray, right: NDArray, out: NDArray) -> NDArray:
    """left @ right into `out`: if that is brief, in blocks for which BLAS wakes no threads."""
    rows = (QUIET_PRODUCT - 1) // right.size
    if rows < _FEWEST_ROWS or len(left) > _MOST_BLOCKS * rows:
        return np.matmul(left, right, out=out)
    for start in range(0, len(left), rows):
        np.matmul(left[start : start + rows], right, out=out[start : start + rows])
    return out


def along(matrix: Array, array: Array, axis: int, xp: ModuleType = np) -> Array:
    """Apply the matrix to one axis of the array."""
    axis %= array.ndim
    shape = array.shape
    if xp is not np:
        return xp.moveaxis(xp.tensordot(array, matrix, (axis, 1)), -1, axis)
    if axis == array.ndim - 1:
        result = array.reshape(-1, shape[-1]) @ matrix.T
    else:
        result = matrix @ array.reshape(*shape[: axis + 1], -1)
    return result.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def fourier_values(count: int, points: NDArray, derivative: int = 0) -> NDArray:
    """[point, mode] values of 1, √2 cos 2πx, √2 sin 2πx, √2 cos 4πx, ..."""
    index = np.arange(count)
    frequency = 2 * np.pi * ((index + 1) // 2)
    quarter_turns = derivative - ((index > 0) & (index % 2 == 0))
    amplitude = np.where(index > 0, np.sqrt(2), 1) * frequency**derivative
    return amplitude * np.cos(np.outer(points, frequency) + quarter_turns * np.pi / 2)


def interpolation_matrix(
    sensors: int, periodic: bool, points: NDArray, derivative: int = 0
) -> NDArray:
    """[point, sensor] weights for evenly spaced sensors."""
    if not periodic:
        return spline_weights(sensors, np.asarray(points, float), derivative)
    return fourier_values(sensors, points, derivative) @ fourier_analysis(sensors)


def fourier_analysis(sensors: int) -> NDArray:
    """[mode, sensor]: the coefficients of the trigonometric interpolant."""
    analysis = fourier_values(sensors, np.arange(sensors) / sensors).T / sensors
    if sensors % 2 == 0:
        analysis[-1] /= 2  # the last cosine alternates in sign, so its samples have twice the norm
    return analysis


def spline_weights(sensors: int, points: Array, derivative: int = 0, xp: ModuleType = np) -> Array:
    """[..., sensor] weights of the spline, in a closed form that JAX can differentiate."""
    return _b_splines(sensors, points, derivative, xp) @ spline_analysis(sensors)


def spline_stencil(sensors: int, points: NDArray, derivative: int) -> tuple[NDArray, NDArray]:
    """[point, 4] numbers and values of the B-splines that are not zero at each point."""
    first = np.clip(np.floor(points * (sensors - 1)), 0, sensors - 2).astype(int)
    numbers = first[:, None] + np.arange(4)
    return numbers, _b_splines(sensors, points, derivative, np, numbers)


def _b_splines(
    sensors: int, points: Array, derivative: int, xp: ModuleType, numbers: NDArray | None = None
) -> Array:
    """B(s) = ((2 - |s|)₊³ - 4 (1 - |s|)₊³) / 6, where B-spline n is centred on sensor n - 1."""
    numbers = np.arange(sensors + 2) if numbers is None else numbers
    offset = points[..., None] * (sensors - 1) - (numbers - 1.0)
    side = xp.where(offset < 0, -1.0, 1.0)
    outer, inner = (xp.maximum(reach - side * offset, 0) for reach in (2, 1))
    power = 3 - derivative
    factor = (1 / 6, 1 / 2, 1)[derivative] * (-side * (sensors - 1)) ** derivative
    return factor * (outer**power - 4 * inner**power)


@functools.cache
def spline_analysis(sensors: int) -> NDArray:
    """[B-spline, sensor]: interpolate, with no jump in the third derivative at two knots."""
    ends = np.zeros((2, sensors + 2))
    stencil = np.diff(np.eye(min(sensors, 4) + 1), min(sensors, 4))[:, 0]
    ends[0, : len(stencil)] = ends[1, -len(stencil) :] = stencil
    system = np.vstack([_b_splines(sensors, np.linspace(0, 1, sensors), 0, np), ends])
    coefficients = np.linalg.inv(system)[:, :sensors]
    # The entries fall off geometrically; denormal numbers would slow every product.
    return np.where(np.abs(coefficients) < 1e-17, 0, coefficients)
