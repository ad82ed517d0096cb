"""Rules for sums, extremes and products along axes."""

import string

import numpy as np
from jax.extend.core import JaxprEqn

from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules.base import on_axes, operand_type, result_type, rule, transposed


@rule("reduce_sum", "reduce_max", "reduce_min", "reduce_prod")
def _reduce(graph: Graph, equation: JaxprEqn, value: str) -> str:
    operation = equation.primitive.name.title().replace("_", "")
    return on_axes(graph, operation, value, equation.params["axes"], keepdims=0)


@rule("reduce_and", "reduce_or")
def _all_or_any(graph: Graph, equation: JaxprEqn, value: str) -> str:
    operation = "ReduceMin" if equation.primitive.name == "reduce_and" else "ReduceMax"
    numbers, axes = graph.cast(value, np.int32), equation.params["axes"]
    return graph.cast(on_axes(graph, operation, numbers, axes, keepdims=0), bool)


@rule("argmax", "argmin")
def _position(graph: Graph, equation: JaxprEqn, value: str) -> str:
    operation = "ArgMax" if equation.primitive.name == "argmax" else "ArgMin"
    index = graph.node(operation, value, axis=equation.params["axes"][0], keepdims=0)
    return graph.cast(index, result_type(equation).dtype)


@rule("cumsum")
def _running_sum(graph: Graph, equation: JaxprEqn, value: str) -> str:
    axis = graph.constant(equation.params["axis"], np.int64)
    return graph.node("CumSum", value, axis, reverse=int(equation.params["reverse"]))


@rule("dot_general")
def _contract(graph: Graph, equation: JaxprEqn, *operands: str) -> str:
    summed, shared = equation.params["dimension_numbers"]
    ranks, dtype = (
        [operand_type(equation, side).ndim for side in (0, 1)],
        result_type(equation).dtype,
    )
    left, right = (
        operand if operand_type(equation, side).dtype == dtype else graph.cast(operand, dtype)
        for side, operand in enumerate(operands)
    )
    free = [[a for a in range(ranks[s]) if a not in (*summed[s], *shared[s])] for s in (0, 1)]
    if not shared[0] and len(summed[0]) == 1 and ranks[1] <= 2:
        left = transposed(graph, left, [*free[0], *summed[0]])
        return graph.node("MatMul", left, transposed(graph, right, [*summed[1], *free[1]]))
    letters = iter(string.ascii_lowercase)
    first, second = ([next(letters) for _ in range(rank)] for rank in ranks)
    for own, other in zip((*summed[0], *shared[0]), (*summed[1], *shared[1]), strict=True):
        second[other] = first[own]
    result = [first[a] for a in (*shared[0], *free[0])] + [second[a] for a in free[1]]
    formula = f"{''.join(first)},{''.join(second)}->{''.join(result)}"
    return graph.node("Einsum", left, right, equation=formula)
