"""Projects integrals on trial and test functions: as tensors where it can, else as rules."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, jets
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import Block, Flux, Rule
from latentno.recipes.reduced.pieces import Integral, Piece
from latentno.recipes.reduced.separation import Expansion, fixed, interpolated
from latentno.recipes.reduced.sites import Sites

_CHUNK = 4096
# By degree in the unknowns: the tolerance of empirical interpolation, and the most numbers that a
# tensor may hold. Past those, a quadrature rule is cheaper. The error of a matrix is multiplied
# by its condition number, which is thousands for a part that bends.
_TOLERANCE = (1e-5, 3e-8, 1e-5)
_LARGEST = (60_000, 800_000, 2_400_000)
_LARGEST_IN_TIME = (60_000, 400_000, 200_000)
_MOST_MODES = (256, 72, 12)


def unit_test(row: int) -> Jet:
    """Stands for the test function that is 1 everywhere in this row: it gives a plain integral."""
    return Jet(f"#{row}")


def unit_row(jet: Jet) -> int | None:
    return int(jet.name[1:]) if jet.name.startswith("#") else None


class Spaces(NamedTuple):
    """Trial and test functions as the columns of [degree of freedom, function] matrices.

    A product of two states leaves out the terms in which neither is among the `leading`.
    """

    trial: NDArray
    test: NDArray
    leading: int

    def trial_at(self, points: Any, jet: Jet) -> NDArray:
        return points.matrix(Jet(jet.name, jet.space)) @ self.trial

    def test_at(self, points: Any, jet: Jet) -> NDArray:
        if (row := unit_row(jet)) is None:
            return points.matrix(jet) @ self.test
        return np.tile(np.eye(self.test.shape[1])[row], (points.size, 1))


def unknown_jets(problem: Problem, expressions: Iterable[sympy.Expr]) -> list[Jet]:
    return [jet for jet in jets(sympy.Tuple(*expressions)) if jet.name not in problem.inputs]


def rule_of(
    problem: Problem,
    integral: Integral,
    trial: Callable[[Jet], Any],
    test: Callable[[Jet], Any],
) -> Rule:
    """`trial` gives [point, function] tables, and `test` weighted [row, point] ones."""
    terms: dict[Jet, dict[sympy.Expr, sympy.Expr]] = defaultdict(dict)
    for piece in integral.pieces:
        terms[piece.test][piece.state] = terms[piece.test].get(piece.state, 0) + piece.coefficient
    states = [piece.state for piece in integral.pieces]
    return Rule(
        Sites.of(problem, integral.points, [*states, *(p.field for p in integral.pieces)]),
        {jet.symbol.name: trial(jet) for jet in unknown_jets(problem, states)},
        [Flux(test(jet), [(c, s) for s, c in own.items()]) for jet, own in terms.items()],
    )


def dense_rule(problem: Problem, integral: Integral, weights: NDArray, spaces: Spaces) -> Rule:
    """In single precision, with these quadrature weights."""
    points = integral.points
    return rule_of(
        problem,
        integral,
        lambda jet: spaces.trial_at(points, jet).astype(np.float32),
        lambda jet: (spaces.test_at(points, jet).T * weights).astype(np.float32),
    )


class _Group(NamedTuple):
    """Pieces that share their amplitudes, each with the number of its field."""

    orders: tuple[int, ...]
    pieces: list[tuple[Piece, int]]
    expansion: Expansion


def tensors(draws: Draws, integral: Integral, spaces: Spaces) -> tuple[list[Block], Integral]:
    """The polynomial pieces as exact tensors, and what is left for a quadrature rule."""
    groups, left = _groups(draws, integral, spaces)
    sums: list[Any] = [0.0] * len(groups)
    for start in range(0, integral.points.size if groups else 0, _CHUNK):
        part = integral.points.take(np.arange(start, min(start + _CHUNK, integral.points.size)))
        trial = functools.cache(functools.partial(spaces.trial_at, part))
        test = functools.cache(functools.partial(spaces.test_at, part))
        for index, group in enumerate(groups):
            modes = group.expansion.modes(part) * part.weights[:, None]
            integrate = (_vector, _matrix, _quadratic)[len(group.orders)]
            sums[index] = sums[index] + integrate(group, modes, trial, test, spaces.leading)
    blocks = [Block(g.orders, [g.expansion.factor], t) for g, t in zip(groups, sums, strict=True)]
    return blocks, Integral(integral.points, left)


def _groups(draws: Draws, integral: Integral, spaces: Spaces) -> tuple[list[_Group], list[Piece]]:
    sorted_pieces: dict[tuple, list[Piece]] = defaultdict(list)
    left = []
    for piece in integral.pieces:
        if (factors := piece.factors) is None or len(factors) > 2:
            left.append(piece)
        else:
            orders = tuple(jet.order("t") for jet in factors)
            field = None if piece.is_separable else piece.field
            sorted_pieces[orders, piece.scalar, field].append(piece)
    groups, size = [], spaces.trial.shape[1]
    for (orders, scalar, field), pieces in sorted(
        sorted_pieces.items(), key=lambda g: len(g[0][0])
    ):
        degree, fields = len(orders), list(dict.fromkeys(piece.in_space for piece in pieces))
        each = spaces.test.shape[1] * (1, size, size * spaces.leading)[degree]
        largest = (_LARGEST if draws.problem.steady else _LARGEST_IN_TIME)[degree]
        most = min(_MOST_MODES[degree], largest // each)
        # Where a rule is needed anyway, it takes the quadratic terms for less.
        if degree == 2 and (most < 1 or (left and each > 2000) or len(set(orders)) > 1):
            left += pieces
            continue
        if field is None:
            expansion = fixed(draws, scalar, fields)
        else:
            tolerance = _TOLERANCE[degree]
            expansion = interpolated(
                draws, integral.points, scalar, fields, tolerance, max(most, 1)
            )
        if expansion.is_exact:
            groups.append(
                _Group(orders, [(p, fields.index(p.in_space)) for p in pieces], expansion)
            )
        else:
            left += pieces
    return groups, left


_Table = Callable[[Jet], NDArray]


def _vector(group: _Group, modes: NDArray, trial: _Table, test: _Table, leading: int) -> NDArray:
    """∫ gₘ W, as [row, mode]."""
    return np.sum([p.number * test(p.test).T @ modes[field] for p, field in group.pieces], 0)


def _matrix(group: _Group, modes: NDArray, trial: _Table, test: _Table, leading: int) -> NDArray:
    """∫ gₘ W V, as [row, mode, function]."""
    rows = sorted({piece.test for piece, _ in group.pieces})
    columns = sorted({jets(piece.state)[0] for piece, _ in group.pieces})
    weights = np.zeros((len(modes), len(rows), len(columns)))
    for piece, field in group.pieces:
        weights[field, rows.index(piece.test), columns.index(jets(piece.state)[0])] += piece.number
    values = np.stack([trial(jet) for jet in columns], 1)
    tests = np.stack([test(jet) for jet in rows], 1).reshape(len(values) * len(rows), -1)
    fluxes = (np.tensordot(mode.T, weights, 1) @ values for mode in np.moveaxis(modes, 2, 0))
    return np.stack([tests.T @ flux.reshape(len(tests), -1) for flux in fluxes], 1)


def _quadratic(group: _Group, modes: NDArray, trial: _Table, test: _Table, leading: int) -> NDArray:
    """∫ gₘ W V V, as [row, mode, leading function, function]; single precision suffices."""
    total: Any = 0.0
    for row in sorted({piece.test for piece, _ in group.pieces}):
        weights: dict[tuple[Jet, ...], Any] = defaultdict(float)
        for piece, field in group.pieces:
            if piece.test == row:
                weights[tuple(piece.factors or ())] += piece.number * modes[field]
        firsts, seconds = [], []
        for (first, second), weight in weights.items():
            firsts += [weight.T[:, :, None] * trial(jet)[:, :leading] for jet in (first, second)]
            # The pairs in which both functions lead are counted once.
            seconds += [trial(second), trial(first) * (np.arange(trial(first).shape[1]) >= leading)]
        left, right = np.stack(firsts, 3), np.stack(seconds, 1)
        scales = [np.abs(part).max() or 1.0 for part in (test(row), left, right)]
        tests, left, right = (
            (part / scale).astype(np.float32)
            for part, scale in zip((test(row).T, left, right), scales, strict=True)
        )
        found = np.stack([tests @ (mode @ right).reshape(len(right), -1) for mode in left], 1)
        total = total + np.prod(scales) * found.reshape(*found.shape[:2], left.shape[2], -1)
    return total


def merged(blocks: Sequence[Block]) -> list[Block]:
    """One block for each set of orders; tensors with the same plain scalar are added."""
    parts: dict[tuple[int, ...], dict[Any, tuple[Any, Any]]] = defaultdict(dict)
    for index, (orders, (factor,), tensor) in enumerate(blocks):
        own, key = parts[tuple(orders)], factor.scalar if factor.sites is None else index
        own[key] = factor, tensor + (own[key][1] if key in own else 0)
    return [
        Block(orders, [f for f, _ in own.values()], np.concatenate([t for _, t in own.values()], 1))
        for orders, own in parts.items()
    ]
