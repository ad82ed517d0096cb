"""Refuses problems whose conditions do not determine one solution, and solutions that are none."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.functionals import Place
from latentno.discretisation.elements.powers import guarded_powers
from latentno.discretisation.elements.sample import Program, Sample
from latentno.discretisation.elements.solution import Solution
from latentno.discretisation.elements.system import System
from latentno.errors import ComputationError, InputError
from latentno.problem.schema import REVERSE_TIME
from latentno.problem.symbols import Jet, jets, show

# A mode is free if the equations resist it by less than this share of their terms.
_SINGULAR = 1e-13
# What a mesh's own error may add to a negative base, or to the flow into a closed domain.
_UNDERSHOOT, _LEAK = 0.1, 0.02


def check_well_posed(elements: Elements, inputs: Mapping[str, ArrayLike]) -> None:
    problem, equations = elements.problem, elements.form.equations
    for name in () if problem.steady else equations.fields:
        if problem.time_order[name] == 1:
            _check_transport(elements, Sample(problem, inputs), name)
        if problem.time_order[name] and len(equations.fields) == 1:
            _check_diffusion(elements, Sample(problem, inputs), name)
    if any(not problem.time_order[name] for name in equations.fields):
        with np.errstate(all="ignore"):
            _check_modes(System(elements, inputs))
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


def _check_modes(system: System) -> None:
    """Look for a constant or a rigid motion z of one connected part with J z = 0 or zᵀJ = 0."""
    from scipy.sparse.csgraph import connected_components

    elements, problem = system.elements, system.problem
    equations, extent = elements.form.equations, elements.mesh.extent
    places = np.zeros((elements.size, elements.mesh.dimension))
    for name in equations.fields:
        dofs, nodes = elements.space.nodes(name)
        places[dofs] = (nodes.coordinates - elements.mesh.points.min(0)) / extent
    start, rate = (
        (0.0, 0.0) if problem.steady else (problem.axes["t"].start, 1 / problem.axes["t"].length)
    )
    level = np.abs(system.held(start, np.zeros(elements.size)))
    state = 0.3 + 0.2 * places @ np.array([0.9, 0.6, 0.4])[: places.shape[1]]
    for own in elements.slices.values():
        state[own] *= level[own].max() or 1.0
    jacobian = system.jacobian(start, [state] * 3, (1, rate, rate**2))
    if not np.isfinite(jacobian.data).all():
        return
    parts = np.full(elements.size, -1)
    for name in equations.fields:
        # Parts are numbered through the cells, so that all unknowns agree.
        cells = sp.vstack(
            [_incidence(p.dofs(name), elements.size) for p in elements.everywhere.patches], "csr"
        )
        if name == equations.fields[0]:
            count, labels = connected_components(sp.bmat([[None, cells], [cells.T, None]]), False)
            labels = np.unique(labels[: cells.shape[0]], return_inverse=True)[1]
        parts[cells.indices] = np.repeat(labels, np.diff(cells.indptr))
    groups = [(name,) for name in equations.fields] + [*equations.vectors, equations.fields]
    for names in dict.fromkeys(groups):
        if all(problem.time_order[name] for name in names):
            continue
        for part in range(parts.max() + 1):
            members = [
                np.flatnonzero(parts[elements.slices[n]] == part) + elements.slices[n].start
                for n in names
            ]
            moves = names in equations.vectors
            if not _is_free(jacobian, system.free, members, places if moves else places[:, :0]):
                continue
            centre = elements.mesh.points.min(0) + extent * places[members[0]].mean(0)
            raise InputError(_floating(elements, names, centre if parts.max() else None))


def _incidence(dofs: NDArray, size: int) -> sp.csr_matrix:
    starts = np.arange(0, dofs.size + 1, dofs.shape[1])
    return sp.csr_matrix((np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), size))


def _is_free(
    jacobian: sp.csr_matrix, free: NDArray, members: list[NDArray], places: NDArray
) -> bool:
    """Whether some combination of constants and `places` on the members meets no resistance."""
    count = 1 + places.shape[1]
    if count == 1 and not any(free[own].all() for own in members):
        return False
    modes = np.zeros((len(free), len(members) * count))
    for index, own in enumerate(members):
        centred = places[own] - places[own].mean(0)
        modes[own, index * count : (index + 1) * count] = np.c_[
            np.ones(len(own)), centred / np.abs(centred).max(0)
        ]
    for matrix in (jacobian, jacobian.T):
        gross = (abs(matrix) @ np.abs(modes).sum(1))[free]
        resisted = (matrix @ modes)[free][gross > 0] / gross[gross > 0, None]
        rows = np.concatenate([resisted, modes[~free], 0 * modes[: modes.shape[1]]])
        if np.linalg.svd(rows, compute_uv=False)[-1] < _SINGULAR * np.sqrt(len(resisted) + 1):
            return True
    return False


def _floating(elements: Elements, names: tuple[str, ...], centre: NDArray | None) -> str:
    listed, body = ", ".join(names), "the domain"
    if centre is not None:
        body = f"the part about ({', '.join(f'{x:.4g}' for x in centre)}), which touches no other"
    if names in elements.form.equations.vectors or names[0] in set().union(
        *elements.form.equations.vectors
    ):
        return (
            f"boundary: nothing holds {body}: with {listed} it is free to move as a rigid body. "
            "Fix a face, or add symmetry faces that stop each shift and rotation."
        )
    return (
        f"boundary: nothing fixes the level of {listed} in {body}: every face is insulated or "
        f'has a given flux, so the solution is not unique. Give a value on one face, as in "{names[0]} = 0", '
        f'or an exchange such as "{names[0]}_n = -{names[0]}".'
    )


def check_solution(solution: Solution) -> None:
    """Refuse a solution that only the method's own safeguards made possible."""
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
            if below > _UNDERSHOOT * gross:
                raise ComputationError(
                    f"a fractional power is taken of {show(base)}, which becomes negative{sample}. "
                    "Write abs(...) or max(..., 0) around it, if that is what is meant."
                )
    for pressure, level in elements.form.multipliers.items():
        if not any(pressure in piece.form.opens for piece in elements.form.boundary.pieces):
            _check_closed(solution, pressure, level, moments)


def _check_closed(solution: Solution, pressure: str, level: str, moments: list) -> None:
    """The multiplier of a closed domain is a source of mass, which must be about zero."""
    elements, equations = solution.elements, solution.elements.form.equations
    components = equations.velocities[pressure]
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
        Program(solution.system.sample, elements.everywhere, terms),
        elements.everywhere.weights,
    )
    gross = max(
        sum(np.sum(weights * np.abs(own)) for own in program(*moment)) for moment in moments
    )
    source = np.abs(solution.states[:, elements.slices[level]]).max() * weights.sum()
    is_driven = solution.variation[list(elements.slices).index(next(iter(components.values())))] > 0
    if is_driven and source > _LEAK * gross and gross > 0:
        raise InputError(
            f"boundary: the given velocities let more fluid in than out, or less{solution.system.sample}, "
            f'and there is no outlet. Make them balance, or write "{pressure} = 0" on an outlet.'
        )
