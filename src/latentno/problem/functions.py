"""The functions that an expression may call, and the evaluation of expressions on arrays."""

import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import sympy

# A NumPy or a JAX array. Code that takes the array module as `xp` serves both.
Array = Any

_LARGE_SHIFT = 20
# How far the exponent of a capped exponential stays below overflow, for the factors beside it.
_HEADROOM = 25


class _Piecewise(sympy.Function):
    """A real function with kinks or jumps; SymPy's own would reason about complex numbers."""

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        if all(argument.is_number and argument.is_real for argument in arguments):
            return sympy.Float(float(ARRAY_RULES[cls](np, *map(float, arguments))))
        return None


class Impulse(_Piecewise):
    """The derivative of a jump: zero wherever it is a number."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self


class step(_Piecewise):
    """0 below zero, 1 above it, and 1/2 at it."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Impulse(self.args[0])


class floor(_Piecewise):
    """The largest whole number not above the argument."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Impulse(self.args[0])


class absolute(_Piecewise):
    """The absolute value."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 2 * step(self.args[0]) - 1


class maximum(_Piecewise):
    """The larger of two values."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return step(self.args[argindex - 1] - self.args[2 - argindex])


class shifted_exp(sympy.exp):
    """exp(c + v) kept whole. SymPy writes it as exp(c) exp(v), which overflows if c is large."""

    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return sympy.exp(argument) if argument.is_number else None

    def as_base_exp(self) -> tuple[sympy.Expr, sympy.Expr]:
        return self, sympy.S.One

    def _eval_power(self, exponent: sympy.Expr) -> None:
        return None


def _exp(argument: sympy.Expr) -> sympy.Expr:
    shift = argument.as_coeff_Add()[0]
    return shifted_exp(argument) if abs(shift) > _LARGE_SHIFT else sympy.exp(argument)


def _capped_exp(xp: ModuleType, value: Array) -> Array:
    """It stays finite, so that step(t - a) exp(-(t - a)/w) is 0 long before a."""
    largest = float(xp.finfo(xp.result_type(value, 1.0)).max)
    return xp.exp(xp.minimum(value, math.log(largest) - _HEADROOM))


def _minimum(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    return -maximum(-first, -second)


def _erf(xp: ModuleType, value: Array) -> Array:
    if xp is np:
        from scipy.special import erf
    else:
        from jax.scipy.special import erf  # type: ignore[no-redef]
    return erf(value)


def _cotangent(xp: ModuleType, value: Array) -> Array:
    return 1 / xp.tan(value)


def _zero(xp: ModuleType, value: Array) -> Array:
    return 0 * value


def _step(xp: ModuleType, value: Array) -> Array:
    return (xp.sign(value) + 1) / 2


def _named(name: str) -> Callable[..., Array]:
    return lambda xp, *arguments: getattr(xp, name)(*arguments)


_SMOOTH = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

# How each node is evaluated. A stored run holds the names of these classes.
ARRAY_RULES: dict[Any, Callable[..., Array]] = {
    **{getattr(sympy, name): _named(name) for name in _SMOOTH},
    **{getattr(sympy, "a" + name): _named("arc" + name) for name in _INVERSE},
    sympy.atan2: _named("arctan2"),
    sympy.cot: _cotangent,  # SymPy turns tan(x + pi/2) into it
    sympy.erf: _erf,
    shifted_exp: _capped_exp,
    sympy.Add: lambda xp, *terms: functools.reduce(operator.add, terms),
    sympy.Mul: lambda xp, *factors: functools.reduce(operator.mul, factors),
    Impulse: _zero,
    step: _step,
    floor: _named("floor"),
    absolute: _named("abs"),
    maximum: _named("maximum"),
}

# Name: (number of arguments, or None for two or more; the builder).
FUNCTIONS: dict[str, tuple[int | None, Callable[..., sympy.Expr]]] = {
    **{name: (1, getattr(sympy, name)) for name in (*_SMOOTH, "sqrt", "erf")},
    **{
        prefix + name: (1, getattr(sympy, "a" + name))
        for name in _INVERSE
        for prefix in ("a", "arc")
    },
    "exp": (1, _exp),
    "atan2": (2, sympy.atan2),
    "arctan2": (2, sympy.atan2),
    "ln": (1, sympy.log),
    "log10": (1, lambda value: sympy.log(value) / math.log(10)),
    "sech": (1, lambda value: 1 / sympy.cosh(value)),
    "erfc": (1, lambda value: 1 - sympy.erf(value)),
    "hypot": (None, lambda *sides: sympy.sqrt(sum(side**2 for side in sides))),
    "abs": (1, absolute),
    "sign": (1, lambda value: 2 * step(value) - 1),
    "step": (1, step),
    "heaviside": (1, step),
    "floor": (1, floor),
    "ceil": (1, lambda value: -floor(-value)),
    "mod": (2, lambda value, period: value - period * floor(value / period)),
    "max": (None, lambda *values: functools.reduce(maximum, values)),
    "min": (None, lambda *values: functools.reduce(_minimum, values)),
    "clip": (3, lambda value, low, high: _minimum(maximum(value, low), high)),
}


class Evaluator:
    """Evaluates expressions on arrays by walking their trees, each shared part once."""

    def __init__(self, xp: ModuleType, lookup: Callable[[sympy.Symbol], Array]) -> None:
        self._xp = xp
        self._lookup = lookup
        self._known: dict[sympy.Expr, Array] = {}

    def __call__(self, expression: sympy.Expr) -> Array:
        if expression not in self._known:
            self._known[expression] = self._compute(expression)
        return self._known[expression]

    def _compute(self, expression: sympy.Expr) -> Array:
        if expression.is_Symbol:
            return self._lookup(expression)
        if expression.is_number:
            return float(expression)
        if expression.is_Pow:
            return self._power(self(expression.base), expression.exp)
        return ARRAY_RULES[expression.func](self._xp, *map(self, expression.args))

    def _power(self, base: Array, exponent: sympy.Expr) -> Array:
        if not exponent.is_Integer:
            return self._xp.power(base, self(exponent))
        # NumPy's general power is many times slower than a few products.
        product = functools.reduce(operator.mul, [base] * abs(int(exponent)))
        return product if exponent > 0 else self._xp.divide(1, product)
