"""Cuts the boundary into pieces on each of which the weak form is one expression."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.elements.conditions import Direction, FaceForm, face_form
from latentno.discretisation.elements.equations import Equations
from latentno.errors import InputError
from latentno.problem.domain.mesh import Facets, Mesh
from latentno.problem.symbols import face_symbols

REST = "rest"


class Piece(NamedTuple):
    """Facets, as places in `mesh.boundary`, that share their region and their conditions."""

    facets: NDArray
    faces: tuple[str, ...]
    region: str
    form: FaceForm


class Boundary:
    """The boundary of a mesh, with the conditions of a problem on it."""

    def __init__(self, equations: Equations, mesh: Mesh) -> None:
        self.equations, self._mesh, self._all = equations, mesh, mesh.boundary
        named = {face: self.mask(face) for face in equations.conditions if face != REST}
        self._rest = ~np.any([np.zeros(len(self._all.cell), bool), *named.values()], axis=0)
        self._masks = named | ({REST: self._rest} if REST in equations.conditions else {})
        regions = np.concatenate([block.region for block in mesh.blocks])
        self._regions = regions[mesh.cell_numbers(self._all.block, self._all.cell)]
        self.pieces = self.cut(np.ones(len(self._regions), bool))

    def facets(self, places: NDArray) -> Facets:
        return Facets(*(part[places] for part in self._all))

    def mask(self, face: str) -> NDArray:
        """Which facets of the boundary belong to the face."""
        if face == REST and REST not in self._mesh.faces:
            return self._rest
        own, every = (self._keys(facets) for facets in (self._mesh.facets(face), self._all))
        if not np.isin(own, every).all():
            raise InputError(
                f'the face "{face}" is not all on the boundary: it lies inside the domain, or '
                "across a periodic axis. Conditions and integrals need a face of the boundary."
            )
        return np.isin(every, own)

    def cut(self, mask: NDArray, by_direction: bool = False) -> list[Piece]:
        """The pieces of a part of the boundary.

        Where the normal lies along an axis it is put in as numbers, if that is the same for the
        whole piece, or the conditions gain by it: a slip wall then becomes a Dirichlet condition.
        """
        places = np.flatnonzero(mask)
        keys = np.stack([self._regions, *self._masks.values()], 1)[places]
        kinds, labels = np.unique(keys, axis=0, return_inverse=True)
        pieces = []
        for label, (number, *flags) in enumerate(kinds):
            own, region = places[labels.ravel() == label], self._mesh.region_names[number]
            faces = tuple(face for face, flag in zip(self._masks, flags, strict=True) if flag)
            stated = tuple(c for face in faces for c in self.equations.conditions[face])
            directions = self._directions[own]
            if np.ptp(directions) and not (by_direction or self._needs_directions(stated)):
                directions = 0 * directions
            for code in np.unique(directions).tolist():
                direction: Direction = (
                    ("xyz"[abs(code) - 1], np.sign(code).item()) if code else None
                )
                facets = own[directions == code]
                try:
                    form = face_form(self.equations, region, stated, direction)
                except InputError as error:
                    raise type(error)(f"{self.name(faces, facets)}: {error}") from None
                pieces.append(Piece(facets, faces, region, form))
        return pieces

    def name(self, faces: Sequence[str], facets: NDArray) -> str:
        """The key to blame for these facets, in a message."""
        if faces:
            return " and ".join(f"boundary.{face}" for face in faces)
        keys = self._keys(self.facets(facets))
        within = [
            face
            for face, rows in self._mesh.faces.items()
            if len(rows) and np.isin(self._keys(Facets(*rows.T)), keys).all()
        ]
        centre = self._mesh.points[self._mesh.facet_nodes(self.facets(facets[:1]))[0]].mean(0)
        place = f"the part at ({', '.join(f'{value:.4g}' for value in centre)})"
        what = f'the face "{within[0]}"' if within else place
        return f'boundary: no key names {what}, and "rest" is not given'

    def _needs_directions(self, stated: Sequence[sympy.Expr]) -> bool:
        equations = self.equations
        is_short = 0 < len(stated) < sum(map(equations.diffuses, equations.fields))
        return is_short or any(
            bool(face_symbols(c)) != bool(equations.gradients(c)) for c in stated
        )

    def _keys(self, facets: Facets) -> NDArray:
        return 8 * self._mesh.cell_numbers(facets.block, facets.cell) + facets.local

    @cached_property
    def _directions(self) -> NDArray:
        """[facet]: ±(1 + axis) where the normal is along an axis in every shape, or else 0."""
        mesh = self._mesh
        nodes = mesh.facet_nodes(self._all)
        size = mesh.sizes()[mesh.cell_numbers(self._all.block, self._all.cell), None]
        is_flat = np.ptp(mesh.points[nodes], axis=1) < 1e-9 * size
        for mode in mesh.motion.displacements if mesh.motion else ():
            is_flat &= np.ptp(mode[nodes], axis=1) <= 1e-7 * np.abs(mode).max()
        centres = mesh.centres()[mesh.cell_numbers(self._all.block, self._all.cell)]
        codes = np.sign(mesh.points[nodes[:, 0]] - centres) * np.arange(1, mesh.dimension + 1)
        return np.where(is_flat.sum(1) == 1, (codes * is_flat).sum(1), 0).astype(int)
