"""XDMF: a list of samples and times for ParaView, which points into an HDF5 file beside it."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr, unescape

import numpy as np

from latentno.errors import InputError
from latentno.io.data import hdf5
from latentno.io.data.frames import geometry_of, in_three_dimensions, times_of
from latentno.io.data.sink import Blocks
from latentno.io.data.sinks import Hdf5Sink
from latentno.io.data.stored import Stored

# Each kind of cell by name, and as it is announced in a list of mixed cells.
_CELL_TYPES = {
    "vertex": ("Polyvertex", [1, 1]),
    "line": ("Polyline", [2, 2]),
    "triangle": ("Triangle", [4]),
    "quad": ("Quadrilateral", [5]),
    "tetra": ("Tetrahedron", [6]),
    "hexahedron": ("Hexahedron", [9]),
}
# The group that holds what only a viewer needs.
_VIEW = "#view"


class XdmfSink(Hdf5Sink):
    """NAME.xdmf.h5 is an ordinary data file. Each field at each time is also a virtual dataset
    in it, which takes no room: not every reader of XDMF can take a part of an array.

    Over time each sample is a series of its own; steady samples make one series.
    """

    def open(self) -> None:
        import h5py

        self.heavy = self.target.with_name(f"{self.target.name}.h5")
        file = self.create(h5py.File, self.companion(self.heavy))
        self.fill(file)
        self.view, self.times = file.create_group(_VIEW), times_of(self.contents)
        geometry = geometry_of(self.contents)
        (kind, cells), *others = geometry.cells
        topology = f'TopologyType="{_CELL_TYPES[kind][0]}" NodesPerElement="{cells.shape[1]}"'
        if others:
            marked = [np.c_[np.tile(_CELL_TYPES[k][1], (len(c), 1)), c] for k, c in geometry.cells]
            topology, cells = 'TopologyType="Mixed"', np.concatenate([m.ravel() for m in marked])
        self.cells = (
            f'<Topology {topology} NumberOfElements="{geometry.cell_count}">'
            f"{self._keep('cells', cells.astype(np.int32))}</Topology>\n"
        )
        if geometry.regions is not None:
            self.cells += _attribute("region", "Cell", self._keep("region", geometry.regions))
        self.points = None if geometry.points is None else self._keep("points", geometry.points)
        self.series: list[list[str]] = []

    def write(self, start: int, blocks: Blocks) -> None:
        super().write(start, blocks)
        for row in range(len(blocks[self.contents.fields[0]])):
            sample, points = start + row, self.points
            if points is None:
                moved = in_three_dimensions(blocks[self.contents.points][row])
                points = self._keep(f"points_{sample}", moved)
            if self.times is not None or not self.series:
                self.series.append([])
            if self.times is None:
                self.series[-1].append(self._frame((sample,), sample, points))
            else:
                for step in np.argsort(self.times).tolist():
                    self.series[-1].append(self._frame((sample, step), self.times[step], points))

    def _frame(self, index: tuple[int, ...], time: float, points: str) -> str:
        fields = self.contents.fields
        values = (_attribute(name, "Node", self._part(name, index)) for name in fields)
        return (
            f'<Grid Name="sample {index[0]}" GridType="Uniform">\n<Time Value="{time}"/>\n'
            f'<Geometry GeometryType="XYZ">{points}</Geometry>\n{self.cells}{"".join(values)}'
            "</Grid>\n"
        )

    def _keep(self, name: str, values: Any) -> str:
        self.view[name] = values
        return self._item(name, values.shape, values.dtype)

    def _part(self, name: str, index: tuple[int, ...]) -> str:
        """The variable at this sample and time, as a vector."""
        from h5py import h5d, h5p, h5s, h5t

        whole = self.variables[name]
        rest = whole.shape[len(index) :]
        source, vector = h5s.create_simple(whole.shape), h5s.create_simple((int(np.prod(rest)),))
        source.select_hyperslab((*index, *(0 for _ in rest)), (*(1 for _ in index), *rest))
        properties = h5p.create(h5p.DATASET_CREATE)
        properties.set_virtual(vector, b".", f"/{name}".encode(), source)
        label = "_".join(map(str, ("field", self.contents.fields.index(name), *index)))
        h5d.create(self.view.id, label.encode(), h5t.py_create(whole.dtype), vector, properties)
        return self._item(label, vector.shape, whole.dtype)

    def _item(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> str:
        return (
            f'<DataItem DataType="{"Float" if dtype.kind == "f" else "Int"}" '
            f'Precision="{dtype.itemsize}" Dimensions="{" ".join(map(str, shape))}" Format="HDF">'
            f"{escape(self.heavy.name)}:/{_VIEW}/{name}</DataItem>"
        )

    def finish(self) -> None:
        super().finish()
        if len(self.series) == len(self.series[0]) == 1:
            grids = [re.sub(r"<Time .*\n", "", self.series[0][0])]
        else:
            label = "samples" if self.times is None else "sample {}"
            grids = [
                f'<Grid Name="{label.format(number)}" GridType="Collection" '
                f'CollectionType="Temporal">\n{"".join(frames)}</Grid>\n'
                for number, frames in enumerate(self.series)
            ]
        text = '<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n{}</Domain>\n</Xdmf>\n'
        self.path.write_text(text.format("".join(grids)), "utf-8")


def _attribute(name: str, centre: str, item: str) -> str:
    kind = f'AttributeType="Scalar" Center="{centre}"'
    return f"<Attribute Name={quoteattr(name)} {kind}>{item}</Attribute>\n"


def read(path: Path, resources: ExitStack) -> Iterator[Stored]:
    """The data file behind one that `XdmfSink` wrote."""
    with path.open(encoding="utf-8") as file:
        found = re.search(rf">([^<>/\\:]+):/{_VIEW}/", file.read(1 << 12))
    if not found:
        raise InputError(
            f"{path}: only XDMF that latentno wrote is read. Save one sample and time as .vtu, "
            "or the points and values as CSV."
        )
    heavy = path.resolve().with_name(unescape(found[1]))
    if not heavy.is_file():
        raise InputError(f"{path}: its values are in {heavy.name}. Put that file beside it.")
    yield from hdf5.read(heavy, resources)
