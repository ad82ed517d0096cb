"""A checked problem: what the user stated, understood."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError, suggestion
from latentno.problem import checks, declarations, obstacles
from latentno.problem.axis import Axis, is_real, real_array
from latentno.problem.boundary import read_boundary
from latentno.problem.conditions import read_conditions
from latentno.problem.constants import read_definitions, read_numbers, shape_written_out
from latentno.problem.demands import Demands
from latentno.problem.domain.reading import read_domain
from latentno.problem.equations import read_equations, read_initial, solve_for_rates
from latentno.problem.expressions import normal_name
from latentno.problem.inputs import Input
from latentno.problem.outputs import read_outputs
from latentno.problem.priors import NumpyRandom, Prior, draw_inputs, nominal, scalar_range
from latentno.problem.schema import ProblemTable, located, validated
from latentno.problem.scope import REST, Scope
from latentno.problem.symbols import AXES

MAX_VALUES = 2**28
# Output points in time and along each space axis: the finest pair that gives few enough values.
_GRIDS, _GRID_VALUES = ((101, 101), (21, 48), (11, 24)), 2**18


class Services(NamedTuple):
    """What a problem needs of the layers above it. `latentno.io.problem_files` provides it."""

    # The sensor values of an input, from the file at a path below a folder.
    read_samples: Callable[["Problem", Input, Path, str], NDArray]
    # Raises InputError if [model] or [training] is wrong.
    check_settings: Callable[[Mapping[str, Any]], object]


class Problem:
    """Equations on a domain, with their conditions and the priors of their inputs.

    It takes the keys of a problem file. `residuals` and `boundary` hold the equations and the
    conditions as written, each as left minus right. `spectral_obstacle` says why finite elements
    suit the problem better than a spectral basis, if they do. Where such a basis can take it at
    all (`allows_spectral`), it is also given as state_t = rate with conditions on the sides of a
    box: `rates`, `states`, `conditions`, `demands` and `orders`.
    """

    services: ClassVar[Services]

    def __init__(self, /, **keys: Any) -> None:
        self._read(keys, Path(), {}, None)

    @classmethod
    def from_keys(
        cls,
        keys: Mapping[str, Any],
        folder: Path,
        samples: Mapping[str, NDArray] | None = None,
        mesh: Mapping[str, NDArray] | None = None,
    ) -> Self:
        """The problem whose paths start at `folder`.

        A stored run reads no files: it gives the `samples` of its `file` priors, and its `mesh`.
        """
        self = cls.__new__(cls)
        self._read(keys, folder, samples or {}, mesh)
        return self

    def _read(
        self,
        keys: Mapping[str, Any],
        folder: Path,
        samples: Mapping[str, NDArray],
        mesh: Mapping[str, NDArray] | None,
    ) -> None:
        table = self.table = declarations.with_normal_names(validated(ProblemTable, keys))
        declarations.check_names(table)
        self.folder = folder
        self.unknowns = tuple(table.unknowns)
        self.lumped = tuple(name for name in self.unknowns if name in table.lumped)
        self.constants = read_numbers(table)
        self.settings = {"model": table.model, "training": table.training}
        self.axes = declarations.read_axes(table, self.constants)
        self.steady = "t" not in self.axes
        self.outputs: dict[str, sympy.Expr] = {}

        # The shape may hold the scalar inputs, and the field inputs span the shape.
        self.inputs: dict[str, Input] = {}
        self.priors: dict[str, Prior] = {}
        self._read_inputs([name for name, entry in table.inputs.items() if not entry.over], samples)
        self.scalars = {n: scalar_range(self.priors[n], field) for n, field in self.inputs.items()}
        shape = shape_written_out(table, self.constants)
        self.domain = read_domain(shape, self.constants, self.scalars, folder, mesh)
        self.space = AXES[1 : 1 + self.domain.dimension]
        for name, (start, stop) in zip(self.space, self.domain.bounds, strict=True):
            self.axes.setdefault(name, Axis(name, float(start), float(stop)))
        self._read_inputs(list(table.inputs), samples)

        self._read_statement()
        self.grid = self._grid()
        self.services.check_settings(self.settings)

    def _read_inputs(self, names: list[str], samples: Mapping[str, NDArray]) -> None:
        """Keep the inputs of these names, in this order, reading those not read before."""

        def read_samples(field: Input, path: str) -> NDArray:
            if field.name in samples:
                return samples[field.name]
            return self.services.read_samples(self, field, self.folder, path)

        for name in (name for name in names if name not in self.inputs):
            with located(f"inputs.{name}"):
                entry = self.table.inputs[name]
                field = self.inputs[name] = declarations.read_input(name, entry, self.axes)
                self.priors[name] = declarations.read_prior(
                    field, entry, self.constants, read_samples
                )
        self.inputs = {name: self.inputs[name] for name in names}
        self.priors = {name: self.priors[name] for name in names}

    def _read_statement(self) -> None:
        table, time = self.table, "" if self.steady else "t"
        self.over = {u: time if u in self.lumped else time + self.space for u in self.unknowns}
        self.over |= {name: "".join(field.over) for name, field in self.inputs.items()}
        regions = tuple(self.domain.regions)
        has_rest = REST in table.boundary and REST not in regions
        faces = (*self.domain.faces, *[REST] * has_rest)
        scope = Scope(
            time + self.space, self.constants, self.over, {}, self.unknowns, regions, faces
        )
        scope, self.by_region = read_definitions(table, scope)
        self.residuals, self.time_order = read_equations(
            table.equations, bool(table.initial), scope
        )
        self.initial = read_initial(table.initial, self.time_order, scope)
        boundary = read_boundary(table.boundary, self.axes, "x" in table.domain, scope)
        self.boundary = {face: list(lines.values()) for face, lines in boundary.items()}
        self.outputs = read_outputs(table.outputs, self.time_order, scope)

        self.spectral_obstacle = obstacles.needs_elements(self, scope)
        self.allows_spectral = self.spectral_obstacle is None
        if self.spectral_obstacle:
            obstacles.check_elements_can(self, scope, self.spectral_obstacle)
        else:
            self.rates = solve_for_rates(self.residuals, self.time_order, self.over)
            self.states = tuple(self.rates)
            self.demands = {a: Demands(self.axes[a], self.rates, self.over) for a in self.space}
            self.conditions = read_conditions(boundary, self.axes, self.demands, self.states, scope)
            self.orders = {axis: self._orders(axis) for axis in self.space}
            self.spectral_obstacle = obstacles.prefers_elements(self, scope)
        checks.check_points(self)
        checks.check_input_use(self)

    def _orders(self, axis: str) -> dict[str, int]:
        """The order of each unknown along the axis; 0 for one that is only carried along."""
        demands = self.demands[axis]
        held = {c.unknown for c in self.conditions if c.face.axis == axis}
        free = set() if self.axes[axis].periodic else demands.carried - held
        return demands.orders | dict.fromkeys(free, 0)

    def _grid(self) -> dict[str, NDArray]:
        for key in self.table.grid:
            if key not in self.axes:
                raise InputError(f'grid: unknown key "{key}". {suggestion(key, self.axes)}')
        for in_time, in_space in _GRIDS:
            counts = {name: in_time if name == "t" else in_space for name in self.axes}
            if math.prod(counts.values()) <= _GRID_VALUES:
                break
        for field in self.inputs.values():
            # Where the sensors are about as fine, results and inputs share their coordinates.
            for axis, points in zip(field.over, field.points, strict=True):
                if axis != "t" and in_space / 2 < points <= 2 * in_space:
                    counts[axis] = points
        counts |= self.table.grid
        with located("grid"):
            check_size(math.prod(counts.values()) * 16)
        return {name: axis.even(counts[name]) for name, axis in self.axes.items()}

    def coordinates(
        self, given: Mapping[str, ArrayLike | None], horizon: float | None = None
    ) -> dict[str, NDArray]:
        """Checked output points for every axis, the default grid where none are given."""
        for name in given:
            if name not in self.axes:
                raise InputError(f'the problem has no axis "{name}". {suggestion(name, self.axes)}')
        axes = dict(self.axes)
        if horizon is not None and not self.steady:
            axes["t"] = axes["t"].until(horizon)
        points = {
            name: self.grid[name] if (values := given.get(name)) is None else axis.checked(values)
            for name, axis in axes.items()
        }
        check_size(math.prod(map(len, points.values())))
        return points

    def sensor_values(
        self, arrays: Mapping[str, ArrayLike] | None, partial: bool = False
    ) -> dict[str, NDArray]:
        """Each input at its sensors, as [sample, *points].

        `arrays` holds the inputs and, optionally, where they are sampled: "x" for all of them,
        or "s_x" for the input s alone. If `partial`, inputs may be left out.
        """
        if not isinstance(arrays := {} if arrays is None else arrays, Mapping):
            raise InputError(f"give the inputs by name: {', '.join(self.inputs) or 'none'}.")
        arrays = {normal_name(str(name)): values for name, values in arrays.items()}
        own = [f"{name}_{axis}" for name, field in self.inputs.items() for axis in field.over]
        # What `solve` and `calibrate` write beside the inputs.
        ignored = [
            *self.unknowns,
            *self.outputs,
            "points",
            *(f"{name}_std" for name in self.inputs),
        ]
        for name in arrays:
            if name not in (*self.inputs, *self.axes, *own, *ignored):
                raise InputError(f'unknown input "{name}". {suggestion(name, self.inputs)}')
        values = {}
        for name, field in self.inputs.items():
            if name not in arrays:
                if partial:
                    continue
                raise InputError(f'the input "{name}" is missing.')
            where = {axis: arrays.get(f"{name}_{axis}", arrays.get(axis)) for axis in field.over}
            values[name] = field.at_sensors(
                arrays[name], {axis: points for axis, points in where.items() if points is not None}
            )
        counts = {name: len(array) for name, array in values.items()}
        if len(set(counts.values()) - {1}) > 1:
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"the inputs differ in their number of samples: {listed}.")
        count = sample_count(values)
        return {
            name: array if len(array) == count else np.repeat(array, count, 0)
            for name, array in values.items()
        }

    def nominal_inputs(self) -> dict[str, NDArray]:
        """One central sample, as [1, *points]: the medians of scalars and the means of fields."""
        return {name: nominal(self.priors[name], field) for name, field in self.inputs.items()}

    def sample(self, count: int, seed: int = 0) -> dict[str, NDArray]:
        """Inputs drawn from the priors, as [sample, *points]."""
        count, seed = whole_number("count", count, 1), whole_number("seed", seed, 0)
        check_size(count * max(1, sum(math.prod(field.points) for field in self.inputs.values())))
        return self.draw(NumpyRandom(seed), count)

    def draw(self, random: NumpyRandom, count: int) -> dict[str, NDArray]:
        return {
            name: real_array(values, f'a draw from the prior of "{name}"')
            for name, values in draw_inputs(self.priors, random, count).items()
        }


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """A float such as 1e3 will do. NumPy takes seeds of any size, and so does this."""
    is_whole = isinstance(value, int) or (is_real(value) and float(value).is_integer())
    if not (is_whole and least <= value <= most):
        wanted = f"at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
        raise InputError(f"the {name} must be a whole number, {wanted}; got {repr(value)[:60]}.")
    return int(value)


def sample_count(inputs: Mapping[str, Any]) -> int:
    """A problem with no inputs has one trajectory."""
    return max((len(array) for array in inputs.values()), default=1)


def select(arrays: Mapping[str, Any], rows: Any) -> dict[str, Any]:
    return {name: array[rows] for name, array in arrays.items()}


def joined(parts: Sequence[Mapping[str, NDArray]], axis: int = 0) -> dict[str, NDArray]:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"that is too large: {values:,} values at once, where the limit is {MAX_VALUES:,}. "
            "Ask for fewer points or samples."
        )


def chunks(count: int, values_each: int, at_once: int = 2**22) -> list[slice]:
    """Runs of samples that hold about `at_once` values. Their length is a power of two."""
    size = 1 << max(0, (at_once // values_each).bit_length() - 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
