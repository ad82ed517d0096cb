"""Rules for operations that act element by element."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules.base import (
    operand_type,
    result_type,
    rule,
    where,
)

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


@rule(*_CHAINS)
def _chain(graph: Graph, equation: JaxprEqn, *operands: str) -> list[str]:
    for operation in _CHAINS[equation.primitive.name]:
        operands = (graph.node(operation, *operands),)
    return list(operands)


@rule("div")
def _divide(graph: Graph, equation: JaxprEqn, top: str, bottom: str) -> str:
    """ONNX Runtime's optimiser can break a graph that divides the number 1 (its issue 32413)."""
    if result_type(equation).dtype.kind == "f" and all(
        n == 1 for n in operand_type(equation).shape
    ):
        return graph.node("Mul", top, graph.node("Reciprocal", bottom))
    return graph.node("Div", top, bottom)


@rule("integer_pow", "square")
def _power(graph: Graph, equation: JaxprEqn, base: str) -> str:
    exponent, one = equation.params.get("y", 2), graph.constant(1, result_type(equation).dtype)
    if not exponent:
        return graph.node("Expand", one, graph.sizes(result_type(equation).shape))
    product = functools.reduce(functools.partial(graph.node, "Mul"), [base] * abs(exponent))
    return product if exponent > 0 else graph.node("Reciprocal", product)


@rule("atan2")
def _angle(graph: Graph, equation: JaxprEqn, y: str, x: str) -> str:
    node = graph.node
    zero, pi, minus_pi = (graph.constant(v, np.float32) for v in (0, math.pi, -math.pi))
    slope = node("Where", node("Equal", y, zero), zero, node("Div", y, node("Abs", x)))
    angle, turn = node("Atan", slope), node("Where", node("Less", y, zero), minus_pi, pi)
    return node("Where", node("Less", x, zero), node("Sub", turn, angle), angle)


@rule("clamp")
def _clamp(graph: Graph, equation: JaxprEqn, low: str, value: str, high: str) -> str:
    return graph.node("Min", graph.node("Max", value, low), high)


@rule("select_n")
def _select(graph: Graph, equation: JaxprEqn, which: str, *cases: str) -> str:
    return chosen(graph, which, operand_type(equation).dtype, cases, result_type(equation).dtype)


def chosen(graph: Graph, which: str, index: np.dtype, cases: Sequence[str], dtype: np.dtype) -> str:
    """cases[which], element by element. `index` is the type of `which`: whole, or true or false."""
    value = cases[0]
    for number, case in enumerate(cases[1:], 1):
        is_bool = index.kind == "b"
        is_it = which if is_bool else graph.node("Equal", which, graph.constant(number, index))
        value = where(graph, is_it, case, value, dtype)
    return value


@rule("expm1")
def _exp_minus_one(graph: Graph, equation: JaxprEqn, x: str) -> str:
    """eˣ − 1 = tanh(x/2) (eˣ + 1), which does not cancel near zero."""
    half, one = (graph.constant(v, result_type(equation).dtype) for v in (0.5, 1))
    tangent = graph.node("Tanh", graph.node("Mul", x, half))
    return graph.node("Mul", tangent, graph.node("Add", graph.node("Exp", x), one))


@rule("log1p")
def _log_of_one_plus(graph: Graph, equation: JaxprEqn, x: str) -> str:
    """log(1 + x) = x log(u) / (u − 1) with u = 1 + x as it was rounded, and x where u is 1."""
    node, one = graph.node, graph.constant(1, result_type(equation).dtype)
    u = node("Add", x, one)
    corrected = node("Mul", node("Log", u), node("Div", x, node("Sub", u, one)))
    return node("Where", node("Or", node("Equal", u, one), node("IsInf", u)), x, corrected)


@rule("exp2")
def _power_of_two(graph: Graph, equation: JaxprEqn, x: str) -> str:
    return graph.node("Pow", graph.constant(2, result_type(equation).dtype), x)


@rule("is_finite")
def _is_finite(graph: Graph, equation: JaxprEqn, x: str) -> str:
    return graph.node("Not", graph.node("Or", graph.node("IsNaN", x), graph.node("IsInf", x)))


@rule("rem")
def _remainder(graph: Graph, equation: JaxprEqn, top: str, bottom: str) -> str:
    return graph.node("Mod", top, bottom, fmod=1)


@rule("convert_element_type")
def _cast(graph: Graph, equation: JaxprEqn, value: str) -> str:
    dtype = result_type(equation).dtype
    return value if dtype == operand_type(equation).dtype else graph.cast(value, dtype)
