"""Expressions as lists of NumPy operations.

The solver evaluates the same few expressions on small arrays many thousands of times. Walking
SymPy's trees each time would cost several times as much as the arithmetic.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from latentno.problem.functions import ARRAY_RULES, Array

# (slot of the result, operation, slots of its arguments). With no operation, the last is a symbol.
_Instruction = tuple[int, Callable[..., Array] | None, Any]


class Tape:
    """Gives each distinct part of all its expressions a slot, so that they share their parts."""

    def __init__(self) -> None:
        self._slots: dict[sympy.Expr, int] = {}
        self._programs: dict[sympy.Expr, list[_Instruction]] = {}

    def evaluator(self, lookup: Callable[[sympy.Symbol], Array]) -> Callable[[sympy.Expr], Array]:
        """As `Evaluator(np, lookup)`."""
        known: dict[int, Array] = {}

        def evaluate(expression: sympy.Expr) -> Array:
            program = self._programs.get(expression) or self._record(expression)
            for slot, operation, arguments in program:
                if slot in known:
                    continue
                if operation is None:
                    known[slot] = lookup(arguments)
                else:
                    known[slot] = operation(*[known[argument] for argument in arguments])
            return known[program[-1][0]]

        return evaluate

    def _record(self, expression: sympy.Expr) -> list[_Instruction]:
        program: dict[int, _Instruction] = {}

        def visit(node: sympy.Expr) -> int:
            slot = self._slots.setdefault(node, len(self._slots))
            if slot in program:
                return slot
            if node.is_Symbol:
                program[slot] = slot, None, node
            elif node.is_number:
                program[slot] = slot, functools.partial(float, float(node)), ()
            elif node.is_Pow and node.exp.is_Integer:
                program[slot] = slot, functools.partial(_power, int(node.exp)), [visit(node.base)]
            else:
                rule = np.power if node.is_Pow else functools.partial(ARRAY_RULES[node.func], np)
                program[slot] = slot, rule, [visit(part) for part in node.args]
            return slot

        visit(expression)
        self._programs[expression] = list(program.values())
        return self._programs[expression]


def _power(exponent: int, base: Array) -> Array:
    product = functools.reduce(operator.mul, [base] * abs(exponent))
    return product if exponent > 0 else np.divide(1, product)
