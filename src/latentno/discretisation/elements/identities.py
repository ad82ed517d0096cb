"""Decides algebraic identities by evaluation at a random point (the Schwartz-Zippel test).

SymPy's own simplification is slow on stresses, and cannot cancel rounded coefficients. Each call
of a function counts here as one more variable, so what is found to vanish does vanish.
"""

import math
import random
from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from latentno.problem.symbols import normal

# A sum this small beside its terms is rounding error.
_CANCELLED = 1e-11


class GenericPoint:
    """Random values for all symbols, with a normal of unit length along the given axes."""

    def __init__(self, space: str, seed: int = 0) -> None:
        self._random = random.Random(seed)
        parts = [self._random.uniform(0.5, 1.5) for _ in space]
        length = math.hypot(*parts)
        self._known: dict[sympy.Basic, float] = {
            normal(axis): part / length for axis, part in zip(space, parts, strict=True)
        }

    def __call__(self, expression: sympy.Expr) -> float:
        if expression not in self._known:
            self._known[expression] = self._value(expression)
        return self._known[expression]

    def _value(self, expression: sympy.Expr) -> float:
        if expression.is_Add:
            terms = [self(term) for term in expression.args]
            total = sum(terms)
            return 0.0 if abs(total) < _CANCELLED * sum(map(abs, terms)) else total
        if expression.is_Mul:
            return math.prod(map(self, expression.args))
        if expression.is_Pow:
            base, exponent = map(self, expression.args)
            try:
                return (base if expression.exp.is_Integer else abs(base)) ** exponent
            except (ZeroDivisionError, OverflowError):
                return math.nan
        if expression.is_number:
            return float(expression) if expression.is_finite else math.nan
        return self._random.uniform(0.5, 1.5)


def vanishes(expression: sympy.Expr, space: str) -> bool:
    return GenericPoint(space)(sympy.sympify(expression)) == 0


def without(expression: sympy.Expr, symbols: Iterable[sympy.Symbol], space: str) -> sympy.Expr:
    """The same function, rid of those of the symbols that cancel from it."""
    point = GenericPoint(space)
    for symbol in sorted(expression.free_symbols.intersection(symbols), key=str):
        expression = _first_equal(expression, [{symbol: sympy.S(k)} for k in (0, 1)], point)
    return sympy.S.Zero if point(expression) == 0 else expression


def simplified(expression: sympy.Expr, space: str) -> sympy.Expr:
    """The same function, rid of the normal and of any other symbol that cancels from it."""
    normals = [normal(axis) for axis in space]
    along_axes = [{other: sympy.S(int(other == one)) for other in normals} for one in normals]
    expression = _first_equal(expression, along_axes, GenericPoint(space))
    return without(expression, expression.free_symbols - set(normals), space)


def _first_equal(
    expression: sympy.Expr,
    substitutions: Sequence[dict[sympy.Symbol, sympy.Expr]],
    point: GenericPoint,
) -> sympy.Expr:
    """The expression under the first substitution that leaves its value alone, if one does.

    Symbols in a call, or under a sum that hides their effect, are never substituted.
    """
    symbols = set(substitutions[0])
    if any(call.has(*symbols) for call in expression.atoms(sympy.Function)):
        return expression
    if not all(_is_inert(expression, symbol, point, len(symbols) > 1) for symbol in symbols):
        return expression
    value = point(expression)
    for substitution in substitutions:
        candidate = expression.xreplace(substitution)
        if abs(point(candidate) - value) <= _CANCELLED * abs(value):
            return candidate
    return expression


def _is_inert(
    expression: sympy.Expr, symbol: sympy.Symbol, point: GenericPoint, is_tied: bool
) -> bool:
    """Whether ∂e/∂s = 0, which shows a small term that a comparison of values would miss."""
    return is_tied or point(expression.diff(symbol)) == 0


def combination(targets: sympy.Matrix, rows: sympy.Matrix, space: str) -> sympy.Matrix | None:
    """Λ with Λ rows = targets, as simple as can be found; None if `rows` is singular."""
    one, two = (
        [np.array([[point(e) for e in row] for row in m.tolist()]) for m in (targets, rows)]
        for point in (GenericPoint(space, 1), GenericPoint(space, 2))
    )
    balanced = one[1] / np.abs(one[1]).max(1, keepdims=True).clip(1e-300)
    balanced /= np.abs(balanced).max(0).clip(1e-300)
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced) > 1e10:
        return None
    first, second = (np.linalg.solve(below.T, above.T).T for above, below in (one, two))
    largest = np.abs(first).max(1, keepdims=True)
    if (np.abs(first - second) <= _CANCELLED * largest).all():
        whole = np.abs(first - first.round()) <= _CANCELLED * largest
        entries = np.where(whole, first.round(), first).tolist()
        numbers = sympy.Matrix([[int(e) if e.is_integer() else e for e in row] for row in entries])
        if _solves(numbers, targets, rows, space):
            return numbers
    along_x = {normal(axis): sympy.S(int(axis == "x")) for axis in space}
    for rules in (along_x, {}):
        below = rows.xreplace(rules)
        if below.is_diagonal():
            inverse = sympy.diag(*(1 / entry for entry in below.diagonal()))
        else:
            inverse = below.adjugate("berkowitz") / below.det("laplace")
        result = targets.xreplace(rules) * inverse
        if not rules or _solves(result, targets, rows, space):
            return result.applyfunc(lambda entry: simplified(entry, space))
    return None


def _solves(factors: sympy.Matrix, targets: sympy.Matrix, rows: sympy.Matrix, space: str) -> bool:
    return all(vanishes(entry, space) for entry in factors * rows - targets)
