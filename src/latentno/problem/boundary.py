"""Reads [boundary] as it is written: conditions by the name of a face."""

from collections.abc import Mapping, Sequence

import sympy

from latentno.errors import InputError, suggestion
from latentno.problem.axis import Axis
from latentno.problem.equations import check_symbols, held_jets
from latentno.problem.expressions import parse_equation
from latentno.problem.schema import REVERSE_TIME, located
from latentno.problem.scope import REST, Scope


def read_boundary(
    table: Mapping[str, Sequence[str]], axes: Mapping[str, Axis], is_box: bool, scope: Scope
) -> dict[str, dict[str, sympy.Expr]]:
    """For each face, its scalar conditions (left minus right) by their text."""
    boundary = {}
    for key, lines in table.items():
        _check_key(key, lines, axes, is_box, scope)
        if key not in axes or key in scope.faces:
            with located(f"boundary.{key}"):
                boundary[key] = _read_lines(lines, scope)
    return boundary


def _check_key(
    key: str, lines: Sequence[str], axes: Mapping[str, Axis], is_box: bool, scope: Scope
) -> None:
    ends = ("", "_min", "_max")
    sides = {name + end: axes[name] for name in scope.space for end in ends} if is_box else {}
    says_periodic = "periodic" in (line.strip().lower() for line in lines)
    if key in sides:
        axis = sides[key]
        if (key == axis.name) != axis.periodic or (key != axis.name and says_periodic):
            raise InputError(
                f'boundary.{key}: write either {axis.name} = "periodic", '
                f"or conditions under {axis.name}_min and {axis.name}_max."
            )
    elif says_periodic and (key in (*scope.faces, REST) or not is_box):
        raise InputError(
            f"boundary.{key}: only an axis of a box in [domain] can be periodic, "
            'as in x = "periodic".'
        )
    elif key not in (*scope.faces, REST):
        known = {*sides, *scope.faces, REST}
        cure = REVERSE_TIME if key == "t_max" else suggestion(key, known)
        if key in scope.regions:
            cure = f"That is a region. The faces are: {', '.join(scope.faces)}."
        raise InputError(f'boundary: unknown key "{key}". {cure}')


def _read_lines(lines: Sequence[str], scope: Scope) -> dict[str, sympy.Expr]:
    if len(set(lines)) < len(lines):
        raise InputError("too many conditions: one is given twice.")
    residuals = {}
    for line in lines:
        parts = parse_equation(line, scope)
        for index, residual in enumerate(parts, 1):
            check_symbols(residual, line, on_face=True)
            if not held_jets(residual, scope):
                raise InputError(f'"{line}" says nothing about an unknown on this face.')
            residuals[line if len(parts) == 1 else f"{line} (component {index})"] = residual
    return residuals
