"""A surrogate as an ONNX model: from sensor values and times to the unknowns."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import onnxruntime
from numpy.typing import NDArray

from latentno import __version__
from latentno.discretisation.where import Where
from latentno.errors import ComputationError
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules import convert


def precision_for(offset: float) -> type:
    return np.float64 if offset else np.float32


def as_onnx(surrogate: Surrogate, space: Arrays) -> bytes:
    """`space` holds the output points along each space axis."""
    problem, system, graph = surrogate.problem, surrogate.system, Graph()
    scaled = {}
    for name, field in problem.inputs.items():
        offset, scale = system.scale_of(name)
        dtype = precision_for(offset)
        values = graph.input(name, dtype, ["samples", *field.points])
        scaled[name] = _scaled(graph, values, offset, scale, dtype)
    times, inside = _times(graph, surrogate)
    try:
        traced, names = _trace(surrogate, space)
        results = convert(graph, traced, jax.tree.leaves((scaled, times)))
    except NotImplementedError as error:
        raise ComputationError(f"this model cannot be exported: it uses {error}.") from None
    shape = ["samples" if problem.inputs else 1, "times", *map(len, space.values())]
    inside = graph.node("Reshape", inside, graph.sizes([-1, *[1] * len(space)]))
    for name in problem.unknowns:
        offset, scale = system.scale_of(name)
        dtype = precision_for(offset)
        values = graph.cast(results[names.index(name)], dtype)
        values = graph.node("Mul", values, graph.constant(scale, dtype))
        values = graph.node("Add", values, graph.constant(offset, dtype))
        values = graph.node("Where", inside, values, graph.constant(np.nan, dtype))
        graph.output(name, values, dtype, shape)
    return graph.model(_metadata(surrogate, space)).SerializeToString()


def _scaled(graph: Graph, values: str, offset: float, scale: float, dtype: type) -> str:
    values = graph.node("Sub", values, graph.constant(offset, dtype))
    return graph.cast(graph.node("Div", values, graph.constant(scale, dtype)), np.float32)


def _times(graph: Graph, surrogate: Surrogate) -> tuple[str, str]:
    """The input t on the unit scale, and whether each time is in the trained range."""
    axis, last = surrogate.problem.axes["t"], surrogate.horizon
    dtype = precision_for(abs(axis.start) > axis.length)
    times = graph.input("t", dtype, ["times"])
    slack = axis.until(last).slack
    inside = graph.node(
        "And",
        graph.node("GreaterOrEqual", times, graph.constant(axis.start - slack, dtype)),
        graph.node("LessOrEqual", times, graph.constant(last + slack, dtype)),
    )
    first = graph.constant(axis.start, dtype)
    times = graph.node("Min", graph.node("Max", times, first), graph.constant(last, dtype))
    times = graph.node("Where", inside, times, first)
    return _scaled(graph, times, axis.start, axis.length, dtype), inside


def _trace(surrogate: Surrogate, space: Arrays) -> tuple[Any, list[str]]:
    """The jaxpr for any number of samples and of times, and the names of its results."""
    function = surrogate.operator.function_of_time(Where(surrogate.problem, space))
    samples, times = jax.export.symbolic_shape("samples, times")
    inputs = {
        name: jax.ShapeDtypeStruct((samples, *field.points), np.float32)
        for name, field in surrogate.problem.inputs.items()
    }
    with jax.enable_x64(False):
        traced, results = jax.make_jaxpr(
            lambda *arguments: function(surrogate.network, *arguments), return_shape=True
        )(inputs, jax.ShapeDtypeStruct((times,), np.float32))
    return traced, sorted(results)


def _metadata(surrogate: Surrogate, space: Arrays) -> dict[str, str]:
    problem = surrogate.problem
    entries = {
        "equations": problem.table.equations,
        "time_range": [problem.axes["t"].start, surrogate.horizon],
        "coordinates": {axis: points.tolist() for axis, points in space.items()},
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
