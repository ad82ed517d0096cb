"""Stores the arrays of a function with the samples innermost.

The package writes arrays as [sample, time, *modes]. Stored like that, the inner loops run over a
dozen modes, too few for vector instructions, and each product along an axis needs two transposes.
Stored as [*modes, time, sample], neither happens.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from latentno._xla.fallback import optional
from latentno._xla.tracing import Function, Operation, Program, Value

Shape = Sequence[int] | Mapping[int, int]
_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan2", "convert_element_type", "cos", "div", "eq", "exp"),
    *("floor", "ge", "gt", "integer_pow", "le", "log", "logistic", "lt", "max", "min", "mul", "ne"),
    *("neg", "not", "or", "pow", "rsqrt", "select_n", "sign", "sin", "sqrt", "square"),
    *("stop_gradient", "sub", "tanh"),
}


class _Stored(NamedTuple):
    """A value as it lies in memory: `axes` says which axis of the value each axis of the array
    is. Along the other axes, the value does not vary."""

    array: Any
    axes: tuple[int, ...]

    @property
    def sizes(self) -> dict[int, int]:
        return dict(zip(self.axes, np.shape(self.array), strict=True))

    def laid_out(self, order: Sequence[int], shape: Shape) -> Any:
        """The whole value, of this shape, with its axes in this order."""
        present = [self.axes.index(axis) for axis in order if axis in self.axes]
        array = self.array if present == sorted(present) else lax.transpose(self.array, present)
        kept = [index for index, axis in enumerate(order) if axis in self.axes]
        if len(kept) == len(order):
            return array
        return lax.broadcast_in_dim(array, [shape[axis] for axis in order], kept)

    def renamed(self, names: Shape) -> "_Stored":
        return _Stored(self.array, tuple(names[axis] for axis in self.axes))


def _stored(array: Any, order: Sequence[int] | None = None) -> _Stored:
    shape = np.shape(array)
    ones = [index for index, size in enumerate(shape) if size == 1]
    axes = [axis for axis, size in zip(order or range(len(shape)), shape, strict=True) if size != 1]
    return _Stored(lax.squeeze(array, ones) if ones else array, tuple(axes))


def _order(value: Value) -> list[int]:
    rank = len(value.shape)
    return [*range(2, rank), *reversed(range(min(rank, 2)))]


@optional
def samples_last(function: Function) -> Function:
    """Arguments and results keep their form. An operation without a rule here gets it too."""

    def rewritten(*arguments: Any) -> Any:
        program = Program(function, *arguments)
        stored = dict(zip(program.inputs, map(_stored, jax.tree.leaves(arguments)), strict=True))

        def read(value: Value) -> _Stored:
            return stored[value] if value.known is None else _stored(value.known)

        def plain(value: Value) -> Any:
            if value.known is not None:
                return value.known
            return stored[value].laid_out(range(len(value.shape)), value.shape)

        for operation in program.operations:
            rule = _elementwise if operation.name in _ELEMENTWISE else _RULES.get(operation.name)
            results = rule(operation, *map(read, operation.operands)) if rule else None
            if results is None:
                arrays = operation.apply([plain(v) for v in operation.operands], samples_last)
                results = [_stored(array) for array in arrays]
            stored.update(zip(operation.results, results, strict=True))
        return program.packed(map(plain, program.outputs))

    return rewritten


def _elementwise(operation: Operation, *operands: _Stored) -> list[_Stored]:
    sizes = {axis: size for operand in operands for axis, size in operand.sizes.items()}
    order = [axis for axis in _order(operation.results[0]) if axis in sizes]
    takes_scalars = operation.name not in ("select_n", "add_any")
    arrays = [
        o.array if takes_scalars and not o.axes else o.laid_out(order, sizes) for o in operands
    ]
    return [_Stored(operation.apply(arrays, None)[0], tuple(order))]


def _product(operation: Operation, data: _Stored, matrix: _Stored) -> list[_Stored] | None:
    """A matrix along one axis, which stays where it is stored."""
    (summed, other), (shared, _) = operation.equation.params["dimension_numbers"]
    left, right = operation.operands
    if shared or len(summed) != 1 or len(right.shape) != 2 or summed[0] not in data.axes:
        return None
    weights = matrix.laid_out([1 - other[0], other[0]], right.shape)
    position, sizes = data.axes.index(summed[0]), data.array.shape
    outer, inner = math.prod(sizes[:position]), math.prod(sizes[position + 1 :])
    if inner == 1:
        result = data.array.reshape(outer, -1) @ weights.T
    elif outer == 1:
        result = weights @ data.array.reshape(-1, inner)
    else:
        result = lax.broadcast(weights, [outer]) @ data.array.reshape(outer, -1, inner)
    axes = [len(left.shape) - 1 if a == summed[0] else a - (a > summed[0]) for a in data.axes]
    return [_stored(result.reshape(*sizes[:position], -1, *sizes[position + 1 :]), axes)]


def _reshape(operation: Operation, value: _Stored) -> list[_Stored] | None:
    if operation.name == "reshape" and operation.equation.params["dimensions"] is not None:
        return None
    old, new = operation.operands[0].shape, operation.results[0].shape
    before, after = ([a for a, size in enumerate(shape) if size != 1] for shape in (old, new))
    if [old[axis] for axis in before] == [new[axis] for axis in after]:
        return [value.renamed(dict(zip(before, after, strict=True)))]
    for kept in ([1, 0], [0]):
        if old[: len(kept)] == new[: len(kept)]:
            order = [*range(len(kept), len(new)), *kept]
            array = value.laid_out([*range(len(kept), len(old)), *kept], old)
            return [_stored(array.reshape([new[axis] for axis in order]), order)]
    return None


def _transpose(operation: Operation, value: _Stored) -> list[_Stored]:
    return [value.renamed(np.argsort(operation.equation.params["permutation"]).tolist())]


def _broadcast(operation: Operation, value: _Stored) -> list[_Stored]:
    return [value.renamed(operation.equation.params["broadcast_dimensions"])]


def _along_axes(operation: Operation, *operands: _Stored) -> list[_Stored]:
    """Operations that keep the rank, and name axes in their options."""
    order, options = _order(operation.operands[0]), operation.equation.params
    first, *rest = (
        stored.laid_out(order, value.shape) if value.shape else stored.array
        for stored, value in zip(operands, operation.operands, strict=True)
    )

    def each(key: str) -> Any:
        return options[key] and [options[key][axis] for axis in order]

    results: Sequence[Any]
    match operation.name:
        case "concatenate":
            results = [lax.concatenate([first, *rest], order.index(options["dimension"]))]
        case "split":
            results = lax.split(first, options["sizes"], order.index(options["axis"]))
        case "slice":
            results = [lax.slice(first, *map(each, ("start_indices", "limit_indices", "strides")))]
        case _:
            results = [lax.pad(first, rest[0], each("padding_config"))]
    return [_stored(result, order) for result in results]


def _sum(operation: Operation, value: _Stored) -> list[_Stored]:
    (operand,), summed = operation.operands, operation.equation.params["axes"]
    order = _order(operand)
    total = lax.reduce_sum(value.laid_out(order, operand.shape), [order.index(a) for a in summed])
    kept = [axis for axis in order if axis not in summed]
    return [_stored(total, [sorted(kept).index(axis) for axis in kept])]


_RULES: dict[str, Callable[..., list[_Stored] | None]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "reduce_sum": _sum,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    **dict.fromkeys(("concatenate", "pad", "slice", "split"), _along_axes),
}
