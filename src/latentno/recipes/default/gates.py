"""A learned skip path that is diagonal in the modes.

How a mode answers a forcing depends only on the time and on how stiff the mode is. So one small
table of weights, shared by all modes, learns what a dense layer would have to learn for each.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Part of the stored format, as are the gains: trained weights mean nothing with other values.
_DEGREE = 7
# Gates start at zero and must reach about one: these let them get there in a few hundred steps.
_GAIN_OF_CONSTANT, _GAIN_IN_TIME = 4.0, 2.0


class Gates(eqx.Module):
    """For each state and probe, a polynomial in time and in how unsettled a mode still is.

    w(s, q) = Σᵢⱼ gainᵢ Mᵢⱼ Tᵢ(2s - 1) Tⱼ(2q - 1), for Chebyshev's T and q = 1/(1 + |L|s/4).
    """

    matrix: Float[Array, "time_degree state*probe*degree"]

    def __init__(self, states: int, probes: int) -> None:
        shape = (probes + 1, states * probes * (_DEGREE + 1))
        self.matrix = jax.device_put(np.zeros(shape, np.float32))

    def __call__(
        self, state: int, s: Float[Array, " time"], unsettled: Float[Array, "sample time *modes"]
    ) -> Float[Array, "sample time probe *modes"]:
        probes = self.matrix.shape[0] - 1
        gains = np.array([_GAIN_OF_CONSTANT, *[_GAIN_IN_TIME] * probes]) / probes**0.5
        weights = (gains * _chebyshev(s, probes, 1)) @ self.matrix
        weights = weights.reshape(s.shape[0], -1, probes, _DEGREE + 1)[:, state]
        return jnp.einsum("tjr,btr...->btj...", weights, _chebyshev(unsettled, _DEGREE, 2))


def _chebyshev(points: Array, degree: int, axis: int) -> Array:
    """The polynomials on [0, 1], stacked along a new axis."""
    polynomials = [jnp.ones_like(points), 2 * points - 1]
    while len(polynomials) <= degree:
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    return jnp.stack(polynomials, axis)
