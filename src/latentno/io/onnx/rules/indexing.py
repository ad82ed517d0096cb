"""Rules for operations that read or replace parts of arrays."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules.base import (
    on_axes,
    operand_type,
    result_type,
    rule,
    sliced,
    transposed,
    where,
)
from latentno.io.onnx.rules.shapes import stacked


@rule("slice")
def _slice(graph: Graph, equation: JaxprEqn, value: str) -> str:
    starts, stops = equation.params["start_indices"], equation.params["limit_indices"]
    steps = equation.params["strides"] or [1] * len(starts)
    return graph.node("Slice", value, *map(graph.sizes, (starts, stops, range(len(starts)), steps)))


@rule("split")
def _split(graph: Graph, equation: JaxprEqn, value: str) -> list[str]:
    edges = itertools.pairwise(itertools.accumulate(equation.params["sizes"], initial=0))
    return [sliced(graph, value, equation.params["axis"], *edge) for edge in edges]


@rule("rev")
def _reverse(graph: Graph, equation: JaxprEqn, value: str) -> str:
    for axis in equation.params["dimensions"]:
        value = sliced(graph, value, axis, -1, np.iinfo(np.int64).min, -1)
    return value


def _clamped(graph: Graph, starts: str, last: Sequence[Any]) -> str:
    """JAX moves a block that would stick out of the array back inside."""
    starts = graph.node("Max", graph.cast(starts, np.int64), graph.constant(0, np.int64))
    return graph.node("Min", starts, graph.sizes(last))


def _block(graph: Graph, equation: JaxprEqn, value: str, starts: str, axes: Sequence[int]) -> str:
    shape, sizes = operand_type(equation).shape, equation.params["slice_sizes"]
    starts = _clamped(graph, starts, [shape[axis] - sizes[axis] for axis in axes])
    stops = graph.node("Add", starts, graph.sizes([sizes[axis] for axis in axes]))
    return graph.node("Slice", value, starts, stops, graph.sizes(axes))


@rule("dynamic_slice")
def _dynamic_slice(graph: Graph, equation: JaxprEqn, value: str, *starts: str) -> str:
    return _block(graph, equation, value, stacked(graph, starts, 0), range(len(starts)))


@rule("dynamic_update_slice")
def _update(graph: Graph, equation: JaxprEqn, value: str, block: str, *starts: str) -> str:
    """The block, padded to the whole shape, replaces the value where padded ones say so."""
    whole, part = result_type(equation), operand_type(equation, 1).shape
    spare = [size - own for size, own in zip(whole.shape, part, strict=True)]
    before = _clamped(graph, stacked(graph, starts, 0), spare)
    pads = graph.node("Concat", before, graph.node("Sub", graph.sizes(spare), before), axis=0)
    ones = graph.node("Expand", graph.constant(1, np.float32), graph.sizes(part))
    inside = graph.cast(graph.node("Pad", ones, pads), bool)
    return where(graph, inside, graph.node("Pad", block, pads), value, whole.dtype)


@rule("gather")
def _gather(graph: Graph, equation: JaxprEqn, value: str, indices: str) -> str:
    """One block, or single elements along the indexed axes. Indices are clamped to the bounds."""
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    indexed, shape = numbers.start_index_map, operand_type(equation).shape
    shared, rank = numbers.operand_batching_dims, operand_type(equation, 1).ndim
    others = [axis for axis in range(len(shape)) if axis not in (*indexed, *shared)]
    for axis in others:
        if sizes[axis] != shape[axis]:
            value = sliced(graph, value, axis, 0, sizes[axis])
    if rank == 1:
        block = _block(graph, equation, value, indices, indexed) if indexed else value
        return on_axes(graph, "Squeeze", block, numbers.collapsed_slice_dims)
    if set(indexed) != set(numbers.collapsed_slice_dims):
        raise NotImplementedError("this kind of indexing")
    # GatherND wants the axes that the value and the indices share first in both.
    order = [*numbers.start_indices_batching_dims]
    order += [axis for axis in range(rank) if axis not in order]
    indices = _clamped(graph, transposed(graph, indices, order), [shape[a] - 1 for a in indexed])
    value = transposed(graph, value, [*shared, *indexed, *others])
    picked = graph.node("GatherND", value, indices, batch_dims=len(shared))
    leading = [a for a in range(result_type(equation).ndim) if a not in numbers.offset_dims]
    places = [*(leading[axis] for axis in order[:-1]), *numbers.offset_dims]
    return transposed(graph, picked, np.argsort(places).tolist())


@rule("scatter", "scatter-add", "scatter_add")
def _scatter(graph: Graph, equation: JaxprEqn, value: str, indices: str, updates: str) -> str:
    """Whole rows along the indexed axes, set or added to. No index may be out of bounds."""
    numbers, shape = equation.params["dimension_numbers"], operand_type(equation).shape
    indexed, given = numbers.scatter_dims_to_operand_dims, operand_type(equation, 2).shape
    others, window = [a for a in range(len(shape)) if a not in indexed], numbers.update_window_dims
    is_whole = [given[axis] for axis in window] == [shape[axis] for axis in others]
    if not is_whole or set(indexed) != set(numbers.inserted_window_dims):
        raise NotImplementedError("this kind of assignment")
    leading = [axis for axis in range(len(given)) if axis not in window]
    updated = graph.node(
        "ScatterND",
        transposed(graph, value, [*indexed, *others]),
        graph.cast(indices, np.int64),
        transposed(graph, updates, [*leading, *window]),
        reduction="none" if equation.primitive.name == "scatter" else "add",
    )
    return transposed(graph, updated, np.argsort([*indexed, *others]).tolist())
