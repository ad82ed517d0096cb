"""Translates a traced JAX function to ONNX nodes, with one rule for each primitive.

A rule gets the graph, the equation and its operands, and gives the result or results. What has
no rule raises NotImplementedError.
"""

import functools
import itertools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from latentno.io.onnx.graph import Graph

Rule = Callable[..., str | list[str]]
_RULES: dict[str, Rule] = {}


def convert(graph: Graph, traced: Any, arguments: Sequence[str]) -> list[str]:
    """Add a jaxpr, closed or not, to the graph, and give its results."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = graph.constant(constant, variable.aval.dtype)

    def read(atom: Any) -> str:
        is_literal = isinstance(atom, Literal)
        return graph.constant(atom.val, atom.aval.dtype) if is_literal else values[atom]

    for equation in jaxpr.eqns:
        if equation.primitive.name not in _RULES:
            raise NotImplementedError(f"the operation {equation.primitive.name}")
        results = _RULES[equation.primitive.name](graph, equation, *map(read, equation.invars))
        results = [results] if isinstance(results, str) else results
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(primitives, rule))
        return rule

    return register


def _operand(equation: JaxprEqn, index: int = 0) -> Any:
    """Its shape and its type."""
    return equation.invars[index].aval


def _result(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def _transposed(graph: Graph, value: str, order: Sequence[int]) -> str:
    order = [int(axis) for axis in order]
    return value if order == sorted(order) else graph.node("Transpose", value, perm=order)


def _on_axes(graph: Graph, operation: str, value: str, axes: Sequence[int], **more: int) -> str:
    """ONNX takes an empty list for all axes."""
    return graph.node(operation, value, graph.sizes(axes), **more) if len(axes) else value


def _sliced(graph: Graph, value: str, axis: int, start: Any, stop: Any, step: int = 1) -> str:
    return graph.node("Slice", value, *(graph.sizes([n]) for n in (start, stop, axis, step)))


# Element by element.

_SAME_NAME = (
    *("abs", "acos", "acosh", "add", "and", "asin", "asinh", "atan", "atanh", "ceil", "cos"),
    *("cosh", "erf", "exp", "floor", "log", "max", "min", "mul", "neg", "not", "or"),
    *("sign", "sin", "sinh", "sqrt", "sub", "tan", "tanh", "xor"),
)
# Nodes that follow one another.
_CHAINS = {name: [name.capitalize()] for name in _SAME_NAME} | {
    "add_any": ["Add"],
    "copy": [],
    "device_put": [],
    "eq": ["Equal"],
    "ge": ["GreaterOrEqual"],
    "gt": ["Greater"],
    "le": ["LessOrEqual"],
    "logistic": ["Sigmoid"],
    "lt": ["Less"],
    "ne": ["Equal", "Not"],
    "optimization_barrier": [],
    "pow": ["Pow"],
    "rsqrt": ["Sqrt", "Reciprocal"],
    "stop_gradient": [],
}


@_rule(*_CHAINS)
def _chain(graph: Graph, equation: JaxprEqn, *operands: str) -> list[str]:
    for operation in _CHAINS[equation.primitive.name]:
        operands = (graph.node(operation, *operands),)
    return list(operands)


@_rule("div")
def _divide(graph: Graph, equation: JaxprEqn, top: str, bottom: str) -> str:
    """ONNX Runtime's optimiser can break a graph that divides the number 1 (its issue 32413)."""
    if _result(equation).dtype.kind == "f" and all(n == 1 for n in _operand(equation).shape):
        return graph.node("Mul", top, graph.node("Reciprocal", bottom))
    return graph.node("Div", top, bottom)


@_rule("integer_pow", "square")
def _power(graph: Graph, equation: JaxprEqn, base: str) -> str:
    exponent, one = equation.params.get("y", 2), graph.constant(1, _result(equation).dtype)
    if not exponent:
        return graph.node("Expand", one, graph.sizes(_result(equation).shape))
    product = functools.reduce(functools.partial(graph.node, "Mul"), [base] * abs(exponent))
    return product if exponent > 0 else graph.node("Reciprocal", product)


@_rule("atan2")
def _angle(graph: Graph, equation: JaxprEqn, y: str, x: str) -> str:
    node = graph.node
    zero, pi, minus_pi = (graph.constant(v, np.float32) for v in (0, math.pi, -math.pi))
    slope = node("Where", node("Equal", y, zero), zero, node("Div", y, node("Abs", x)))
    angle, turn = node("Atan", slope), node("Where", node("Less", y, zero), minus_pi, pi)
    return node("Where", node("Less", x, zero), node("Sub", turn, angle), angle)


@_rule("clamp")
def _clamp(graph: Graph, equation: JaxprEqn, low: str, value: str, high: str) -> str:
    return graph.node("Min", graph.node("Max", value, low), high)


@_rule("select_n")
def _select(graph: Graph, equation: JaxprEqn, condition: str, no: str, yes: str) -> str:
    return graph.node("Where", condition, yes, no)


@_rule("convert_element_type")
def _cast(graph: Graph, equation: JaxprEqn, value: str) -> str:
    dtype = _result(equation).dtype
    return value if dtype == _operand(equation).dtype else graph.cast(value, dtype)


# Shapes.


@_rule("reshape")
def _reshape(graph: Graph, equation: JaxprEqn, value: str) -> str:
    value = _transposed(graph, value, equation.params["dimensions"] or ())
    return graph.node("Reshape", value, graph.sizes(_result(equation).shape), allowzero=1)


@_rule("squeeze")
def _squeeze(graph: Graph, equation: JaxprEqn, value: str) -> str:
    return _on_axes(graph, "Squeeze", value, equation.params["dimensions"])


@_rule("transpose")
def _transpose(graph: Graph, equation: JaxprEqn, value: str) -> str:
    return _transposed(graph, value, equation.params["permutation"])


def _broadcast_along(graph: Graph, value: str, kept: Sequence[int], shape: Sequence[Any]) -> str:
    added = [axis for axis in range(len(shape)) if axis not in kept]
    return graph.node("Expand", _on_axes(graph, "Unsqueeze", value, added), graph.sizes(shape))


@_rule("broadcast_in_dim")
def _broadcast(graph: Graph, equation: JaxprEqn, value: str) -> str:
    kept = equation.params["broadcast_dimensions"]
    return _broadcast_along(graph, value, kept, _result(equation).shape)


def _scalar(graph: Graph, size: Any) -> str:
    return graph.node("Squeeze", graph.sizes([size]))


@_rule("dim_as_value")
def _size(graph: Graph, equation: JaxprEqn) -> str:
    return graph.cast(_scalar(graph, equation.params["dim"]), _result(equation).dtype)


@_rule("iota")
def _iota(graph: Graph, equation: JaxprEqn) -> str:
    result, axis = _result(equation), equation.params["dimension"]
    numbers = graph.node("Range", *(_scalar(graph, n) for n in (0, result.shape[axis], 1)))
    return _broadcast_along(graph, graph.cast(numbers, result.dtype), [axis], result.shape)


@_rule("concatenate")
def _concatenate(graph: Graph, equation: JaxprEqn, *parts: str) -> str:
    return graph.node("Concat", *parts, axis=equation.params["dimension"])


def _stacked(graph: Graph, parts: Sequence[str], axis: int) -> str:
    layers = (_on_axes(graph, "Unsqueeze", part, [axis]) for part in parts)
    return graph.node("Concat", *layers, axis=axis)


def _layer(graph: Graph, value: str, axis: int, index: int) -> str:
    return graph.node("Gather", value, graph.constant(index, np.int64), axis=axis)


@_rule("stack")
def _stack(graph: Graph, equation: JaxprEqn, *parts: str) -> str:
    return _stacked(graph, parts, equation.params["axis"])


@_rule("unstack")
def _unstack(graph: Graph, equation: JaxprEqn, value: str) -> list[str]:
    return [_layer(graph, value, equation.params["axis"], i) for i in range(len(equation.outvars))]


@_rule("tile")
def _tile(graph: Graph, equation: JaxprEqn, value: str) -> str:
    return graph.node("Tile", value, graph.sizes(equation.params["reps"]))


@_rule("pad")
def _pad(graph: Graph, equation: JaxprEqn, value: str, filling: str) -> str:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    if any(between):
        raise NotImplementedError("padding between elements")
    return graph.node("Pad", value, graph.sizes(before + after), filling)


# Indexing.


@_rule("slice")
def _slice(graph: Graph, equation: JaxprEqn, value: str) -> str:
    starts, stops = equation.params["start_indices"], equation.params["limit_indices"]
    steps = equation.params["strides"] or [1] * len(starts)
    return graph.node("Slice", value, *map(graph.sizes, (starts, stops, range(len(starts)), steps)))


@_rule("split")
def _split(graph: Graph, equation: JaxprEqn, value: str) -> list[str]:
    edges = itertools.pairwise(itertools.accumulate(equation.params["sizes"], initial=0))
    return [_sliced(graph, value, equation.params["axis"], *edge) for edge in edges]


@_rule("rev")
def _reverse(graph: Graph, equation: JaxprEqn, value: str) -> str:
    for axis in equation.params["dimensions"]:
        value = _sliced(graph, value, axis, -1, np.iinfo(np.int64).min, -1)
    return value


def _block(graph: Graph, value: str, starts: str, axes: Sequence[int], sizes: Sequence[Any]) -> str:
    starts = graph.cast(starts, np.int64)
    stops = graph.node("Add", starts, graph.sizes([sizes[axis] for axis in axes]))
    return graph.node("Slice", value, starts, stops, graph.sizes(axes))


@_rule("dynamic_slice")
def _dynamic_slice(graph: Graph, equation: JaxprEqn, value: str, *starts: str) -> str:
    sizes = equation.params["slice_sizes"]
    return _block(graph, value, _stacked(graph, starts, 0), range(len(starts)), sizes)


@_rule("gather")
def _gather(graph: Graph, equation: JaxprEqn, value: str, indices: str) -> str:
    """One block, or single elements along the indexed axes; no index may be out of bounds."""
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    indexed, shape = numbers.start_index_map, _operand(equation).shape
    others = [axis for axis in range(len(shape)) if axis not in indexed]
    for axis in others:
        if sizes[axis] != shape[axis]:
            value = _sliced(graph, value, axis, 0, sizes[axis])
    if _operand(equation, 1).ndim == 1:
        block = _block(graph, value, indices, indexed, sizes) if indexed else value
        return _on_axes(graph, "Squeeze", block, numbers.collapsed_slice_dims)
    if numbers.operand_batching_dims or set(indexed) != set(numbers.collapsed_slice_dims):
        raise NotImplementedError("this kind of indexing")
    value = _transposed(graph, value, [*indexed, *others])
    picked = graph.node("GatherND", value, graph.cast(indices, np.int64))
    leading = [axis for axis in range(_result(equation).ndim) if axis not in numbers.offset_dims]
    return _transposed(graph, picked, np.argsort([*leading, *numbers.offset_dims]).tolist())


# Sums and products.


@_rule("reduce_sum", "reduce_max", "reduce_min", "reduce_prod")
def _reduce(graph: Graph, equation: JaxprEqn, value: str) -> str:
    operation = equation.primitive.name.title().replace("_", "")
    return _on_axes(graph, operation, value, equation.params["axes"], keepdims=0)


@_rule("dot_general")
def _contract(graph: Graph, equation: JaxprEqn, *operands: str) -> str:
    summed, shared = equation.params["dimension_numbers"]
    ranks, dtype = [_operand(equation, side).ndim for side in (0, 1)], _result(equation).dtype
    left, right = (
        operand if _operand(equation, side).dtype == dtype else graph.cast(operand, dtype)
        for side, operand in enumerate(operands)
    )
    free = [[a for a in range(ranks[s]) if a not in (*summed[s], *shared[s])] for s in (0, 1)]
    if not shared[0] and len(summed[0]) == 1 and ranks[1] <= 2:
        left = _transposed(graph, left, [*free[0], *summed[0]])
        return graph.node("MatMul", left, _transposed(graph, right, [*summed[1], *free[1]]))
    letters = iter(string.ascii_lowercase)
    first, second = ([next(letters) for _ in range(rank)] for rank in ranks)
    for own, other in zip((*summed[0], *shared[0]), (*summed[1], *shared[1]), strict=True):
        second[other] = first[own]
    result = [first[a] for a in (*shared[0], *free[0])] + [second[a] for a in free[1]]
    formula = f"{''.join(first)},{''.join(second)}->{''.join(result)}"
    return graph.node("Einsum", left, right, equation=formula)


# Calls, written out.


@_rule("jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
def _call(graph: Graph, equation: JaxprEqn, *operands: str) -> list[str]:
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return convert(graph, body, operands)
