"""VTK's unstructured grid, which holds one sample at one time, and ParaView's series of them."""

import base64
import importlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from latentno.errors import warn
from latentno.io.data.frames import geometry_of, in_three_dimensions, times_of
from latentno.io.data.names import POINT, POINTS
from latentno.io.data.sink import Blocks, Sink
from latentno.io.data.stored import Stored

_CELL_TYPES = {"vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
# Under these names a file has its time, as VTK expects it, and the length of its series.
_TIME, _FRAMES = "TimeValue", "FramesInSeries"


class VtuSink(Sink):
    """The file named holds the first sample at the last time.

    If there is more, each sample and time gets a file in the folder NAME.frames, and NAME.pvd
    lists them. Inputs and outputs are field data.
    """

    def open(self) -> None:
        self.geometry = geometry = geometry_of(self.contents)
        self.times = times_of(self.contents)
        self.frames = self.contents.count * (1 if self.times is None else len(self.times))
        self.entries: list[str] = []
        sizes = np.concatenate([np.full(len(own), own.shape[1]) for _, own in geometry.cells])
        cells = {
            "connectivity": np.concatenate([own.ravel() for _, own in geometry.cells]).astype("i4"),
            "offsets": np.cumsum(sizes, dtype="i4"),
            "types": np.concatenate(
                [np.full(len(own), _CELL_TYPES[kind], "u1") for kind, own in geometry.cells]
            ),
        }
        regions = {} if geometry.regions is None else {"region": geometry.regions}
        self.cells = _section("Cells", cells) + _section("CellData", regions)

    def write(self, start: int, blocks: Blocks) -> None:
        for row in range(len(blocks[self.contents.fields[0]])):
            own = {name: block[row] for name, block in blocks.items()}
            points = self.geometry.points
            points = (
                in_three_dimensions(own.pop(self.contents.points)) if points is None else points
            )
            steps = [0] if self.times is None else np.argsort(self.times).tolist()
            for step in steps:
                text = self._frame(points, own, step)
                if self.frames > 1:
                    self._add(start + row, step).write_text(text, "utf-8")
            if start + row == 0:
                self.path.write_text(text, "utf-8")

    def _frame(self, points: NDArray[Any], sample: Blocks, step: int) -> str:
        now = {
            name: values[step] if self.variables[name].axes[1:2] == ("t",) else values
            for name, values in sample.items()
        }
        fields = {name: now.pop(name).ravel() for name in self.contents.fields}
        for name in list(now):
            axes = (axis for axis in self.variables[name].axes[1:] if axis != "t")
            now |= {name: np.ravel(now[name])} | {axis: self.coordinates[axis] for axis in axes}
        now |= {} if self.times is None else {_TIME: self.times[step : step + 1]}
        now |= {_FRAMES: np.array([self.frames], "i4")} if self.frames > 1 else {}
        return (
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
            f"{_section('FieldData', now)}"
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{self.geometry.cell_count}">\n'
            f"{_section('Points', {'Points': points})}{self.cells}"
            f"{_section('PointData', fields, f' Scalars={quoteattr(next(iter(fields)))}')}"
            "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
        )

    def _add(self, sample: int, step: int) -> Path:
        """List a frame. Over time each sample is a part; steady samples follow one another."""
        time, part = (sample, 0) if self.times is None else (self.times[step], sample)
        name = f"{self.target.stem}.frames/{sample:04}_{step:04}.vtu"
        self.entries.append(f'<DataSet timestep="{time}" part="{part}" file={quoteattr(name)}/>\n')
        return self.companion(self.target.parent / name)

    def finish(self) -> None:
        if self.frames == 1:
            return
        series = self.target.with_suffix(".pvd")
        self.companion(series).write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
            f"{''.join(self.entries)}</Collection>\n</VTKFile>\n",
            "utf-8",
        )
        which = "the first sample" + ("" if self.times is None else " at the last time")
        warn(
            f"{self.target.name} holds {which}, as a .vtu file has room for no more. "
            f"Open {series.name} for all {self.frames:,} frames."
        )


def _section(tag: str, arrays: Mapping[str, NDArray[Any]], attributes: str = "") -> str:
    """Each array is its length in bytes and then its values, in base 64."""
    lines = []
    for name, values in arrays.items():
        content = values.astype(values.dtype.newbyteorder("<")).tobytes()
        encoded = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
        lines.append(
            f'<DataArray type="{_KINDS[values.dtype.kind]}{8 * values.itemsize}" '
            f'Name={quoteattr(name)} NumberOfTuples="{len(values)}"{width} format="binary">'
            f"{encoded}</DataArray>\n"
        )
    return f"<{tag}{attributes}>\n{''.join(lines)}</{tag}>\n" if lines else ""


def read(path: Path, resources: ExitStack) -> Iterator[Stored]:
    """The points, the values at them and the field data. A vector U gives U_0, U_1 and U_2."""
    # meshio.read would end the process on a damaged file.
    mesh = importlib.import_module("meshio.vtu").read(str(path))
    yield Stored.of(POINTS, mesh.points, (POINT, ""))
    for name, values in mesh.point_data.items():
        columns = values.reshape(len(mesh.points), -1).T
        for index, column in enumerate(columns):
            yield Stored.of(f"{name}_{index}" if len(columns) > 1 else name, column, (POINT,))
    others = dict(mesh.field_data)
    if _FRAMES in others:
        warn(
            f"{path} is one frame of {others.pop(_FRAMES).item():,}, and only that one is read. "
            "Write .xdmf, .npz or .h5 to read them all."
        )
    for name, values in others.items():
        axes = [key for key in others if key in (f"{name}_{axis}" for axis in "txyz")]
        shape = [others[key].size for key in axes]
        fits = axes and np.prod(shape) == values.size
        yield Stored.of("t" if name == _TIME else name, values.reshape(shape) if fits else values)
