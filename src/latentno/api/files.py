"""Predicts, solves and evaluates from file to file, a chunk of samples at a time."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.data.dataset import Dataset, read_dataset
from latentno.io.data.writers import open_writer
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import Problem, chunks
from latentno.problem.schema import located

Arrays = Mapping[str, NDArray]
# From sensor values, and the number of their first sample, to result arrays.
Compute = Callable[[Arrays, int], Arrays]
MAX_SAMPLES = 10**7


@contextlib.contextmanager
def open_inputs(
    path: Path | None, problem: Problem, mapping: Sequence[str], given: Arrays | None = None
) -> Iterator[Dataset | None]:
    if path is not None:
        with read_dataset(path, problem, mapping=mapping) as data:
            yield data
    elif problem.inputs:
        raise InputError(
            f"give a file with the inputs: {', '.join(problem.inputs)}. "
            "latentno sample draws some from the priors."
        )
    else:
        yield None


def sensor_chunks(
    problem: Problem, data: Dataset | None, path: Path | None, at: Arrays
) -> Iterator[tuple[slice, dict[str, NDArray]]]:
    if data is None:
        yield slice(0, 1), {}
        return
    where = {
        f"{name}_{axis}": points
        for name, axes in data.input_coordinates.items()
        for axis, points in axes.items()
    }
    each = math.prod(map(len, at.values())) + sum(v.size for v in data.inputs(0, 1).values())
    for part in chunks(data.count, each):
        arrays = data.inputs(part.start, part.stop)
        with located(str(path)):
            values = problem.sensor_values(arrays | where)
        yield part, values


def points_of_unknowns(problem: Problem, data: Dataset) -> dict[str, NDArray]:
    """The file's coordinates, and evenly spaced ones along the axes for which it has none."""
    sizes = next(iter(data.unknowns(0, 0).values())).shape[1:]
    axes = zip(problem.axes.items(), sizes, strict=True)
    return {name: axis.even(size) for (name, axis), size in axes} | data.coordinates


def input_layout(
    problem: Problem, at: Arrays
) -> tuple[dict[str, NDArray], dict[str, tuple[str, ...]]]:
    """Coordinates, and the axes of each input: its own where its sensors are not the file's."""
    coordinates, dimensions = dict(at), {}
    for name, field in problem.inputs.items():
        keys = []
        for axis, sensors in field.sensors.items():
            shared = np.array_equal(coordinates.setdefault(axis, sensors), sensors)
            keys.append(axis if shared else f"{name}_{axis}")
            coordinates[keys[-1]] = sensors
        dimensions[name] = tuple(keys)
    return coordinates, dimensions


def write_results(
    problem: Problem,
    source: tuple[Dataset | None, Path | None],
    at: Arrays,
    compute: Compute,
    out: Path,
    *,
    with_inputs: bool = False,
    added: Sequence[str] = (),
    mesh: object = None,
) -> int:
    """`added` names the results other than the unknowns. Returns the number of samples."""
    data, path = source
    if path is not None and out.exists() and out.samefile(path):
        raise InputError(f"{out} is the input file. Choose another name for the results.")
    with_inputs = with_inputs and out.suffix.lower() != ".npy"
    coordinates, dimensions = input_layout(problem, at) if with_inputs else (dict(at), {})
    count, names = data.count if data else 1, [*problem.unknowns, *added, *dimensions]
    with open_writer(out, problem, count=count, coordinates=coordinates, names=names) as writer:
        for part, inputs in sensor_chunks(problem, data, path, at):
            results = compute(inputs, part.start)
            axes = {name: tuple(at) if array.ndim > 1 else () for name, array in results.items()}
            writer.append({**results, **(inputs if with_inputs else {})}, axes | dimensions)
    return count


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
        for part in chunks(count, each):
            writer.append(problem.draw(random, part.stop - part.start), dimensions)
