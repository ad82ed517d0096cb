"""Symbols for fields and their derivatives, and the calculus on them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy

AXES = "txyz"
# Separates a name from its subscript. No name that a user can write holds it.
_MARK = "'"


class Jet(NamedTuple):
    """A field differentiated along the axes in `subscript`, e.g. ("u", "xx")."""

    name: str
    subscript: str = ""

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(self.name + _MARK + self.subscript)

    @property
    def space(self) -> str:
        return self.subscript.lstrip("t")

    @property
    def state(self) -> "Jet":
        """The jet without its space derivatives."""
        return Jet(self.name, "t" * self.order("t"))

    def order(self, axis: str) -> int:
        return self.subscript.count(axis)

    def along(self, axes: str) -> "Jet":
        return Jet(self.name, "".join(sorted(self.subscript + axes)))

    def __str__(self) -> str:
        return f"{self.name}_{self.subscript}" if self.subscript else self.name


class Flux(sympy.Function):
    """Flux(e, x): ∂e/∂x left unexpanded, so that it can be integrated by parts."""


def coordinate(axis: str) -> sympy.Symbol:
    return sympy.Symbol(axis)


def as_jet(symbol: sympy.Symbol) -> Jet | None:
    name, mark, subscript = symbol.name.partition(_MARK)
    return Jet(name, subscript) if mark else None


def jets(expression: sympy.Expr) -> list[Jet]:
    return sorted(jet for jet in map(as_jet, expression.free_symbols) if jet)


def depends_on(expression: sympy.Expr, over: Mapping[str, str]) -> set[str]:
    """The axes along which it varies; `over` gives the axes of each field."""
    found = {axis for axis in AXES if expression.has(coordinate(axis))}
    return found.union(*(over[jet.name] for jet in jets(expression)))


def differentiate(expression: sympy.Expr, axis: str, over: Mapping[str, str]) -> sympy.Expr:
    """The total derivative along one axis, by the chain rule through every field."""
    expression = expand_fluxes(expression, over)
    result = expression.diff(coordinate(axis))
    for jet in jets(expression):
        if axis in over[jet.name]:
            result += expression.diff(jet.symbol) * jet.along(axis).symbol
    return result


def expand_fluxes(expression: sympy.Expr, over: Mapping[str, str]) -> sympy.Expr:
    return expression.replace(Flux, lambda inner, axis: differentiate(inner, axis.name, over))


def split_terms(expression: sympy.Expr, varies: Callable[[sympy.Expr], bool]) -> list[sympy.Expr]:
    """The summands, with factors that do not vary multiplied into a bracket that does.

    Unlike `sympy.expand`, this never makes more terms than the expression has leaves.
    """
    terms = []
    for term in sympy.Add.make_args(expression):
        factors = sympy.Mul.make_args(term)
        varying = [factor for factor in factors if varies(factor)]
        if len(varying) == 1 and varying[0].is_Add:
            rest = sympy.Mul(*(factor for factor in factors if factor is not varying[0]))
            terms += [rest * inner for inner in split_terms(varying[0], varies)]
        elif term != 0:
            terms.append(term)
    return terms


def show(expression: sympy.Expr) -> str:
    """The expression as a user would write it."""
    names = {jet.symbol: sympy.Symbol(str(jet)) for jet in jets(expression)}
    short = {number: sympy.Float(number, 6) for number in expression.atoms(sympy.Float)}
    text = sympy.sstr(expression.xreplace(names | short), full_prec=False)
    return text.replace("Flux(", "diff(")
