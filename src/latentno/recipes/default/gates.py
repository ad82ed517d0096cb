"""A learned skip path that is diagonal in the modes.

How a mode answers a forcing depends only on the time and on how stiff the mode is. So one small
table of weights, shared by all modes, learns what a dense layer would have to learn for each.
"""

import functools
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import quadrature
from latentno.problem.functions import Array

# The degree in q of new models. With it, the table holds `collocation_table` to 1e-5 or better.
DEGREE = 11
# Part of the stored format, as are the gains: trained weights mean nothing with other values.
# t / (1 + SETTLING·|L|·t) makes a mode's change vanish at the start and level off later.
SETTLING = 0.25
# Gates start at zero and must reach about one: these let them get there in a few hundred steps.
_GAIN_OF_CONSTANT, _GAIN_IN_TIME = 4.0, 2.0


class Gates(eqx.Module):
    """For each state and probe, a polynomial in time and in how unsettled a mode still is.

    w(s, q) = Σᵢⱼ gainᵢ Mᵢⱼ Tᵢ(2s - 1) Tⱼ(2q - 1), for Chebyshev's T and q = 1/(1 + |L|s/4).
    """

    matrix: Float[Array, "time_degree state*probe*degree"]
    degree: int = eqx.field(static=True)

    @classmethod
    def zero(cls, states: int, probes: int, degree: int) -> "Gates":
        shape = (probes + 1, states * probes * (degree + 1))
        return cls(jax.device_put(np.zeros(shape, np.float32)), degree)

    @classmethod
    def collocating(cls, states: int, probes: int, degree: int) -> "Gates":
        return cls(np.tile(collocation_table(probes, degree), states).astype(np.float32), degree)

    def __call__(
        self,
        state: int,
        s: Float[Array, " time"],
        unsettled: Float[Array, "sample time *modes"],
        xp: ModuleType = jnp,
    ) -> Float[Array, "sample time probe *modes"]:
        probes = self.matrix.shape[0] - 1
        weights = _in_time(s, probes, xp) @ self.matrix
        weights = weights.reshape(s.shape[0], -1, probes, self.degree + 1)[:, state]
        polynomials = _chebyshev(unsettled, self.degree, 2, xp)
        return xp.einsum("tjr,btr...->btj...", weights, polynomials, optimize=True)


@functools.cache
def collocation_table(probes: int, degree: int) -> NDArray:
    """The least-squares M with which gates solve c' = f - |L|c, for a polynomial f.

    wⱼ(s, q) = (1/q) ∫₀¹ exp(-|L|su) ℓⱼ(s - su) du, for the Lagrange polynomials ℓ of the probes.
    Slow modes count most, since errors in them last.
    """
    q, s = ((1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2 for n in (200, probes + 1))
    # The kernel of a stiff mode is a thin layer at u = 0, so the panels shrink towards it.
    edges, rule = np.append(0, 4.0 ** np.arange(-11, 1)), quadrature(16 + probes, False)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * rule[0]).ravel()
    kernel = np.exp(-np.outer(1 / q - 1, u) / SETTLING) * np.outer(np.diff(edges), rule[1]).ravel()
    emphasis = 1 / (1.01 - q[:, None])
    basis = emphasis * _chebyshev(q, degree, 1, np)
    in_q = np.linalg.lstsq(basis, emphasis * kernel / q[:, None])[0]
    at_probes = _chebyshev(quadrature(probes, False)[0], probes, 1, np)[:, :probes]
    earlier = _chebyshev(np.outer(s, 1 - u), probes, 2, np)[..., :probes]
    values = np.einsum("suj,ru->sjr", earlier @ np.linalg.inv(at_probes), in_q)
    return np.linalg.solve(_in_time(s, probes, np), values.reshape(len(s), -1))


def _in_time(s: Array, probes: int, xp: ModuleType) -> Array:
    gains = np.array([_GAIN_OF_CONSTANT, *[_GAIN_IN_TIME] * probes]) / probes**0.5
    return gains * _chebyshev(s, probes, 1, xp)


def _chebyshev(points: Array, degree: int, axis: int, xp: ModuleType) -> Array:
    """The polynomials on [0, 1], stacked along a new axis."""
    polynomials = [xp.ones_like(points), 2 * points - 1]
    while len(polynomials) <= degree:
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    return xp.stack(polynomials, axis)
