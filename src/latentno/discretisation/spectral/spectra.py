"""Statistics of fields that are given as spectra.

A spectrum is [sample, time, *degrees]: coefficients of Fourier modes and Legendre polynomials,
orthonormal on the unit box. Their first product is the constant 1, so its coefficient is the
mean. That holds for no other basis, nor for the modes of a state, and only this module uses it.
"""

import numpy as np
from numpy.typing import NDArray


def _flat(spectrum: NDArray) -> NDArray:
    return spectrum.reshape(*spectrum.shape[:2], -1)


def space_mean(spectrum: NDArray) -> NDArray:
    """[sample, time]: ∫ u dx."""
    return _flat(spectrum)[:, :, 0]


def minus_constant(spectrum: NDArray, constant: float) -> NDArray:
    """The spectrum of u - constant."""
    shifted = spectrum.copy()
    _flat(shifted)[:, :, 0] -= constant
    return shifted


def root_mean_square(spectrum: NDArray) -> float:
    """Over samples, times and space."""
    return float(np.sqrt((_flat(spectrum) ** 2).sum(2).mean()))


def variation(spectrum: NDArray) -> NDArray:
    """[sample]: the standard deviation over space and time, kept above rounding."""
    mean, ripples = space_mean(spectrum), _flat(spectrum)[:, :, 1:]
    deviation = np.sqrt(mean.var(1) + np.einsum("stk,stk->s", ripples, ripples) / mean.shape[1])
    return np.maximum(deviation, 1e-6 * np.abs(mean).max(1) + 1e-150)


def tail_norms(spectrum: NDArray, axis: int) -> NDArray:
    """[sample, degree]: the norm of all degrees from this one up along one axis, rms in time."""
    others = tuple(index for index in range(1, spectrum.ndim) if index != 2 + axis)
    power = (spectrum**2).sum(others) / spectrum.shape[1]
    return np.sqrt(np.cumsum(power[:, ::-1], 1)[:, ::-1])
