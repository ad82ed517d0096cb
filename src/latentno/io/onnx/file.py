"""A surrogate as an ONNX model: from sensor values and times to the unknowns and the outputs."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
from numpy.typing import NDArray

from latentno import __version__
from latentno.discretisation.where import Where
from latentno.errors import ComputationError
from latentno.inference.surrogate import Surrogate
from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules import convert

# From the inputs in the user's units to further arrays for the file to give, in JAX.
Extras = Callable[[Mapping[str, Any]], dict[str, Any]]
# A value in the graph, with its type for JAX.
_Typed = tuple[str, jax.ShapeDtypeStruct]


def as_onnx(surrogate: Surrogate, where: Where, extras: Extras) -> bytes:
    """`where` gives the points and the names of the results. The times are an input."""
    try:
        graph = _graph(surrogate, where, extras)
    except NotImplementedError as error:
        raise ComputationError(f"this model cannot be exported: it uses {error}.") from None
    return graph.model(_metadata(surrogate, where)).SerializeToString()


def _graph(surrogate: Surrogate, where: Where, extras: Extras) -> Graph:
    problem, operator, graph = surrogate.problem, surrogate.operator, Graph()
    samples, times = jax.export.symbolic_shape("samples, times")
    inputs = {}
    for name, field in problem.inputs.items():
        dtype = operator.precision_of(name)
        value = graph.input(name, dtype, ["samples", *field.points])
        inputs[name] = value, jax.ShapeDtypeStruct((samples, *field.points), dtype)
    # Offsets come off in the inputs' own precision.
    with jax.enable_x64(True):
        scaled = _applied(graph, lambda values: operator.scaled_inputs(values, jnp), inputs)
    predict = operator.function_of_time(where)
    with jax.enable_x64(False):
        given = _single(graph, scaled)
        if not where.steady:
            unit_times, inside = _times(graph, surrogate)
            given["t"] = unit_times, jax.ShapeDtypeStruct((times,), np.float32)

        def function(values: Mapping[str, Any]) -> dict[str, Any]:
            at = where.unit_times if where.steady else values["t"]
            found = predict(surrogate.network, {name: values[name] for name in inputs}, at)
            return where.public({name: found[name] for name in where.names})

        results = _applied(graph, function, given)
        further = _applied(graph, extras, _single(graph, inputs))
    for name in where.names:
        (offset, scale), dtype = operator.scale_of(name), operator.precision_of(name)
        values, space = graph.cast(results[name][0], dtype), where.shape_of(name)[1:]
        values = graph.node("Mul", values, graph.constant(scale, dtype))
        values = graph.node("Add", values, graph.constant(offset, dtype))
        if not where.steady:
            is_trained = graph.node("Reshape", inside, graph.sizes([-1, *[1] * len(space)]))
            values = graph.node("Where", is_trained, values, graph.constant(np.nan, dtype))
        shape = ["samples" if inputs else 1, *["times"] * (not where.steady), *space]
        graph.output(name, values, dtype, shape)
    for name, (values, kind) in further.items():
        sizes = [size if isinstance(size, int) else str(size) for size in kind.shape]
        graph.output(name, values, kind.dtype, sizes)
    return graph


def _applied(graph: Graph, function: Extras, given: Mapping[str, _Typed]) -> dict[str, _Typed]:
    """Trace a function from named arrays to named arrays, and add it to the graph."""
    kinds = {name: kind for name, (_, kind) in given.items()}
    traced, results = jax.make_jaxpr(function, return_shape=True)(kinds)
    values = convert(graph, traced, [given[name][0] for name in sorted(given)])
    return {n: (value, results[n]) for n, value in zip(sorted(results), values, strict=True)}


def _single(graph: Graph, given: Mapping[str, _Typed]) -> dict[str, _Typed]:
    return {
        name: (graph.cast(value, np.float32), jax.ShapeDtypeStruct(kind.shape, np.float32))
        for name, (value, kind) in given.items()
    }


def _times(graph: Graph, surrogate: Surrogate) -> tuple[str, str]:
    """The input t on the unit scale, and whether each time is in the trained range."""
    axis, last = surrogate.problem.axes["t"], surrogate.horizon
    dtype = np.float64 if abs(axis.start) > axis.length else np.float32
    times = graph.input("t", dtype, ["times"])
    slack = axis.until(last).slack
    inside = graph.node(
        "And",
        graph.node("GreaterOrEqual", times, graph.constant(axis.start - slack, dtype)),
        graph.node("LessOrEqual", times, graph.constant(last + slack, dtype)),
    )
    first = graph.constant(axis.start, dtype)
    times = graph.node("Min", graph.node("Max", times, first), graph.constant(last, dtype))
    elapsed = graph.node("Sub", graph.node("Where", inside, times, first), first)
    unit = graph.node("Div", elapsed, graph.constant(axis.length, dtype))
    return graph.cast(unit, np.float32), inside


def _metadata(surrogate: Surrogate, where: Where) -> dict[str, str]:
    problem = surrogate.problem
    listed = where.fields and not where.at_vertices
    entries = {
        "equations": problem.table.equations,
        "time_range": None if where.steady else [problem.axes["t"].start, surrogate.horizon],
        "coordinates": {key: v.tolist() for key, v in where.items() if listed and key != "t"},
        "sensors": {
            name: {axis: points.tolist() for axis, points in field.sensors.items()}
            for name, field in problem.inputs.items()
        },
        "latentno": __version__,
    }
    return {key: json.dumps(value) for key, value in entries.items()}


class Session:
    """An ONNX model in ONNX Runtime, which takes arrays of either precision."""

    def __init__(self, content: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        # One thread: the pool's own pinning would ignore the cores that this process was given.
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        self.inputs = _signature(self._session.get_inputs())
        self.outputs = _signature(self._session.get_outputs())

    def __call__(self, arrays: Mapping[str, NDArray]) -> dict[str, NDArray]:
        feed = {name: np.asarray(arrays[name], dtype) for name, (dtype, _) in self.inputs.items()}
        return dict(zip(self.outputs, self._session.run(None, feed), strict=True))


def _signature(values: list[Any]) -> dict[str, tuple[str, list[int | str]]]:
    return {v.name: ("float64" if "double" in v.type else "float32", v.shape) for v in values}
