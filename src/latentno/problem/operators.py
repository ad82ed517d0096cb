"""The derivatives, vector operators and functionals that an expression may call."""

import sympy

from latentno.errors import suggestion
from latentno.problem import vectors
from latentno.problem.scope import Scope
from latentno.problem.symbols import (
    Flux,
    Functional,
    coordinate,
    depends_on,
    differentiate,
    expand_fluxes,
    face_symbols,
    jets,
    pointwise,
    show,
    varies_in_space,
)
from latentno.problem.vectors import Refusal, Value

MAX_ORDER = 4
_MAX_NODES = 600

OPERATORS = ("diff", "laplacian", "grad", "div", "dot", "transpose")
FUNCTIONALS = ("integral", "mean", "maximum", "minimum", "at")


def apply(name: str, arguments: list[Value], scope: Scope) -> Value:
    """The value of a call of one of OPERATORS."""
    if name == "diff":
        return _diff(arguments, scope)
    if len(arguments) != (count := 2 if name == "dot" else 1):
        raise Refusal(f"{name} takes {count} argument(s)")
    match name:
        case "dot":
            return vectors.dot(*arguments)
        case "transpose":
            return vectors.transpose(arguments[0])
        case "grad":
            return gradient(arguments[0], scope)
        case "div":
            return _divergence(arguments[0], scope)
    return vectors.each(
        lambda entry: sympy.Add(*(derivative(entry, 2 * axis, scope) for axis in scope.space)),
        arguments[0],
    )


def derivative(value: Value, axes: str, scope: Scope) -> Value:
    """Each component differentiated along the axes in turn."""
    if not axes:
        return value
    once = vectors.each(lambda entry: _derivative(entry, axes[0], scope), value)
    return derivative(once, axes[1:], scope)


def gradient(value: Value, scope: Scope) -> Value:
    """∂u/∂xⱼ, or for a vector the matrix ∂uᵢ/∂xⱼ."""
    if len(vectors.shape(value)) > 1 or not scope.space:
        raise Refusal("grad needs a scalar or a vector that can vary in space")
    return vectors.each(
        lambda entry: tuple(_derivative(entry, axis, scope) for axis in scope.space), value
    )


def _divergence(value: Value, scope: Scope) -> Value:
    """Σⱼ ∂vⱼ/∂xⱼ, and for a matrix that of each row."""
    shape = vectors.shape(value)
    if shape[-1:] != (len(scope.space),):
        raise Refusal(
            f"div needs a vector of {len(scope.space)}, not {vectors.described(value)},",
            "Write e.g. div(k*grad(u)).",
        )
    if len(shape) == 2:
        return tuple(_divergence(row, scope) for row in value)
    pairs = zip(value, scope.space, strict=True)
    return sympy.Add(*(_derivative(entry, axis, scope) for entry, axis in pairs))


def _diff(arguments: list[Value], scope: Scope) -> Value:
    axes = arguments[1:]
    if len(axes) == 2 and isinstance(axes[1], sympy.Integer) and 1 <= axes[1] <= MAX_ORDER:
        axes = [axes[0]] * int(axes[1])
    known = [coordinate(axis) for axis in scope.axes]
    if not 1 <= len(axes) <= MAX_ORDER or any(axis not in known for axis in axes):
        raise Refusal("diff needs an expression and a coordinate", "Write e.g. diff(k*u_x, x).")
    return derivative(arguments[0], "".join(map(str, axes)), scope)


def _derivative(expression: sympy.Expr, axis: str, scope: Scope) -> sympy.Expr:
    inner = expand_fluxes(expression, scope.fields)
    if vectors.size(inner, _MAX_NODES) > _MAX_NODES:
        raise Refusal("the derivatives grow too large", "Simplify what is differentiated.")
    if stray := face_symbols(inner if axis == "t" else pointwise(inner)):
        raise Refusal(
            f"{show(stray[0])} is differentiated",
            "Differentiate first, then take dot(..., normal).",
        )
    if axis == "t" or pointwise(inner).is_Atom:
        return differentiate(inner, axis, scope.fields)
    return Flux(inner, coordinate(axis))


def functional(kind: str, arguments: list[Value], where: str | None, scope: Scope) -> Value:
    """The value of a call of one of FUNCTIONALS; that of a vector is taken by components."""
    if len(arguments) != 1 + (kind == "at"):
        example = "at(u, [0.5, 0.5])" if kind == "at" else f"{kind}(u) or {kind}(u, x_min)"
        raise Refusal(f"{kind} has the wrong number of arguments", f"Write e.g. {example}.")
    if where is not None and where not in (places := (*scope.regions, *scope.faces)):
        raise Refusal(f'"{where}" is neither a region nor a face', suggestion(where, places))
    point = _point(arguments[1], scope) if kind == "at" else ()

    def build(integrand: sympy.Expr) -> sympy.Expr:
        if where not in scope.faces and (stray := face_symbols(pointwise(integrand))):
            raise Refusal(
                f"{show(stray[0])} has a value on faces only, but no face is named",
                f"Write e.g. integral({show(stray[0])}, {scope.faces[0]}).",
            )
        if integrand == 0:
            return integrand
        return Functional.of(kind, expand_fluxes(integrand, scope.fields), where, point)

    return vectors.each(build, arguments[0])


def _point(value: Value, scope: Scope) -> tuple[sympy.Expr, ...]:
    point = vectors.components(value)
    if len(point) != len(scope.space) or any(
        part.has(Functional)
        or depends_on(part, scope.fields)
        or varies_in_space(part, scope.fields)
        or any(jet.name in scope.unknowns for jet in jets(part))
        for part in point
    ):
        raise Refusal(
            f"at needs a point [{', '.join(scope.space)}]",
            "Its coordinates may hold numbers, constants and scalar inputs.",
        )
    return tuple(point)
