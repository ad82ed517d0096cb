"""Rules for operations that make, reshape or join arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules.base import on_axes, result_type, rule, transposed


@rule("reshape")
def _reshape(graph: Graph, equation: JaxprEqn, value: str) -> str:
    value = transposed(graph, value, equation.params["dimensions"] or ())
    return graph.node("Reshape", value, graph.sizes(result_type(equation).shape), allowzero=1)


@rule("squeeze")
def _squeeze(graph: Graph, equation: JaxprEqn, value: str) -> str:
    return on_axes(graph, "Squeeze", value, equation.params["dimensions"])


@rule("transpose")
def _transpose(graph: Graph, equation: JaxprEqn, value: str) -> str:
    return transposed(graph, value, equation.params["permutation"])


def broadcast_along(graph: Graph, value: str, kept: Sequence[int], shape: Sequence[Any]) -> str:
    added = [axis for axis in range(len(shape)) if axis not in kept]
    return graph.node("Expand", on_axes(graph, "Unsqueeze", value, added), graph.sizes(shape))


@rule("broadcast_in_dim")
def _broadcast(graph: Graph, equation: JaxprEqn, value: str) -> str:
    kept = equation.params["broadcast_dimensions"]
    return broadcast_along(graph, value, kept, result_type(equation).shape)


def _scalar(graph: Graph, size: Any) -> str:
    return graph.node("Squeeze", graph.sizes([size]))


@rule("dim_as_value")
def _size(graph: Graph, equation: JaxprEqn) -> str:
    return graph.cast(_scalar(graph, equation.params["dim"]), result_type(equation).dtype)


@rule("iota")
def _iota(graph: Graph, equation: JaxprEqn) -> str:
    result, axis = result_type(equation), equation.params["dimension"]
    numbers = graph.node("Range", *(_scalar(graph, n) for n in (0, result.shape[axis], 1)))
    return broadcast_along(graph, graph.cast(numbers, result.dtype), [axis], result.shape)


@rule("concatenate")
def _concatenate(graph: Graph, equation: JaxprEqn, *parts: str) -> str:
    return graph.node("Concat", *parts, axis=equation.params["dimension"])


def stacked(graph: Graph, parts: Sequence[str], axis: int) -> str:
    layers = (on_axes(graph, "Unsqueeze", part, [axis]) for part in parts)
    return graph.node("Concat", *layers, axis=axis)


def layer(graph: Graph, value: str, axis: int, index: int) -> str:
    return graph.node("Gather", value, graph.constant(index, np.int64), axis=axis)


@rule("stack")
def _stack(graph: Graph, equation: JaxprEqn, *parts: str) -> str:
    return stacked(graph, parts, equation.params["axis"])


@rule("unstack")
def _unstack(graph: Graph, equation: JaxprEqn, value: str) -> list[str]:
    return [layer(graph, value, equation.params["axis"], i) for i in range(len(equation.outvars))]


@rule("tile")
def _tile(graph: Graph, equation: JaxprEqn, value: str) -> str:
    return graph.node("Tile", value, graph.sizes(equation.params["reps"]))


@rule("pad")
def _pad(graph: Graph, equation: JaxprEqn, value: str, filling: str) -> str:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    if any(between):
        raise NotImplementedError("padding between elements")
    return graph.node("Pad", value, graph.sizes(before + after), filling)
