"""A prediction's pointwise standard deviation and error bound, calibrated on solver runs."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check.reference import Reference
from latentno.analysis.uncertainty.variance_terms import terms_for
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import chunks, sample_count, select

COVERAGE = 0.95
# With fewer solver runs than this, not even the worst of them is a 95% quantile.
ENOUGH_RUNS = 19
_PREFIX = "uncertainty/"
# For what the solver runs do not show: other output points, and inputs at the edge of the prior.
_MARGIN = 1.2
# A good estimate puts most errors at almost exactly one deviation: keep them on the inside.
_SLACK = 1.05
# The relative error of a model's single-precision arithmetic.
_ROUNDING = 1e-6
# Below this share of an unknown's scale, values are the rounding of a zero that a condition states.
_ZERO = 1e-11
# Along one axis, fewer points than this, or a smaller share of it, do not average errors out.
_FEW_POINTS, _SMALL_SHARE = 8, 0.75
_FITTED_POINTS, _FIT_STEPS = 50_000, 40
_CALIBRATION_VALUES = 2**24


class Uncertainty:
    """`stored` holds what `calibrate_uncertainty` gave for these weights."""

    def __init__(self, surrogate: Surrogate, stored: Arrays) -> None:
        self._surrogate = surrogate
        self._arrays = {k.removeprefix(_PREFIX): v for k, v in stored.items() if _PREFIX in k}
        self.runs = int(self._arrays["runs"])

    @staticmethod
    def is_in(stored: Arrays) -> bool:
        return f"{_PREFIX}runs" in stored

    def __call__(self, inputs: Arrays, at: Arrays, fields: Arrays) -> dict[str, NDArray]:
        """`<unknown>_std` and `error_bound` for the model's `fields` at these points."""
        surrogate, factor = self._surrogate, self._factor(at)
        results = {f"{name}_std": np.empty_like(values) for name, values in fields.items()}
        bound = np.zeros(sample_count(inputs))
        with np.errstate(all="ignore"):
            for part, terms in _terms(surrogate, self._arrays, inputs, at):
                for name, values in select(fields, part).items():
                    weights = self._arrays[f"weights/{name}"]
                    deviation = _deviation(surrogate, name, weights, terms[name], values)
                    results[f"{name}_std"][part] = deviation
                    expected, size = _norms(deviation), _norms(values)
                    zero = _ZERO * surrogate.system.scale_of(name)[1] * math.sqrt(values[0].size)
                    relative = _relative(expected, size, factor)
                    relative[np.maximum(expected, size) < zero] = 0
                    bound[part] = np.maximum(bound[part], relative)
        return results | {"error_bound": bound}

    def _factor(self, at: Arrays) -> float:
        """The fewer points a norm averages over, the more it scatters about its estimate."""
        axes = self._surrogate.problem.axes
        spans = {
            name: len(np.unique(points)) >= _FEW_POINTS
            and np.ptp(points) >= _SMALL_SHARE * axes[name].length
            for name, points in at.items()
        }
        kinds = ["trajectory"]
        if axes["t"].unit(at["t"].max()) > 1 + 1e-6:
            kinds.append("marching")
        elif not spans["t"]:
            kinds.append("times")
        if not all(spans[axis] for axis in self._surrogate.problem.space):
            kinds.append("points")
        return max(float(self._arrays[f"factor/{kind}"]) for kind in kinds)


def calibrate_uncertainty(
    surrogate: Surrogate, reference: Reference, predictions: Arrays
) -> dict[str, NDArray]:
    """The weights of the variance by maximum likelihood, then the bound's conformal factors."""
    problem, at = surrogate.problem, reference.coordinates
    used = slice(max(128, _CALIBRATION_VALUES // math.prod(map(len, at.values()))))
    inputs, inside = select(reference.inputs, used), len(problem.grid["t"])
    scores: dict[str, list[NDArray]] = {"trajectory": [], "times": [], "marching": [], "points": []}
    with np.errstate(all="ignore"):
        arrays = terms_for(surrogate).prepare(surrogate)
        parts = [terms for _, terms in _terms(surrogate, arrays, inputs, at)]
        for name, values in select(predictions, used).items():
            terms, scale = (
                np.concatenate([p[name] for p in parts], 1),
                surrogate.system.scale_of(name)[1],
            )
            error = np.abs(values - reference.fields[name][used])
            error = np.where(error < _ROUNDING * scale, 0, error)
            chosen = np.random.default_rng(0).integers(error.size, size=_FITTED_POINTS)
            weights = _fit_weights(
                terms.reshape(2, -1)[:, chosen], (error.flat[chosen] / scale) ** 2
            )
            deviation = _deviation(surrogate, name, weights, terms, values)
            arrays[f"weights/{name}"] = weights
            wrong, expected = _norms(error, 2), _norms(deviation, 2)
            each_time = _ratio(wrong, expected)
            scores["trajectory"].append(_ratio(*(_norms(v[:, :inside]) for v in (wrong, expected))))
            scores["times"].append(each_time[:, :inside].max(1))
            scores["marching"].append(each_time.max(1))
            pointwise = _ratio(error.flat[chosen], deviation.flat[chosen])
            scores["points"].append(np.quantile(pointwise, COVERAGE, method="higher")[None])
    runs = sample_count(inputs)
    # With no inputs, the one solver run shows the very error that is to be bounded.
    margin = _MARGIN * (1 + 2 / math.sqrt(runs) if problem.inputs and runs < ENOUGH_RUNS else 1)
    for kind, by_unknown in scores.items():
        ordered = np.sort(np.max(by_unknown, 0))
        rank = min(math.ceil((len(ordered) + 1) * COVERAGE), len(ordered))
        # An error that the solver runs cannot see is still as large as it was estimated to be.
        arrays[f"factor/{kind}"] = np.array(margin * (ordered[rank - 1] or 1.0))
    return {_PREFIX + key: values for key, values in (arrays | {"runs": np.array(runs)}).items()}


def _terms(
    surrogate: Surrogate, prepared: Arrays, inputs: Arrays, at: Arrays
) -> Iterator[tuple[slice, dict[str, NDArray]]]:
    terms = terms_for(surrogate)
    for part in chunks(sample_count(inputs), 1, terms.batch):
        yield part, terms(surrogate, prepared, select(inputs, part), at)


def _deviation(
    surrogate: Surrogate, name: str, weights: NDArray, terms: NDArray, values: NDArray
) -> NDArray:
    offset, scale = surrogate.system.scale_of(name)
    variance = (_ROUNDING / scale * (values - offset)) ** 2
    for weight, term in zip(weights.tolist(), terms, strict=True):
        variance += weight * term
    return np.nan_to_num(scale * np.sqrt(variance), copy=False, nan=math.inf, posinf=math.inf)


def _fit_weights(terms: NDArray, squares: NDArray) -> NDArray:
    """The w ≥ 0 that makes these squared errors likeliest, if their variance is w·terms."""
    usable = np.isfinite(terms).all(0) & np.isfinite(squares)
    terms, squares = terms[:, usable].astype(float), squares[usable]
    sizes = terms.sum(1) / max(len(squares), 1)
    if not (sizes > 0).all() or not squares.any():
        return np.ones(len(terms))
    terms = terms / sizes[:, None]
    # Where conditions pin the solution, the error is the reference's, and says nothing.
    informative = terms.sum(0) > 1e-4
    terms, squares = terms[:, informative], squares[informative]
    weights = np.full(len(terms), squares.mean() / len(terms) + _ROUNDING**2)
    least = 1e-3 * weights
    for _ in range(_FIT_STEPS):
        inverse = 1 / (weights @ terms)
        change = (terms @ (squares * inverse**2)) / (terms @ inverse)
        weights = np.maximum(weights * change**0.7, least)
    # Errors are not quite normal: widen until one and two deviations hold what they should.
    needed = np.quantile(squares / (weights @ terms), [0.6827, 0.9545]) / [1, 4]
    return max(1, *needed) * _SLACK**2 * weights / sizes


def _norms(values: NDArray, kept: int = 1) -> NDArray:
    flat = values.reshape(*values.shape[:kept], -1).astype(float, copy=False)
    return np.sqrt(np.vecdot(flat, flat))


def _ratio(top: NDArray, bottom: NDArray) -> NDArray:
    return np.where(top == 0, 0, np.nan_to_num(top / bottom, nan=math.inf, posinf=math.inf))


def _relative(deviation: NDArray, size: NDArray, factor: float) -> NDArray:
    """The true solution may be smaller than the prediction by as much as the error."""
    share = _ratio(np.where(deviation > 0, factor * deviation, 0), size)
    return share / (1 - np.minimum(share, 0.9))
