"""A few of the wanted times, from which the coefficients at all of them follow.

They are smooth in time, so a hundred times hold only a dozen or two independent numbers.
Which times to keep is found on draws from the priors, and confirmed on other draws.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from latentno._xla.compilation import compiled
from latentno.discretisation.spectral.galerkin import States
from latentno.problem.priors import NumpyRandom
from latentno.recipes.default.window import SpectralNetwork, WindowModel

_STREAM, _DRAWS = 104, 128
_MOST_VALUES, _MOST_KEPT = 2**23, 64
_FEWEST_TIMES, _MOST_TIMES = 16, 1024
# The root-mean-square error on the confirming draws, in units of the solution's size: a few
# times the rounding of single precision. A plan may allow more.
_TOLERANCE = 1e-6


class TimeInterpolant(NamedTuple):
    """f(tᵢ) ≈ Σⱼ weights[i, j] f(t[rows[j]]), with the rows chosen by pivoted QR."""

    rows: NDArray
    # [time, row]
    weights: NDArray


def fit_time_interpolant(
    model: WindowModel, network: SpectralNetwork, states: Callable[..., States], count: int
) -> TimeInterpolant | None:
    """For `states(network, inputs)` at `count` times, if half of them or fewer will do."""
    from scipy.linalg import qr

    problem, galerkin = model.system.problem, model.galerkin
    sensors = sum(math.prod(field.points) for field in problem.inputs.values())
    values = _DRAWS * (count * len(galerkin.states) * math.prod(galerkin.sizes) + sensors)
    if not _FEWEST_TIMES <= count <= _MOST_TIMES or values > _MOST_VALUES:
        return None

    def flat(network: SpectralNetwork, inputs: dict[str, Array]) -> Array:
        # In the spectra, a distance is that of the fields.
        parts = galerkin.spectra(states(network, inputs), jnp)
        return jnp.concatenate([part.reshape(_DRAWS, count, -1) for part in parts], 2)

    draws = model.system.scaled_inputs(problem.draw(NumpyRandom(0, _STREAM), _DRAWS))
    draws = {name: values.astype(np.float32) for name, values in draws.items()}
    outputs = np.asarray(compiled(flat)(network, draws), float)
    if not np.isfinite(outputs).all():
        return None
    fitting, confirming = (np.mean(half @ half.mT, 0) for half in (outputs[::2], outputs[1::2]))
    power, shapes = np.linalg.eigh(fitting)
    triangle, order = qr((shapes * np.sqrt(np.abs(power))).T, mode="r", pivoting=True)
    tolerance = max(_TOLERANCE, model.plan.slack)
    for kept in range(1, min(count // 2, _MOST_KEPT) + 1):
        weights = np.zeros((count, kept))
        weights[order] = np.linalg.lstsq(triangle[:kept, :kept], triangle[:kept])[0].T
        missed = np.eye(count) - weights @ np.eye(count)[order[:kept]]
        if np.trace(missed @ confirming @ missed.T) <= count * tolerance**2:
            return TimeInterpolant(order[:kept], weights.astype(np.float32))
    return None
