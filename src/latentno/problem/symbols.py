"""Symbols for fields and their derivatives, and the calculus on them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy
from sympy.core.symbol import Str

from latentno.errors import InputError

AXES = "txyz"
# Separates a name from its subscript. No name that a user can write holds it.
_MARK = "'"
# Likewise for symbols that have a value only on a face, or one for each region.
_ON_FACE, _BY_REGION = "@face", "@region"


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


class Functional(sympy.Expr):
    """A number made from a field: its integral, mean, maximum, minimum, or value `at` a point.

    `where` names a region or a face, and None is the whole domain.
    """

    is_commutative = True
    is_number = False

    @classmethod
    def of(
        cls,
        kind: str,
        integrand: sympy.Expr,
        where: str | None = None,
        point: tuple[sympy.Expr, ...] = (),
    ) -> "Functional":
        return cls(Str(kind), integrand, Str(where or ""), sympy.Tuple(*point))

    @property
    def kind(self) -> str:
        return self.args[0].name

    @property
    def integrand(self) -> sympy.Expr:
        return self.args[1]

    @property
    def where(self) -> str | None:
        return self.args[2].name or None

    @property
    def point(self) -> tuple[sympy.Expr, ...] | None:
        """The coordinates of `at`: numbers, or expressions of scalar inputs."""
        return tuple(self.args[3]) or None

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        place = printer.doprint(list(self.point)) if self.point else self.where
        return f"{self.kind}({printer.doprint(self.integrand)}{f', {place}' if place else ''})"


def coordinate(axis: str) -> sympy.Symbol:
    return sympy.Symbol(axis)


def normal(axis: str) -> sympy.Symbol:
    """One component of the outward unit normal."""
    return sympy.Symbol(f"normal_{axis}{_ON_FACE}")


def normal_derivative(name: str) -> sympy.Symbol:
    """∇u · n, with n the outward unit normal."""
    return sympy.Symbol(f"{name}_n{_ON_FACE}")


def region_constant(name: str) -> sympy.Symbol:
    """A quantity that has one value in each region."""
    return sympy.Symbol(name + _BY_REGION)


def face_symbols(expression: sympy.Expr) -> list[sympy.Symbol]:
    """The normals and normal derivatives in it."""
    return sorted((s for s in expression.free_symbols if s.name.endswith(_ON_FACE)), key=str)


def expand_normal_derivatives(expression: sympy.Expr, space: str) -> sympy.Expr:
    """With each u_n written out as Σᵢ nᵢ ∂u/∂xᵢ."""
    rules = {}
    for symbol in face_symbols(expression):
        name, _, subscript = symbol.name.removesuffix(_ON_FACE).rpartition("_")
        if subscript == "n":
            rules[symbol] = sympy.Add(*(normal(axis) * Jet(name, axis).symbol for axis in space))
    return expression.xreplace(rules)


def on_box_face(expression: sympy.Expr, space: str, axis: str, outward: int) -> sympy.Expr:
    """The expression on the face of a box whose normal is `outward` (±1) along the axis."""
    normals = {normal(other): sympy.Integer(outward * (other == axis)) for other in space}
    return expand_normal_derivatives(expression, space).xreplace(normals)


def pointwise(expression: sympy.Expr) -> sympy.Expr:
    """The expression with a plain symbol for each functional, which hides what is inside it."""
    return expression.xreplace({part: sympy.Dummy() for part in expression.atoms(Functional)})


def as_jet(symbol: sympy.Symbol) -> Jet | None:
    name, mark, subscript = symbol.name.partition(_MARK)
    return Jet(name, subscript) if mark else None


def jets(expression: sympy.Expr) -> list[Jet]:
    return sorted(jet for jet in map(as_jet, expression.free_symbols) if jet)


def depends_on(expression: sympy.Expr, over: Mapping[str, str]) -> set[str]:
    """The axes along which it varies; `over` gives the axes of each field."""
    found = {axis for axis in AXES if expression.has(coordinate(axis))}
    # One term of a normal derivative stands for all.
    fields = jets(expand_normal_derivatives(expression, "x"))
    return found.union(*(over[jet.name] for jet in fields))


def varies_in_space(expression: sympy.Expr, over: Mapping[str, str]) -> bool:
    """Whether it differs from point to point. A functional does not."""
    expression = pointwise(expression)
    return bool(depends_on(expression, over) - {"t"}) or any(
        symbol.name.endswith((_ON_FACE, _BY_REGION)) for symbol in expression.free_symbols
    )


def differentiate(expression: sympy.Expr, axis: str, over: Mapping[str, str]) -> sympy.Expr:
    """The total derivative along one axis, by the chain rule through every field."""
    expression = expand_fluxes(expression, over)
    masks = {part: sympy.Dummy() for part in expression.atoms(Functional)}
    expression = expression.xreplace(masks)
    result = expression.diff(coordinate(axis))
    for jet in jets(expression):
        if axis in over[jet.name]:
            result += expression.diff(jet.symbol) * jet.along(axis).symbol
    for part, mask in masks.items() if axis == "t" else ():
        if part.kind in ("maximum", "minimum"):
            raise InputError(f"a {part.kind} cannot be differentiated in time.")
        rate = differentiate(part.integrand, "t", over)
        if rate != 0:
            result += expression.diff(mask) * part.func(part.args[0], rate, *part.args[2:])
    return result.xreplace({mask: part for part, mask in masks.items()})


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
    return text.replace("Flux(", "diff(").replace(_ON_FACE, "").replace(_BY_REGION, "")
