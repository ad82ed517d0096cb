"""The contract of a domain: named regions and faces, and meshes that can be made finer."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.mesh import Mesh

MAX_NODES = 2_000_000
# The names of the only region, and of what the named regions leave of a box or a mesh file.
WHOLE, REMAINDER = "domain", "remainder"

# For an axis, by name, coordinates at which cells must end.
Cuts = Mapping[str, Sequence[float]]


class MeshTooLarge(InputError):
    """A mesh would have more than MAX_NODES second-order nodes."""


def check_node_count(count: float) -> None:
    if not count <= MAX_NODES:
        raise MeshTooLarge(
            f"the mesh would have about {count:.2g} nodes, and the limit is {MAX_NODES:,}. "
            "Raise mesh.size, check its unit and mesh.scale, or leave out the smallest features."
        )


@dataclass(frozen=True)
class Sizes:
    """The lengths of cells that mesh.size asks for: everywhere, in regions and on faces."""

    largest: float | None = None
    regions: Mapping[int, float] = field(default_factory=dict)
    faces: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.largest or self.regions or self.faces)


class Domain(ABC):
    """The space in which a problem lives.

    `bounds` [axis, 2] holds it for all values of the `shape_inputs`. `faces` includes x_min to
    z_max, which may be empty on a shape. It `is_box` if [domain] gives its axes. Its mesh is
    `prescribed` if the user gave mesh.size or a mesh file.
    """

    bounds: Floats
    regions: tuple[str, ...]
    faces: tuple[str, ...]
    shape_inputs: tuple[str, ...] = ()
    is_box: bool = False
    prescribed: bool = False

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @abstractmethod
    def mesh(self, sizing: float = 1.0, cuts: Cuts | None = None) -> Mesh:
        """The first mesh: coarse unless prescribed. `sizing` multiplies its cells' lengths."""

    @abstractmethod
    def refine(self, mesh: Mesh, ratios: Floats, cuts: Cuts | None = None) -> Mesh:
        """A mesh whose cells are about `ratios` [cell] times as long as those of `mesh`.

        Nothing becomes coarser than in the first mesh. Ratios [cell, axis] let a grid refine
        along one axis alone; other meshes take the least.
        """

    @abstractmethod
    def arrays(self) -> dict[str, NDArray[Any]]:
        """What `read_domain` needs, beside the problem's keys, to do without files and a mesher."""


def empty_region(name: str) -> InputError:
    return InputError(
        f"regions.{name}: this region is empty: it is cut away, or the regions after it cover it. "
        "Check its numbers; where two regions overlap, the later one holds."
    )
