"""The expression parser: what it computes, and what it refuses."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from latentno import InputError
from latentno.problem.expressions import Scope, parse_equation, parse_expression
from latentno.problem.functions import FUNCTIONS, Evaluator
from latentno.problem.symbols import differentiate, expand_fluxes

SCOPE = Scope("tx", {"kappa": 2.0, "lambda": 3.0, "μ": 5.0}, {"u": "tx", "s": "x"})
VALUES = {"x": 0.7, "t": 0.2, "u'": 1.5, "u'x": -2.0, "u'xx": 4.0, "s'": 0.5, "s'x": 3.0}
QUICK = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def evaluate(expression, **changed):
    values = VALUES | changed
    expanded = expand_fluxes(expression, SCOPE.fields)
    return Evaluator(np, lambda symbol: np.float64(values[symbol.name]))(expanded)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 1.98),
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("1/2*kappa", 1),
        ("lambda*µ − 1e-1", 14.9),
        ("x² × π", 0.49 * math.pi),
        ("min(x, t, 3) + max(x, t) + abs(u_x)", 2.9),
        ("mod(-x, 0.5) + sign(u_x) + clip(u, 0, 1)", 0.3),
        ("diff(s*u_x, x)", 3 * -2 + 0.5 * 4),
        ("laplacian(u^2)", 2 * 4 + 2 * 1.5 * 4),
        ("diff(u, x, 2) + diff(s, t)", 4),
        ("(1 +\n x)", 1.7),
    ],
)
def test_value(text, value):
    assert evaluate(parse_expression(text, SCOPE)) == pytest.approx(value)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_differentiates_like_its_finite_difference(name):
    arguments = ["x + 1" if "acosh" in name.replace("rc", "") else "x", "0.3 + x/10", "2"]
    count = FUNCTIONS[name][0] or 2
    expression = parse_expression(f"x*{name}({', '.join(arguments[:count])})", SCOPE)
    slope = (evaluate(expression, x=0.7 + 1e-6) - evaluate(expression, x=0.7 - 1e-6)) / 2e-6
    assert evaluate(differentiate(expression, "x", SCOPE.fields)) == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t = kapa*u_xx", 'unknown name "kapa" in "u_t = kapa\\*u_xx". Did you mean "kappa"'),
        ("u_t = sine(u)", 'Did you mean "sin"'),
        ("u_t = u_yy", "does not vary along y"),
        ("u_t = s(x)", "not a function"),
        ("u_t = 2 u", "products with"),
        ("u_t = sin(u, x)", "takes 1"),
        ("u_t == u", 'one "="'),
        ("u_t = ", "cannot read"),
        ("u_t = 1/0", "not a finite"),
        ("u_t = u/(x - x)", "not a finite"),
        ("u_t = sqrt(-1)", "not a finite"),
        ("u_t = 9^9^9^9", "not a finite"),
        ("u_t = 1e999", "not a finite"),
        ("u_t = (2*u)^99999", "exponent"),
        ("u_t = ((u + 1)^50)^50", "exponent"),
        ("u_t = " + "(" * 500 + "u" + ")" * 500, "nesting"),
        ("u_t = " + "-" * 3000 + "u", "nesting"),
        ("u_t = " + "u+" * 3000 + "u", "characters"),
        ("u_t = " + "diff(" * 12 + "tanh(u*s)" + ", x)" * 12, "too large"),
        ("u_t = u.real", "unexpected"),
        ("u_t = [u for u in x]", "cannot read"),
        ("u_t = u // 2", "unsupported"),
        ("u_t = sin(*u)", "unsupported"),
    ],
    ids=lambda value: value[:24],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        parse_equation(text, SCOPE)


def test_text_is_never_run(tmp_path):
    witness = tmp_path / "ran"
    for text in (f"open('{witness}', 'w')", f"__import__('pathlib').Path('{witness}').touch()"):
        with pytest.raises(InputError):
            parse_expression(text, SCOPE)
    assert not witness.exists()


def combined(parts):
    rules = {
        "({} + {})": lambda a, b: a + b,
        "({} - {})": lambda a, b: a - b,
        "{} * {}": lambda a, b: a * b,
        "({} / (1 + ({})^2))": lambda a, b: a / (1 + b**2),
        "max({}, sin({}))": lambda a, b: max(a, math.sin(b)),
        "min(abs({}), -{})": lambda a, b: min(abs(a), -b),
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), rules[form](a[1], b[1])),
        st.sampled_from(list(rules)),
        parts,
        parts,
    )


LEAVES = st.sampled_from([("x", 0.7), ("u", 1.5), ("u_x", -2), ("kappa", 2), ("0.25", 0.25)])


@QUICK
@given(st.recursive(LEAVES, combined, max_leaves=10))
def test_random_expressions_have_their_arithmetic_value(pair):
    assert evaluate(parse_expression(pair[0], SCOPE)) == pytest.approx(pair[1], abs=1e-9)


TOKENS = [
    *"ux()[]+-*/^,=.20 ",
    "grad",
    "div",
    "dot",
    "u_x",
    "**",
    "sin",
    "diff",
    "max",
    "1e3",
    "pi",
    "é",
    "\0",
    "if",
]


@QUICK
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_is_understood_or_refused(text):
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        assert np.ndim(evaluate(parse_expression(text, SCOPE))) == 0
