"""Translates a traced JAX function to ONNX nodes, with one rule for each primitive.

A rule gets the graph, the equation and its operands, and gives the result or results. What has
no rule raises NotImplementedError.
"""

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


def rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(translate: Rule) -> Rule:
        _RULES.update(dict.fromkeys(primitives, translate))
        return translate

    return register


def operand_type(equation: JaxprEqn, index: int = 0) -> Any:
    """The shape and the dtype of an operand."""
    return equation.invars[index].aval


def result_type(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def transposed(graph: Graph, value: str, order: Sequence[int]) -> str:
    order = [int(axis) for axis in order]
    return value if order == sorted(order) else graph.node("Transpose", value, perm=order)


def on_axes(graph: Graph, operation: str, value: str, axes: Sequence[int], **more: int) -> str:
    """ONNX takes an empty list for all axes."""
    return graph.node(operation, value, graph.sizes(axes), **more) if len(axes) else value


def sliced(graph: Graph, value: str, axis: int, start: Any, stop: Any, step: int = 1) -> str:
    return graph.node("Slice", value, *(graph.sizes([n]) for n in (start, stop, axis, step)))


def where(graph: Graph, condition: str, yes: str, no: str, dtype: np.dtype) -> str:
    """ONNX Runtime has no Where for truth values."""
    if dtype.kind != "b":
        return graph.node("Where", condition, yes, no)
    otherwise = graph.node("And", graph.node("Not", condition), no)
    return graph.node("Or", graph.node("And", condition, yes), otherwise)
