"""Refuses problems whose conditions do not determine one solution, and solutions that are none."""

from collections.abc import Mapping

import numpy as np
import sympy
from numpy.typing import ArrayLike

from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.free_modes import check_free_modes
from latentno.discretisation.elements.functionals import Place
from latentno.discretisation.elements.powers import guarded_powers
from latentno.discretisation.elements.sample import Program, Sample
from latentno.discretisation.elements.solution import Solution
from latentno.errors import ComputationError, InputError
from latentno.problem.schema import REVERSE_TIME
from latentno.problem.symbols import Jet, jets, show

# What a mesh's own error may add to a negative base, or to the flow into a closed domain.
_UNDERSHOOT, _LEAK = 0.1, 0.02


def check_well_posed(elements: Elements, inputs: Mapping[str, ArrayLike]) -> None:
    problem, equations = elements.problem, elements.form.equations
    for name in () if problem.steady else equations.fields:
        if problem.time_order[name] == 1:
            _check_transport(elements, Sample(problem, inputs), name)
        if problem.time_order[name] and len(equations.fields) == 1:
            _check_diffusion(elements, Sample(problem, inputs), name)
    check_free_modes(elements, inputs)
    elements.functionals  # noqa: B018 (their faces and points must exist)


def _holds_unknowns(expression: sympy.Expr, elements: Elements) -> bool:
    return any(jet.name in elements.slices for jet in jets(expression))


def _check_diffusion(elements: Elements, sample: Sample, name: str) -> None:
    for region, number in elements.form.regions.items():
        balance = elements.form.equations.balances[name][region]
        mass = balance.source.diff(Jet(name, "t" * sample.problem.time_order[name]).symbol)
        spread = [-flux.diff(Jet(name, axis).symbol) * mass for axis, flux in balance.flux.items()]
        if not _holds_unknowns(sympy.Tuple(*spread), elements):
            program = Program(sample, elements.points(Place(regions=(number,))), spread)
            if min(np.min(values) for values in program(sample.problem.axes["t"].start)) < 0:
                raise InputError(
                    f"equations: the diffusivity of {name} is negative{sample}, so the problem is "
                    f"ill-posed. Check its sign. {REVERSE_TIME}"
                )


def _check_transport(elements: Elements, sample: Sample, name: str) -> None:
    """A carried unknown needs a condition where it enters, and can take none where it leaves."""
    equations, boundary = elements.form.equations, elements.form.boundary
    for piece in boundary.pieces:
        residual = equations.first_order_part(name, piece.region)
        is_alone = {jet.name for jet in equations.gradients(residual)} == {name}
        if equations.diffuses(name) or not is_alone:
            continue
        outflow = piece.form.slope(residual, Jet(name)) / residual.diff(Jet(name, "t").symbol)
        speed = sum(residual.diff(Jet(name, axis).symbol) ** 2 for axis in equations.space)
        speed /= residual.diff(Jet(name, "t").symbol) ** 2
        if _holds_unknowns(outflow + speed, elements):
            continue
        program = Program(sample, elements.points(Place(facets=piece.facets)), [outflow, speed])
        rows = [program(t) for t in sample.problem.axes["t"].even(9)]
        slack = 0.02 * np.sqrt(max(np.max(square) for _, square in rows))
        least, most = min(np.min(own) for own, _ in rows), max(np.max(own) for own, _ in rows)
        is_held = name in piece.form.dirichlet or any(name in d for _, d in piece.form.constraints)
        where = boundary.name(piece.faces, piece.facets)
        if least < -slack and not is_held:
            raise InputError(f'{where}: {name} flows in there. Give its value, as in "{name} = 0".')
        if name in piece.form.dirichlet and least >= 0 and most > slack:
            raise InputError(
                f"{where}: {name} only flows out there, so it can take no condition. Remove it."
            )


def check_solution(solution: Solution, slack: float = 1.0) -> None:
    """Refuse one that only the method's safeguards made possible. A coarse mesh needs `slack`."""
    elements, sample = solution.elements, solution.system.sample
    rows = np.unique(np.linspace(len(solution.times) - 1, 0, 9).round().astype(int))
    moments = list(zip(solution.times[rows], solution.derivatives[rows], strict=True))
    for term in elements.terms:
        points = term.points
        for base in set(guarded_powers(sympy.Tuple(*term.integrands.values())).values()):
            program = Program(sample, points, [base])
            values = np.array([np.broadcast_to(program(*own)[0], points.size) for own in moments])
            below, gross = (
                np.sum(own @ points.weights) for own in (-values.clip(max=0), abs(values))
            )
            if below > slack * _UNDERSHOOT * gross:
                raise ComputationError(
                    f"a fractional power is taken of {show(base)}, which becomes negative{sample}. "
                    "Write abs(...) or max(..., 0) around it, if that is what is meant."
                )
    for pressure, level in elements.form.multipliers.items():
        if not any(pressure in piece.form.opens for piece in elements.form.boundary.pieces):
            _check_closed(solution, pressure, level, moments, slack)


def _check_closed(
    solution: Solution, pressure: str, level: str, moments: list, slack: float
) -> None:
    """The multiplier of a closed domain is a source of mass, which must be about zero."""
    elements, equations = solution.elements, solution.elements.form.equations
    components, sample = equations.velocities[pressure], solution.system.sample
    constraint = equations.first_order_part(pressure, equations.regions[0])
    terms = [
        constraint.diff(Jet(name, axis).symbol) * Jet(name, axis).symbol
        for axis, name in components.items()
    ]
    terms += [
        Jet(name).symbol * constraint.diff(Jet(name, axis).symbol) / elements.mesh.extent
        for axis, name in components.items()
    ]
    program, weights = (
        Program(sample, elements.everywhere, terms),
        elements.everywhere.weights,
    )
    gross = max(
        sum(np.sum(weights * np.abs(own)) for own in program(*moment)) for moment in moments
    )
    source = np.abs(solution.states[:, elements.slices[level]]).max() * weights.sum()
    is_driven = solution.variation[list(elements.slices).index(next(iter(components.values())))] > 0
    if is_driven and source > slack * _LEAK * gross and gross > 0:
        raise InputError(
            f"boundary: the given velocities let in more fluid than out, or less{sample}, "
            f'and there is no outlet. Make them balance, or write "{pressure} = 0" on an outlet.'
        )
