"""What keeps a problem from a spectral basis, as far as its text shows.

Each answer completes the sentence "Finite elements are used because ...".
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.problem.conditions import Condition
from latentno.problem.equations import held_jets, is_constraint, unknown_jets
from latentno.problem.functions import Evaluator, floor, step
from latentno.problem.scope import REST, Scope
from latentno.problem.symbols import (
    Flux,
    Functional,
    Jet,
    coordinate,
    depends_on,
    expand_fluxes,
    jets,
    show,
)

if TYPE_CHECKING:
    from latentno.problem.problem import Problem

_ELEMENT_ORDER = 2
# Polynomials overshoot a jump in the data by up to this share of it.
_OVERSHOOT = 0.2
# A diffusivity that varies by more than this across a jump makes a front.
_FRONT_RATIO = 100
# Past this Péclet number, a jump that is carried in stays thinner than 1% of the axis.
_HIGH_PECLET = 30_000
# Data that differ by less than this share of their size agree.
_AGREEMENT = 1e-2


def needs_elements(problem: "Problem", scope: Scope) -> str | None:
    """Why a spectral basis cannot take the problem at all."""
    table = problem.table
    conditions = [residual for lines in problem.boundary.values() for residual in lines]
    stated = sympy.Tuple(*problem.residuals, *conditions)
    places = {part.where for part in sympy.Tuple(*problem.outputs.values()).atoms(Functional)}
    if table.regions or table.mesh.path:
        return "the domain has regions" if problem.domain.is_box else "the domain is a shape"
    if problem.steady:
        return "the problem is steady"
    if problem.lumped:
        return f"the unknown {problem.lumped[0]} is lumped"
    if any(is_constraint(residual, scope) for residual in problem.residuals):
        return "an equation has no time derivative"
    if stated.has(Functional):
        return "an equation or a condition holds integral, mean or at"
    if named := [face for face in table.faces if face in {*problem.boundary, *places}]:
        return f'the face "{named[0]}" is not a whole side of the box'
    if REST in places:
        return "an output is taken over the rest of the boundary"
    return None


def check_elements_can(problem: "Problem", scope: Scope, reason: str) -> None:
    """Refuse derivatives that continuous elements do not have."""
    if jet := _too_high(problem, scope):
        raise InputError(
            f"equations: {jet} is not supported here. Finite elements are used because {reason}, "
            "and they take derivatives up to the second. Add an unknown for a second derivative, "
            f'as in "w = {jet.name}_{jet.space[:2]}".'
        )


def _too_high(problem: "Problem", scope: Scope) -> Jet | None:
    found = [jet for residual in problem.residuals for jet in held_jets(residual, scope)]
    return next((jet for jet in found if len(jet.space) > _ELEMENT_ORDER), None)


def prefers_elements(problem: "Problem", scope: Scope) -> str | None:
    """Why a spectral basis would converge badly: the solution has a kink, a front or a jump."""
    if _too_high(problem, scope):
        return None
    if problem.table.mesh.size is not None or problem.table.mesh.order is not None:
        return "the problem has a [mesh] table"
    with np.errstate(all="ignore"):
        reasons = (*_layers(problem), *_fronts(problem), *_carried_jumps(problem))
    return next(iter(reasons), None)


def _jumps(expression: sympy.Expr, problem: "Problem") -> list[sympy.Expr]:
    """The arguments of the steps in it that the solution has no part in."""
    found = sorted((part.args[0] for part in expression.atoms(step, floor)), key=str)
    return [argument for argument in found if not unknown_jets(argument, problem.unknowns)]


def _layers(problem: "Problem") -> Iterator[str]:
    for residual in problem.residuals:
        # A jump in what multiplies a derivative bends the solution. One in a source does not.
        plain = residual.replace(Flux, lambda inner, _: inner * sympy.Dummy())
        for jet in (jet for jet in unknown_jets(plain, problem.unknowns) if jet.subscript):
            for argument in _jumps(plain.diff(jet.symbol), problem):
                axes = depends_on(argument, problem.over)
                if axes and "t" not in axes:
                    yield f"a coefficient of {jet} jumps where {show(argument)} passes a step"


def _fronts(problem: "Problem") -> Iterator[str]:
    for condition in problem.conditions:
        state, axis = Jet(condition.unknown), condition.face.axis
        rate = expand_fluxes(problem.rates[state], problem.over)
        diffusivity = rate.diff(state.along(2 * axis).symbol)
        if not diffusivity.has(state.symbol) or not (sides := _disagreement(problem, condition)):
            continue
        share = np.linspace(-_OVERSHOOT, 1 + _OVERSHOOT, 57)[:, None]
        between = {state.symbol: sides[0] + share * (sides[1] - sides[0])}
        values = _on_face(problem, condition, diffusivity, between)
        if values is not None and not (values.max(0) < _FRONT_RATIO * values.min(0)).all():
            yield (
                f"{state} diffuses nonlinearly from a value on {condition.face} that differs from "
                "its initial one, which makes a front"
            )


def _carried_jumps(problem: "Problem") -> Iterator[str]:
    for condition in problem.conditions:
        if _peclet(problem, condition) > _HIGH_PECLET and _brings_jump(problem, condition):
            name, face = condition.unknown, condition.face
            yield f"a jump in {name} is carried in from {face}, and hardly diffuses"
    for axis, demands in problem.demands.items():
        for name in demands.transported:
            arguments = _jumps(problem.initial[Jet(name)], problem)
            if any(argument.has(coordinate(axis)) for argument in arguments):
                yield f"a jump in the initial {name} is carried along {axis}"
            for condition in problem.conditions:
                is_own = (condition.unknown, condition.face.axis) == (name, axis)
                if is_own and _brings_jump(problem, condition):
                    yield f"a jump in {name} is carried in from {condition.face}"


def _brings_jump(problem: "Problem", condition: Condition) -> bool:
    switches = any(argument.has(coordinate("t")) for argument in _jumps(condition.data, problem))
    return switches or _disagreement(problem, condition) is not None


def _peclet(problem: "Problem", condition: Condition) -> float:
    """v L / D for u_t + v u_x = D u_xx, with v counted into the domain; 0 if it cannot be told."""
    state, axis = Jet(condition.unknown), condition.face.axis
    rate = expand_fluxes(problem.rates[state], problem.over)
    drift, diffusivity = (rate.diff(state.along(n * axis).symbol) for n in (1, 2))
    if diffusivity == 0 or len(condition.weights) != 1 or problem.orders[axis][state.name] != 2:
        return 0
    ratios = _on_face(problem, condition, condition.face.outward * drift / diffusivity)
    return 0 if ratios is None else float(ratios.max()) * problem.axes[axis].length


def _disagreement(problem: "Problem", condition: Condition) -> tuple[NDArray, NDArray] | None:
    """The initial and the prescribed value along a face, if they differ at the start."""
    if len(condition.weights) != 1:
        return None
    initial = problem.initial[Jet(condition.unknown)]
    inside, given = (_on_face(problem, condition, e) for e in (initial, condition.data))
    if inside is None or given is None:
        return None
    spread = {coordinate(name): axis.even(33)[:, None] for name, axis in problem.axes.items()}
    everywhere = [_on_face(problem, condition, e, spread) for e in (initial, condition.data)]
    size = np.ptp(
        np.concatenate(
            [np.ravel(part) for part in (inside, given, *everywhere) if part is not None]
        )
    )
    return (inside, given) if np.abs(inside - given).max() > _AGREEMENT * size > 0 else None


def _on_face(
    problem: "Problem",
    condition: Condition,
    expression: sympy.Expr,
    known: Mapping[sympy.Symbol, NDArray] | None = None,
) -> NDArray | None:
    """Values at a few points of the face at the start, for the nominal scalar inputs.

    None if it takes more than those to evaluate the expression.
    """
    face = problem.axes[condition.face.axis]
    values = {coordinate(name): axis.even(9)[1:-1] for name, axis in problem.axes.items()}
    values[coordinate(face.name)] = np.full(7, (face.start, face.stop)[condition.face.side])
    values[coordinate("t")] = np.full(7, problem.axes["t"].start)
    values |= {Jet(name).symbol: np.array(ends[1]) for name, ends in problem.scalars.items()}
    values |= known or {}
    if any(jet.symbol not in values for jet in jets(expression)):
        return None
    return Evaluator(np, values.__getitem__)(expression) + np.zeros(7)
