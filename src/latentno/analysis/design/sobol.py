"""Sobol indices: the share of an output's variance that each input causes.

A and B are independent draws of all inputs, and Aᵢ is A with input i from B. With V = Var f,

    first order (Saltelli 2010)   Sᵢ = E[f(B) (f(Aᵢ) - f(A))] / V
    total (Jansen 1999)           Tᵢ = E[(f(Aᵢ) - f(A))²] / 2V

For an output over time, each expectation and V are also averaged over time.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from latentno.discretisation.base import Report
from latentno.errors import ComputationError
from latentno.problem.priors import NumpyRandom, Samples, Uniform, draw_inputs
from latentno.problem.problem import Problem

# From sensor values to [sample, time] values by name, where a plain number has one time.
Quantities = Callable[[Mapping[str, NDArray]], Mapping[str, NDArray]]
ByInput = dict[str, dict[str, float]]

CONFIDENCE = 0.95
QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
# The intervals come from the scatter between at least this many independent batches.
_BATCHES = 16
_BATCH_VALUES, _LARGEST_BATCH = 2**21, 2**13
_KEPT_VALUES = 2**21
# A deviation below this share of the size is the rounding of single precision.
_ROUNDING = 2e-7


@dataclass(frozen=True)
class Sensitivity:
    """How the outputs vary under the priors, and which inputs cause it.

    `first` and `total` hold the Sobol indices by output and then by input, and the `_interval`s
    their 95% confidence intervals. They are NaN for an output that does not vary. `distribution`
    has each output's mean, standard deviation and quantiles, at the last time if it varies in
    time. `values` holds draws of it as [sample, time], and `samples` counts the model's runs.
    """

    first: ByInput
    total: ByInput
    first_interval: dict[str, dict[str, list[float]]]
    total_interval: dict[str, dict[str, list[float]]]
    distribution: ByInput
    values: dict[str, NDArray]
    times: NDArray
    samples: int


def input_groups(problem: Problem) -> dict[str, list[str]]:
    """The inputs that are independent of each other. Those from one file stay together."""
    groups: dict[object, list[str]] = {}
    for name, prior in problem.priors.items():
        groups.setdefault((prior.path,) if isinstance(prior, Samples) else name, []).append(name)
    return {"+".join(names): names for names in groups.values()}


def sobol_indices(
    problem: Problem,
    quantities: Quantities,
    times: NDArray,
    weights: NDArray,
    samples: int,
    seed: int,
    report: Report,
) -> Sensitivity:
    """From about `samples` evaluations. The `weights` average over the `times`."""
    groups = input_groups(problem)
    runs = len(groups) + 2
    each = len(times) + sum(math.prod(field.points) for field in problem.inputs.values())
    most = min(samples // (runs * _BATCHES), _BATCH_VALUES // each, _LARGEST_BATCH)
    size = 1 << max(1, most.bit_length() - 1)
    batches = max(_BATCHES, math.ceil(samples / (runs * size)))
    tallies: dict[str, _Tally] = {}
    for batch in range(batches):
        report(batch / batches, f"sampling {batch * runs * size:,} of {batches * runs * size:,}")
        a, b = _draw_pair(problem, size, seed, batch)
        mixed = [a | {name: b[name] for name in names} for names in groups.values()]
        found = [quantities(inputs) for inputs in (a, b, *mixed)]
        for name in found[0]:
            stacked = np.stack([result[name] for result in found]).astype(float)
            if not np.isfinite(stacked).all():
                raise ComputationError(f'"{name}" is not a finite number for some of the inputs.')
            tallies.setdefault(name, _Tally(stacked[0].mean(0), weights)).add(stacked)
    tables: list[dict] = [{}, {}, {}, {}]
    for name, tally in tallies.items():
        for table, column in zip(tables, tally.indices(), strict=True):
            table[name] = dict(zip(groups, column.tolist(), strict=True))
    values = {name: np.concatenate(tally.kept) for name, tally in tallies.items()}
    distribution = {name: _distribution(drawn[:, -1]) for name, drawn in values.items()}
    first, total, first_interval, total_interval = tables
    count = batches * runs * size
    return Sensitivity(
        first, total, first_interval, total_interval, distribution, values, times, count
    )


def _draw_pair(problem: Problem, size: int, seed: int, batch: int) -> Sequence[dict[str, NDArray]]:
    """A and B. Scalars with a range follow a Sobol sequence, scrambled anew for each batch."""
    ranges = {name: prior for name, prior in problem.priors.items() if isinstance(prior, Uniform)}
    others = {name: prior for name, prior in problem.priors.items() if name not in ranges}
    generator = np.random.default_rng([seed, batch, 1])
    shares = stats.qmc.Sobol(2 * max(1, len(ranges)), seed=generator).random(size)
    random, pair = NumpyRandom(seed, batch, 2), []
    for half in np.split(shares, 2, 1):
        drawn = draw_inputs(others, random, size)
        drawn |= {name: ranges[name].quantile(half[:, i]) for i, name in enumerate(ranges)}
        pair.append({name: drawn[name] for name in problem.inputs})
    return pair


class _Tally:
    """The means that the indices of one output are made of, batch by batch."""

    def __init__(self, centre: NDArray, weights: NDArray) -> None:
        self._centre, self._weights = centre, weights if len(centre) > 1 else np.ones(1)
        self._means: list[NDArray] = []
        self._moments: list[NDArray] = []
        self.kept: list[NDArray] = []

    def add(self, values: NDArray) -> None:
        """[run, sample, time], the runs being A, B and each Aᵢ."""
        if sum(part.size for part in self.kept) < _KEPT_VALUES:
            self.kept.append(np.concatenate(values[:2]))
        centred = values - self._centre
        change = centred[2:] - centred[0]
        products = [(centred[:2] ** 2).mean(0)[None], centred[1] * change, change**2 / 2]
        self._moments.append(np.concatenate([part.mean(1) for part in products]) @ self._weights)
        self._means.append(centred[:2].mean((0, 1)))

    def indices(self) -> list[NDArray]:
        """First order, total, and their [input, 2] intervals.

        An index is a ratio r = mean(pₖ) / mean(vₖ) over the batches k, so its standard error is
        that of the mean of (pₖ - r vₖ) / mean(vₖ).
        """
        moments, means = np.array(self._moments), np.array(self._means)
        mean = means.mean(0)
        variances = moments[:, :1] - ((2 * means - mean) * mean @ self._weights)[:, None]
        variance, rounding = variances.mean(), _ROUNDING**2 * self._centre**2 @ self._weights
        variance = variance if variance > rounding else np.nan
        ratios = moments[:, 1:].mean(0) / variance
        errors = stats.sem(moments[:, 1:] - np.nan_to_num(ratios) * variances) / variance
        half = stats.t.ppf((1 + CONFIDENCE) / 2, len(moments) - 1) * errors
        return [*np.split(ratios, 2), *np.split(np.stack([ratios - half, ratios + half], 1), 2)]


def _distribution(values: NDArray) -> dict[str, float]:
    quantiles = np.quantile(values, list(QUANTILES.values())).tolist()
    summary = {"mean": float(values.mean()), "std": float(values.std())}
    return summary | dict(zip(QUANTILES, quantiles, strict=True))
