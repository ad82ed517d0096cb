"""Makes fractional powers of the unknowns safe for Newton's method."""

from collections.abc import Collection, Mapping

import sympy

from latentno.problem import functions
from latentno.problem.symbols import jets

# Positive, and within the range of single precision.
_LEAST_BASE = sympy.Float(1e-24)


def _is_fractional(node: sympy.Basic) -> bool:
    return node.is_Pow and not (node.exp.is_number and float(node.exp).is_integer())


def guarded(expression: sympy.Expr, inputs: Collection[str]) -> sympy.Expr:
    """With max(b, 0) for the base b of each fractional power that holds more than `inputs`.

    An iterate or an undershoot that makes b a little negative then does no harm.
    """
    return expression.replace(
        lambda node: _is_fractional(node) and any(j.name not in inputs for j in jets(node.base)),
        lambda node: functions.maximum(node.base, _LEAST_BASE) ** node.exp,
    )


def guarded_powers(expression: sympy.Basic) -> dict[sympy.Expr, sympy.Expr]:
    """The powers that `guarded` made, each with its base b."""
    return {
        power: power.base.args[0]
        for power in sorted(expression.atoms(sympy.Pow), key=sympy.default_sort_key)
        if power.base.func is functions.maximum and power.base.args[1] == _LEAST_BASE
    }


def cusps(expression: sympy.Basic) -> dict[sympy.Expr, sympy.Expr]:
    """Those of the guarded powers whose slope is infinite at zero."""
    powers = guarded_powers(expression)
    return {power: b for power, b in powers.items() if power.exp.is_number and 0 < power.exp < 1}


def rounded(expression: sympy.Expr, widths: Mapping[sympy.Expr, float]) -> sympy.Expr:
    """With b²(b² + ε²)^(p/2 - 1) for each power bᵖ, where ε is its width.

    That has the same value at zero, and beyond a few ε. At a cusp, as where a soil saturates, the
    discrete equations have many solutions or none.
    """
    return expression.xreplace(
        {
            power: power.base**2 * (power.base**2 + width**2) ** (power.exp / 2 - 1)
            for power, width in widths.items()
            if width > 0
        }
    )
