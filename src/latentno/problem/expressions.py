"""Turns the user's text into SymPy trees. The text is walked, and never run."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy

from latentno.errors import InputError, suggestion
from latentno.problem.functions import FUNCTIONS
from latentno.problem.symbols import AXES, Flux, Jet, coordinate, differentiate, expand_fluxes

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_EXPONENT = 100
MAX_ORDER = 4
_MAX_NODES = 600

RESERVED = frozenset({*AXES, "pi", "diff", "laplacian"})

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷∕", "/")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"^": "**"}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_WORD = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)")


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use. `fields` gives the axes of each field."""

    axes: str = ""
    constants: Mapping[str, float] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)


def parse_expression(text: str, scope: Scope) -> sympy.Expr:
    return _Parser(text, scope).parse(text)


def parse_equation(text: str, scope: Scope) -> sympy.Expr:
    """The left side minus the right side."""
    parser = _Parser(text, scope)
    sides = text.split("=")
    if len(sides) != 2:
        raise parser.error('expected exactly one "="')
    return parser.parse(sides[0]) - parser.parse(sides[1])


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self._text = text
        self._scope = scope
        self._words: list[re.Match[str]] = []

    def error(self, cause: str, cure: str = "") -> InputError:
        quoted = self._text if len(self._text) <= 120 else self._text[:117] + "..."
        return InputError(f'{cause} in "{quoted}". {cure}'.strip())

    def parse(self, text: str) -> sympy.Expr:
        if len(text) > MAX_LENGTH:
            raise self.error(f"more than {MAX_LENGTH} characters", "Shorten it.")
        text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
        text = " ".join(normal_name(text).translate(_TYPOGRAPHY).split())
        # Python sees only placeholders, so that "lambda" is a name and "0x1f" is no number.
        text = _WORD.sub(self._placeholder, text)
        if stray := re.search(r"[^\w\s+\-*/(),]", text):
            raise self.error(f'unexpected "{stray[0]}"', "The operators are + - * / ** and ^.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.strip(), mode="eval")
        except (SyntaxError, RecursionError, MemoryError) as error:
            if "too many nested" in str(error) or not isinstance(error, SyntaxError):
                raise self._too_deep() from None
            raise self.error(
                "cannot read the expression", "Check the brackets, and write products with *."
            ) from None
        return self._build(tree.body, 0)

    def _placeholder(self, word: re.Match[str]) -> str:
        self._words.append(word)
        return f" w{len(self._words) - 1} "

    def _word(self, node: ast.expr) -> re.Match[str]:
        if not isinstance(node, ast.Name):
            raise self.error("expected a name", "Write products with *.")
        return self._words[int(node.id[1:])]

    def _too_deep(self) -> InputError:
        return self.error(f"nesting deeper than {MAX_DEPTH} levels", "Simplify it.")

    def _build(self, node: ast.expr, depth: int) -> sympy.Expr:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        try:
            result = self._combine(node, depth + 1)
            if result.is_number and not result.is_Rational:
                result = sympy.Float(float(result))
            finite = all(math.isfinite(number) for number in result.atoms(sympy.Number))
        except (TypeError, OverflowError, ZeroDivisionError):
            finite = False
        if not finite or result.has(sympy.zoo, sympy.I):
            raise self.error(
                "a part is not a finite real number",
                "Look for a division by zero, an overflow or the root of a negative number.",
            )
        if any(power.exp.is_number and abs(power.exp) > MAX_EXPONENT for power in _powers(result)):
            raise self._large_exponent()
        return result

    def _large_exponent(self) -> InputError:
        return self.error(f"an exponent larger than {MAX_EXPONENT}")

    def _combine(self, node: ast.expr, depth: int) -> sympy.Expr:
        match node:
            case ast.Name():
                word = self._word(node)
                return _number(float(word[0])) if word["number"] else self._name(word[0])
            case ast.UnaryOp(op=ast.USub()):
                return -self._build(node.operand, depth)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._build(node.operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
                left, right = self._build(node.left, depth), self._build(node.right, depth)
                return self._operate(node.op, left, right)
            case ast.Call(keywords=[]):
                return self._call(self._word(node.func)[0], node.args, depth)
        raise self.error("unsupported syntax", "Use + - * / ** ^, brackets and function calls.")

    def _operate(self, operator: ast.operator, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr:
        match operator:
            case ast.Add():
                return left + right
            case ast.Sub():
                return left - right
            case ast.Mult():
                return left * right
            case ast.Div():
                return left / right
        if not right.is_number:
            return left**right
        if left.is_number:
            return _number(float(left) ** float(right))
        if abs(right) > MAX_EXPONENT:
            raise self._large_exponent()
        return left ** _number(float(right))

    def _name(self, name: str) -> sympy.Expr:
        scope = self._scope
        if name in scope.constants:
            return _number(scope.constants[name])
        if name in scope.fields:
            return Jet(name).symbol
        if name in set(scope.axes):
            return coordinate(name)
        if name in ("pi", "π"):
            return sympy.pi
        base, _, subscript = name.rpartition("_")
        if base in scope.fields and subscript and set(subscript) <= set(AXES):
            if stray := sorted(set(subscript) - set(scope.fields[base])):
                raise self.error(f'"{name}": {base} does not vary along {stray[0]}')
            return Jet(base).along(subscript).symbol
        if name in FUNCTIONS:
            raise self.error(f'"{name}" is not defined as a value', f"Call it as {name}(...).")
        known = [*scope.constants, *scope.fields, *scope.axes, "pi"]
        raise self.error(f'unknown name "{name}"', suggestion(name, known))

    def _call(self, name: str, nodes: list[ast.expr], depth: int) -> sympy.Expr:
        if name not in (*FUNCTIONS, "diff", "laplacian"):
            if name in (*self._scope.fields, *self._scope.constants) or name[0].isdigit():
                raise self.error(
                    f'"{name}" is not a function', "Write it bare, and products with *."
                )
            raise self.error(
                f'unknown function "{name}"', suggestion(name, [*FUNCTIONS, "diff", "laplacian"])
            )
        arguments = [self._build(node, depth) for node in nodes]
        if name == "diff":
            return self._diff(arguments)
        count, build = (1, self._laplacian) if name == "laplacian" else FUNCTIONS[name]
        if len(arguments) != count if count else len(arguments) < 2:
            raise self.error(f"{name} takes {count or '2 or more'} argument(s)")
        if len(arguments) > MAX_DEPTH:
            raise self._too_deep()
        return build(*arguments)

    def _diff(self, arguments: list[sympy.Expr]) -> sympy.Expr:
        axes = arguments[1:]
        if len(axes) == 2 and axes[1].is_Integer and 1 <= axes[1] <= MAX_ORDER:
            axes = [axes[0]] * int(axes[1])
        known = [coordinate(axis) for axis in self._scope.axes]
        if not 1 <= len(axes) <= MAX_ORDER or any(axis not in known for axis in axes):
            raise self.error(
                "diff needs an expression and a coordinate", "Write e.g. diff(k*u_x, x)."
            )
        result = arguments[0]
        for axis in axes:
            result = self._derivative(result, axis.name)
        return result

    def _laplacian(self, expression: sympy.Expr) -> sympy.Expr:
        space = self._scope.axes.lstrip("t")
        return sympy.Add(
            *(self._derivative(self._derivative(expression, axis), axis) for axis in space)
        )

    def _derivative(self, expression: sympy.Expr, axis: str) -> sympy.Expr:
        inner = expand_fluxes(expression, self._scope.fields)
        if sum(1 for _ in sympy.preorder_traversal(inner)) > _MAX_NODES:
            raise self.error("the derivatives grow too large", "Simplify what is differentiated.")
        if axis == "t" or inner.is_Atom:
            return differentiate(inner, axis, self._scope.fields)
        return Flux(inner, coordinate(axis))


def _powers(expression: sympy.Expr) -> list[sympy.Expr]:
    return [factor for factor in sympy.Mul.make_args(expression) if factor.is_Pow]


def _number(value: float) -> sympy.Expr:
    if float(value).is_integer() and abs(value) < 1e6:
        return sympy.Integer(int(value))
    return sympy.Float(value)
