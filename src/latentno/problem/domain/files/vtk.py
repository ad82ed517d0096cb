"""VTK's unstructured grids, through meshio. An array of labels on the cells gives the names."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from latentno.errors import warn
from latentno.problem.domain.files.contents import Contents, damaged, numbered, unsupported

_DIMENSIONS = {"vertex": 0, "line|curve": 1, "triangle|quad": 2, "tetra|hexahedron": 3}
_LABELS = (
    "physical|region|material|domain|entity|marker|tags?$|:ref$|label|attribute|block|zone|group"
)
_MOST_LABELS = 200


def read_vtk(path: Path) -> Contents:
    import meshio

    # meshio.read would end the process on a bad file, and it only prints that it skipped cells.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            mesh = (meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk).read(str(path))
        except Exception as error:
            raise damaged(f"it is no unstructured grid of VTK ({type(error).__name__})") from None
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise unsupported("cells of an unknown kind")
    points = np.asarray(mesh.points, float)
    contents = Contents(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
    dimensions = [_dimension(block) for block in mesh.cells]
    key = _label_array(mesh.cell_data)
    # meshio writes named sets as one array, whose name is theirs joined by "-".
    names = key.split("-") if key and "-" in key else []
    for index, (block, dimension) in enumerate(zip(mesh.cells, dimensions, strict=True)):
        nodes = np.asarray(block.data, np.int64)
        if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= len(points):
            raise damaged("a cell has a node that is not defined")
        numbers = contents.add(dimension, nodes)
        labels = np.ravel(mesh.cell_data[key][index] if key else []).astype(int)
        for tag in np.unique(labels[labels >= 0]).tolist():
            name = names[tag] if tag < len(names) else numbered(dimension == max(dimensions), tag)
            contents.cell_sets.setdefault(name, []).append(numbers[labels == tag])
    return contents


def _dimension(block: Any) -> int:
    # Arbitrary-order hexahedra number their nodes in a way that depends on VTK's version.
    if block.type != "VTK_LAGRANGE_HEXAHEDRON" or block.data.shape[1] == 8:
        for pattern, dimension in _DIMENSIONS.items():
            if re.search(pattern, block.type.lower()):
                return dimension
    raise unsupported(f"{block.type} cells")


def _label_array(arrays: dict[str, list[Any]]) -> str | None:
    """The array of few whole numbers whose name says that it labels, or else the only one."""
    found = []
    for key, parts in arrays.items():
        if all(np.size(part) == len(part) for part in parts):
            values = np.unique(np.concatenate([np.ravel(part) for part in parts]))
            is_whole = values.dtype.kind in "iu" or re.search(_LABELS, key.lower())
            if is_whole and len(values) <= _MOST_LABELS and (values % 1 == 0).all():
                found.append(key)
    named = [key for word in _LABELS.split("|") for key in found if re.search(word, key.lower())]
    if len(found) > 1 and not named:
        warn(
            f"mesh.path: any of the arrays {', '.join(found)} could label the regions, so none is "
            'used. Call the right one "region".'
        )
    return named[0] if named else found[0] if len(found) == 1 else None
