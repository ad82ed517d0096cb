"""Tells inputs that the priors could have given from those that they could not."""

import functools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.calibration.prior_fit import fit_gaussian, prior_draws
from latentno.inference.batches import VALUES_IN_CACHE
from latentno.problem.interpolation import QUIET_PRODUCT
from latentno.problem.priors import LogUniform, Uniform
from latentno.problem.problem import Problem, chunks

# What is wrong, and the numbers of the samples with which it is.
Strays = dict[str, list[int]]

_PREFIX = "range/"
_DRAWN_VALUES = 2**21
# The matrix that every prediction multiplies by has about this many entries at most.
_MATRIX_ENTRIES = 2**17
# As shares of a typical input: components that are too small to judge one by one, and what may
# always lie outside the others, so that rounding and interpolation raise no alarm.
_SMALL_COMPONENT, _HARMLESS = 0.01, 0.05
_NAMED = 8


@functools.lru_cache(maxsize=2)
def range_arrays(problem: Problem) -> dict[str, NDArray]:
    """What `TrainingRange` needs, measured on draws from the priors."""
    return {
        f"{_PREFIX}{name}/{key}": np.asarray(values)
        for name in problem.inputs
        for key, values in _measure(problem, name).items()
    }


def _measure(problem: Problem, name: str) -> dict[str, NDArray]:
    prior = problem.priors[name]
    if isinstance(prior, Uniform):
        ends = np.array([prior.low, prior.high])
        # A range of many decades must not reach past zero.
        sizes = np.abs(ends) if isinstance(prior, LogUniform) else np.abs(ends).max()
        return {"ends": ends + np.array([-2e-7, 2e-7]) * sizes}
    draws = prior_draws(problem, name, _DRAWN_VALUES)
    half, rounding = len(draws) // 2, 1e-6 * np.abs(draws).max()
    # The fewer the draws, the further a new one may lie beyond them all.
    margin = 0.2 + 2 / math.sqrt(half)
    slack = margin * np.ptp(draws) / 2 + rounding
    arrays = {"ends": np.array([draws.min() - slack, draws.max() + slack])}
    if not problem.inputs[name].axes:
        return arrays
    most = int(np.clip(_MATRIX_ENTRIES // draws.shape[1], 4, 64))
    fit = fit_gaussian(draws[:half], most, _SMALL_COMPONENT)
    typical = max(math.sqrt(draws.var(0).sum()), rounding * math.sqrt(draws.shape[1])) or 1.0
    arrays |= {
        "mean": fit.mean,
        "typical": np.array(typical),
        "axes": np.ascontiguousarray(fit.axes, np.float32),
        "weights": (typical / fit.sizes) ** 2,
    }
    largest = np.array([distance.max() for distance in _squared_distances(arrays, draws)])
    return arrays | {"limits": np.maximum((1 + margin) ** 2 * largest, _HARMLESS**2)}


def _squared_distances(arrays: Mapping[str, NDArray], flat: NDArray) -> tuple[NDArray, ...]:
    """From the mean: plainly, by Mahalanobis within the components, and outside them."""
    totals, parts, axes = [], [], arrays["axes"]
    samples = chunks(len(flat), flat.shape[1], VALUES_IN_CACHE)
    sensors = chunks(len(axes), samples[0].stop * axes.shape[1], QUIET_PRODUCT - 1)
    for few in samples:
        centred = flat[few] - arrays["mean"]
        centred *= 1 / arrays["typical"]
        centred = centred.astype(np.float32)
        totals.append(np.vecdot(centred, centred))
        parts.append(sum(centred[:, some] @ axes[some] for some in sensors))
    total, powers = np.concatenate(totals), np.concatenate(parts) ** 2
    return total, powers @ arrays["weights"], total - powers.sum(1)


class TrainingRange:
    """The limits within which each input counts as one that the training may have seen.

    `stored` holds `range_arrays`, if the run has them.
    """

    def __init__(self, problem: Problem, stored: Mapping[str, NDArray]) -> None:
        has_them = any(key.startswith(_PREFIX) for key in stored)
        self._problem = problem
        self._arrays: dict[str, dict[str, NDArray]] = {name: {} for name in problem.inputs}
        for key, values in (stored if has_them else range_arrays(problem)).items():
            if key.startswith(_PREFIX):
                _, name, part = key.split("/")
                self._arrays[name][part] = values

    def strays(self, inputs: Mapping[str, NDArray]) -> Strays:
        found: Strays = {}
        for name, arrays in self._arrays.items():
            flat, (low, high) = inputs[name].reshape(len(inputs[name]), -1), arrays["ends"]
            outside = (flat.min(1) < low) | (flat.max(1) > high)
            if "limits" not in arrays:
                causes = {f"is outside [{low:.5g}, {high:.5g}]": outside}
            else:
                with np.errstate(over="ignore", invalid="ignore"):
                    total, within, rest = _squared_distances(arrays, flat)
                limits = arrays["limits"]
                outside |= total > limits[0]
                causes = {
                    "is too large in amplitude": outside,
                    "is rougher, or of another shape, than its prior allows": ~outside
                    & ((within > limits[1]) | (rest > limits[2])),
                }
            for cause, mask in causes.items():
                if mask.any():
                    found[f'"{name}" {cause}'] = np.flatnonzero(mask).tolist()
        return found


def describe_strays(strays: Strays) -> str:
    return "; ".join(f"{cause} in {_name_samples(rows)}" for cause, rows in strays.items())


def _name_samples(rows: list[int]) -> str:
    more = f" and {len(rows) - _NAMED:,} more" if len(rows) > _NAMED else ""
    return f"sample{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_NAMED]))}{more}"
