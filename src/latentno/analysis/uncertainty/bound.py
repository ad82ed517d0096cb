"""A prediction's pointwise standard deviation and error bound, calibrated on solver runs.

The operator gives terms whose weighted sum is the variance σ². The weights are fitted by maximum
likelihood. The bound on the error's norm is q ‖σ‖, where q is a conformal quantile of the ratio of
true to estimated norms, plus the error that the model shares with the solver.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check.reference import CALIBRATION_STREAM, Reference
from latentno.analysis.uncertainty.likelihood import fit_weights
from latentno.discretisation.where import Where
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.models.variance import ROUNDING, Variance
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import chunks, sample_count, select

COVERAGE = 0.95
# With fewer solver runs than this, not even the worst of them is a 95% quantile.
ENOUGH_RUNS = 19
_PREFIX = "uncertainty/"
# For what the solver runs do not show: other output points, and inputs at the edge of the prior.
_MARGIN = 1.2
# The error that is shared with the solver was estimated on a few inputs, and only roughly.
_SHARED_MARGIN = 2.0
# Below this share of an unknown's scale, values are the rounding of a zero that a condition states.
_ZERO = 1e-11
# Along one axis, fewer points than this, or a smaller share of it, do not average errors out.
_FEW_POINTS, _SMALL_SHARE = 8, 0.75
_FITTED_POINTS = 50_000
_CALIBRATION_VALUES = 2**24


class Uncertainty:
    """The calibrated error estimate of one set of weights.

    `stored` holds what `calibrate_uncertainty` gave for them.
    """

    def __init__(self, surrogate: Surrogate, stored: Arrays) -> None:
        self._surrogate = surrogate
        self._arrays = {k.removeprefix(_PREFIX): v for k, v in stored.items() if _PREFIX in k}
        self.runs = int(self._arrays["runs"])

    @staticmethod
    def is_in(stored: Arrays) -> bool:
        return f"{_PREFIX}runs" in stored

    def __call__(
        self, inputs: Arrays, where: Where, predictions: Arrays, counts_shared: bool = True
    ) -> dict[str, NDArray]:
        """`<name>_std` for each of the model's `predictions`, and `error_bound`.

        The bound is for the results that `where.only` names, or else for the unknowns. Without
        `counts_shared`, both are about the distance to a solve on the model's own mesh.
        """
        surrogate, arrays = self._surrogate, self._arrays
        results = {f"{name}_std": np.empty_like(values) for name, values in predictions.items()}
        bound = np.zeros(sample_count(inputs))
        factors = {n: self._factor(where, n) for n in where.only or surrogate.problem.unknowns}
        with np.errstate(all="ignore"):
            for part, variances in _variances(surrogate, arrays, inputs, where):
                for name, values in select(predictions, part).items():
                    deviation = _deviation(surrogate, arrays, name, variances[name].terms, values)
                    stated = variances[name].shared if counts_shared else 0.0
                    shared = np.where(np.isnan(values), np.nan, stated) if np.any(stated) else None
                    total = deviation if shared is None else np.hypot(deviation, shared)
                    results[f"{name}_std"][part] = total
                    if name not in factors:
                        continue
                    expected, size = _norms(deviation, where, name), _norms(values, where, name)
                    error = np.where(expected > 0, factors[name] * expected, 0)
                    if shared is not None:
                        error += _SHARED_MARGIN * _norms(shared, where, name)
                    zero = _ZERO * _scale(surrogate, arrays, name) * math.sqrt(values[0].size)
                    relative = _relative(error, size)
                    relative[np.maximum(expected, size) < zero] = 0
                    bound[part] = np.maximum(bound[part], relative)
        return results | {"error_bound": bound}

    def _factor(self, where: Where, name: str) -> float:
        """The fewer points a norm averages over, the more it scatters about its estimate."""
        problem = self._surrogate.problem

        def spans(axis: str) -> bool:
            is_wide = np.ptp(where[axis]) >= _SMALL_SHARE * problem.axes[axis].length
            return bool(is_wide and len(np.unique(where[axis])) >= _FEW_POINTS)

        kinds = ["trajectory"]
        if where.unit_times.max() > 1 + 1e-6:
            kinds.append("marching")
        elif not (where.steady or spans("t")):
            kinds.append("times")
        is_everywhere = where.at_vertices or (where.is_grid and all(map(spans, problem.space)))
        if name in where.fields and not is_everywhere:
            kinds.append("points")
        return max(float(self._arrays[_factor_key(where, name, kind)]) for kind in kinds)


def calibrate_uncertainty(
    surrogate: Surrogate, reference: Reference, predictions: Arrays
) -> dict[str, NDArray]:
    """The weights of the variance by maximum likelihood, then the bound's conformal factors."""
    problem, where = surrogate.problem, Where.of(surrogate.problem, reference.where)
    used = slice(max(128, _CALIBRATION_VALUES // (len(where.times) * where.size)))
    inputs = select(reference.inputs, used)
    inside = 1 if where.steady else len(problem.grid["t"])
    scores: dict[str, list[NDArray]] = {}
    with np.errstate(all="ignore"):
        arrays = surrogate.operator.variance_terms.prepare(
            surrogate.run, lambda count: problem.draw(NumpyRandom(1, CALIBRATION_STREAM), count)
        )
        parts = [variances for _, variances in _variances(surrogate, arrays, inputs, where)]
        for name, values in select(predictions, used).items():
            terms = np.concatenate([part.pop(name).terms for part in parts], 1)
            exact = reference.fields[name][used]
            if name in problem.outputs and name not in surrogate.operator.plan.scales:
                arrays[f"scale/{name}"] = np.array(np.sqrt(np.mean(exact**2)) or 1.0)
            error, scale = np.abs(values - exact), _scale(surrogate, arrays, name)
            error = np.where(error < ROUNDING * scale, 0, error)
            chosen = random_entries(error, where, name, _FITTED_POINTS)
            arrays[f"weights/{name}"] = fit_weights(
                terms.reshape(len(terms), -1)[:, chosen], (error.flat[chosen] / scale) ** 2
            )
            deviation = _deviation(surrogate, arrays, name, terms, values)
            wrong, expected = _norms(error, where, name, 2), _norms(deviation, where, name, 2)
            each_time = _ratio(wrong, expected)
            ratios = {
                "trajectory": _ratio(*(_lengths(v[:, :inside]) for v in (wrong, expected))),
                "times": each_time[:, :inside].max(1),
                "marching": each_time.max(1),
            }
            if name in where.fields:
                pointwise = _ratio(error.flat[chosen], deviation.flat[chosen])
                ratios["points"] = np.quantile(pointwise, COVERAGE, method="higher")[None]
            for kind, ratio in ratios.items():
                scores.setdefault(_factor_key(where, name, kind), []).append(ratio)
    runs = sample_count(inputs)
    # With no inputs, the one solver run shows the very error that is to be bounded.
    margin = _MARGIN * (1 + 2 / math.sqrt(runs) if problem.inputs and runs < ENOUGH_RUNS else 1)
    for key, by_name in scores.items():
        ordered = np.sort(np.max(by_name, 0))
        rank = min(math.ceil((len(ordered) + 1) * COVERAGE), len(ordered))
        # An error that the solver runs cannot see is still as large as it was estimated to be.
        arrays[key] = np.array(margin * (ordered[rank - 1] or 1.0))
    return {_PREFIX + key: values for key, values in (arrays | {"runs": np.array(runs)}).items()}


def _factor_key(where: Where, name: str, kind: str) -> str:
    """The unknowns share their factors, and so do the outputs: a bound holds for all at once."""
    return f"factor/outputs/{kind}" if name in where.problem.outputs else f"factor/{kind}"


def random_entries(values: NDArray, where: Where, name: str, count: int) -> NDArray:
    """Flat indices, spread evenly over samples, times and the domain."""
    random = np.random.default_rng(0)
    chosen = random.integers(values.size, size=count)
    if where.at_vertices and name in where.fields:
        chosen += random.choice(where.size, count, p=where.weights) - chosen % where.size
    return chosen


def _variances(
    surrogate: Surrogate, prepared: Arrays, inputs: Arrays, where: Where
) -> Iterator[tuple[slice, dict[str, Variance]]]:
    terms = surrogate.operator.variance_terms
    for part in chunks(sample_count(inputs), 1, terms.batch):
        yield part, terms(surrogate.run, prepared, select(inputs, part), where)


def _scale(surrogate: Surrogate, arrays: Arrays, name: str) -> float:
    """An output that the operator does not scale has the size that the solver runs showed."""
    return float(arrays.get(f"scale/{name}", surrogate.operator.scale_of(name)[1]))


def _deviation(
    surrogate: Surrogate, arrays: Arrays, name: str, terms: NDArray, values: NDArray
) -> NDArray:
    """scale · √(Σⱼ wⱼ termsⱼ + rounding²): infinite where a term is not finite, and NaN where
    the value is."""
    offset, scale = surrogate.operator.scale_of(name)[0], _scale(surrogate, arrays, name)
    variance = (ROUNDING / scale * (values - offset)) ** 2
    for weight, term in zip(arrays[f"weights/{name}"].tolist(), terms, strict=True):
        variance += weight * term
    deviation = np.nan_to_num(scale * np.sqrt(variance), copy=False, nan=math.inf, posinf=math.inf)
    deviation[np.isnan(values)] = np.nan
    return deviation


def _norms(values: NDArray, where: Where, name: str, kept: int = 1) -> NDArray:
    """√(Σ w v²) over all but the first axes, with weights of mean 1, and without the points
    outside the shape, which are NaN at all times. Any other NaN makes the norm infinite."""
    if where.at_vertices and name in where.fields:
        values = values * np.sqrt(where.size * where.weights)
    outside = np.isnan(values).all(1, keepdims=True)
    outside &= ~outside.all(tuple(range(1, values.ndim)), keepdims=True)
    norms = _lengths(np.where(outside, 0, values) if outside.any() else values, kept)
    return np.where(np.isnan(norms), math.inf, norms)


def _lengths(values: NDArray, kept: int = 1) -> NDArray:
    flat = values.reshape(*values.shape[:kept], -1).astype(float, copy=False)
    return np.sqrt(np.vecdot(flat, flat))


def _ratio(top: NDArray, bottom: NDArray) -> NDArray:
    return np.where(top == 0, 0, np.nan_to_num(top / bottom, nan=math.inf, posinf=math.inf))


def _relative(error: NDArray, size: NDArray) -> NDArray:
    """error / (size - error): the solution may be smaller than the prediction by its error."""
    share = _ratio(error, size)
    return share / (1 - np.minimum(share, 0.9))
