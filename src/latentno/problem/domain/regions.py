"""Reading [regions]: from text such as "box([0, 2], [0, 1]) - disk([1, 0.5], r)" to solids."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from latentno.errors import InputError, suggestion
from latentno.problem.domain import solids, syntax
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.numbers import Numbers, Values, evaluate
from latentno.problem.domain.solids import Solid

MAX_PARTS = 2000
MAX_CORNERS = 2000
_LARGEST = 1e30

_USAGE = {
    "box": "box([x0, x1], [y0, y1]), with one to three ranges",
    "disk": "disk([x, y], radius)",
    "ellipse": "ellipse([x, y], radius along x, radius along y)",
    "polygon": f"polygon([[x, y], [x, y], [x, y], ...]), with 3 to {MAX_CORNERS} corners",
    "sphere": "sphere([x, y, z], radius)",
    "cylinder": "cylinder([x0, y0, z0], [x1, y1, z1], radius)",
    "extrude": "extrude(shape in x and y, [z0, z1])",
    "repeat": "repeat(shape, [step along each axis], count), with a fixed whole count",
}


@dataclass(frozen=True)
class Shape:
    """A solid as a function of the scalar inputs. `parts` counts its boxes, disks and the like."""

    dimension: int
    parts: int
    at: Callable[[Values], Solid]


def read_shape(text: str, numbers: Numbers) -> Shape:
    text = text.translate(str.maketrans("−–×", "--*"))
    syntax.check_brackets(text)
    return _sum(text, numbers)


def _sum(text: str, numbers: Numbers) -> Shape:
    terms, signs = syntax.split(text, "[-+]")
    if not all(terms):
        raise syntax.refusal("a shape is missing", text, f"Write e.g. {_USAGE['disk']}.")
    if sum(map(str.__ne__, signs, signs[1:])) > 4 * syntax.MAX_DEPTH:
        raise syntax.refusal("+ and - alternate too often", text, "Group the shapes.")
    operands, operator = [_product(terms[0], numbers)], "+"
    for sign, term in zip(signs, terms[1:], strict=True):
        if sign != operator:
            operands, operator = [_combined(operator, operands, text)], sign
        operands.append(_product(term, numbers))
    return _combined(operator, operands, text)


def _product(text: str, numbers: Numbers) -> Shape:
    return _combined("*", [_factor(own, numbers) for own in syntax.split(text, r"\*")[0]], text)


def _combined(operator: str, operands: Sequence[Shape], text: str) -> Shape:
    if len(operands) == 1:
        return operands[0]
    if len({operand.dimension for operand in operands}) > 1:
        raise syntax.refusal(
            "shapes of different dimensions", text, "Use extrude(...) on 2-D ones."
        )
    return Shape(
        operands[0].dimension,
        _counted(sum(operand.parts for operand in operands), text),
        lambda values: solids.Combination(operator, tuple(own.at(values) for own in operands)),
    )


def _counted(parts: int, text: str) -> int:
    if parts > MAX_PARTS:
        raise syntax.refusal(f"more than {MAX_PARTS} shapes", text, "Use fewer, or a mesh file.")
    return parts


def _factor(text: str, numbers: Numbers) -> Shape:
    if (inner := syntax.inside(text, "(")) is not None:
        return _sum(inner, numbers)
    name = re.split(r"\W", text, maxsplit=1)[0]
    if name not in _USAGE:
        cause = f'unknown shape "{name}"' if name.isidentifier() else "expected a shape"
        raise syntax.refusal(cause, text, suggestion(name, _USAGE))
    wrong = syntax.refusal(f"cannot read this {name}", text, f"Write {_USAGE[name]}.")
    arguments = syntax.items(syntax.inside(text[len(name) :], "(") or "")
    if not arguments or not all(arguments):
        raise wrong
    base = _sum(arguments.pop(0), numbers) if name in ("extrude", "repeat") else None
    try:
        arrays = [np.array(_nested(argument, numbers), object) for argument in arguments]
    except InputError:
        raise
    except ValueError:
        raise wrong from None
    if any(isinstance(entry, list) for array in arrays for entry in array.flat):
        raise wrong
    found = _signature(name, base, arrays)
    if found is None:
        raise wrong

    def at(values: Values) -> Solid:
        given = [np.reshape([evaluate(e, values) for e in own.flat], own.shape) for own in arrays]
        try:
            return _solid(name, base.at(values) if base else None, given)
        except _Degenerate as fault:
            raise syntax.refusal(fault.args[0], text, "Correct its numbers.") from None

    return Shape(found[0], _counted(found[1], text), at)


def _nested(text: str, numbers: Numbers) -> Any:
    inner = syntax.inside(text, "[")
    return (
        numbers.read(text) if inner is None else [_nested(e, numbers) for e in syntax.items(inner)]
    )


def _signature(name: str, base: Shape | None, arrays: Sequence[Any]) -> tuple[int, int] | None:
    """The dimension and the count of parts, if the arguments are of the right kinds."""
    match name, [array.shape for array in arrays]:
        case "box", [(2,)] | [(2,), (2,)] | [(2,), (2,), (2,)]:
            return len(arrays), 1
        case ("disk", [(2,), ()]) | ("ellipse", [(2,), (), ()]):
            return 2, 1
        case "polygon", [(corners, 2)] if 3 <= corners <= MAX_CORNERS:
            return 2, 1
        case ("sphere", [(3,), ()]) | ("cylinder", [(3,), (3,), ()]):
            return 3, 1
        case "extrude", [(2,)] if base and base.dimension == 2:
            return 3, base.parts
        case "repeat", [_, ()] if base and arrays[0].size == base.dimension:
            count = arrays[1].item()
            if count.is_number and count >= 1 and float(count).is_integer():
                return base.dimension, base.parts * int(count)
    return None


class _Degenerate(Exception):
    """The numbers describe no solid."""


def _require(condition: Any, fault: str) -> None:
    if not np.all(condition):
        raise _Degenerate(fault)


def _solid(name: str, base: Solid | None, given: Sequence[Floats]) -> Solid:
    _require([(np.abs(own) < _LARGEST).all() for own in given], "a number is too large or not real")
    if name in ("box", "extrude"):
        _require([low < high for low, high in given], "a range does not run from low to high")
        return solids.Extrusion(base, given[0]) if base else solids.Box(np.array(given))
    if base:
        copies = (base.placed(copy * given[0].ravel()) for copy in range(int(given[1])))
        _require(given[0].any() or given[1] == 1, "the step is zero")
        return solids.Combination("+", tuple(copies))
    if name == "polygon":
        closed = (given[0][0] == given[0][-1]).all()
        polygon = solids.Polygon(given[0][:-1] if closed else given[0])
        sides = polygon.corners - np.roll(polygon.corners, 1, axis=0)
        _require(sides.any(axis=1), "a corner is given twice")
        _require(not polygon.crosses_itself(), "the sides cross")
        _require(polygon.area() != 0, "the corners are on one line")
        return polygon
    _require([own > 1 / _LARGEST for own in given if not own.ndim], "a radius is not positive")
    if name == "cylinder":
        _require(np.abs(given[1] - given[0]).max() > 1 / _LARGEST, "both ends are the same point")
        return solids.Cylinder(np.array(given[:2]), float(given[2]))
    return solids.Ellipsoid(given[0], np.broadcast_to(np.array(given[1:]), given[0].shape))
