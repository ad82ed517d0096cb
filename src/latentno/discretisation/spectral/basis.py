"""One-dimensional spectral bases on the unit interval.

Part of the stored format: runs hold coefficients in these bases, so the functions, their order and
their signs must never change.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from latentno.problem.interpolation import fourier_values


@dataclass(frozen=True)
class Constraint:
    """Σₙ weights[n] ∂ⁿu is prescribed at one end: to zero, unless it `has_data`."""

    side: int
    weights: tuple[float, ...]
    has_data: bool = False


@functools.cache
def quadrature(count: int, periodic: bool) -> tuple[NDArray, NDArray]:
    """Points and weights: the midpoint rule if periodic, else Gauss's. Neither touches an end."""
    if periodic:
        return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    from scipy.special import roots_legendre

    points, weights = roots_legendre(count)
    return (points + 1) / 2, weights / 2


def panel_quadrature(count: int, periodic: bool, breaks: NDArray) -> tuple[NDArray, NDArray]:
    """Gauss's rule on each panel between the breaks, as exact as `quadrature` for smooth data.

    A panel gets its share of the points, by length if periodic and else by the angle
    arccos(1 - 2x), and a few more. Those few grow with `count`, so that refining shows any error.
    """
    edges = np.concatenate([[0], breaks, [1]])
    shares = np.diff(1.1 * edges if periodic else np.arccos(1 - 2 * edges) / np.pi)
    rules = [quadrature(math.ceil(count * share + math.sqrt(count)) + 4, False) for share in shares]
    panels = list(zip(edges, np.diff(edges), rules, strict=False))
    return (
        np.concatenate([start + length * points for start, length, (points, _) in panels]),
        np.concatenate([length * weights for _, length, (_, weights) in panels]),
    )


class FourierBasis:
    """1, √2 cos 2πx, √2 sin 2πx, √2 cos 4πx, ...; `size` is odd."""

    periodic = True
    with_data: tuple[Constraint, ...] = ()

    def __init__(self, size: int) -> None:
        self.size = self.modes = size
        index = np.arange(size)
        # Signed: minus for the sines. d/dx takes coefficient `partner[k]` to k, times this.
        self.frequency = 2 * np.pi * ((index + 1) // 2) * np.where(index % 2, 1, -1)
        self.partner = np.maximum(index + np.where(index % 2, 1, -1), 0)

    @functools.cached_property
    def spectrum(self) -> NDArray:
        return np.eye(self.size)

    def values(self, points: NDArray, derivative: int = 0) -> NDArray:
        return fourier_values(self.size, points, derivative)

    def symbol(self, order: int) -> NDArray:
        """The eigenvalues of the derivative; for odd orders, those of the complex modes."""
        return (
            (1j * self.frequency) ** order if order % 2 else (-(self.frequency**2)) ** (order // 2)
        )

    def derivative(self, order: int) -> NDArray:
        """The derivative on coefficients: a matrix, or a vector if it is diagonal."""
        if order % 2 == 0:
            return self.symbol(order)
        return self.symbol(order).imag[:, None] * np.eye(self.size)[self.partner]

    def vanishes(self, side: int) -> bool:
        return False


class LegendreBasis:
    """Polynomials of degree below `size`, fitted to an operator of the given order.

    The first `modes` functions are orthonormal, meet the homogeneous constraints, and are the
    eigenvectors of the operator's energy. After them comes one boundary function for each
    constraint with data, which gives 1 for it, 0 for the others, and is orthogonal to all modes.
    So the mode coefficients of a field are its L² projection, whatever its boundary data.

    `natural` maps an end whose condition is weak to its nominal α in ∂u/∂n + αu = 0.
    """

    periodic = False

    def __init__(
        self,
        size: int,
        order: int,
        constraints: tuple[Constraint, ...],
        natural: tuple[tuple[int, float], ...],
    ) -> None:
        self.size, self.modes, self.order = size, size - len(constraints), order
        self.constraints, self._natural = constraints, natural
        self.with_data = tuple(constraint for constraint in constraints if constraint.has_data)
        degree = np.arange(size)
        self._norm = np.sqrt(2 * degree + 1)
        gap = degree - degree[:, None]
        self._slope = 2 * np.outer(self._norm, self._norm) * ((gap > 0) & (gap % 2 == 1))

        rows = np.array([self._functional(constraint) for constraint in constraints]).reshape(
            -1, size
        )
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        frame, triangle = np.linalg.qr((rows / lengths).T, mode="complete")
        count, has_data = len(constraints), [constraint.has_data for constraint in constraints]
        boundary = frame[:, :count] @ np.linalg.inv(triangle[:count].T) / lengths.T
        modes, self._energy = self._rotate(frame[:, count:])
        # [degree, function] Legendre coefficients, and the way back from them.
        self.spectrum = np.hstack([modes, boundary[:, has_data]])
        self.analysis = np.vstack([modes.T, rows[has_data]])
        self._derivatives = [self.spectrum]

    def _end(self, side: int, derivative: int = 0) -> NDArray:
        row = self._norm * (1 if side else (-1.0) ** np.arange(self.size))
        for _ in range(derivative):
            row = row @ self._slope
        return row

    def _functional(self, constraint: Constraint) -> NDArray:
        ends = [self._end(constraint.side, n) for n in range(len(constraint.weights))]
        return np.asarray(constraint.weights) @ ends

    @property
    def _robin(self) -> list[tuple[int, float]]:
        built_in = [
            (constraint.side, constraint.weights[0] * (2 * constraint.side - 1))
            for constraint in self.constraints
            if self.order == 2 and len(constraint.weights) == 2
        ]
        return [*built_in, *self._natural]

    def _rotate(self, free: NDArray) -> tuple[NDArray, NDArray]:
        """By singular values, not eigenvalues: that halves the digits lost to conditioning."""
        root = self._slope @ free
        if self.order == 4:
            # A trace of the slope separates the rigid motions of a free beam.
            root = np.vstack([self._slope @ root, 1e-4 * root])
        ends = [np.sqrt(max(alpha, 0)) * self._end(side) @ free for side, alpha in self._robin]
        _, values, rotation = np.linalg.svd(np.vstack([root, *ends]), full_matrices=False)
        modes = free @ rotation[::-1].T
        near_start = self._legendre(np.array([1 / (np.pi * self.size**2)]))[0] @ modes
        return modes * np.where(near_start < 0, -1, 1), values[::-1] ** 2

    def _legendre(self, points: NDArray) -> NDArray:
        return legendre.legvander(2 * np.asarray(points, float) - 1, self.size - 1) * self._norm

    def _differentiated(self, order: int) -> NDArray:
        while len(self._derivatives) <= order:
            self._derivatives.append(self._slope @ self._derivatives[-1])
        return self._derivatives[order]

    def values(self, points: NDArray, derivative: int = 0) -> NDArray:
        """[point, function] values of the modes, then of the boundary functions."""
        return self._legendre(points) @ self._differentiated(derivative)

    def coordinates(self, points: NDArray) -> NDArray:
        """[function, point]: with quadrature weights, takes values to extended coefficients."""
        return self.analysis @ self._legendre(points).T

    def _projected(self, order: int) -> NDArray:
        return self.spectrum[:, : self.modes].T @ self._differentiated(order)

    def symbol(self, order: int) -> NDArray:
        """The diagonal of an even derivative, the weak conditions included."""
        if order == 0:
            return np.ones(self.modes)
        if order == self.order:
            return self._energy * (-1) ** (order // 2)
        return -(self._energy ** (2 / self.order if self.order == 4 else 1))

    def derivative(self, order: int) -> NDArray:
        """[mode, function] projection of the derivative, or a vector if that is diagonal."""
        if order == 0:
            return np.ones(self.modes)
        matrix = self._projected(order)
        if order == self.order == 2 and not self._natural and all(a >= 0 for _, a in self._robin):
            if not self.with_data:
                return -self._energy
            matrix[:, : self.modes] = np.diag(-self._energy)  # the rest is only rounding
        return matrix

    @functools.cached_property
    def stiffness(self) -> tuple[NDArray, NDArray]:
        """The energy of each mode, and the [mode, boundary function] force that those put on it."""
        slopes = self._differentiated(1)
        if self.order % 2:
            return self._energy, -slopes[:, : self.modes].T @ slopes[:, self.modes :]
        force = self._projected(self.order)[:, self.modes :] * (1 if self.order == 2 else -1)
        boundary, modes = self.spectrum[:, self.modes :], self.spectrum[:, : self.modes]
        for side, alpha in self._natural:
            flux = ((2 * side - 1) * self._end(side, 1) + alpha * self._end(side)) @ boundary
            force = force - np.outer(self._end(side) @ modes, flux)
        return self._energy, force

    def vanishes(self, side: int) -> bool:
        return any(c.side == side and len(c.weights) == 1 for c in self.constraints)


Basis = FourierBasis | LegendreBasis

fourier_basis = functools.lru_cache(maxsize=16)(FourierBasis)
legendre_basis = functools.lru_cache(maxsize=16)(LegendreBasis)
