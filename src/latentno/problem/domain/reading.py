"""From a problem's [domain], [regions], [faces] and [mesh] to its Domain."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from latentno.errors import InputError, suggestion
from latentno.problem.domain.base import REMAINDER, WHOLE, Domain, Sizes
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.faces import FaceTests, side_names
from latentno.problem.domain.mesh import Arrays, Mesh
from latentno.problem.domain.numbers import Numbers, Values
from latentno.problem.domain.regions import Shape, read_shape
from latentno.problem.domain.shaped import ShapedDomain
from latentno.problem.domain.solids import Box, Combination, exposed_samples
from latentno.problem.schema import ProblemTable, located

MAX_FILE_BYTES = 2**29


def read_domain(
    table: ProblemTable,
    constants: Values,
    scalars: Mapping[str, tuple[float, float, float]],
    folder: Path | None = None,
    stored: Arrays | None = None,
) -> Domain:
    """`scalars` gives each scalar input's lowest, nominal and highest value.

    With `stored`, the arrays of an earlier reading, neither files nor a mesher are needed.
    """
    numbers = Numbers(constants, scalars)
    axes = [axis for axis in "xyz" if axis in table.domain]
    if table.mesh.path is not None:
        if axes or table.regions:
            raise InputError(
                "mesh.path: the file gives the shape and its regions. Remove "
                + ("[regions]." if table.regions else "the space axes from [domain].")
            )
        return _read_file(table, numbers, (folder or Path()) / table.mesh.path, stored)
    if table.mesh.scale is not None:
        raise InputError(
            "mesh.scale: it converts the lengths in a file, and there is no mesh.path. Remove "
            "it, and write the shapes in the units of the equations."
        )
    shapes = _read_shapes(table.regions, numbers)
    box = None
    if axes:
        box = np.array([[_number(end, constants) for end in table.domain[a]] for a in axes])
        shapes = _within_box(shapes, box, numbers)
    if not shapes:
        raise InputError("domain: there is no space. Add x = [0, 1], [regions] or mesh.path.")
    dimension = next(iter(shapes.values())).dimension
    tests = FaceTests(table.faces, numbers, dimension)
    faces = (*side_names(dimension), *tests.names)
    sizes = _read_sizes(table.mesh.size, constants, list(shapes), faces)
    lines = [[line.strip().lower() for line in table.boundary.get(axis, [])] for axis in axes]
    periodic = tuple(index for index, own in enumerate(lines) if own == ["periodic"])
    bounds = np.asarray(stored["bounds"], float) if stored and "bounds" in stored else None
    return ShapedDomain(shapes, tests, numbers, sizes, box, periodic, bounds)


def _read_file(table: ProblemTable, numbers: Numbers, path: Path, stored: Arrays | None) -> Domain:
    from latentno.problem.domain.files.meshed import READERS, MeshedDomain, read_mesh
    from latentno.problem.domain.files.step import Part, StepDomain

    given = table.mesh.scale
    scale = None if given is None else _length("mesh.scale", given, numbers.constants)
    suffixes, is_step = [*READERS, ".step", ".stp"], path.suffix.lower() in (".step", ".stp")
    source: Mesh | Part
    if stored:
        source = Part.from_arrays(stored) if is_step else Mesh.from_arrays(stored)
    else:
        with located(f"mesh.path: {table.mesh.path}"):
            if path.suffix.lower() not in suffixes:
                raise InputError(
                    f"unknown kind of file. Export it as one of {', '.join(suffixes)}."
                )
            try:
                if not path.is_file():
                    raise InputError("there is no such file. Paths start at the problem file.")
                if path.stat().st_size > MAX_FILE_BYTES:
                    raise InputError(f"it is over {MAX_FILE_BYTES >> 20} MB. Use a coarser mesh.")
                source = Part.read(path, scale) if is_step else read_mesh(path, scale or 1.0)
            except OSError as error:
                raise InputError(f"it cannot be read: {error.strerror}.") from None
    tests = FaceTests(table.faces, numbers, source.dimension)
    if numbers.inputs:
        raise InputError(
            f"faces: a test holds the input {numbers.inputs[0]}, but a shape from a file cannot "
            "move. Use a constant, or describe the shape under [regions]."
        )
    named = source.face_names if isinstance(source, Part) else tuple(source.faces)
    faces = (*side_names(source.dimension), *named, *tests.names)
    sizes = _read_sizes(table.mesh.size, numbers.constants, source.region_names, faces)
    if isinstance(source, Part):
        return StepDomain(source, tests, sizes)
    return MeshedDomain(source, tests, sizes)


def _read_shapes(texts: Mapping[str, str], numbers: Numbers) -> dict[str, Shape]:
    shapes: dict[str, Shape] = {}
    for name, text in texts.items():
        with located(f"regions.{name}"):
            shapes[name] = read_shape(text, numbers)
            shapes[name].at(numbers.nominal)
            first = next(iter(shapes))
            if shapes[name].dimension != shapes[first].dimension:
                raise InputError(
                    f"this shape is {shapes[name].dimension}-D, and {first} is "
                    f"{shapes[first].dimension}-D. Give all regions the same dimension."
                )
    return shapes


def _within_box(shapes: Mapping[str, Shape], ends: Floats, numbers: Numbers) -> dict[str, Shape]:
    """The regions cut to the box, after a first one for whatever they leave of it."""
    box = Box(ends)

    def clipped(shape: Shape) -> Shape:
        return Shape(len(ends), shape.parts, lambda v: Combination("*", (shape.at(v), box)))

    whole = Shape(len(ends), 1, lambda values: box)
    if not shapes:
        return {WHOLE: whole}
    name, first = next(iter(shapes.items()))
    if first.dimension != len(ends):
        raise InputError(
            f"regions.{name}: this shape is {first.dimension}-D, and [domain] is {len(ends)}-D. "
            "Remove the space axes from [domain]: the regions stand in for them."
        )
    within = {name: clipped(shape) for name, shape in shapes.items()}
    solids = [box, *(shape.at(numbers.nominal) for shape in within.values())]
    if not (exposed_samples(solids)[2] == 0).any():
        return within | {name: whole}
    if REMAINDER in within:
        raise InputError(
            f"regions.{REMAINDER}: this name is for the rest of the box. Choose another."
        )
    return {REMAINDER: whole} | within


def _read_sizes(
    size: Any, constants: Values, regions: Sequence[str], faces: Sequence[str]
) -> Sizes:
    if not isinstance(size, Mapping):
        return Sizes(None if size is None else _length("mesh.size", size, constants))
    known = [*regions, *faces, "rest"]
    for name in size:
        if name not in known:
            raise InputError(f'mesh.size: no region or face is "{name}". {suggestion(name, known)}')
    lengths = {name: _length(f"mesh.size.{name}", own, constants) for name, own in size.items()}
    by_region = {
        index: lengths.get(name, lengths.get("rest")) for index, name in enumerate(regions)
    }
    given = {index: length for index, length in by_region.items() if length}
    largest = max(given.values()) if len(given) == len(regions) else None
    return Sizes(largest, given, {name: lengths[name] for name in faces if name in lengths})


def _length(key: str, value: float | str, constants: Values) -> float:
    with located(key):
        length = _number(value, constants)
        if not 1e-30 < length < 1e30:
            raise InputError(f"expected a positive number, not {length:g}.")
    return length


def _number(value: float | str, constants: Values) -> float:
    return float(Numbers(constants, {}).read(value) if isinstance(value, str) else value)
