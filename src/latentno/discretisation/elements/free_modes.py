"""Finds what the conditions of a steady problem leave undetermined: a level, or a rigid motion."""

import functools
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.system import System
from latentno.errors import InputError

# A mode is free if the equations resist it by less than this share of their terms.
_SINGULAR = 1e-13
# The states at which the equations are linearised. A mode must be free at each level, as
# radiation resists only when hot; one slope is enough, as a nonlinear flux hides it on the other.
_LEVELS, _SLOPES = (0.3, 1000.0), (0.7, 0.0)


def check_free_modes(elements: Elements, inputs: Mapping[str, ArrayLike]) -> None:
    """Refuse a constant or a rigid motion z of one connected part with J z = 0 or zᵀJ = 0."""
    problem, equations, mesh = elements.problem, elements.form.equations, elements.mesh
    still = [
        n for n in equations.fields if not problem.time_order[n] and n not in equations.velocities
    ]
    if not still:
        return
    places, parts = np.zeros((elements.size, mesh.dimension)), _parts(elements)
    for name in equations.fields:
        dofs, nodes = elements.space.nodes(name)
        places[dofs] = (nodes.coordinates - mesh.points.min(0)) / mesh.extent
    system = functools.cache(lambda: System(elements, inputs))
    time = problem.axes.get("t")
    start, rate = (time.start, 1 / time.length) if time else (0.0, 0.0)

    @functools.cache
    def jacobian(level: float, slope: float) -> sp.csr_matrix:
        state = level * (1 + slope * places @ np.array([0.9, 0.6, 0.4])[: mesh.dimension])
        with np.errstate(all="ignore"):
            return system().jacobian(start, [state] * 3, (1, rate, rate**2))

    vectors = [own for own in equations.vectors if set(own) <= set(still)]
    for part in range(parts.max() + 1):
        members = {
            n: np.flatnonzero(parts[elements.slices[n]] == part) + elements.slices[n].start
            for n in still
        }
        loose = tuple(name for name in still if elements.free[members[name]].all())
        for names in dict.fromkeys(
            [*vectors, *((name,) for name in loose), *[loose] * bool(loose)]
        ):
            modes = _modes([members[name] for name in names], places[:, : 3 * (names in vectors)])
            held = modes[~elements.free]
            if len(held) and np.linalg.matrix_rank(held, 1e-8) == modes.shape[1]:
                continue
            if any(
                all(_is_free(jacobian(level, slope), elements.free, modes) for level in _LEVELS)
                for slope in _SLOPES[: 1 if system().is_linear else 2]
            ):
                centre = mesh.points.min(0) + mesh.extent * (places[members[names[0]]]).mean(0)
                raise InputError(_message(names, names in vectors, centre if parts.max() else None))


def _parts(elements: Elements) -> NDArray:
    """[size]: the connected part of the mesh in which each degree of freedom lies; -1 if lumped."""
    from scipy.sparse.csgraph import connected_components

    parts, space = np.full(elements.size, -1), elements.space
    numbers, count = elements.mesh.number_nodes(1)
    ends = np.concatenate([np.repeat(own[:, 0], own.shape[1]) for own in numbers])
    links = np.ones(len(ends)), (ends, np.concatenate([own.ravel() for own in numbers]))
    labels = connected_components(sp.csr_matrix(links, (count, count)), directed=False)[1]
    for name in elements.form.equations.fields:
        for dofs, vertices in zip(space.numbers[space.orders[name]], numbers, strict=True):
            parts[space.slices[name].start + dofs] = labels[vertices[:, :1]]
    return parts


def _modes(members: list[NDArray], places: NDArray) -> NDArray:
    """[size, mode]: on each list of members, a constant and each column of `places`."""
    modes = np.zeros((len(places), len(members), 1 + places.shape[1]))
    for index, own in enumerate(members):
        centred = places[own] - places[own].mean(0)
        modes[own, index] = np.c_[np.ones(len(own)), centred / np.abs(centred).max(0)]
    return modes.reshape(len(places), -1)


def _is_free(jacobian: sp.csr_matrix, free: NDArray, modes: NDArray) -> bool:
    """Whether some combination of the modes meets no resistance."""
    for matrix in (jacobian, jacobian.T) if np.isfinite(jacobian.data).all() else ():
        gross = (abs(matrix) @ np.abs(modes).sum(1))[free]
        resisted = (matrix @ modes)[free][gross > 0] / gross[gross > 0, None]
        rows = np.concatenate([resisted, modes[~free], 0 * modes[: modes.shape[1]]])
        least = np.linalg.svd(rows, compute_uv=False)[-1]
        if len(resisted) and least < _SINGULAR * np.sqrt(len(resisted)):
            return True
    return False


def _message(names: tuple[str, ...], is_vector: bool, centre: NDArray | None) -> str:
    listed, body = ", ".join(names), "the domain"
    if centre is not None:
        body = f"the part about ({', '.join(f'{x:.4g}' for x in centre)}), which touches no other"
    if is_vector:
        return (
            f"boundary: nothing holds {body}: with {listed} it is free to move as a rigid body. "
            "Fix a face, or add symmetry faces that stop each shift and rotation."
        )
    return (
        f"boundary: nothing fixes the level of {listed} in {body}: every face is insulated or has "
        f'a given flux, so the solution is not unique. Give a value on a face, as in "{names[0]} '
        f'= 0", or an exchange, as in "{names[0]}_n = -{names[0]}".'
    )
