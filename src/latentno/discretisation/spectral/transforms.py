"""Between modes and the quadrature grid in NumPy, by FFT along long periodic axes.

On the M midpoints xⱼ = (j + ½)/M, with zₖ = (aₖ - i bₖ) exp(iπk/M)/√2 and z₀ = c₀,

    c₀ + √2 Σₖ (aₖ cos 2πkxⱼ + bₖ sin 2πkxⱼ) = Σₖ zₖ exp(2πi jk/M) + conjugates,

which is an inverse real FFT. A derivative multiplies zₖ by 2πik.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import Basis
from latentno.discretisation.spectral.grid import Grid
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet

# Below this many modes, a product with a matrix is faster.
_FEWEST_MODES = 150


def pays(size: int, periodic: bool) -> bool:
    return periodic and size >= _FEWEST_MODES


def fast_length(points: int) -> int:
    from scipy.fft import next_fast_len

    return int(next_fast_len(points, real=True))


@functools.lru_cache(32)
def _factors(size: int, points: int, order: int, trailing: int) -> NDArray:
    """What takes aₖ - i bₖ to zₖ, for k = 1, 2, ..."""
    k = np.arange(1, size // 2 + 1).reshape(-1, *[1] * trailing)
    return (2j * np.pi * k) ** order * np.exp(1j * np.pi * k / points) / np.sqrt(2)


def _at(axis: int, index: int | slice) -> tuple[int | slice, ...]:
    return (*[slice(None)] * axis, index)


def _inverse(modes: NDArray, axis: int, points: int, order: int) -> NDArray:
    from scipy.fft import irfft

    size = modes.shape[axis]
    waves = np.zeros((*modes.shape[:axis], points // 2 + 1, *modes.shape[axis + 1 :]), complex)
    waves[_at(axis, 0)] = 0 if order else modes[_at(axis, 0)]
    kept = waves[_at(axis, slice(1, size // 2 + 1))]
    kept.real = modes[_at(axis, slice(1, None, 2))]
    np.negative(modes[_at(axis, slice(2, None, 2))], out=kept.imag)
    kept *= _factors(size, points, order, modes.ndim - 1 - axis)
    return irfft(waves, points, axis, norm="forward", overwrite_x=True)


def _forward(values: NDArray, axis: int, size: int, order: int) -> NDArray:
    from scipy.fft import rfft

    waves = rfft(values, axis=axis, norm="forward")
    modes = np.empty((*values.shape[:axis], size, *values.shape[axis + 1 :]))
    modes[_at(axis, 0)] = 0 if order else waves[_at(axis, 0)].real
    kept = waves[_at(axis, slice(1, size // 2 + 1))]
    factors = _factors(size, values.shape[axis], order, values.ndim - 1 - axis)
    kept *= 2 * (-1) ** order * factors.conj()
    modes[_at(axis, slice(1, None, 2))] = kept.real
    np.negative(kept.imag, out=modes[_at(axis, slice(2, None, 2))])
    return modes


def to_grid(coefficients: NDArray, bases: Sequence[Basis], grid: Grid, jet: Jet) -> NDArray:
    """As `synthesize`, on the quadrature grid of the volume."""
    for index, (axis, basis) in enumerate(zip(grid.problem.space, bases, strict=True), 2):
        if pays(basis.size, basis.periodic):
            coefficients = _inverse(coefficients, index, grid.shape[index - 2], jet.order(axis))
        else:
            matrix = grid.basis_values(basis, axis, jet.order(axis))
            coefficients = along(matrix, coefficients, index)
    return coefficients


def to_modes(values: NDArray, bases: Sequence[Basis], grid: Grid, flux: str) -> NDArray:
    """As `Projection`, from the quadrature grid of the volume."""
    values = np.broadcast_to(values, (*values.shape[:2], *grid.shape))
    for index, (axis, basis) in reversed(
        list(enumerate(zip(grid.problem.space, bases, strict=True), 2))
    ):
        order = int(axis == flux)
        if pays(basis.size, basis.periodic):
            values = _forward(values, index, basis.size, order)
        else:
            tests = grid.basis_values(basis, axis, order)[:, : basis.modes].T
            values = along(tests * (grid.weights[axis] * (-1) ** order), values, index)
    return values
