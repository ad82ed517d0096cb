"""Refuses problems that have no stable solution, by freezing coefficients at the start."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.problem.conditions import Face
from latentno.problem.equations import unknown_jets
from latentno.problem.interpolation import MAX_SPLINE_DERIVATIVE
from latentno.problem.problem import Problem, select
from latentno.problem.symbols import Jet, differentiate, expand_fluxes, jets, show
from latentno.space.grid import Grid
from latentno.space.system import System

_SAMPLES = 32
_POINTS = {1: 48, 2: 12, 3: 6}
_WAVENUMBERS = (1e4, 1e5)
_TIMES = np.array([[0.01, 0.5, 0.99]])


def check_well_posed(system: System, inputs: Mapping[str, NDArray]) -> None:
    """`system` must have no scales, so that the inputs are in the user's units."""
    problem = system.problem
    if system.has_impulse:
        raise InputError(
            "equations: a jump is differentiated, which gives no function. Smooth it with tanh, "
            "or keep it inside a term of the form diff(k*u_x, x)."
        )
    inputs = select(inputs, slice(_SAMPLES))
    grid = Grid.quadrature(problem, dict.fromkeys(problem.space, _POINTS[len(problem.space)]))
    with np.errstate(all="ignore"):
        for state, value in system.initial.items():
            if not np.isfinite(grid.evaluator(np, inputs, np.zeros((1, 1)))(value)).all():
                raise InputError(
                    f"initial: {state} = {show(problem.initial[state])} is not finite everywhere."
                )
        _check_growth(system, inputs, grid)
        for axis, name in itertools.product(problem.space, problem.unknowns):
            _check_direction(system, inputs, grid, axis, name)


def _coefficients(problem: Problem, state: Jet) -> dict[Jet, sympy.Expr]:
    rate = expand_fluxes(problem.rates[state], problem.over)
    return {jet: rate.diff(jet.symbol) for jet in unknown_jets(rate, problem.unknowns)}


def _frozen(
    system: System, expression: sympy.Expr, inputs: Mapping[str, NDArray], grid: Grid
) -> NDArray:
    """The expression with the unknowns at their initial values."""
    problem, rules = system.problem, {}
    for jet in unknown_jets(expression, problem.unknowns):
        rules[jet.symbol] = functools.reduce(
            lambda value, axis: differentiate(value, axis, problem.over),
            jet.space,
            problem.initial[jet.state],
        )
    expression = expression.xreplace(rules)
    too_high = [jet for jet in jets(expression) if len(jet.subscript) > MAX_SPLINE_DERIVATIVE]
    expression = expression.xreplace({jet.symbol: sympy.S.Zero for jet in too_high})
    if expression.has(sympy.nan, sympy.zoo, sympy.I):
        expression = sympy.S.Zero
    values = grid.evaluator(np, inputs, _TIMES)(system.scaled(expression))
    return np.where(np.isfinite(values), values, 0)


def _check_growth(system: System, inputs: Mapping[str, NDArray], grid: Grid) -> None:
    problem, count = system.problem, len(system.states)
    entries = [
        (row, jet, _frozen(system, coefficient, inputs, grid))
        for row, state in enumerate(system.states)
        for jet, coefficient in _coefficients(problem, state).items()
        if jet.space or jet.state != state
    ]
    shape = np.broadcast_shapes((1,), *(values.shape for _, _, values in entries))
    for direction in itertools.product((0, 1, -1), repeat=len(problem.space)):
        if direction <= (0,) * len(direction) or np.count_nonzero(direction) > 2:
            continue
        wave = {
            a: d / problem.axes[a].length for a, d in zip(problem.space, direction, strict=True)
        }
        growth = []
        for wavenumber in _WAVENUMBERS:
            matrix = np.zeros((*shape, count, count), complex)
            for row, jet, values in entries:
                factor = np.prod([1j * wavenumber * wave[axis] for axis in jet.space])
                matrix[..., row, system.states.index(jet.state)] += values * factor
            flat = matrix.reshape(-1, count, count)
            roots = flat[:, 0] if count == 1 else np.linalg.eigvals(flat[:: 1 + len(flat) // 499])
            growth.append(roots.real.max(1) * (roots.real.max(1) > 1e-7 * np.abs(roots).max(1)))
        if ((growth[0] > 0) & (growth[1] > 2 * growth[0])).any():
            along = " and ".join(axis for axis in wave if wave[axis])
            raise InputError(
                f"equations: the problem is ill-posed. Ripples along {along} grow the faster the "
                "finer they are, as in backward diffusion. Check the sign of the highest space "
                "derivative, and that its coefficient keeps that sign for every input."
            )


def _check_direction(
    system: System, inputs: Mapping[str, NDArray], grid: Grid, axis: str, name: str
) -> None:
    """An odd order leaves one condition over, and the sign decides which end needs it."""
    problem, order = system.problem, system.problem.orders[axis][name]
    coefficients = _coefficients(problem, Jet(name))
    leading = [jet for jet in coefficients if jet.order(axis) >= order]
    if problem.axes[axis].periodic or order % 2 == 0 or leading != [Jet(name, axis * order)]:
        return
    for face in (Face(axis, 0), Face(axis, 1)):
        values = _frozen(system, coefficients[leading[0]], inputs, grid.on(face))
        inflow = values * face.outward * (1 if order == 1 else -1) > 1e-9 * np.abs(values).max()
        given = sum((c.unknown, c.face) == (name, face) for c in problem.conditions)
        noise = 1e-9 * np.abs(_frozen(system, coefficients[leading[0]], inputs, grid)).max()
        if given == order // 2 and (inflow & (np.abs(values) > noise)).any():
            raise InputError(
                f"boundary.{face}: the problem is ill-posed. Information about {name} comes in "
                f"here, so the condition belongs on {face}, not on {Face(axis, 1 - face.side)}."
            )
