"""Chooses a few quadrature points, with positive weights, for the terms that are no tensors.

The weights minimise ‖Σ_q w_q W(x_q)ᵀ g(x_q) - the whole integral‖ over sampled states, in the
norm of the loss (energy-conserving sampling and weighting: Farhat et al. 2014).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from latentno.problem.problem import Problem
from latentno.recipes.reduced.form import BoundRule, Rule, State
from latentno.recipes.reduced.pieces import Integral
from latentno.recipes.reduced.projection import Spaces, dense_rule, unit_row, unknown_jets
from latentno.recipes.reduced.sites import Cases

_SKETCH, _CANDIDATES, _ROWS, _FEW = 6, 10_000, 6000, 16
# Every so-manieth state takes no part in the fit, and shows its error.
_HELD_OUT = 7
# So many points cost little, and are spent on a margin for inputs unlike those of the fit.
_CHEAP, _MARGIN = 32, 0.02


class Example(NamedTuple):
    """A state of one sample at one time, and the exact projected integrals there."""

    cases: Cases
    state: State
    integrals: NDArray
    # [row, row]: takes a residual to the error that it would cause, relative to the solution.
    weighting: NDArray


def sampled(
    problem: Problem, integral: Integral, spaces: Spaces, count: int, random: np.random.Generator
) -> tuple[Integral, NDArray]:
    """About `count` points drawn by their leverage, and weights that leave the sum unbiased."""
    points = integral.points
    if points.size <= count:
        return integral, points.weights
    trial, test = (part @ random.standard_normal((part.shape[1], _SKETCH)) for part in spaces[:2])
    sketch, tests = Spaces(trial, test, 0), {piece.test for piece in integral.pieces}
    trials = unknown_jets(problem, (piece.state for piece in integral.pieces))
    shares = np.full(points.size, 0.5 / points.size)
    for table, group in ((sketch.trial_at, trials), (sketch.test_at, sorted(tests))):
        for jet in group:
            is_unit = unit_row(jet) is not None
            power = points.weights * (1 if is_unit else (table(points, jet) ** 2).sum(1))
            shares += power / (power.sum() + 1e-300) / len(group)
    chances = np.minimum(1, count * shares / shares.sum())
    # Systematic sampling: neighbouring points are seldom drawn together.
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + random.random()), prepend=0))
    return Integral(points.take(chosen), integral.pieces), (points.weights / chances)[chosen]


def fitted_rules(
    problem: Problem,
    integrals: Sequence[Integral],
    spaces: Spaces,
    examples: Sequence[Example],
    tolerance: float,
    most: int,
) -> tuple[list[Rule], float]:
    """Rules with `most` points at most in all, and their error on states that they never saw."""
    random, total = np.random.default_rng(0), sum(part.points.size for part in integrals)

    def all_points() -> tuple[list[Rule], float]:
        return [dense_rule(problem, part, part.points.weights, spaces) for part in integrals], 0.0

    if total <= _FEW:
        return all_points()
    counts = [max(500, _CANDIDATES * part.points.size // total) for part in integrals]
    pools = [
        sampled(problem, *pair, random)
        for pair in zip(integrals, [spaces] * len(counts), counts, strict=True)
    ]
    rules = [dense_rule(problem, *pool, spaces) for pool in pools]
    each = min(spaces.test.shape[1], max(4, _ROWS // len(examples)))
    rows, goals = zip(*(_rows(rules, example, each, random) for example in examples), strict=True)
    is_held = np.repeat(np.arange(len(examples)) % _HELD_OUT == _HELD_OUT - 1, each)
    factors, error = _sparse_fit(
        np.concatenate(rows), np.concatenate(goals), is_held, tolerance / each**0.5, most
    )
    if total <= most and (
        error * each**0.5 > 3 * tolerance or 2 * np.count_nonzero(factors) > total
    ):
        return all_points()
    found, edges = [], np.cumsum([len(weights) for _, weights in pools])[:-1]
    for (part, weights), factor in zip(pools, np.split(factors, edges), strict=True):
        if len(kept := np.flatnonzero(factor)):
            few = Integral(part.points.take(kept), part.pieces)
            found.append(dense_rule(problem, few, (weights * factor)[kept], spaces))
    return found, error * each**0.5


def _rows(
    rules: Sequence[Rule], example: Example, count: int, random: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """What each point adds to random projections of the weighted residual, and their sums."""
    size = len(example.weighting)
    directions = np.linalg.qr(random.standard_normal((size, count)))[0].T * (size / count) ** 0.5
    directions, parts = directions @ example.weighting, []
    for rule in rules:
        with np.errstate(all="ignore"):
            values = BoundRule(rule, example.cases).fluxes(example.state)
        terms = (
            (directions.astype(np.float32) @ flux.test) * value[:, 0, 0].astype(np.float32)
            for flux, value in zip(rule.fluxes, values, strict=True)
        )
        parts.append(sum(terms, np.zeros((), np.float32)))
    rows, goal = np.hstack(parts), directions @ example.integrals
    is_finite = np.isfinite(rows).all() and np.isfinite(goal).all()
    return (rows, goal) if is_finite else (np.zeros_like(rows), np.zeros_like(goal))


def _sparse_fit(
    rows: NDArray, goal: NDArray, is_held: NDArray, tolerance: float, most: int
) -> tuple[NDArray, float]:
    """Few x > 0 with rows @ x ≈ goal, by orthogonal matching pursuit in blocks, and the
    root-mean-square misfit of the rows held out."""
    lengths = np.linalg.norm(rows, axis=0) + 1e-30
    columns, checks = (
        np.ascontiguousarray((rows[part] / lengths).T) for part in (~is_held, is_held)
    )
    wanted, misfit = goal[~is_held], goal[~is_held]
    chosen, gram, random = np.zeros(0, int), np.zeros((0, 0)), np.random.default_rng(0)
    active = np.zeros((0, len(wanted)))
    best, stalls = (np.inf, chosen, np.zeros(0)), 0
    while len(chosen) < most and stalls < 6:
        if best[0] <= tolerance * (1 if len(chosen) >= _CHEAP else _MARGIN):
            break
        scores = columns @ misfit.astype(np.float32)
        scores[chosen] = -np.inf
        count = min(max(8, len(chosen) // 4), max(8, most - len(chosen)), len(scores) - len(chosen))
        # The best points are often neighbours, so points are drawn, with odds that grow with their
        # score: steeply in some rounds, and gently in others.
        odds = np.log(np.maximum(scores / (scores.max() + 1e-30), 1e-30)) * random.choice([2, 8])
        added = np.argsort(
            -np.where(scores > -np.inf, odds + random.gumbel(size=len(odds)), -np.inf)
        )[:count]
        chosen, active = np.append(chosen, added), np.vstack([active, columns[added]])
        border = active @ active[len(gram) :].T
        gram = np.block([[gram, border[: len(gram)]], [border.T]])
        kept, weights = _positive_solution(gram, active @ wanted)
        chosen, active, gram = chosen[kept], active[kept], gram[np.ix_(kept, kept)]
        misfit = wanted - weights @ active
        unseen = goal[is_held] - weights @ checks[chosen] if is_held.any() else misfit
        error = float(np.sqrt(np.mean(unseen**2)))
        stalls = 0 if error < 0.97 * best[0] else stalls + 1
        best = (error, chosen, weights) if error < best[0] else best
    factors = np.zeros(rows.shape[1])
    factors[best[1]] = best[2] / lengths[best[1]]
    return factors, best[0]


def _positive_solution(gram: NDArray, right: NDArray) -> tuple[NDArray, NDArray]:
    """Least squares, again and again without the most negative half of the negative weights."""
    kept = np.arange(len(right))
    while len(kept):
        matrix = gram[np.ix_(kept, kept)] + 1e-11 * np.eye(len(kept))
        weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right[kept])
        if not (count := int((weights <= 0).sum())):
            return kept, weights
        kept = np.delete(kept, np.argsort(weights)[: max(count // 2, min(count, 8))])
    return kept, np.zeros(0)
