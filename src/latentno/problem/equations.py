"""Brings the equations and initial conditions to the form state_t = rate, state(0) = value.

A state is an unknown or, where that is of second order in time, its time derivative as well.
"""

from collections.abc import Collection, Mapping, Sequence

import sympy

from latentno.errors import InputError
from latentno.problem.expressions import MAX_ORDER, Scope, parse_equation
from latentno.problem.schema import located
from latentno.problem.symbols import Flux, Jet, expand_fluxes, jets


def unknown_jets(expression: sympy.Expr, unknowns: Collection[str]) -> list[Jet]:
    return [jet for jet in jets(expression) if jet.name in unknowns]


def read_rates(
    lines: Sequence[str], unknowns: Sequence[str], scope: Scope
) -> tuple[list[sympy.Expr], dict[Jet, sympy.Expr]]:
    """Each equation as written (left minus right), and the time derivative of each state."""
    if len(lines) != len(unknowns):
        raise InputError(
            f"equations: {len(lines)} equation(s) for {len(unknowns)} unknown(s). "
            "Give one equation for each unknown."
        )
    residuals, used = [], set()
    for index, line in enumerate(lines):
        with located(f"equations[{index}]"):
            residuals.append(parse_equation(line, scope))
            found = unknown_jets(expand_fluxes(residuals[-1], scope.fields), unknowns)
            _check_orders(found)
            used.update(found)
    with located("equations"):
        highest = [_highest_in_time(name, used) for name in unknowns]
        solved = _solve_linear(residuals, highest, scope.fields)
    rates = {}
    for jet, rate in zip(highest, solved, strict=True):
        if jet.subscript == "tt":
            rates[Jet(jet.name)] = Jet(jet.name, "t").symbol
        rates[Jet(jet.name, jet.subscript[1:])] = rate
    return residuals, rates


def _check_orders(found: list[Jet]) -> None:
    if not any(jet.order("t") for jet in found):
        raise InputError(
            "there is no time derivative. Every equation must say how an unknown changes in "
            "time, as in u_t = u_xx; steady problems and constraints are not supported."
        )
    for jet in found:
        if jet.order("t") > 2 or len(jet.space) > MAX_ORDER:
            raise InputError(
                f"{jet} is not supported: the order is at most 2 in time and {MAX_ORDER} in space."
            )


def _highest_in_time(name: str, used: set[Jet]) -> Jet:
    own = sorted(jet for jet in used if jet.name == name)
    order = max((jet.order("t") for jet in own), default=0)
    if order == 0:
        raise InputError(f'the unknown "{name}" has no time derivative. Give it an equation.')
    for jet in own:
        if jet.order("t") == order and jet.space:
            raise InputError(
                f"{jet} is not supported: the highest time derivative of {name} "
                "must not be differentiated in space."
            )
    return Jet(name, "t" * order)


def _solve_linear(
    residuals: list[sympy.Expr], targets: list[Jet], over: Mapping[str, str]
) -> list[sympy.Expr]:
    symbols = [jet.symbol for jet in targets]
    listed = ", ".join(map(str, targets))
    system = sympy.Matrix(
        [
            expand_fluxes(row, over) if any(f.has(*symbols) for f in row.atoms(Flux)) else row
            for row in residuals
        ]
    )
    matrix = system.jacobian(symbols)
    if matrix.has(*symbols):
        raise InputError(f"{listed} must enter linearly.")
    rest = -system.xreplace(dict.fromkeys(symbols, sympy.S.Zero))
    try:
        solved = list(matrix.LUsolve(rest))
    except ValueError:
        solved = [sympy.nan]
    if any(value.has(sympy.nan, sympy.zoo) for value in solved):
        raise InputError(f"these do not determine {listed}: each needs a line of its own.")
    return solved


def read_initial(
    lines: Sequence[str], states: Sequence[Jet], unknowns: Sequence[str], scope: Scope
) -> dict[Jet, sympy.Expr]:
    values: dict[Jet, sympy.Expr] = {}
    wanted = " and ".join(f'"{state} = ..."' for state in states)
    for index, line in enumerate(lines):
        with located(f"initial[{index}]"):
            residual = expand_fluxes(parse_equation(line, scope), scope.fields)
            found = unknown_jets(residual, unknowns)
            if len(found) != 1 or found[0] not in states:
                raise InputError(
                    f'"{line}" is no initial condition of this problem. Give {wanted}.'
                )
            if found[0] in values:
                raise InputError(f"{found[0]} has two initial conditions. Remove one.")
            (values[found[0]],) = _solve_linear([residual], found, scope.fields)
    for state in states:
        if state not in values:
            raise InputError(f'initial: the condition for {state} is missing. Add "{state} = ...".')
    return {state: values[state] for state in states}
