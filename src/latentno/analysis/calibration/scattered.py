"""Reads a model, or the solver, at measurements that each have their own time and place."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays, Readout
from latentno.discretisation.budget import Budget
from latentno.discretisation.where import Where, result_names
from latentno.errors import ComputationError
from latentno.models.operator import FieldFunction, Network, Operator

# The model runs at up to this many times: the more, the fewer values it has at each.
_FEWEST_TIMES, _MOST_TIMES, _VALUES = 32, 256, 2**17
_SOLVER_WORK = 5e9


class Scattered:
    """The rows of a table of measurements, as results at a few times and a list of points.

    A row's value is Σⱼ wⱼ u(tⱼ, x). That is one term if the table has few distinct times, and
    else cubic interpolation in √t, which crowds the tⱼ where solutions change fastest.
    """

    def __init__(self, operator: Operator, table: Arrays) -> None:
        self._operator, self._series, problem = operator, operator.as_series(), operator.problem
        self.names = tuple(name for name in result_names(problem) if name in table)
        self.count = len(table[self.names[0]])
        # Rows that measure no field have no place, and get any.
        places = np.stack([table.get(a, np.full(self.count, np.nan)) for a in problem.space], 1)
        known = ~np.isnan(places).any(1)
        places[~known] = places[known.argmax()] if known.any() else 0
        points, self._point = np.unique(places, axis=0, return_inverse=True)
        time = problem.axes.get("t")
        self._where = Where(problem, {"t": np.zeros(1)} if time else {}, self.names)
        self._where |= {"points": points}
        self._rows, self._weights = np.zeros((self.count, 1), int), np.ones((self.count, 1))
        if time:
            times = self._choose_times(time.unit(table["t"]))
            self._where = self._where.with_times(time.start + time.length * times)

    def _choose_times(self, wanted: NDArray) -> NDArray:
        where = self._where | {"points": self._where["points"][: 1 if self._series else None]}
        values = self._operator.values_per_sample
        each = values(where.with_times([0, 0])) - values(where)
        most = int(np.clip(_VALUES // each, _FEWEST_TIMES, _MOST_TIMES))
        times, self._rows[:, 0] = np.unique(wanted, return_inverse=True)
        if len(times) <= most:
            return times
        position = np.sqrt(wanted / wanted.max()) * (most - 1)
        first = np.clip(position.astype(int) - 1, 0, most - 4)
        self._rows = first[:, None] + np.arange(4)
        self._weights = np.vander(position - first, 4) @ np.linalg.inv(np.vander(np.arange(4)))
        return wanted.max() * np.linspace(0, 1, most) ** 2

    def function(self) -> FieldFunction:
        """From weights and scaled inputs to what `read` takes.

        Fields that are series in fixed functions stay coefficients, so that the product of all
        times and all points is never formed.
        """
        where, series = self._where, self._series
        if series is None or not where.fields:
            return self._operator.function(where)
        others = [name for name in self.names if name not in where.fields]
        rest = series.function(where.with_only(others)) if others else lambda *_: {}

        def function(network: Network, inputs: Mapping[str, Any]) -> dict[str, Any]:
            coefficients = series.series(network, inputs, where.unit_times)
            return {name: coefficients[name] for name in where.fields} | rest(network, inputs)

        return function

    def read(self, name: str, computed: NDArray) -> NDArray:
        """[sample, row], linear in what `function` gave. It is NaN outside the shape."""
        if self._series is None or name not in self._where.fields:
            return self._pick(computed)
        values = np.zeros((len(computed), self.count))
        for time, (rows, taps, readout, order) in enumerate(self._by_time):
            if len(rows):
                at_points = readout.apply(name, computed[:, time, None].astype(float), {})
                values[:, rows] += self._weights[rows, taps] * at_points[:, 0, order]
        return values

    @functools.cached_property
    def _by_time(self) -> list[tuple[NDArray, NDArray, Readout, NDArray]]:
        """For each time: the rows that use it, as which of their terms, a read-out at their
        points, and the place of each row among those."""
        assert self._series
        where, readouts, found = self._where.with_only(self._where.fields), {}, []
        for time in range(len(where.times)):
            rows, taps = np.nonzero(self._rows == time)
            points, order = np.unique(self._point[rows] if len(rows) else 0, return_inverse=True)
            if (key := points.tobytes()) not in readouts:
                readouts[key] = self._series.readout(where | {"points": where["points"][points]})
            found.append((rows, taps, readouts[key], order))
        return found

    def _pick(self, results: NDArray) -> NDArray:
        """From [sample, time] or [sample, time, point] to [sample, row]."""
        if results.ndim > 2:
            return (self._weights * results[:, self._rows, self._point[:, None]]).sum(2)
        return (self._weights * results[:, self._rows]).sum(2)

    def solve(self, inputs: Arrays, tolerance: float) -> tuple[dict[str, NDArray], float]:
        """One sample's results at the rows, and the solver's estimate of its error.

        A solver on a mesh stays on the model's own.
        """
        where, discretisation = self._where, self._operator.discretisation
        times, rows = where.times, np.zeros(1, int)
        if time := where.problem.axes.get("t"):
            # The solver judges its error against the variation of all the times that it is given.
            last = times.max() if times.max() > time.start else time.stop
            times = np.union1d(times, np.linspace(time.start, last, 4))
            rows = np.searchsorted(times, where.times)
        solver = discretisation.solver(where.with_times(times), tolerance, refines=False)
        values = {}
        for name, results in solver.attempt(inputs, Budget(_SOLVER_WORK)).items():
            if not np.isfinite(results).any():
                raise ComputationError(f"the solver's {name} is not finite.")
            values[name] = self._pick(results[:, rows])[0]
        return values, solver.error
