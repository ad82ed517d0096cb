"""A domain that is given as a mesh."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.problem.domain import subdivision
from latentno.problem.domain.base import Cuts, Domain, Sizes
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.faces import FaceTests, side_names
from latentno.problem.domain.files.abaqus import read_abaqus
from latentno.problem.domain.files.contents import damaged
from latentno.problem.domain.files.conversion import as_mesh
from latentno.problem.domain.files.gmsh import read_gmsh
from latentno.problem.domain.files.nastran import read_nastran
from latentno.problem.domain.files.vtk import read_vtk
from latentno.problem.domain.mesh import Mesh
from latentno.problem.domain.solids import hull
from latentno.problem.schema import located

READERS = {
    ".msh": lambda path: read_gmsh(path.read_bytes()),
    ".inp": read_abaqus,
    **dict.fromkeys([".bdf", ".nas", ".fem"], lambda path: read_nastran(path.read_bytes())),
    **dict.fromkeys([".vtu", ".vtk"], read_vtk),
}


def read_mesh(path: Path, scale: float) -> Mesh:
    with np.errstate(all="ignore"):
        try:
            contents = READERS[path.suffix.lower()](path)
        except InputError:
            raise
        except (ValueError, IndexError, OverflowError) as error:
            raise damaged(f"a number is missing or unreadable ({str(error)[:80]})") from None
        return as_mesh(contents, scale)


class MeshedDomain(Domain):
    """The cells of a file. They can be split, but not moved, so cuts are not followed."""

    prescribed = True

    def __init__(self, mesh: Mesh, tests: FaceTests, sizes: Sizes) -> None:
        self._mesh, self._tests, self._sizes = mesh, tests, sizes
        self.bounds = hull(mesh.points)
        self.regions = mesh.region_names
        self.faces = tuple(dict.fromkeys((*side_names(mesh.dimension), *mesh.faces, *tests.names)))

    def mesh(self, sizing: float = 1.0, cuts: Cuts | None = None) -> Mesh:
        mesh, sizes = self._tests.marked(self._mesh), self._sizes
        region = np.concatenate([block.region for block in mesh.blocks])
        longest = [
            sizes.regions.get(own, sizes.largest or np.inf) for own in range(len(self.regions))
        ]
        wanted = np.minimum(mesh.sizes(), np.array(longest)[region])
        for name, size in sizes.faces.items():
            with located(f"mesh.size.{name}"):
                cells = mesh.cell_numbers(*mesh.facets(name)[:2])
            wanted[cells] = np.minimum(wanted[cells], size)
        mesh = self.refine(mesh, sizing * wanted / mesh.sizes())
        self._tests.warn_if_inexact(mesh)
        return mesh

    def refine(self, mesh: Mesh, ratios: Floats, cuts: Cuts | None = None) -> Mesh:
        """A face keeps its area: its facets are split, not tested again."""
        return subdivision.refined(mesh, np.reshape(ratios, (mesh.cell_count, -1)).min(axis=1))

    def arrays(self) -> dict[str, NDArray[Any]]:
        return self._mesh.arrays()
