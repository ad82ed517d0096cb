"""A data file, read as the inputs, results and coordinates of a problem."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.fields import Coordinate, Field, coordinate_of, fields_of
from latentno.io.data.formats import detect_format, open_arrays
from latentno.io.data.names import POINTS, Names, resembles
from latentno.io.data.pivot import bare_matrix, pivot, warn_of_unused, with_numbers
from latentno.io.data.points import Points, find_points
from latentno.io.data.progress import with_progress
from latentno.io.data.quantities import Quantities
from latentno.io.data.stored import UNNAMED, Stored
from latentno.io.data.tables import read_table
from latentno.io.data.units import split_unit, warn_of_units
from latentno.problem.inputs import Input
from latentno.problem.problem import Problem, chunks

Arrays = dict[str, NDArray[np.float64]]

MAX_SAMPLES = 10**7
# Inputs are checked for NaN in blocks of about this many values.
_BLOCK = 1 << 20


class Dataset:
    """An open data file. Use `read_dataset` to make one, and close it or use it in `with`.

    `coordinates` are those of the results, as far as the file has them: ascending axes, or "t"
    and "points". `input_coordinates` gives, for each input, the points along each of its axes
    for which the file states them.
    """

    def __init__(
        self,
        wanted: Quantities,
        coordinates: Mapping[str, Coordinate],
        points: Points | None,
        fields: Mapping[str, Field],
        resources: ExitStack,
        given: Mapping[str, NDArray[np.float64]],
    ) -> None:
        self._inputs, self._unknowns, self._outputs = (
            {name: fields[name] for name in names if name in fields}
            for names in (wanted.inputs, wanted.unknowns, wanted.outputs)
        )
        self._points, self._resources, self._given = points, resources, given
        self.count = next((field.shape[0] for field in fields.values()), 1)
        self.input_coordinates = {
            name: {axis: coordinate.points for axis, coordinate in field.coordinates.items()}
            for name, field in self._inputs.items()
        }
        axes = ["t"] if points else wanted.axes
        self.coordinates = {axis: coordinates[axis].points for axis in axes if axis in coordinates}
        if points and points.shared is not None:
            self.coordinates[POINTS] = points.shared

    @property
    def result_lengths(self) -> dict[str, int]:
        """The length of each axis that an unknown or an output has."""
        return {
            axis: length
            for field in (self._unknowns | self._outputs).values()
            for axis, length in zip(field.layout.axes[1:], field.shape[1:], strict=True)
        }

    @property
    def points_vary(self) -> bool:
        """Whether each sample has points of its own, which `points` gives."""
        return self._points is not None and self._points.shared is None

    def points(self, sample: int) -> NDArray[np.float64]:
        """[point, axis], if they vary."""
        assert self._points
        return self._points.read(sample, sample + 1)[0]

    def inputs(self, start: int = 0, stop: int | None = None) -> Arrays:
        """Each input as `[sample, *over]`, for the samples `start:stop`."""
        count = len(range(self.count)[start:stop])
        repeated = {name: values.repeat(count, 0) for name, values in self._given.items()}
        return {name: field.read(start, stop) for name, field in self._inputs.items()} | repeated

    def unknowns(self, start: int = 0, stop: int | None = None) -> Arrays:
        """As `[sample, t, x, y, z]` or `[sample, t, point]`, with only the axes that each has."""
        return {name: field.read(start, stop) for name, field in self._unknowns.items()}

    def outputs(self, start: int = 0, stop: int | None = None) -> Arrays:
        """As `[sample, t]`, or `[sample]` if the problem is steady."""
        return {name: field.read(start, stop) for name, field in self._outputs.items()}

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def given_alone(problem: Problem, given: Mapping[str, NDArray[np.float64]]) -> Dataset:
    """One sample, with no file behind it."""
    return Dataset(Quantities.of(problem), {}, None, {}, ExitStack(), given)


def read_dataset(
    path: str | Path,
    problem: Problem,
    *,
    mapping: Sequence[str] = (),
    require_unknowns: bool = False,
    require_results: bool = False,
    given: Mapping[str, NDArray[np.float64]] | None = None,
    progress: bool = False,
) -> Dataset:
    """Open a data file of any format, and check its names, shapes and inputs.

    `mapping` holds the values of `--map`: `NAME=ARRAY` or `NAME=ARRAY:AXIS,AXIS`.
    Every input must be there. `require_unknowns` asks for at least one unknown too, and
    `require_results` for an unknown or an output. `given` inputs, [1, *sensors], hold for every
    sample in place of the file's.
    """
    wanted = Quantities.of(problem).without(given or {})
    required = [*wanted.unknowns, *(wanted.outputs if require_results else ())]
    required = required if require_unknowns or require_results else []
    return _open(Names(Path(path), wanted.names, mapping), wanted, required, given or {}, progress)


def read_input(path: Path, entry: Input, problem: Problem) -> Dataset:
    """One input, as if it were the only one, for a problem that is still being read."""
    table = problem.table
    others = [
        name for name in (*table.inputs, *table.unknowns, *table.outputs) if name != entry.name
    ]
    wanted = Quantities(problem.axes, {entry.name: entry}, passed_over=(*others, *"xyz"))
    return _open(Names(path, wanted.names, ()), wanted, (), {}, False)


def _open(
    names: Names,
    wanted: Quantities,
    required: Sequence[str],
    given: Mapping[str, NDArray[np.float64]],
    progress: bool,
) -> Dataset:
    """At least one of the `required` names, if there are any, must be in the file."""
    path, file_format = names.path, detect_format(names.path)
    with ExitStack() as resources:
        arrays, unused = _find_arrays(names, wanted, file_format, resources, required)
        warn_of_units(path, {n: a.unit or split_unit(a.name)[1] for n, a in arrays.items()})
        for name in given:
            if any(resembles(other, name) for other in unused):
                warn(f"{path}: its {name} is not used, as --input gives that for every sample.")
        points = find_points(path, wanted, arrays)
        if not points:
            _check_placed(names, wanted, arrays, unused)
        coordinates = {
            name: coordinate_of(path, arrays[name])
            for name in [*wanted.axes, *wanted.own_coordinates]
            if name in arrays
        }
        native = file_format in ("npz", "vtu")
        fields = fields_of(names, wanted, arrays, coordinates, points, native=native)
        if not fields and not coordinates and not points:
            raise names.missing("array", wanted.declared[0], unused)
        _check_results(path, {n: f for n, f in fields.items() if n not in wanted.inputs})
        _warn_of_unused(path, fields, unused)
        _check_inputs(path, [f for n, f in fields.items() if n in wanted.inputs], progress)
        return Dataset(wanted, coordinates, points, fields, resources.pop_all(), given)


def _find_arrays(
    names: Names,
    wanted: Quantities,
    file_format: str,
    resources: ExitStack,
    required: Sequence[str],
) -> tuple[dict[str, Stored], dict[str, Stored | None]]:
    """The file's arrays under the problem's names, and what else the file holds.

    Among those, None stands for a table's column of numbers.
    """
    unused: dict[str, Stored | None]
    table = read_table(names) if file_format == "text" else None
    if table and table.header:
        arrays, columns = pivot(table, wanted, names)
        doubtful = set(with_numbers(table, columns)) - set(wanted.by_products)
        unused = {n: None if n in doubtful else Stored.unreadable(n, "") for n in columns}
    elif table:
        arrays, unused = _matched(names, wanted, {UNNAMED: bare_matrix(table, wanted)}, required)
    else:
        stored = open_arrays(names.path, file_format, resources)
        arrays, unused = _matched(names, wanted, stored, required)
    for name in wanted.inputs:
        if name not in arrays:
            raise names.missing("input", name, unused)
    if required and arrays.keys().isdisjoint(required):
        raise names.missing("unknown", required[0], unused)
    return arrays, unused


def _matched(
    names: Names, wanted: Quantities, stored: Mapping[str, Stored], required: Sequence[str]
) -> tuple[dict[str, Stored], dict[str, Stored | None]]:
    if list(stored) == [UNNAMED] and not names.sources:
        return {_name_of(stored[UNNAMED], names, wanted, bool(required)): stored[UNNAMED]}, {}
    found = names.match(stored)
    # A single number of that name is how many points there are.
    listed = found.get(wanted.points)
    if listed and not stored[listed].shape and not stored[listed].obstacle:
        del found[wanted.points]
    arrays = {name: stored[key] for name, key in found.items()}
    for name in names.orders.keys() - arrays.keys():
        raise names.missing("array", name, stored.keys() - found.values())
    unused = {key: array for key, array in stored.items() if key not in found.values()}
    for link in (array for array in unused.values() if array.is_link):
        warn(f'{names.path}: "{link.name}" {link.obstacle}')
    return arrays, dict(unused)


def _name_of(array: Stored, names: Names, wanted: Quantities, want_unknown: bool) -> str:
    """What the only array of a file with no names stands for."""
    if len(names.orders) == 1:
        return next(iter(names.orders))
    rank = max((1 + len(entry.over) for entry in wanted.inputs.values()), default=0)
    is_unknown = len(array.shape) > max(rank, len(wanted.axes))
    is_unknown = is_unknown or (want_unknown and len(array.shape) > rank)
    if wanted.unknowns and (is_unknown or not wanted.inputs):
        candidates = list(wanted.unknowns)
    else:
        candidates = list(wanted.inputs)
    if len(candidates) > 1:
        raise InputError(
            f"{names.path}: the file holds one array with no name, but the problem has "
            f"{', '.join(candidates)}. Save named arrays (.npz) or a table with a header, "
            f"or say which it is, as in --map {candidates[0]}={UNNAMED}."
        )
    return candidates[0]


def _check_placed(
    names: Names, wanted: Quantities, arrays: Mapping[str, Stored], unused: Mapping[str, object]
) -> None:
    """Only on a box does even spacing say where the values of an unknown are."""
    has_fields = not arrays.keys().isdisjoint(wanted.fields)
    if has_fields and not wanted.is_box and not arrays.keys() >= set(wanted.space):
        raise names.missing("array", wanted.points, unused)


def _check_results(path: Path, results: Mapping[str, Field]) -> None:
    lengths = {
        pair
        for field in results.values()
        for pair in zip(field.layout.axes, field.shape, strict=True)
    }
    if len(lengths) > len(dict(lengths)):
        shapes = ", ".join(f"{name} {field.shape}" for name, field in results.items())
        raise InputError(f"{path}: the unknowns differ in shape: {shapes}. Save them on one grid.")


def _check_inputs(path: Path, inputs: Sequence[Field], progress: bool) -> None:
    """Read them once, so that a bad value is found before any work is done."""
    count = inputs[0].shape[0] if inputs else 0
    if count > MAX_SAMPLES:
        raise InputError(
            f'{path}: array "{inputs[0].layout.array.name}" has {count:,} samples, and a file may '
            f"have {MAX_SAMPLES:,}. Split it into several."
        )
    parts = chunks(count, max(1, sum(math.prod(field.shape[1:]) for field in inputs)), _BLOCK)
    for part in with_progress(parts, f"checking {path.name}") if progress else parts:
        for field in inputs:
            field.read(part.start, part.stop)


def _warn_of_unused(
    path: Path, fields: Mapping[str, Field], unused: Mapping[str, Stored | None]
) -> None:
    """Even spacing is assumed for an axis with no coordinate: say so if one may be misnamed."""
    columns = [name for name, array in unused.items() if array is None]
    lengths = {
        axis: length
        for field in fields.values()
        for axis, length in zip(field.layout.axes[1:], field.shape[1:], strict=True)
        if axis not in field.layout.lengths
    }
    for axis, length in lengths.items():
        for name, array in unused.items():
            if array is None:
                suspect = not any(character.isdigit() for character in name)
            else:
                suspect = array.is_vector and length in array.shape
            if suspect:
                warn(
                    f'{path}: there is no "{axis}", so its {length} points were taken as evenly '
                    f'spaced. If "{name}" holds them, add --map "{axis}={name}".'
                )
                columns = [other for other in columns if other != name]
                break
    warn_of_unused(path, columns)
