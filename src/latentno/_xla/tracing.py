"""A function as a flat list of operations, which a rewrite goes through once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

# Names of `core` are looked up when they are used, where a failure has a fallback.
if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Function = Callable[..., Any]


class Value:
    """An array in the program. `known` holds it, if it is a constant."""

    def __init__(self, shape: tuple[int, ...], known: Any = None) -> None:
        self.shape, self.known = shape, known


class Operation(NamedTuple):
    """One primitive of JAX, with the values that it reads and those that it gives."""

    equation: "JaxprEqn"
    operands: list[Value]
    results: list[Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def apply(self, arrays: Sequence[Any], inside: Callable[[Function], Function] | None) -> list:
        """The results for these operands. `inside` rewrites the body of a loop."""
        primitive, options = self.equation.primitive, self.equation.params
        if inside and self.name == "scan":
            body = options["jaxpr"]
            flat = inside(core.jaxpr_as_fun(body))
            options = options | {"jaxpr": jax.make_jaxpr(flat)(*body.in_avals)}
        results = primitive.bind(*arrays, **primitive.get_bind_params(options))
        return results if primitive.multiple_results else [results]


class Program:
    """A traced function as a list of operations, each after those that it depends on.

    Calls of jitted functions are written out, and operations that no output needs left out.
    """

    def __init__(self, function: Function, *arguments: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.inputs = [Value(np.shape(leaf)) for leaf in jax.tree.leaves(arguments)]
        self._structure, self._all = jax.tree.structure(shapes), list[Operation]()
        self.outputs = self._written_out(traced, self.inputs)
        self.operations = list(needed_for(self.outputs, self._all))

    def _written_out(self, traced: Any, inputs: Sequence[Value]) -> list[Value]:
        values = dict(zip(traced.jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(traced.jaxpr.constvars, traced.consts, strict=True):
            values[variable] = Value(variable.aval.shape, constant)

        def read(atom: Any) -> Value:
            is_literal = isinstance(atom, core.Literal)
            return Value(atom.aval.shape, atom.val) if is_literal else values[atom]

        for equation in traced.jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                results = self._written_out(equation.params["jaxpr"], operands)
            else:
                results = [Value(variable.aval.shape) for variable in equation.outvars]
                self._all.append(Operation(equation, operands, results))
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in traced.jaxpr.outvars]

    def packed(self, arrays: Iterable[Any]) -> Any:
        """The outputs in the tree that the function gave."""
        return jax.tree.unflatten(self._structure, arrays)


class Arrays(dict[Value, Any]):
    """The array that each value stands for."""

    def __missing__(self, value: Value) -> Any:
        assert value.known is not None
        return value.known

    def put(self, values: Iterable[Value], arrays: Iterable[Any]) -> "Arrays":
        self.update(zip(values, arrays, strict=True))
        return self


def needed_for(wanted: Iterable[Value], operations: Sequence[Operation]) -> Iterator[Operation]:
    needed, kept = set(wanted), []
    for operation in reversed(operations):
        if not needed.isdisjoint(operation.results):
            kept.append(operation)
            needed.update(operation.operands)
    return reversed(kept)
