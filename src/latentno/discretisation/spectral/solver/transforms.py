"""Between modes and the quadrature grid in NumPy, by FFT along long periodic axes.

On the M midpoints xⱼ = (j + ½)/M, with zₖ = (aₖ - i bₖ) exp(iπk/M)/√2 and z₀ = c₀,

    c₀ + √2 Σₖ (aₖ cos 2πkxⱼ + bₖ sin 2πkxⱼ) = Σₖ zₖ exp(2πi jk/M) + conjugates,

which is an inverse real FFT. A derivative multiplies zₖ by 2πik.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import Basis
from latentno.discretisation.spectral.grid import Grid
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet

Transform = Callable[[NDArray], NDArray]
# Below this many modes, a product with a matrix is faster.
_FEWEST_MODES = 150


def pays(basis: Basis) -> bool:
    return basis.periodic and basis.size >= _FEWEST_MODES


class _Fourier:
    """The transforms along one array axis, which has so many `trailing` axes after it."""

    def __init__(self, size: int, points: int, order: int, axis: int, trailing: int) -> None:
        self._size, self._points, self._has_mean, self._axis = size, points, not order, axis
        k = np.arange(1, size // 2 + 1).reshape(-1, *[1] * trailing)
        # What takes aₖ - i bₖ to zₖ, and its adjoint.
        self._to_waves = (2j * np.pi * k) ** order * np.exp(1j * np.pi * k / points) / np.sqrt(2)
        self._to_modes = 2 * (-1) ** order * self._to_waves.conj() / points
        parts = (0, slice(1, size // 2 + 1), slice(1, None, 2), slice(2, None, 2))
        self._mean, self._kept, self._cosines, self._sines = (
            (*[slice(None)] * axis, part) for part in parts
        )

    def _shape(self, array: NDArray, length: int) -> tuple[int, ...]:
        return (*array.shape[: self._axis], length, *array.shape[self._axis + 1 :])

    def inverse(self, modes: NDArray) -> NDArray:
        waves = np.zeros(self._shape(modes, self._points // 2 + 1), complex)
        if self._has_mean:
            waves[self._mean] = modes[self._mean]
        kept = waves[self._kept]
        kept.real = modes[self._cosines]
        np.negative(modes[self._sines], out=kept.imag)
        kept *= self._to_waves
        values = np.empty(self._shape(modes, self._points))
        return np.fft.irfft(waves, self._points, self._axis, "forward", values)

    def forward(self, values: NDArray) -> NDArray:
        waves = np.empty(self._shape(values, self._points // 2 + 1), complex)
        np.fft.rfft(values, self._points, self._axis, None, waves)
        modes, kept = np.empty(self._shape(values, self._size)), waves[self._kept]
        modes[self._mean] = waves[self._mean].real / self._points if self._has_mean else 0
        kept *= self._to_modes
        modes[self._cosines] = kept.real
        np.negative(kept.imag, out=modes[self._sines])
        return modes


def _fourier(basis: Basis, grid: Grid, index: int, order: int) -> _Fourier:
    return _Fourier(basis.size, grid.shape[index], order, index + 2, len(grid.shape) - 1 - index)


def to_grid(bases: Sequence[Basis], grid: Grid, jet: Jet) -> list[Transform]:
    """One after another, they do as `synthesize` does on the quadrature grid of the volume."""
    steps: list[Transform] = []
    for index, (axis, basis) in enumerate(zip(grid.problem.space, bases, strict=True)):
        if pays(basis):
            steps.append(_fourier(basis, grid, index, jet.order(axis)).inverse)
        else:
            matrix = grid.basis_values(basis, axis, jet.order(axis))
            steps.append(functools.partial(along, matrix, axis=index + 2))
    return steps


def to_modes(bases: Sequence[Basis], grid: Grid, flux: str) -> list[Transform]:
    """Likewise as `Projection` does, for values at all points of that grid."""
    steps: list[Transform] = []
    for index, (axis, basis) in enumerate(zip(grid.problem.space, bases, strict=True)):
        order = int(axis == flux)
        if pays(basis):
            steps.append(_fourier(basis, grid, index, order).forward)
        else:
            tests = grid.basis_values(basis, axis, order)[:, : basis.modes].T
            matrix = tests * (grid.weights[axis] * (-1) ** order)
            steps.append(functools.partial(along, matrix, axis=index + 2))
    return steps[::-1]
