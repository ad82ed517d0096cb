"""Predicts, solves and samples from file to file, a chunk of samples at a time."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.where import Where
from latentno.errors import InputError, warn
from latentno.io.data.dataset import MAX_SAMPLES, Dataset, given_alone, read_dataset
from latentno.io.data.names import AXIS, POINT, POINTS
from latentno.io.data.points import read_points
from latentno.io.data.progress import with_progress
from latentno.io.data.quantities import Quantities
from latentno.io.data.writers import open_writer
from latentno.problem.domain.mesh import Mesh
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import Problem, chunks
from latentno.problem.schema import located

__all__ = [
    "input_layout",
    "open_inputs",
    "points_of_unknowns",
    "read_points",
    "sensor_chunks",
    "write_results",
    "write_samples",
]

Arrays = Mapping[str, NDArray]
# From sensor values, and the number of their first sample, to result arrays.
Compute = Callable[[Arrays, int], Arrays]


@contextlib.contextmanager
def open_inputs(
    path: Path | None, problem: Problem, mapping: Sequence[str], given: Arrays | None = None
) -> Iterator[Dataset]:
    """`given` inputs, [1, *sensors], hold for every sample; with no file they are the only one."""
    if path is not None:
        with read_dataset(path, problem, mapping=mapping, given=given, progress=True) as data:
            if data.points_vary:
                warn(
                    f"{path}: each sample has points of its own, which say nothing of where "
                    "results are wanted. Ask for points with --points."
                )
            yield data
    elif missing := [name for name in problem.inputs if name not in (given or {})]:
        raise InputError(
            f"give a file with the inputs: {', '.join(missing)}. latentno sample draws some "
            f"from the priors, and --input {missing[0]}=VALUE sets one."
        )
    else:
        yield given_alone(problem, given or {})


def sensor_chunks(
    problem: Problem, data: Dataset, path: Path | None, where: Where
) -> Iterator[tuple[slice, dict[str, NDArray]]]:
    """Runs of samples whose results fit in memory, with their inputs at the sensors."""
    places = {
        f"{name}_{axis}": points
        for name, axes in data.input_coordinates.items()
        for axis, points in axes.items()
    }
    each = max(math.prod(where.shape_of(name)) for name in where.names)
    each += sum(values.size for values in data.inputs(0, 1).values())
    for part in with_progress(chunks(data.count, each), "working"):
        arrays = data.inputs(part.start, part.stop)
        with located(str(path or "--input")):
            values = problem.sensor_values(arrays | places)
        yield part, values


def points_of_unknowns(
    problem: Problem, data: Dataset, sample: int | None = None
) -> dict[str, NDArray]:
    """The file's coordinates, and evenly spaced ones along the axes for which it has none.

    Where each sample has points of its own, one `sample` must be named.
    """
    if data.points_vary and sample is None:
        raise InputError("each sample has points of its own. Give all at one list of points.")
    own = {POINTS: data.points(sample or 0)} if data.points_vary else {}
    lengths = data.result_lengths
    even = {
        name: axis.even(lengths[name]) for name, axis in problem.axes.items() if name in lengths
    }
    return even | data.coordinates | own


def input_layout(
    problem: Problem, at: Arrays, *, shares: bool = True
) -> tuple[dict[str, NDArray], dict[str, tuple[str, ...]]]:
    """Coordinates, and the axes of each input: its own where its sensors are not the file's.

    Beside scattered points, x, y and z are never an input's; unless it `shares`, neither is t.
    """
    coordinates, dimensions = dict(at), {}
    for name, field in problem.inputs.items():
        keys = []
        for axis, sensors in field.sensors.items():
            is_free = shares and (axis == "t" or POINTS not in at)
            shared = is_free and np.array_equal(coordinates.setdefault(axis, sensors), sensors)
            keys.append(axis if shared else f"{name}_{axis}")
            coordinates[keys[-1]] = sensors
        dimensions[name] = tuple(keys)
    return coordinates, dimensions


def write_results(
    problem: Problem,
    source: tuple[Dataset, Path | None],
    where: Where,
    compute: Compute,
    out: Path,
    *,
    with_inputs: bool = False,
    added: Sequence[str] = (),
    mesh: Mesh | None = None,
) -> int:
    """`added` names the results other than `where.names`. Returns the number of samples."""
    data, path = source
    for taken in (out, out.with_name(f"{out.name}.h5")):
        if path is not None and taken.exists() and taken.samefile(path):
            raise InputError(f"{taken} is the input file. Choose another name for the results.")
    held = Quantities.of(problem)
    suffix, key = out.suffix.lower(), held.points
    at = {name: values for name, values in where.items() if where.fields or name == "t"}
    inputs: dict[str, tuple[str, ...]] = {}
    coordinates = at
    if with_inputs and suffix != ".npy":
        coordinates, inputs = input_layout(problem, at, shares=suffix != ".vtu")
    if suffix == ".csv" and not where.fields:
        # A table of outputs has one row for each sample and time.
        coordinates, inputs = at, {n: axes for n, axes in inputs.items() if set(axes) <= set(at)}
    coordinates = {key if name == POINTS else name: v for name, v in coordinates.items()}
    moves = bool(where.at_vertices and where.fields and problem.domain.shape_inputs)
    if moves := moves and suffix != ".npy":
        del coordinates[key]
    mesh = mesh if where.at_vertices else None
    results = [*where.names, *added]
    axes = held.result_axes(scattered=not where.is_grid)
    axes = {name: axes.get(name, axes.get(name.removesuffix("_std"), ())) for name in results}
    axes |= inputs | ({key: (POINT, AXIS)} if moves else {})
    with open_writer(
        out, problem, count=data.count, coordinates=coordinates, names=axes, mesh=mesh
    ) as writer:
        for part, values in sensor_chunks(problem, data, path, where):
            arrays = {**values, **compute(values, part.start)}
            if moves and mesh:
                arrays[key] = (
                    _moved_vertices(problem, mesh, values) if key != POINTS else arrays[key]
                )
            writer.append({name: arrays[name] for name in axes}, axes)
    return data.count


def _moved_vertices(problem: Problem, mesh: Mesh, inputs: Arrays) -> NDArray:
    """[sample, point, axis], for a problem that has its own use for the name "points"."""
    names = problem.domain.shape_inputs
    rows = zip(*(inputs[name].ravel() for name in names), strict=True)
    return np.stack([mesh.moved(dict(zip(names, row, strict=True))).vertices for row in rows])


def write_samples(problem: Problem, count: int, seed: int, out: Path) -> None:
    if not problem.inputs:
        raise InputError("this problem has no inputs, so there is nothing to sample.")
    if not 1 <= count <= MAX_SAMPLES or seed < 0:
        raise InputError(f"the count must be from 1 to {MAX_SAMPLES:,}, and the seed at least 0.")
    coordinates, dimensions = input_layout(problem, {})
    each, random = sum(math.prod(f.points) for f in problem.inputs.values()), NumpyRandom(seed)
    with open_writer(
        out, problem, count=count, coordinates=coordinates, names=dimensions
    ) as writer:
        for part in with_progress(chunks(count, each), "drawing"):
            writer.append(problem.draw(random, part.stop - part.start), dimensions)
