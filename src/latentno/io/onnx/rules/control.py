"""Rules for calls, loops and branches, which are all written out."""

from jax.extend.core import JaxprEqn

from latentno.io.onnx.graph import Graph
from latentno.io.onnx.rules.base import convert, operand_type, rule
from latentno.io.onnx.rules.elementwise import chosen
from latentno.io.onnx.rules.shapes import layer, stacked


@rule("jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
def _call(graph: Graph, equation: JaxprEqn, *operands: str) -> list[str]:
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return convert(graph, body, operands)


@rule("scan")
def _scan(graph: Graph, equation: JaxprEqn, *operands: str) -> list[str]:
    """carry, yᵢ = body(constants, carry, xᵢ), unrolled. The length must be a fixed number."""
    options = equation.params
    fixed, carried, length = options["num_consts"], options["num_carry"], options["length"]
    if not isinstance(length, int) or not length:
        raise NotImplementedError(f"a loop of {length} steps")
    carry, scanned = list(operands[fixed : fixed + carried]), operands[fixed + carried :]
    direction, rows = -1 if options["reverse"] else 1, []
    for index in range(length)[::direction]:
        layers = [layer(graph, values, 0, index) for values in scanned]
        results = convert(graph, options["jaxpr"], [*operands[:fixed], *carry, *layers])
        carry = results[:carried]
        rows.append(results[carried:])
    return carry + [stacked(graph, parts, 0) for parts in zip(*rows[::direction], strict=True)]


@rule("cond")
def _branch(graph: Graph, equation: JaxprEqn, which: str, *operands: str) -> list[str]:
    """Every branch is evaluated, and one is picked."""
    results = [convert(graph, branch, operands) for branch in equation.params["branches"]]
    return [
        chosen(graph, which, operand_type(equation).dtype, cases, variable.aval.dtype)
        for variable, *cases in zip(equation.outvars, *results, strict=True)
    ]
