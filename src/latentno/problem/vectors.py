"""Arithmetic on scalars, vectors and matrices. A vector is a tuple, a matrix a tuple of rows."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import sympy

Value: TypeAlias = "sympy.Expr | tuple[Value, ...]"

MAX_COMPONENTS = 8


class Refusal(Exception):
    """The cause and the cure of a fault in an expression. The parser adds the text."""


def shape(value: Value) -> tuple[int, ...]:
    return (len(value), *shape(value[0])) if isinstance(value, tuple) else ()


def described(value: Value) -> str:
    match shape(value):
        case (count,):
            return f"a vector of {count}"
        case (rows, columns):
            return f"a {rows} by {columns} matrix"
    return "a scalar"


def vector(entries: Sequence[Value]) -> Value:
    if not 1 <= len(entries) <= MAX_COMPONENTS:
        raise Refusal(f"a vector needs 1 to {MAX_COMPONENTS} components")
    if len(set(map(shape, entries))) > 1 or len(shape(entries[0])) > 1:
        raise Refusal(
            "a list that is neither a vector nor a matrix", "Write [a, b] or [[a, b], [c, d]]."
        )
    return tuple(entries)


def scalar(value: Value, user: str) -> sympy.Expr:
    if isinstance(value, tuple):
        raise Refusal(
            f"{user} needs a scalar, not {described(value)},",
            "The length of a vector v is sqrt(dot(v, v)).",
        )
    return value


def components(value: Value) -> list[sympy.Expr]:
    if isinstance(value, tuple):
        return [component for entry in value for component in components(entry)]
    return [value]


def each(function: Callable[[sympy.Expr], Value], value: Value) -> Value:
    if isinstance(value, tuple):
        return tuple(each(function, entry) for entry in value)
    return function(value)


def scale(factor: sympy.Expr, value: Value) -> Value:
    return each(lambda entry: -entry if factor == -1 else factor * entry, value)


def add(left: Value, right: Value) -> Value:
    """A bare 0 is the zero of any shape."""
    if shape(left) != shape(right):
        if left == 0 or right == 0:
            return right if left == 0 else left
        raise Refusal(
            f"{described(left)} meets {described(right)}", "Give both the same components."
        )
    if isinstance(left, tuple):
        return tuple(itertools.starmap(add, zip(left, right, strict=True)))
    return left + right


def multiply(left: Value, right: Value) -> Value:
    if not isinstance(left, tuple):
        return each(functools.partial(operator.mul, left), right)
    if isinstance(right, tuple):
        raise Refusal(f"{described(left)} times {described(right)}", "Write dot(a, b).")
    return multiply(right, left)


def dot(left: Value, right: Value) -> Value:
    """Σⱼ aⱼ bⱼ; with a matrix on either side, that for each of its rows.

    So dot(v, grad(w)) and dot(grad(w), v) are both (v · ∇) w.
    """
    first, second = sorted((left, right), key=lambda value: -len(shape(value)))
    if len(shape(second)) != 1 or shape(first)[-1] != len(second):
        raise Refusal(
            f"dot of {described(left)} and {described(right)}",
            "It takes two vectors of one length, or a matrix and a vector.",
        )
    if len(shape(first)) == 2:
        return tuple(dot(row, second) for row in first)
    return sympy.Add(*(sympy.Mul(a, b) for a, b in zip(first, second, strict=True)))


def transpose(value: Value) -> Value:
    if len(shape(value)) != 2:
        raise Refusal(f"transpose needs a matrix, not {described(value)},")
    return tuple(zip(*value, strict=True))


def size(expression: sympy.Expr, limit: int) -> int:
    """The number of nodes in the tree, counted no further than one past the limit."""
    return sum(1 for _ in itertools.islice(sympy.preorder_traversal(expression), limit + 1))
