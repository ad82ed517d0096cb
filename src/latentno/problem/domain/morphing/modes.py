"""Few modes with polynomial amplitudes, fitted to the displacements of many shapes."""

from typing import NamedTuple

import numpy as np

from latentno.problem.domain.cells import Floats, Indices


class Modes(NamedTuple):
    """d(s) ≈ Σₘ (Σₖ coefficients[m, k] s^powers[k]) shapes[m], to within `error` at every entry."""

    shapes: Floats
    powers: Indices
    coefficients: Floats
    error: float


def fit_modes(variables: Floats, displacements: Floats, tolerance: float, linear: bool) -> Modes:
    """From the variables [sample, variable] and the displacements [sample, entry] that they cause.

    The displacements are compressed by their singular vectors. Monomials are then added one by
    one (orthogonal matching pursuit), up to a quarter as many as there are samples. If that
    leaves no more monomials than vectors, each monomial is the amplitude of one mode.
    """
    _, left = np.linalg.eigh(displacements @ displacements.T)
    shapes = left.T[::-1] @ displacements
    sizes = np.abs(shapes).max(axis=1)
    scores = left[:, ::-1] * sizes
    tails = np.cumsum(np.abs(scores[:, ::-1]), axis=1).max(axis=0)[::-1]
    kept = tails > tolerance / 2
    shapes, scores = shapes[kept] / sizes[kept, None], scores[:, kept]
    if not kept.any():
        return Modes(shapes, np.zeros((0, variables.shape[1]), np.int64), np.zeros((0, 0)), 0.0)
    powers = _monomials(variables, scores, tolerance / 2, linear)
    terms = _values(variables, powers)
    if len(powers) <= len(shapes):
        shapes, coefficients = np.linalg.lstsq(terms, displacements)[0], np.eye(len(powers))
    else:
        coefficients = np.linalg.lstsq(terms, scores)[0].T
    error = np.abs(terms @ coefficients.T @ shapes - displacements).max()
    return Modes(shapes, powers, coefficients, float(error))


def _values(variables: Floats, powers: Indices) -> Floats:
    return (variables[:, None] ** powers).prod(axis=2)


def _monomials(variables: Floats, scores: Floats, tolerance: float, linear: bool) -> Indices:
    """The powers [monomial, variable]: each is a small multiple of one chosen before it."""
    singles = np.eye(variables.shape[1], dtype=np.int64)
    powers, basis = singles[:0], np.zeros((len(scores), 0))
    while len(powers) < len(scores) // 4 and np.abs(scores).sum(axis=1).max() > tolerance:
        candidates = singles
        for _ in range(0 if linear else 2):
            grown = (np.vstack([powers, candidates])[:, None] + singles).reshape(-1, len(singles))
            candidates = np.unique(np.vstack([candidates, grown]), axis=0)
        values = _values(variables, candidates)
        lengths = np.linalg.norm(values, axis=0)
        for _ in range(2):
            values = values - basis @ (basis.T @ values)
        new = np.linalg.norm(values, axis=0) > 1e-6 * lengths
        if not new.any():
            break
        candidates, values = (
            candidates[new],
            values[:, new] / np.linalg.norm(values[:, new], axis=0),
        )
        gains = np.linalg.norm(scores.T @ values, axis=0)
        best = (gains / candidates.sum(axis=1)).argmax()
        powers, basis = (
            np.vstack([powers, candidates[best]]),
            np.column_stack([basis, values[:, best]]),
        )
        scores = scores - np.outer(basis[:, -1], basis[:, -1] @ scores)
    return powers
