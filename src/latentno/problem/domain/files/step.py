"""A domain that is given as a STEP file."""

import re
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.problem.domain.base import Cuts, Domain, Sizes
from latentno.problem.domain.cad.mesher import Frame, Mesher, region_volumes
from latentno.problem.domain.cad.process import MesherFailed, Worker
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.faces import FaceTests, side_names
from latentno.problem.domain.files.contents import damaged, usable_name
from latentno.problem.domain.mesh import Arrays, Mesh, decode, encode

# In millimetres, to which the kernel converts every file.
_UNITS = {"METRE": 1e3, "CENTIMETRE": 10.0, "MILLIMETRE": 1.0, "MICROMETRE": 1e-3}
_UNITS |= {"NANOMETRE": 1e-6, "KILOMETRE": 1e6, "INCH": 25.4, "FOOT": 304.8}
_NO_NAME = re.compile(r"(?i)|none|solid|compound|open cascade.*|=>.*")


@dataclass(frozen=True)
class Part:
    """A STEP file, the names of its solids and their faces, and its bounds [axis, 2].

    Those are the kernel's lengths, in three dimensions; `factor` makes them the problem's.
    """

    data: bytes
    solids: list[str]
    faces: list[str]
    bounds: list[list[float]]
    dimension: int
    factor: float

    @classmethod
    def read(cls, path: Path, scale: float | None) -> "Part":
        data = path.read_bytes()
        if b"ISO-10303-21" not in data[:1000] or b"END-ISO-10303-21" not in data:
            raise damaged("it does not begin and end as a STEP file does")
        with Worker() as worker:
            try:
                solids, faces, bounds, dimension = _load(worker, data)
            except MesherFailed as failure:
                raise damaged(failure.cause) from None
        if not solids or (
            dimension == 2 and np.ptp(bounds[2]) > 1e-5 * np.ptp(bounds, axis=1).max()
        ):
            raise InputError(
                "it holds no solid, nor faces in a plane z = const. Export the part as solids."
            )
        unit = _unit(data)
        if scale is None and unit != "METRE":
            warn(
                f"mesh.path: the file's unit of length is the {unit.lower()}, and its numbers are "
                f"used as they are. Set mesh.scale = {_UNITS[unit] / 1e3:g} for metres, or 1."
            )
        solids = ["" if _NO_NAME.fullmatch(own) else own for own in solids]
        solids = _usable([own or f"solid_{index + 1}" for index, own in enumerate(solids)], [])
        faces = _usable(["" if _NO_NAME.fullmatch(own) else own for own in faces], solids)
        return cls(data, solids, faces, bounds.tolist(), dimension, (scale or 1) / _UNITS[unit])

    def arrays(self) -> dict[str, NDArray[Any]]:
        fields = asdict(self)
        return {"step": np.frombuffer(fields.pop("data"), np.uint8), "part": encode(fields)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Part":
        return cls(np.asarray(arrays["step"]).tobytes(), **decode(arrays["part"]))

    @property
    def region_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.solids))

    @property
    def face_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, self.faces)))


class StepDomain(Domain):
    """Solids of one name are a region. Where two overlap, the later holds."""

    def __init__(self, part: Part, tests: FaceTests, sizes: Sizes) -> None:
        self._part, self._tests, self._sizes = part, tests, sizes
        self.bounds = np.array(part.bounds)[: part.dimension] * part.factor
        self.regions = part.region_names
        self.faces = tuple(
            dict.fromkeys((*side_names(part.dimension), *part.face_names, *tests.names))
        )
        self.prescribed = bool(sizes)

    def mesh(self, sizing: float = 1.0, cuts: Cuts | None = None) -> Mesh:
        return self._meshed(sizing, cuts or {}, None)

    def refine(self, mesh: Mesh, ratios: Floats, cuts: Cuts | None = None) -> Mesh:
        least = np.reshape(ratios, (mesh.cell_count, -1)).min(axis=1)
        return self._meshed(1.0, cuts or {}, (mesh, least))

    def arrays(self) -> dict[str, NDArray[Any]]:
        return self._part.arrays()

    def _meshed(self, sizing: float, cuts: Cuts, old: tuple[Mesh, Floats] | None) -> Mesh:
        part, frame = self._part, Frame.around(self.bounds)
        shift = np.append(frame.shift / part.factor, -np.mean(part.bounds[2]))[:3]
        regions = [self.regions.index(name) for name in part.solids]
        with Worker() as worker:
            _load(worker, part.data)
            volumes = worker("place", regions, part.faces, shift, part.factor * frame.scale)
            mesher = Mesher(
                worker, frame, region_volumes(self.regions, volumes), self._tests, {}, cuts
            )
            mesh = self._tests.marked(mesher.mesh(self._sizes, sizing, old))
        self._tests.warn_if_inexact(mesh)
        return mesh


def _load(worker: Worker, data: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.step")
        path.write_bytes(data)
        return worker("read_step", str(path))


def _unit(data: bytes) -> str:
    """The file's unit of length. One that is defined by conversion also names its base."""
    entities = [own for own in data.decode("latin-1").upper().split(";") if "LENGTH_UNIT" in own]
    text = "".join("".join(entities).split())
    converted = re.search(r"CONVERSION_BASED_UNIT\('(\w+)'", text)
    metric = re.search(r"SI_UNIT\((?:\.(\w+)\.|\$),\.METRE", text)
    unit = converted[1] if converted else f"{metric[1] or ''}METRE" if metric else "MILLIMETRE"
    unit = unit.replace("METER", "METRE")
    if unit not in _UNITS:
        raise InputError(
            f"its unit of length, {unit.lower()}, is unknown. Export it in millimetres."
        )
    return unit


def _usable(names: list[str], taken: list[str]) -> list[str]:
    usable = {"": ""}
    for name in names:
        usable.setdefault(name, usable_name(name, [*taken, *usable.values()]))
    return [usable[name] for name in names]
