"""Quadrature rules with positive weights, on the unit simplex and the unit cube."""

import itertools
import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

Rule = tuple[NDArray[np.float64], NDArray[np.float64]]

# Symmetric rules (Dunavant 1985; Walkington 2000), by dimension and degree. Each orbit is a
# point's share of the volume, and its barycentric coordinates but the last.
_SYMMETRIC: dict[tuple[int, int], list[tuple[float, tuple[float, ...]]]] = {
    (2, 2): [(1 / 3, (1 / 6,) * 2)],
    (2, 4): [
        (0.223381589678011, (0.445948490915965,) * 2),
        (0.109951743655322, (0.091576213509771,) * 2),
    ],
    (2, 5): [
        (0.225, (1 / 3,) * 2),
        (0.132394152788506, (0.470142064105115,) * 2),
        (0.125939180544827, (0.101286507323456,) * 2),
    ],
    (2, 6): [
        (0.116786275726379, (0.249286745170910,) * 2),
        (0.050844906370207, (0.063089014491502,) * 2),
        (0.082851075618374, (0.053145049844817, 0.310352451033784)),
    ],
    (3, 2): [(1 / 4, ((5 - 5**0.5) / 20,) * 3)],
    (3, 5): [
        (0.1126879257180159, (0.3108859192633006,) * 3),
        (0.0734930431163620, (0.0927352503108912,) * 3),
        (0.0425460207770815, (0.0455037041256497, 0.0455037041256497, 0.4544962958743503)),
    ],
}


@cache
def cube_rule(dimension: int, degree: int) -> Rule:
    """The product of Gauss-Legendre rules."""
    return _product([0] * dimension, degree)


@cache
def simplex_rule(dimension: int, degree: int) -> Rule:
    """A symmetric rule, or Gauss-Jacobi rules collapsed by ξₖ = sₖ (1 - s₁) ... (1 - sₖ₋₁)."""
    known = [key for key in _SYMMETRIC if key[0] == dimension and key[1] >= degree > 1]
    if not known:
        points, weights = _product(list(range(dimension))[::-1], degree)
        points[:, 1:] *= np.cumprod(1 - points, axis=1)[:, :-1]
        return points, weights
    shares = {}
    for share, first in _SYMMETRIC[min(known)]:
        for point in itertools.permutations((*first, 1 - sum(first))):
            shares[tuple(np.round(point, 9))] = (*point[1:], share / math.factorial(dimension))
    table = np.array(list(shares.values()))
    return table[:, :-1], table[:, -1]


def _product(exponents: list[int], degree: int) -> Rule:
    """The product of Gauss rules for the weights (1 - s)^exponent on [0, 1]."""
    from scipy.special import roots_jacobi

    points, weights = np.zeros((1, 0)), np.ones(1)
    for exponent in exponents:
        roots, factors = roots_jacobi(degree // 2 + 1, exponent, 0)
        column = np.tile((roots + 1) / 2, len(points))
        points = np.column_stack([points.repeat(len(roots), axis=0), column])
        weights = np.outer(weights, factors / 2 ** (exponent + 1)).ravel()
    return points, weights
