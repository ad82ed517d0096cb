"""Empirical interpolation: g(ξ, t, x) ≈ Σₘ αₘ(ξ, t) gₘ(x), with α read from g at a few points.

The gₘ span g at a few draws, and both the draws and the points are chosen by pivoted QR
(Barrault et al. 2004; Drmač and Gugercin 2016). If g has a finite rank, this is exact.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import sympy
from numpy.typing import NDArray

from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import Factor
from latentno.recipes.reduced.sites import Cases, Sites

# The rank is found on this many values at most, and on at least twice as many draws as it is.
_MOST_VALUES, _FIRST_DRAWS = 2**23, 96


class Expansion(NamedTuple):
    """`modes(points)` gives gₘ as [field, point, mode] on any part of the point set."""

    factor: Factor
    rank: int
    modes: Callable[[Any], NDArray]
    # Whether the tolerance was met.
    is_exact: bool = True


def values_at(cases: Cases, points: Any, fields: Sequence[sympy.Expr]) -> NDArray:
    """[field, point, sample], for cases that have one time each."""
    evaluate = cases.at(Sites.of(cases.problem, points, fields))
    with np.errstate(all="ignore"):
        values = [cases.spread(evaluate(field), points.size, 1)[:, 0] for field in fields]
    return np.nan_to_num(np.stack(values), copy=False, posinf=0, neginf=0)


def fixed(draws: Draws, scalar: sympy.Expr, fields: Sequence[sympy.Expr]) -> Expansion:
    """For fields that hold neither inputs nor time."""
    cases = draws.scattered(np.arange(1))
    return Expansion(Factor(scalar), 1, lambda points: values_at(cases, points, fields))


def interpolated(
    draws: Draws,
    points: Any,
    scalar: sympy.Expr,
    fields: Sequence[sympy.Expr],
    tolerance: float,
    most: int,
) -> Expansion:
    """With `most` modes at most. The fields must be of like size: one tolerance serves all."""
    count = _FIRST_DRAWS
    while True:
        kept = min(points.size, max(4 * count // len(fields), _MOST_VALUES // count // len(fields)))
        sample = points.take(np.sort(draws.random.choice(points.size, kept, replace=False)))
        values = values_at(draws.scattered(np.arange(count)), sample, fields).reshape(-1, count)
        _, sizes, directions = np.linalg.svd(np.linalg.qr(values, "r"), full_matrices=False)
        left = np.cumsum(sizes[::-1] ** 2)
        rank = max(1, int((left > tolerance**2 * left[-1]).sum()))
        if 2 * min(rank, most) <= count or count == draws.count:
            break
        count = min(3 * count, draws.count)
    if not left[-1] > 0:
        return fixed(draws, scalar, [sympy.S.Zero] * len(fields))
    is_exact, rank = rank <= min(most, count // 2), min(rank, most)
    rows = _pivots((directions.T * sizes)[:, :rank], rank)
    modes, triangle = np.linalg.qr(values[:, rows])
    field_numbers, places = map(np.unique, np.divmod(_pivots(modes, rank), kept))
    read = modes.reshape(len(fields), kept, rank)[np.ix_(field_numbers, places)].reshape(-1, rank)
    chosen, size = [fields[number] for number in field_numbers], np.sqrt(left[-1] / count)
    sites = Sites.of(draws.problem, sample.take(places), chosen)
    factor = Factor(scalar, sites, chosen, np.linalg.pinv(read) / size)
    cases, mixing = draws.scattered(rows), np.linalg.inv(triangle) * size
    return Expansion(factor, rank, lambda part: values_at(cases, part, fields) @ mixing, is_exact)


def _pivots(matrix: NDArray, count: int) -> NDArray:
    """The rows that are most independent of each other."""
    return scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[1][:count]
