"""Reads the equations and initial conditions, and solves them as state_t = rate where asked.

A state is an unknown or, where that is of second order in time, its time derivative as well.
"""

from collections.abc import Collection, Mapping, Sequence

import sympy

from latentno.errors import InputError
from latentno.problem.expressions import parse_equation
from latentno.problem.operators import MAX_ORDER
from latentno.problem.schema import located
from latentno.problem.scope import Scope
from latentno.problem.symbols import (
    Flux,
    Functional,
    Jet,
    expand_fluxes,
    expand_normal_derivatives,
    face_symbols,
    jets,
    pointwise,
    show,
    varies_in_space,
)


def unknown_jets(expression: sympy.Expr, unknowns: Collection[str]) -> list[Jet]:
    return [jet for jet in jets(expression) if jet.name in unknowns]


def read_equations(
    lines: Sequence[str], has_initial: bool, scope: Scope
) -> tuple[list[sympy.Expr], dict[str, int]]:
    """Each scalar equation as written (left minus right), and each unknown's order in time."""
    unknowns = scope.unknowns
    residuals, used = [], set()
    for index, line in enumerate(lines):
        with located(f"equations[{index}]"):
            for residual in parse_equation(line, scope):
                check_symbols(residual, line, on_face=False)
                found = held_jets(residual, scope)
                if not found:
                    raise InputError(f'"{line}" says nothing about an unknown.')
                _check_orders(found)
                residuals.append(residual)
                used.update(found)
    if len(residuals) != len(unknowns):
        raise InputError(
            f"equations: {len(residuals)} equation(s) for {len(unknowns)} unknown(s). "
            "Give one equation for each unknown."
        )
    orders = {
        name: max((jet.order("t") for jet in used if jet.name == name), default=0)
        for name in unknowns
    }
    if has_initial and not any(orders.values()):
        raise InputError(
            "equations[0]: there is no time derivative. Say how an unknown changes in time, as in "
            "u_t = u_xx; or, for a steady problem, remove initial and the t of [domain]."
        )
    with located("equations"):
        _check_unknowns(residuals, used, orders, scope)
    return residuals, orders


def held_jets(expression: sympy.Expr, scope: Scope) -> list[Jet]:
    """The unknowns and derivatives of unknowns in it, once it is all written out."""
    expanded = expand_normal_derivatives(expand_fluxes(expression, scope.fields), scope.space)
    return unknown_jets(expanded, scope.unknowns)


def check_symbols(residual: sympy.Expr, line: str, on_face: bool) -> None:
    """Refuse what has no place in an equation or a condition."""
    if not on_face and (stray := face_symbols(pointwise(residual))):
        raise InputError(
            f'{show(stray[0])} has a value on faces only, so it cannot be in "{line}". '
            "Use it under [boundary], or in an integral over a face."
        )
    for part in residual.atoms(Functional):
        if part.kind in ("maximum", "minimum"):
            raise InputError(
                f'{part.kind} is for [outputs] only, so it cannot be in "{line}". '
                "Equations and conditions may hold integral, mean and at."
            )


def is_constraint(residual: sympy.Expr, scope: Scope) -> bool:
    """Whether the equation has no time derivative of an unknown."""
    return not any(jet.order("t") for jet in held_jets(residual, scope))


def _check_orders(found: list[Jet]) -> None:
    for jet in found:
        if jet.order("t") > 2 or len(jet.space) > MAX_ORDER:
            raise InputError(
                f"{jet} is not supported: the order is at most 2 in time and {MAX_ORDER} in space."
            )


def _check_unknowns(
    residuals: list[sympy.Expr], used: set[Jet], orders: Mapping[str, int], scope: Scope
) -> None:
    lumped = [name for name in orders if not scope.fields[name].lstrip("t")]
    has_constraint = any(is_constraint(residual, scope) for residual in residuals)
    for name, order in orders.items():
        if order or not has_constraint:
            _check_highest_in_time(name, order, used)
        elif name not in lumped and name not in {jet.name for jet in used}:
            raise InputError(f'no equation holds the unknown "{name}". Give it one, or remove it.')
    highest = [Jet(name, "t" * order) for name, order in orders.items() if order]
    if highest and not any(residual.has(Functional) for residual in residuals):
        _linear_system(residuals, highest, scope.fields)
    uniform = sum(not varies_in_space(residual, scope.fields) for residual in residuals)
    if uniform != len(lumped):
        raise InputError(
            f"{uniform} equation(s) are the same at every point, for {len(lumped)} lumped "
            "unknown(s). Each unknown under lumped needs one such equation, which holds fields "
            "only inside integral, mean or at."
        )


def _check_highest_in_time(name: str, order: int, used: set[Jet]) -> None:
    if order == 0:
        raise InputError(f'the unknown "{name}" has no time derivative. Give it an equation.')
    for jet in sorted(used):
        if jet.name == name and jet.order("t") == order and jet.space:
            raise InputError(
                f"{jet} is not supported: the highest time derivative of {name} "
                "must not be differentiated in space."
            )


def solve_for_rates(
    residuals: list[sympy.Expr], orders: Mapping[str, int], over: Mapping[str, str]
) -> dict[Jet, sympy.Expr]:
    """The time derivative of each state, where no equation is a constraint."""
    highest = [Jet(name, "t" * order) for name, order in orders.items()]
    with located("equations"):
        solved = _solve_linear(residuals, highest, over)
    rates = {}
    for jet, rate in zip(highest, solved, strict=True):
        if jet.subscript == "tt":
            rates[Jet(jet.name)] = Jet(jet.name, "t").symbol
        rates[Jet(jet.name, jet.subscript[1:])] = rate
    return rates


def _linear_system(
    residuals: list[sympy.Expr], targets: list[Jet], over: Mapping[str, str]
) -> tuple[sympy.Matrix, sympy.Matrix]:
    """A and b such that the residuals are A targets - b."""
    symbols = [jet.symbol for jet in targets]
    system = sympy.Matrix(
        [
            expand_fluxes(row, over) if any(f.has(*symbols) for f in row.atoms(Flux)) else row
            for row in residuals
        ]
    )
    matrix = system.jacobian(symbols)
    if matrix.has(*symbols):
        raise InputError(f"{', '.join(map(str, targets))} must enter linearly.")
    return matrix, -system.xreplace(dict.fromkeys(symbols, sympy.S.Zero))


def _solve_linear(
    residuals: list[sympy.Expr], targets: list[Jet], over: Mapping[str, str]
) -> list[sympy.Expr]:
    matrix, rest = _linear_system(residuals, targets, over)
    try:
        solved = list(matrix.LUsolve(rest))
    except ValueError:
        solved = [sympy.nan]
    if any(value.has(sympy.nan, sympy.zoo) for value in solved):
        listed = ", ".join(map(str, targets))
        raise InputError(f"these do not determine {listed}: each needs a line of its own.")
    return solved


def read_initial(
    lines: Sequence[str], orders: Mapping[str, int], scope: Scope
) -> dict[Jet, sympy.Expr]:
    """The value of each state at the start."""
    states = [Jet(name, "t" * n) for name, order in orders.items() for n in range(order)]
    if states and not lines:
        raise InputError("initial: this key is missing. Add it.")
    values: dict[Jet, sympy.Expr] = {}
    for index, line in enumerate(lines):
        with located(f"initial[{index}]"):
            for residual in parse_equation(line, scope):
                state, value = _initial_value(residual, line, states, scope)
                if state in values:
                    raise InputError(f"{state} has two initial conditions. Remove one.")
                values[state] = value
    for state in states:
        if state not in values:
            raise InputError(f'initial: the condition for {state} is missing. Add "{state} = ...".')
    return {state: values[state] for state in states}


def _initial_value(
    residual: sympy.Expr, line: str, states: list[Jet], scope: Scope
) -> tuple[Jet, sympy.Expr]:
    check_symbols(residual, line, on_face=False)
    if residual.has(Functional):
        raise InputError(f'"{line}": an initial condition cannot hold integral, mean or at.')
    residual = expand_fluxes(residual, scope.fields)
    found = unknown_jets(residual, scope.unknowns)
    if len(found) == 1 and Jet(found[0].name) not in states:
        raise InputError(
            f"{found[0].name} has no time derivative, so the equations decide its value at the "
            f'start. Remove "{line}".'
        )
    if len(found) != 1 or found[0] not in states:
        wanted = " and ".join(f'"{state} = ..."' for state in states)
        raise InputError(f'"{line}" is no initial condition of this problem. Give {wanted}.')
    (value,) = _solve_linear([residual], found, scope.fields)
    if scope.fields[found[0].name] == "t" and varies_in_space(value, scope.fields):
        raise InputError(f'{found[0].name} is lumped, but "{line}" varies in space.')
    return found[0], value
