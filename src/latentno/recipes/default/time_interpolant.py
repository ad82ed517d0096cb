"""A few of the wanted times, from which the decoder's outputs at all of them follow.

Those outputs are smooth in time, so a hundred times hold only a dozen or two independent numbers.
Which times to keep is found on draws from the priors, and confirmed on other draws.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from latentno._xla.compilation import compiled
from latentno.problem.priors import NumpyRandom
from latentno.recipes.default.window import SpectralNetwork, WindowModel

_STREAM, _DRAWS = 104, 128
_MOST_VALUES, _MOST_KEPT = 2**23, 64
_FEWEST_TIMES, _MOST_TIMES = 16, 1024
# The root-mean-square error on the confirming draws, in units of the solution's size: a few
# times the rounding of single precision.
_TOLERANCE = 2e-6


class TimeInterpolant(NamedTuple):
    """f(tᵢ) ≈ Σⱼ weights[i, j] f(t[rows[j]]), with the rows chosen by pivoted QR."""

    rows: NDArray
    # [time, row]
    weights: NDArray


def fit_time_interpolant(
    model: WindowModel, network: SpectralNetwork, times: NDArray
) -> TimeInterpolant | None:
    """For unit times in the first window, if half of them or fewer will do."""
    from scipy.linalg import qr

    problem, s = model.system.problem, model.timeline.position(times)
    sensors = sum(math.prod(field.points) for field in problem.inputs.values())
    values = _DRAWS * (len(s) * sum(size.size for size in model.sizes) + sensors)
    if not _FEWEST_TIMES <= len(s) <= _MOST_TIMES or s.max() > 1 or values > _MOST_VALUES:
        return None

    def decoded(network: SpectralNetwork, inputs: dict[str, Array]) -> Array:
        window = model.open(network, inputs, None, jnp.zeros(_DRAWS))
        outputs = model.decoded(network, window, jnp.asarray(s, jnp.float32))
        return jnp.concatenate([output.reshape(_DRAWS, len(s), -1) for output in outputs], 2)

    draws = model.system.scaled_inputs(problem.draw(NumpyRandom(0, _STREAM), _DRAWS))
    draws = {name: values.astype(np.float32) for name, values in draws.items()}
    outputs = np.asarray(compiled(decoded)(network, draws), float)
    if not np.isfinite(outputs).all():
        return None
    # An error in an output moves its mode by no more than itself.
    fitting, confirming = (np.mean(half @ half.mT, 0) for half in (outputs[::2], outputs[1::2]))
    power, shapes = np.linalg.eigh(fitting)
    triangle, order = qr((shapes * np.sqrt(np.abs(power))).T, mode="r", pivoting=True)
    for count in range(1, min(len(s) // 2, _MOST_KEPT) + 1):
        weights = np.zeros((len(s), count))
        weights[order] = np.linalg.lstsq(triangle[:count, :count], triangle[:count])[0].T
        missed = np.eye(len(s)) - weights @ np.eye(len(s))[order[:count]]
        if np.trace(missed @ confirming @ missed.T) <= len(s) * _TOLERANCE**2:
            return TimeInterpolant(order[:count], weights)
    return None
