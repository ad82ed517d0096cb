"""Refuses problems that have no stable solution, by freezing coefficients at the start."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.system import System
from latentno.errors import InputError
from latentno.problem.conditions import Face
from latentno.problem.equations import unknown_jets
from latentno.problem.interpolation import MAX_SPLINE_DERIVATIVE
from latentno.problem.problem import Problem, select
from latentno.problem.schema import REVERSE_TIME
from latentno.problem.symbols import Jet, differentiate, expand_fluxes, jets, show

_SAMPLES = 32
# Coefficients are looked at on about this many points, and on no more than 48 along an axis.
_POINTS = 144
_WAVENUMBERS = (1e4, 1e5)
_TIMES = np.array([[0.01, 0.5, 0.99]])
_FACE_TIMES = np.linspace(0.01, 0.99, 12)[None]


def check_well_posed(system: System, inputs: Mapping[str, NDArray]) -> None:
    """`system` must have no scales, so that the inputs are in the user's units."""
    problem = system.problem
    if system.has_impulse:
        raise InputError(
            "equations: a jump is differentiated, which gives no function. Smooth it with tanh, "
            "or keep it inside a term of the form diff(k*u_x, x)."
        )
    inputs = select(inputs, slice(_SAMPLES))
    grid = _probe_grid(problem)
    with np.errstate(all="ignore"):
        for state, value in system.initial.items():
            if not np.isfinite(grid.evaluator(np, inputs, np.zeros((1, 1)))(value)).all():
                raise InputError(
                    f"initial: {state} = {show(problem.initial[state])} is not finite everywhere."
                )
        _check_growth(system, inputs, grid)
        bounded = [axis for axis in problem.space if not problem.axes[axis].periodic]
        for axis in bounded:
            _check_waves(system, inputs, grid, axis)
            for name in problem.unknowns:
                if name in problem.demands[axis].transported:
                    continue
                _check_direction(system, inputs, grid, axis, name)
                _check_degenerate_ends(system, inputs, grid, axis, name)


def starts_finite(system: System, inputs: Mapping[str, NDArray]) -> bool:
    """Whether the rates are finite for the initial values as stated, not as a series has them."""
    problem, grid = system.problem, _probe_grid(system.problem)
    rates = [expand_fluxes(rate, problem.over) for rate in problem.rates.values()]
    with np.errstate(all="ignore"):
        values = [_at_start(system, rate, inputs, grid, np.full((1, 1), 1e-12)) for rate in rates]
    return all(np.isfinite(part).all() for part in values)


def unstable_modes(system: System, inputs: Mapping[str, NDArray], axis: str) -> int:
    """How many half waves along the axis grow by themselves.

    In u_t = -a u_xx - b u_xxxx those with k² < a/b do, at rates up to a²/4b. A basis that ends
    among them has nowhere to dissipate what they gain.
    """
    problem, grid, found = system.problem, _probe_grid(system.problem), [0.0]
    for state in system.states:
        coefficients = _coefficients(problem, state)
        if {second := state.along(2 * axis), fourth := state.along(4 * axis)} <= set(coefficients):
            with np.errstate(all="ignore"):
                a, b = (-_frozen(system, coefficients[j], inputs, grid) for j in (second, fourth))
                grows = (a > 0) & (b > 0) & (a**2 * problem.axes["t"].length > 8 * b)
                found.append(np.sqrt(np.where(grows, a / b, 0)).max())
    return math.ceil(max(found) * problem.axes[axis].length / np.pi)


def _probe_grid(problem: Problem) -> Grid:
    count = min(48, math.ceil(_POINTS ** (1 / len(problem.space))))
    return Grid.quadrature(problem, dict.fromkeys(problem.space, count))


def _coefficients(problem: Problem, state: Jet) -> dict[Jet, sympy.Expr]:
    rate = expand_fluxes(problem.rates[state], problem.over)
    return {jet: rate.diff(jet.symbol) for jet in unknown_jets(rate, problem.unknowns)}


def _frozen(
    system: System,
    expression: sympy.Expr,
    inputs: Mapping[str, NDArray],
    grid: Grid,
    times: NDArray = _TIMES,
) -> NDArray:
    """The expression with the unknowns at their initial values; 0 where that is not finite."""
    values = _at_start(system, expression, inputs, grid, times)
    return np.where(np.isfinite(values), values, 0)


def _at_start(
    system: System,
    expression: sympy.Expr,
    inputs: Mapping[str, NDArray],
    grid: Grid,
    times: NDArray,
) -> NDArray:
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
        return grid.evaluator(np, inputs, times)(sympy.S.Zero) * np.nan
    return grid.evaluator(np, inputs, times)(system.scaled(expression))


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
                "derivative, and that its coefficient keeps that sign for every input. "
                + REVERSE_TIME
            )


def _given(problem: Problem, names: Collection[str], face: Face) -> int:
    return sum(c.unknown in names and c.face == face for c in problem.conditions)


def _check_waves(system: System, inputs: Mapping[str, NDArray], grid: Grid, axis: str) -> None:
    """A first-order system takes one condition for each wave that comes in through a face."""
    problem, names = system.problem, system.problem.demands[axis].transported
    if not names:
        return
    entries = [
        _coefficients(problem, Jet(row)).get(Jet(column, axis), sympy.S.Zero)
        for row, column in itertools.product(names, repeat=2)
    ]

    def speeds(where: Grid, times: NDArray) -> NDArray:
        values = np.broadcast_arrays(*(_frozen(system, e, inputs, where, times) for e in entries))
        return -np.linalg.eigvals(np.stack(values, -1).reshape(-1, len(names), len(names))).real

    faces = (Face(axis, 0), Face(axis, 1))
    outward = {face: face.outward * speeds(grid.on(face), _FACE_TIMES) for face in faces}
    noise = 1e-6 * max(np.abs(v).max() for v in (speeds(grid, _TIMES[:, 1:2]), *outward.values()))
    listed = ", ".join(names)
    for face in faces:
        entering, given = (outward[face] < -noise).sum(1).max(), _given(problem, names, face)
        if given < entering:
            raise InputError(
                f"boundary.{face}: the problem is ill-posed. {entering} wave(s) of {listed} come "
                f"in here, with {given} condition(s): one more belongs on {face}."
            )
    # Where the speeds depend on the state, the boundary data may yet turn the flow inwards.
    for face in () if any(map(system.holds_state, entries)) else faces:
        if _given(problem, names, face) > (outward[face] <= noise).sum(1).max():
            raise InputError(
                f"boundary.{face}: too many conditions. The flow carries {listed} out here, "
                "which decides the value. Give conditions only where it comes in."
            )


def _check_degenerate_ends(
    system: System, inputs: Mapping[str, NDArray], grid: Grid, axis: str, name: str
) -> None:
    """Where diffusion vanishes, a condition may be left out unless the drift points inwards."""
    problem = system.problem
    for face in (Face(axis, 0), Face(axis, 1)):
        if problem.orders[axis][name] == 2 and not _given(problem, [name], face):
            drift = _coefficients(problem, Jet(name)).get(Jet(name, axis), sympy.S.Zero)
            inflow = face.outward * _frozen(system, drift, inputs, grid.on(face), _FACE_TIMES)
            if inflow.max() > 1e-6 * np.abs(_frozen(system, drift, inputs, grid)).max():
                raise InputError(
                    f"boundary.{face}: a condition for {name} is missing. Its diffusion vanishes "
                    f'here, but its drift comes in. Add e.g. "{name} = 0".'
                )


def _check_direction(
    system: System, inputs: Mapping[str, NDArray], grid: Grid, axis: str, name: str
) -> None:
    """An odd order leaves one condition over, and the sign decides which end needs it."""
    problem, order = system.problem, system.problem.orders[axis][name]
    coefficients = _coefficients(problem, Jet(name))
    leading = [jet for jet in coefficients if jet.order(axis) >= order]
    if order % 2 == 0 or leading != [Jet(name, axis * order)]:
        return
    for face in (Face(axis, 0), Face(axis, 1)):
        values = _frozen(system, coefficients[leading[0]], inputs, grid.on(face))
        inflow = values * face.outward * (1 if order == 1 else -1) > 1e-9 * np.abs(values).max()
        given = _given(problem, [name], face)
        noise = 1e-9 * np.abs(_frozen(system, coefficients[leading[0]], inputs, grid)).max()
        if given == order // 2 and (inflow & (np.abs(values) > noise)).any():
            raise InputError(
                f"boundary.{face}: the problem is ill-posed. Information about {name} comes in "
                f"here, so the condition belongs on {face}, not on {Face(axis, 1 - face.side)}."
            )
