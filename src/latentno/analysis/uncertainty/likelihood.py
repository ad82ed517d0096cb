"""Fits the weights of a sum of variances to observed errors."""

import numpy as np
from numpy.typing import NDArray

from latentno.models.variance import ROUNDING

_STEPS = 40
# A good estimate puts most errors at almost exactly one deviation: keep them on the inside.
_SLACK = 1.05


def fit_weights(terms: NDArray, squares: NDArray) -> NDArray:
    """The w ≥ 0 that makes these squared errors likeliest, if their variance is v = w·terms.

    It minimises Σ (e²/v + log v) by the multiplicative steps

        wⱼ ← wⱼ (Σ termsⱼ e²/v² / Σ termsⱼ/v)^0.7.

    A term on which the errors say nothing keeps the weight 1.
    """
    usable = np.isfinite(terms).all(0) & np.isfinite(squares)
    terms, squares = terms[:, usable].astype(float), squares[usable]
    sizes = terms.sum(1) / max(len(squares), 1)
    result, fitted = np.ones(len(terms)), sizes > 0
    if not fitted.any() or not squares.any():
        return result
    terms = terms[fitted] / sizes[fitted, None]
    # Where conditions pin the solution, the error is the reference's, and says nothing.
    informative = terms.sum(0) > 1e-4
    terms, squares = terms[:, informative], squares[informative]
    weights = np.full(len(terms), squares.mean() / len(terms) + ROUNDING**2)
    least = 1e-3 * weights
    for _ in range(_STEPS):
        inverse = 1 / (weights @ terms)
        change = (terms @ (squares * inverse**2)) / (terms @ inverse)
        weights = np.maximum(weights * change**0.7, least)
    # Errors are not quite normal: widen until one and two deviations hold what they should.
    needed = np.quantile(squares / (weights @ terms), [0.6827, 0.9545]) / [1, 4]
    result[fitted] = max(1, *needed) * _SLACK**2 * weights / sizes[fitted]
    return result
