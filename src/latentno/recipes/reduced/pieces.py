"""Cuts a weak form into products whose factors can be treated apart.

    integrand = Σ scalar(ξ, t) · field(ξ, t, x) · geometry(ξ, x) · state(u)

If the field and the geometry hold no input, the product is separable, and its integral can be
taken once for all samples.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy

from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, as_jet, jets, normal
from latentno.recipes.reduced.sites import DETERMINANT, STRETCH, area, cofactor

# A product of sums is multiplied out only up to this many terms.
_MOST_TERMS = 600


class Piece(NamedTuple):
    """number · scalar · field · geometry · state, to be multiplied by a jet of a test function."""

    test: Jet
    number: float
    scalar: sympy.Expr
    field: sympy.Expr
    geometry: sympy.Expr
    state: sympy.Expr
    is_separable: bool

    @property
    def in_space(self) -> sympy.Expr:
        return self.field * self.geometry

    @property
    def coefficient(self) -> sympy.Expr:
        return self.number * self.scalar * self.field * self.geometry

    @property
    def factors(self) -> list[Jet] | None:
        """The jets whose product the state is, lowest in time first; None if it is no monomial."""
        found: list[Jet] = []
        for factor in sympy.Mul.make_args(self.state) if self.state != 1 else ():
            base, power = factor.as_base_exp()
            if not (base.is_Symbol and power.is_Integer and power > 0):
                return None
            found += jets(base) * int(power)
        return sorted(found, key=lambda jet: (jet.order("t"), jet))


class Integral(NamedTuple):
    """Pieces to be summed over a point set of the finite elements."""

    points: Any
    pieces: list[Piece]


class Splitter:
    """Writes integrands on the nominal mesh, in unknowns less their `offsets`, as pieces."""

    def __init__(self, problem: Problem, offsets: Mapping[str, float]) -> None:
        self._problem, self._offsets = problem, offsets
        self._moves = bool(problem.domain.shape_inputs)
        axes = range(len(problem.space))
        self._geometric = {DETERMINANT, STRETCH, *map(area, axes)}
        self._geometric |= {cofactor(i, j) for i in axes for j in axes}

    def integral(self, points: Any, integrands: Mapping[Jet, sympy.Expr]) -> Integral:
        """∫ f·∇v dx = ∫ f·(C ∇v / det F) det F dX, and on a face ds = |C N| dS."""
        whole = self.whole(points, integrands).pieces
        return Integral(points, _merged([p for w in whole for p in self.pieces(w.test, w.state)]))

    def whole(self, points: Any, integrands: Mapping[Jet, sympy.Expr]) -> Integral:
        """The same with one uncut piece for each test jet, which is quicker to evaluate once."""
        measure: Any = STRETCH if points.is_face else DETERMINANT
        if not self._moves or all(patch.rule is None for patch in points.patches):
            measure = 1
        sums: dict[Jet, Any] = {}
        for test, integrand in integrands.items():
            value = self.pulled_back(integrand) * measure
            for jet, weight in self._gradient(test).items():
                sums[jet] = sums.get(jet, 0) + value * weight
        one = sympy.S.One
        return Integral(points, [Piece(j, 1.0, one, one, one, v, False) for j, v in sums.items()])

    def pulled_back(self, expression: sympy.Expr) -> sympy.Expr:
        rules = {}
        for jet in jets(expression):
            if jet.name in self._offsets:
                value = sympy.Add(*(w * part.symbol for part, w in self._gradient(jet).items()))
                rules[jet.symbol] = value + (0 if jet.subscript else self._offsets[jet.name] or 0)
        for index, axis in enumerate(self._problem.space if self._moves else ""):
            rules[normal(axis)] = area(index) / STRETCH
        return sympy.sympify(expression).xreplace(rules)

    def _gradient(self, jet: Jet) -> dict[Jet, sympy.Expr]:
        """The jet in each sample's shape, as a sum of jets on the nominal mesh."""
        if not (self._moves and jet.space):
            return {jet: sympy.S.One}
        space = self._problem.space
        return {
            jet.state.along(axis): cofactor(space.index(jet.space), index) / DETERMINANT
            for index, axis in enumerate(space)
        }

    def pieces(self, test: Jet, expression: sympy.Expr) -> list[Piece]:
        pieces = []
        for product in self._products(expression):
            parts: dict[str, Any] = dict.fromkeys(("scalar", "field", "geometry", "state"), 1)
            number = 1.0
            for factor in sympy.Mul.make_args(product):
                if factor.is_number:
                    number *= float(factor)
                else:
                    parts[self._kind(factor)] *= factor
            parts = {kind: sympy.sympify(part) for kind, part in parts.items()}
            is_separable = parts["geometry"] == 1 and self._is_fixed(parts["field"])
            pieces.append(Piece(test, number, is_separable=is_separable, **parts))
        return _merged(pieces)

    def _kind(self, expression: sympy.Expr) -> str:
        symbols = expression.free_symbols
        if any(jet.name in self._offsets for jet in jets(expression)):
            return "state"
        if all(map(self._is_uniform, symbols)):
            return "scalar"
        return "geometry" if symbols <= self._geometric else "field"

    def _is_uniform(self, symbol: sympy.Symbol) -> bool:
        jet = as_jet(symbol)
        if jet and jet.name in self._problem.inputs:
            return set(self._problem.over[jet.name]) <= {"t"}
        return bool(symbol.name == "t")

    def _is_fixed(self, expression: sympy.Expr) -> bool:
        """Whether it is the same for all samples and times."""
        changing = {"t", *self._problem.space} if self._moves else {"t"}
        return not any(
            symbol.name in changing
            or symbol in self._geometric
            or ((jet := as_jet(symbol)) and jet.name in self._problem.inputs)
            for symbol in expression.free_symbols
        )

    def _products(self, expression: sympy.Expr) -> list[sympy.Expr]:
        """The summands, with the brackets opened whose parts are of different kinds."""
        kind = self._kind(expression)
        if kind == "scalar" or (kind != "state" and self._is_fixed(expression)):
            return [expression]
        if expression.is_Add:
            return [product for part in expression.args for product in self._products(part)]
        if expression.is_Mul:
            sums = [self._products(factor) for factor in expression.args]
        elif kind == "state" and expression.is_Pow and expression.exp in range(2, 7):
            sums = [self._products(expression.base)] * int(expression.exp)
        else:
            return [expression]
        if math.prod(map(len, sums)) > _MOST_TERMS:
            return [expression]
        return [sympy.Mul(*factors) for factors in itertools.product(*sums)]


def _merged(pieces: Sequence[Piece]) -> list[Piece]:
    """Like pieces are added, and those that cancel to rounding are dropped."""
    numbers: dict[Piece, list[float]] = {}
    for piece in pieces:
        numbers.setdefault(piece._replace(number=0.0), []).append(piece.number)
    return [
        piece._replace(number=sum(parts))
        for piece, parts in numbers.items()
        if abs(sum(parts)) > 1e-14 * max(map(abs, parts))
    ]
