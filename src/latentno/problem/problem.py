"""A checked problem: what the user stated, understood."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError, suggestion
from latentno.problem import declarations
from latentno.problem.axis import is_real, real_array
from latentno.problem.conditions import read_conditions
from latentno.problem.demands import Demands
from latentno.problem.equations import read_initial, read_rates
from latentno.problem.expressions import Scope, normal_name
from latentno.problem.inputs import Input
from latentno.problem.interpolation import MAX_SPLINE_DERIVATIVE
from latentno.problem.priors import NumpyRandom, Prior, draw_inputs
from latentno.problem.schema import ProblemTable, located, validated
from latentno.problem.symbols import expand_fluxes, jets

MAX_VALUES = 2**28
# Output points in time and along each space axis, by the number of space axes.
_DEFAULT_GRID = {1: (101, 101), 2: (21, 48), 3: (11, 24)}


class Problem:
    """A time-dependent PDE on a box, with its conditions and the priors of its inputs."""

    def __init__(self, /, **keys: Any) -> None:
        table = validated(ProblemTable, keys)
        table = table.model_copy(
            update={
                "unknowns": [normal_name(name) for name in table.unknowns],
                "inputs": {normal_name(name): value for name, value in table.inputs.items()},
                "constants": {normal_name(name): value for name, value in table.constants.items()},
            }
        )
        declarations.check_names(table)
        self.table = table
        self.unknowns = tuple(table.unknowns)
        self.constants = declarations.read_constants(table)
        self.axes = declarations.read_axes(table, self.constants)
        self.space = "".join(self.axes)[1:]
        self.settings = {"model": table.model, "training": table.training}
        self.inputs: dict[str, Input] = {}
        for name, entry in table.inputs.items():
            with located(f"inputs.{name}"):
                self.inputs[name] = declarations.read_input(name, entry, self.axes)
        self.priors: dict[str, Prior] = {}
        for name, entry in table.inputs.items():
            with located(f"inputs.{name}"):
                self.priors[name] = declarations.read_prior(
                    self.inputs[name], entry, self.constants, self._read_samples
                )
        self.over = dict.fromkeys(self.unknowns, "t" + self.space)
        self.over |= {name: "".join(field.over) for name, field in self.inputs.items()}

        scope = Scope("t" + self.space, self.constants, self.over)
        self.residuals, self.rates = read_rates(table.equations, self.unknowns, scope)
        self.states = tuple(self.rates)
        self.initial = read_initial(table.initial, self.states, self.unknowns, scope)
        self.demands = {
            axis: Demands(self.axes[axis], self.rates, self.over) for axis in self.space
        }
        self.conditions = read_conditions(
            table.boundary, self.axes, self.demands, self.states, scope
        )
        self.orders = {axis: self._orders(axis) for axis in self.space}
        self._check_input_use()
        self.grid = self._grid()

    def _read_samples(self, field: Input, path: str) -> NDArray:
        """The sensor values of a `file` prior. Files are the business of a higher layer."""
        raise InputError("this kind of problem reads no files. Use latentno.Problem.")

    def _orders(self, axis: str) -> dict[str, int]:
        """The order of each unknown along the axis; 0 for one that is only carried along."""
        demands = self.demands[axis]
        held = {c.unknown for c in self.conditions if c.face.axis == axis}
        free = set() if self.axes[axis].periodic else demands.carried - held
        return demands.orders | dict.fromkeys(free, 0)

    def _check_input_use(self) -> None:
        everything = sympy.Tuple(
            *(expand_fluxes(rate, self.over) for rate in self.rates.values()),
            *self.initial.values(),
            *(condition.residual for condition in self.conditions),
        )
        used = [jet for jet in jets(everything) if jet.name in self.inputs]
        for name in self.inputs:
            if name not in {jet.name for jet in used}:
                raise InputError(f"inputs.{name}: nothing uses this input. Use it or remove it.")
        for jet in used:
            for axis in self.inputs[jet.name].axes:
                if not axis.periodic and jet.order(axis.name) > MAX_SPLINE_DERIVATIVE:
                    raise InputError(
                        f"inputs.{jet.name}: {jet} is not supported. Along a bounded axis an "
                        f"input is a cubic spline, and has {MAX_SPLINE_DERIVATIVE} derivatives."
                    )

    def _grid(self) -> dict[str, NDArray]:
        for key in self.table.grid:
            if key not in self.axes:
                raise InputError(f'grid: unknown key "{key}". {suggestion(key, self.axes)}')
        in_time, in_space = _DEFAULT_GRID[len(self.space)]
        counts = {"t": in_time} | dict.fromkeys(self.space, in_space)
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
        axes = self.axes | ({"t": self.axes["t"].until(horizon)} if horizon is not None else {})
        points = {
            name: self.grid[name] if (values := given.get(name)) is None else axis.checked(values)
            for name, axis in axes.items()
        }
        check_size(math.prod(map(len, points.values())))
        return points

    def sensor_values(self, arrays: Mapping[str, ArrayLike] | None) -> dict[str, NDArray]:
        """Each input at its sensors, as [sample, *points].

        `arrays` holds the inputs and, optionally, where they are sampled: "x" for all of them,
        or "s_x" for the input s alone.
        """
        if not isinstance(arrays := {} if arrays is None else arrays, Mapping):
            raise InputError(f"give the inputs by name: {', '.join(self.inputs) or 'none'}.")
        arrays = {normal_name(str(name)): values for name, values in arrays.items()}
        own = [f"{name}_{axis}" for name, field in self.inputs.items() for axis in field.over]
        # What `solve` and `calibrate` write beside the inputs.
        ignored = [*self.unknowns, *(f"{name}_std" for name in self.inputs)]
        for name in arrays:
            if name not in (*self.inputs, *self.axes, *own, *ignored):
                raise InputError(f'unknown input "{name}". {suggestion(name, self.inputs)}')
        values = {}
        for name, field in self.inputs.items():
            if name not in arrays:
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

    def sample(self, count: int, seed: int = 0) -> dict[str, NDArray]:
        """Inputs drawn from the priors, as [sample, *points]."""
        count, seed = _whole("count", count, 1), _whole("seed", seed, 0)
        check_size(count * max(1, sum(math.prod(field.points) for field in self.inputs.values())))
        return self.draw(NumpyRandom(seed), count)

    def draw(self, random: NumpyRandom, count: int) -> dict[str, NDArray]:
        return {
            name: real_array(values, f'a draw from the prior of "{name}"')
            for name, values in draw_inputs(self.priors, random, count).items()
        }


def _whole(name: str, value: Any, least: int) -> int:
    """A float such as 1e3 will do. NumPy takes seeds of any size, and so does this."""
    is_whole = isinstance(value, int) or (is_real(value) and float(value).is_integer())
    if not (is_whole and value >= least):
        raise InputError(f"the {name} must be a whole number, at least {least}; got {value!r}.")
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
