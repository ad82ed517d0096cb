"""What a mesh file holds, whatever its format."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from latentno.errors import InputError
from latentno.problem.domain.cells import Floats, Indices

# The kind of cell, by dimension and number of nodes. Nodes are in VTK's order.
KINDS = {
    (0, 1): "vertex",
    **dict.fromkeys([(1, 2), (1, 3)], "line"),
    **dict.fromkeys([(2, 3), (2, 6)], "triangle"),
    **dict.fromkeys([(2, 4), (2, 8), (2, 9)], "quad"),
    **dict.fromkeys([(3, 4), (3, 10)], "tetra"),
    **dict.fromkeys([(3, 8), (3, 20), (3, 27)], "hexahedron"),
}


def unsupported(what: str) -> InputError:
    return InputError(
        f"it has {what}, which cannot be used. Mesh with lines, triangles, quadrilaterals, "
        "tetrahedra or hexahedra, of first or second order."
    )


def damaged(cause: str) -> InputError:
    return InputError(f"the file is damaged: {cause}. Export it again.")


@dataclass
class Contents:
    """Points, cells of any dimension, and named sets.

    Each entry of `cells` is a dimension and nodes [cell, node], where -1 is a missing middle
    node. Cell sets count through all entries. Facet sets hold arrays [facet, vertex]; of those
    named in `outer`, only what is on the boundary counts. Where cell sets overlap, those named
    in `materials` become regions first.
    """

    points: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    cells: list[tuple[int, Indices]] = field(default_factory=list)
    cell_sets: dict[str, list[Indices]] = field(default_factory=dict)
    node_sets: dict[str, list[Indices]] = field(default_factory=dict)
    facet_sets: dict[str, list[Indices]] = field(default_factory=dict)
    outer: set[str] = field(default_factory=set)
    materials: set[str] = field(default_factory=set)
    cell_count: int = 0

    def add(self, dimension: int, nodes: Indices, sets: Iterable[str] = ()) -> Indices:
        """Add cells, also to these sets, and return their numbers."""
        if (dimension, nodes.shape[1]) not in KINDS:
            shapes = {5: " (pyramids)", 6: " (wedges)", 15: " (wedges)"} if dimension == 3 else {}
            count = nodes.shape[1]
            raise unsupported(f"{dimension}-D cells with {count} nodes{shapes.get(count, '')}")
        numbers = self.cell_count + np.arange(len(nodes))
        self.cells.append((dimension, nodes))
        self.cell_count += len(nodes)
        for name in sets:
            self.cell_sets.setdefault(name, []).append(numbers)
        return numbers


class Labels:
    """From the numbers that a file gives its nodes or elements to their `places` here."""

    def __init__(self, what: str, labels: ArrayLike, places: ArrayLike | None = None) -> None:
        given = np.asarray(labels, np.int64)
        order = np.argsort(given)
        self._what, self._labels = what, given[order]
        self._places = order if places is None else np.asarray(places, np.int64)[order]
        twice = self._labels[1:][np.diff(self._labels) == 0]
        if len(twice):
            raise damaged(f"{what} {twice[0]} is defined twice")

    def __call__(self, labels: ArrayLike) -> Indices:
        wanted = np.asarray(labels, np.int64)
        found = np.searchsorted(self._labels, wanted)
        known = found < len(self._labels)
        known[known] = self._labels[found[known]] == wanted[known]
        if not known.all():
            raise damaged(f"{self._what} {wanted[~known][0]} is used but not defined")
        return self._places[found]

    def between(self, first: int, last: int, step: int) -> Indices:
        """The places of those among first, first + step, ... last that are defined."""
        labels = self._labels
        return self._places[(labels >= first) & (labels <= last) & ((labels - first) % step == 0)]


def as_text(data: bytes) -> str:
    """With plain line ends: UTF-16 if it is marked so, else UTF-8, or failing that Latin-1."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return re.sub(r"\r\n?", "\n", text)


def numbered(is_region: bool, tag: int) -> str:
    """The name of a set that has only a number."""
    return f"{'region' if is_region else 'face'}_{tag}"


def usable_name(name: str, taken: Iterable[str]) -> str:
    """A name that an expression can hold, and that is not taken: "Set-1" becomes Set_1."""
    base = re.sub(r"\W+", "_", name.strip())
    base = base if base.isidentifier() else f"set_{base}"
    used = {*taken, "rest"}
    return next(
        own for k in range(len(used) + 1) if (own := base + f"_{k + 1}" * (k > 0)) not in used
    )
