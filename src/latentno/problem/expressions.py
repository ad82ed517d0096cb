"""Turns the user's text into SymPy trees. The text is walked, and never run."""

import ast
import math
import re
import unicodedata
import warnings

import sympy

from latentno.errors import InputError, suggestion
from latentno.problem import operators, vectors
from latentno.problem.functions import FUNCTIONS
from latentno.problem.scope import Scope
from latentno.problem.symbols import AXES, Functional, Jet, coordinate, normal, normal_derivative
from latentno.problem.vectors import Refusal, Value

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_EXPONENT = 100
MAX_NODES = 20_000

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

_IMAGINARY = re.compile(r"(?<![\w.])[\d.]+[ij]\b|\bsqrt\(\s*-\s*1\s*\)")
_COMPLEX_NAMES = ("i", "j", "I", "im", "conj", "conjugate", "real", "imag", "re", "Re", "Im")
_COMPLEX_CURE = (
    "Fields are real. For a complex one, psi = u + i v, write two real unknowns u and v, "
    "with the real and the imaginary part of the equation."
)


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def names_in(text: str) -> list[str]:
    """The names that the text uses as values, not as functions."""
    return re.findall(r"\b[^\W\d]\w*\b(?!\s*\()", normal_name(_SUPERSCRIPT.sub(" ", text)))


def parse_value(text: str, scope: Scope) -> Value:
    """A scalar, a vector or a matrix."""
    return _Parser(text, scope).parse(text)


def parse_expression(text: str, scope: Scope) -> sympy.Expr:
    """A scalar."""
    parser = _Parser(text, scope)
    if isinstance(value := parser.parse(text), tuple):
        raise parser.error("a vector where one number is needed", "Give one component.")
    return value


def parse_equation(text: str, scope: Scope) -> list[sympy.Expr]:
    """The left side minus the right side: one entry, or one for each component of a vector."""
    parser = _Parser(text, scope)
    sides = text.split("=")
    if len(sides) != 2:
        raise parser.error('expected exactly one "="')
    left, right = map(parser.parse, sides)
    try:
        return vectors.components(vectors.add(left, vectors.scale(sympy.S.NegativeOne, right)))
    except Refusal as refusal:
        raise parser.error(*refusal.args) from None


class _Parser:
    """Builds the value of one text from Python's syntax tree, checking each part."""

    def __init__(self, text: str, scope: Scope) -> None:
        self._text = text
        self._scope = scope
        self._words: list[re.Match[str]] = []

    def error(self, cause: str, cure: str = "") -> InputError:
        quoted = self._text if len(self._text) <= 120 else self._text[:117] + "..."
        return InputError(f'{cause} in "{quoted}". {cure}'.strip())

    def parse(self, text: str) -> Value:
        if len(text) > MAX_LENGTH:
            raise self.error(f"more than {MAX_LENGTH} characters", "Shorten it.")
        text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
        text = " ".join(normal_name(text).translate(_TYPOGRAPHY).split())
        # Python sees only placeholders, so that "lambda" is a name and "0x1f" is no number.
        text = _WORD.sub(self._placeholder, text)
        if stray := re.search(r"[^\w\s+\-*/(),\[\]]", text):
            raise self.error(f'unexpected "{stray[0]}"', "The operators are + - * / ** and ^.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.strip(), mode="eval")
        except (SyntaxError, RecursionError, MemoryError) as error:
            if "too many nested" in str(error) or not isinstance(error, SyntaxError):
                raise self._too_deep() from None
            raise self.error(
                "cannot read the expression",
                _COMPLEX_CURE
                if _IMAGINARY.search(self._text)
                else "Check the brackets, and write products with *.",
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

    def _build(self, node: ast.expr, depth: int) -> Value:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        try:
            return vectors.each(self._checked, self._combine(node, depth + 1))
        except Refusal as refusal:
            raise self.error(*refusal.args) from None
        except (TypeError, OverflowError, ZeroDivisionError):
            raise self.error(
                "a part is not a finite real number",
                _COMPLEX_CURE
                if _IMAGINARY.search(self._text)
                else "Look for a division by zero, an overflow or the root of a negative number.",
            ) from None

    def _checked(self, result: sympy.Expr) -> sympy.Expr:
        if result.is_number and not result.is_Rational:
            result = sympy.Float(float(result))
        if self._scope.definitions and vectors.size(result, MAX_NODES) > MAX_NODES:
            raise Refusal("the definitions grow too large when written out", "Simplify them.")
        finite = all(math.isfinite(value) for value in result.atoms(sympy.Number))
        if not finite or result.has(sympy.zoo, sympy.I):
            raise OverflowError
        if any(power.exp.is_number and abs(power.exp) > MAX_EXPONENT for power in _powers(result)):
            raise self._large_exponent()
        return result

    def _large_exponent(self) -> InputError:
        return self.error(f"an exponent larger than {MAX_EXPONENT}")

    def _combine(self, node: ast.expr, depth: int) -> Value:
        match node:
            case ast.Name():
                word = self._word(node)
                return number(float(word[0])) if word["number"] else self._name(word[0])
            case ast.UnaryOp(op=ast.USub()):
                return vectors.scale(sympy.S.NegativeOne, self._build(node.operand, depth))
            case ast.UnaryOp(op=ast.UAdd()):
                return self._build(node.operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
                left, right = self._build(node.left, depth), self._build(node.right, depth)
                return self._operate(node.op, left, right)
            case ast.Call(keywords=[]):
                return self._call(self._word(node.func)[0], node.args, depth)
            case ast.List():
                return vectors.vector([self._build(entry, depth) for entry in node.elts])
            case ast.Subscript():
                raise Refusal("an index", "Take a component with dot(v, [1, 0]).")
        raise self.error("unsupported syntax", "Use + - * / ** ^, brackets and function calls.")

    def _operate(self, operator: ast.operator, left: Value, right: Value) -> Value:
        match operator:
            case ast.Add():
                return vectors.add(left, right)
            case ast.Sub():
                return vectors.add(left, vectors.scale(sympy.S.NegativeOne, right))
            case ast.Mult():
                return vectors.multiply(left, right)
            case ast.Div():
                divisor = vectors.scalar(right, "a divisor")
                return vectors.each(lambda entry: entry / divisor, left)
        base, exponent = vectors.scalar(left, "a power"), vectors.scalar(right, "a power")
        if not exponent.is_number:
            return base**exponent
        if base.is_number:
            return number(float(base) ** float(exponent))
        if abs(exponent) > MAX_EXPONENT:
            raise self._large_exponent()
        return base ** number(float(exponent))

    def _name(self, name: str) -> Value:
        scope = self._scope
        if name in scope.constants:
            return number(scope.constants[name])
        if name in scope.fields:
            return Jet(name).symbol
        if name in scope.definitions:
            return scope.definitions[name]
        if name in set(scope.axes):
            return coordinate(name)
        if name in ("pi", "π"):
            return sympy.pi
        base, _, subscript = name.rpartition("_")
        if base in (*scope.fields, *scope.definitions) and re.fullmatch(f"n|[{AXES}]+", subscript):
            return self._subscripted(base, subscript)
        if scope.faces and name == "normal":
            return tuple(map(normal, scope.space))
        if scope.faces and base == "normal" and subscript in set(scope.space):
            return normal(subscript)
        if name in FUNCTIONS:
            raise self.error(f'"{name}" is not defined as a value', f"Call it as {name}(...).")
        known = [*scope.constants, *scope.fields, *scope.definitions, *scope.axes, "pi"]
        raise self.error(f'unknown name "{name}"', _cure(name, known, ("i", "j", "I", "im")))

    def _subscripted(self, base: str, subscript: str) -> Value:
        scope = self._scope
        if subscript == "n":
            if not scope.faces:
                raise Refusal(f'"{base}_n" has a value on faces only')
            if base in scope.unknowns and scope.fields[base].lstrip("t"):
                return normal_derivative(base)
            gradient = operators.gradient(self._name(base), scope)
            return vectors.dot(gradient, tuple(map(normal, scope.space)))
        if stray := sorted(set(subscript) - set(scope.fields.get(base, scope.axes))):
            is_steady = stray[0] == "t" and "t" not in scope.axes and base in scope.unknowns
            raise Refusal(
                f'"{base}_{subscript}": {base} does not vary along {stray[0]}',
                "Add t to [domain], and initial conditions." if is_steady else "",
            )
        if base in scope.fields:
            return Jet(base).along(subscript).symbol
        return operators.derivative(scope.definitions[base], subscript, scope)

    def _call(self, name: str, nodes: list[ast.expr], depth: int) -> Value:
        scope = self._scope
        if name in scope.reductions and len(nodes) == 1:
            return Functional.of(name, vectors.scalar(self._build(nodes[0], depth), name))
        declared = name in (*scope.fields, *scope.constants)
        known = [*FUNCTIONS, *operators.OPERATORS, *(operators.FUNCTIONALS if scope.faces else ())]
        if name not in known or (declared and name not in (*FUNCTIONS, *RESERVED)):
            if declared or name in scope.definitions or name[0].isdigit():
                raise Refusal(f'"{name}" is not a function', "Write it bare, and products with *.")
            if name in scope.reductions:
                raise Refusal(f"{name} takes 1 argument(s)")
            known += scope.reductions
            raise Refusal(f'unknown function "{name}"', _cure(name, known, _COMPLEX_NAMES))
        if name in operators.FUNCTIONALS and name != "at" and len(nodes) == 2:
            if not isinstance(nodes[1], ast.Name):
                raise Refusal(
                    f"{name} takes an expression and the name of a region or face",
                    f"Of two values, take {name[:3]}(a, b)." if name.endswith("imum") else "",
                )
            where = self._word(nodes[1])[0]
            return operators.functional(name, [self._build(nodes[0], depth)], where, scope)
        arguments = [self._build(node, depth) for node in nodes]
        if name in operators.FUNCTIONALS:
            return operators.functional(name, arguments, None, scope)
        if name in operators.OPERATORS:
            return operators.apply(name, arguments, scope)
        count, build = FUNCTIONS[name]
        if len(arguments) != count if count else len(arguments) < 2:
            raise Refusal(f"{name} takes {count or '2 or more'} argument(s)")
        if len(arguments) > MAX_DEPTH:
            raise self._too_deep()
        return build(*(vectors.scalar(argument, name) for argument in arguments))


def _cure(name: str, known: list[str], complex_names: tuple[str, ...]) -> str:
    if name in complex_names and name.lower() not in map(str.lower, known):
        return _COMPLEX_CURE
    return suggestion(name, known)


def _powers(expression: sympy.Expr) -> list[sympy.Expr]:
    return [factor for factor in sympy.Mul.make_args(expression) if factor.is_Pow]


def number(value: float) -> sympy.Expr:
    """Small whole numbers stay exact, so that u^2 is a polynomial."""
    if float(value).is_integer() and abs(value) < 1e6:
        return sympy.Integer(int(value))
    return sympy.Float(value)
