"""Writes Dirichlet data and initial states as short sums Σₘ αₘ(ξ, t) gₘ(x) of nodal vectors."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.axis import Axis
from latentno.problem.functions import floor, step
from latentno.problem.symbols import Jet
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import Factor
from latentno.recipes.reduced.model import Data
from latentno.recipes.reduced.pieces import Splitter
from latentno.recipes.reduced.separation import fixed, interpolated

_TOLERANCE, _MOST_MODES = 5e-5, 160


def expand_data(
    elements: Any, splitter: Splitter, draws: Draws, offsets: Mapping[str, float], order: int
) -> tuple[Data, NDArray, NDArray]:
    """The amplitudes, and the [size, function] values on the boundary and of the initial state."""

    def less_offset(dofs: NDArray, value: sympy.Expr) -> sympy.Expr:
        owner = next(
            name for name, own in elements.slices.items() if own.start <= dofs[0] < own.stop
        )
        return sympy.sympify(value) - (offsets[owner] or 0)

    faces = [
        (d, points, less_offset(d, value)) for d, points, value in elements.dirichlet if len(d)
    ]
    boundary, lifts = _expanded(faces, splitter, draws, elements.size)
    initial, columns = [], [np.zeros((elements.size, 0))]
    for n in range(order):
        parts = []
        for jet, (dofs, points, value) in elements.initial.items():
            if jet.order("t") == n == 0:
                # As in the solver, Dirichlet nodes start from their data, not the initial state.
                free, own = np.flatnonzero(elements.free[dofs]), elements.slices[jet.name]
                parts += [(dofs[free], points.take(free), less_offset(dofs, value))] * bool(
                    len(free)
                )
                parts += [face for face in faces if own.start <= face[0][0] < own.stop]
            elif jet.order("t") == n:
                parts.append((dofs, points, sympy.sympify(value)))
        parts = [
            (dofs, points, _at_start(value, draws.problem.axes["t"]))
            for dofs, points, value in parts
        ]
        factors, functions = _expanded(parts, splitter, draws, elements.size)
        initial.append(factors)
        columns.append(functions)
    return Data(boundary, initial), lifts, np.hstack(columns)


def _at_start(value: sympy.Expr, time: Axis) -> sympy.Expr:
    """A jump at the very start has happened."""
    start = time.start + 1e-12 * time.length * value.has(step, floor)
    return value.xreplace({sympy.Symbol("t"): sympy.Float(start)})


def _expanded(
    parts: Iterable[tuple[NDArray, Any, sympy.Expr]], splitter: Splitter, draws: Draws, size: int
) -> tuple[list[Factor], NDArray]:
    plain: dict[sympy.Expr, NDArray] = defaultdict(lambda: np.zeros(size))
    factors, columns = [], []
    for dofs, points, value in parts:
        fields: dict[tuple[sympy.Expr, bool], Any] = defaultdict(int)
        for piece in splitter.pieces(Jet(""), splitter.pulled_back(value)):
            fields[piece.scalar, piece.is_separable] += piece.number * piece.in_space
        for (scalar, is_separable), field in fields.items():
            if is_separable:
                plain[scalar][dofs] += fixed(draws, scalar, [field]).modes(points)[0, :, 0]
                continue
            expansion = interpolated(draws, points, scalar, [field], _TOLERANCE, _MOST_MODES)
            factors.append(expansion.factor)
            columns.append(np.zeros((size, expansion.rank)))
            columns[-1][dofs] = expansion.modes(points)[0]
    kept = {scalar: column[:, None] for scalar, column in plain.items() if column.any()}
    return [*map(Factor, kept), *factors], np.hstack(
        [np.zeros((size, 0)), *kept.values(), *columns]
    )
