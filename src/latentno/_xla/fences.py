"""Keeps XLA from fusing arithmetic with a change of shape.

A CPU loop that also transposes, reshapes or pads has to compute indices, and is not vectorised:
it runs tens of times slower than the two loops would apart. So is one that repeats, for each
sample, what the samples share.
"""

import math
from typing import Any

import jax

from latentno._xla.fallback import optional
from latentno._xla.tracing import Arrays, Function, Operation, Program, Value

_MOVES = ("transpose", "pad", "concatenate", "stack")
_READS_WHOLE = (*_MOVES, "dot_general", "reshape", "reduce_sum")
_VIEWS = ("reshape", "squeeze", "broadcast_in_dim")
# On smaller arrays, one more loop costs more than it saves.
_SMALLEST = 1024


@optional
def fenced(function: Function) -> Function:
    """The same function, with arithmetic and changes of shape in separate loops.

    Apply this after differentiation, and only under `jit`.
    """

    def rewritten(*arguments: Any) -> Any:
        program = Program(function, *arguments)
        arrays = Arrays().put(program.inputs, jax.tree.leaves(arguments))
        fusible: set[Value] = set()
        for operation in program.operations:
            for value in operation.operands:
                if value in fusible and _needs_stored(operation, value):
                    arrays[value] = _fence(arrays[value])
                    fusible.remove(value)
            results = operation.apply([arrays[value] for value in operation.operands], fenced)
            if operation.name in _MOVES:
                results = [_fence(result) for result in results]
            elif operation.name in _VIEWS:
                fusible.update(operation.results if operation.operands[0] in fusible else ())
            elif operation.name != "dot_general":
                fusible.update(operation.results)
            arrays.put(operation.results, results)
        return program.packed(arrays[value] for value in program.outputs)

    return rewritten


def _needs_stored(operation: Operation, operand: Value) -> bool:
    before, after = ([n for n in v.shape if n != 1] for v in (operand, operation.results[0]))
    if operation.name in _VIEWS and before == after:
        return False
    return operation.name in _READS_WHOLE or math.prod(after) > math.prod(before)


@jax.jit
def _unchanged(array: jax.Array) -> jax.Array:
    return array


def _fence(array: jax.Array) -> jax.Array:
    """A call that is not inlined. XLA before JAX 0.12 drops a barrier before it fuses."""
    from jax.experimental.xla_metadata import set_xla_metadata

    if array.size < _SMALLEST:
        return array
    with set_xla_metadata(inlineable="false"):
        return _unchanged(array)
