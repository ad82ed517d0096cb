"""What users are told of the points of a result: where they are, and which lie outside."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Discretisation
from latentno.discretisation.where import Where, result_names
from latentno.errors import InputError, warn
from latentno.problem.functions import Array
from latentno.problem.problem import Problem


def vertices(
    discretisation: Discretisation, where: Where, inputs: Mapping[str, Array], xp: ModuleType = np
) -> dict[str, Array]:
    """Under "points", the vertices if fields are given at them, unless a result has that name.

    They are [point, axis]. If the shape varies they are X + Σₘ aₘ dₘ(X), [sample, point, axis].
    """
    if not (where.at_vertices and where.fields) or "points" in result_names(where.problem):
        return {}
    moving = discretisation.moving
    return {"points": moving.vertices(inputs, xp) if moving else xp.array(where["points"])}


def warn_of_stretching(problem: Problem, inputs: Mapping[str, NDArray]) -> None:
    """The motion of a mesh is fitted within the priors, and no estimate of the error sees past."""
    for name in problem.domain.shape_inputs:
        (low, _, high), values = problem.scalars[name], inputs[name].ravel()
        beyond = values[np.abs(values - values.clip(low, high)) > 1e-6 * (high - low)]
        if len(beyond):
            warn(
                f"{name} = {beyond[0]:g} is outside [{low:g}, {high:g}], the range in which the "
                "mesh follows the shape, so the solver's shape may differ from the stated one. "
                f"Widen the range of {name}."
            )


class Places:
    """Gives each chunk of results the form that users get, and notes the points outside."""

    def __init__(self, discretisation: Discretisation, where: Where) -> None:
        self._discretisation, self._where = discretisation, where
        self._outside = np.zeros(1, bool)
        self._has_inside = False

    def __call__(self, results: Mapping[str, NDArray], inputs: Mapping[str, NDArray]) -> Any:
        where = self._where
        always_inside = where.at_vertices or (where.is_grid and where.problem.domain.is_box)
        if where.fields and not always_inside:
            self._note(np.isnan(results[where.fields[0]][:, 0]))
        return where.public(results) | vertices(self._discretisation, where, inputs)

    def _note(self, outside: NDArray) -> None:
        self._has_inside |= not outside.all()
        if not self._has_inside:
            problem = self._where.problem
            axes = (problem.axes[name] for name in problem.space)
            extent = ", ".join(f"{a.name} in [{a.start:g}, {a.stop:g}]" for a in axes)
            raise InputError(
                f"all points are outside the shape, which lies within {extent}. "
                "Check their units and the order of their axes."
            )
        self._outside = self._outside | outside.any(0)

    def finish(self) -> None:
        """Warn of listed points. A grid is expected to reach past the shape."""
        if self._where.is_grid or not self._outside.any():
            return
        rows = np.flatnonzero(self._outside)
        first = ", ".join(f"{value:g}" for value in self._where["points"][rows[0]])
        shape = (
            "the shape of some sample" if self._where.problem.domain.shape_inputs else "the shape"
        )
        warn(
            f"{len(rows)} of {len(self._outside)} points {'are' if len(rows) > 1 else 'is'} "
            f"outside {shape}, and the results there are NaN. The first is point {rows[0]}, "
            f"at ({first})."
        )
