"""Splits a prediction into the work that depends on the weights alone, and the rest.

The first part holds the trunk, the gates' tables and the lift's exponentials. XLA would work them
out anew in every call.
"""

from collections.abc import Iterable
from typing import Any

import jax

from latentno._xla.fallback import or_plain
from latentno._xla.tracing import Arrays, Function, Operation, Program, Value, needed_for


def hoisted(function: Function, weights: Any, inputs: Any) -> tuple[Function, Function]:
    """`prepare` and `finish`, such that finish(prepare(weights), inputs) is the function, for
    arguments of these shapes."""

    def whole() -> None:
        """Traced all the same, so that an error of its own is not taken for the rewrite's."""
        jax.eval_shape(function, weights, inputs)

    structure = jax.tree.structure(weights)
    parts = or_plain(lambda: _split(function, weights, inputs), whole)()

    def prepare(weights: Any) -> tuple[list | None, list]:
        """The tables, if there are any, and the weights for the fallback."""
        tables = or_plain(parts[0], lambda _: None)(weights) if parts else None
        return tables, jax.tree.leaves(weights)

    def finish(prepared: tuple[list | None, list], inputs: Any) -> Any:
        tables, leaves = prepared

        def plain() -> Any:
            return function(jax.tree.unflatten(structure, leaves), inputs)

        return plain() if tables is None else or_plain(lambda: parts[1](tables, inputs), plain)()

    return prepare, finish


def _split(function: Function, weights: Any, inputs: Any) -> tuple[Function, Function]:
    """An operation goes into the first part if none of its operands depends on the inputs."""
    program, count = Program(function, weights, inputs), len(jax.tree.leaves(weights))
    varying, early, candidates = set(program.inputs[count:]), [], []
    for operation in program.operations:
        if varying.isdisjoint(operation.operands):
            early.append(operation)
        else:
            varying.update(operation.results)
        # A broadcast is cheaper to repeat than to read.
        if operation.results[0] in varying or operation.name == "broadcast_in_dim":
            candidates.append(operation)
    late = list(needed_for(program.outputs, candidates))
    made = varying.union(*(operation.results for operation in late))
    used = dict.fromkeys([*(v for operation in late for v in operation.operands), *program.outputs])
    tables = [value for value in used if value not in made and value.known is None]

    def prepare(weights: Any) -> list:
        arrays = Arrays().put(program.inputs[:count], jax.tree.leaves(weights))
        return _run(needed_for(tables, early), arrays, tables)

    def finish(prepared: list, inputs: Any) -> Any:
        arrays = Arrays().put(tables, prepared).put(program.inputs[count:], jax.tree.leaves(inputs))
        return program.packed(_run(late, arrays, program.outputs))

    return prepare, finish


def _run(operations: Iterable[Operation], arrays: Arrays, wanted: Iterable[Value]) -> list:
    for operation in operations:
        operands = [arrays[value] for value in operation.operands]
        arrays.put(operation.results, operation.apply(operands, None))
    return [arrays[value] for value in wanted]
