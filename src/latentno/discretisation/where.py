"""Where results are wanted, and which."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError, suggestion
from latentno.problem.axis import Axis, real_array
from latentno.problem.problem import Problem, check_size

# Along each axis, the residual is taken at the first of these counts that stays within the total.
_RESIDUAL_COUNTS, _RESIDUAL_POINTS, _RESIDUAL_TIMES = (64, 32, 12), 2000, 16


@dataclasses.dataclass(frozen=True, eq=False)
class Where(Mapping[str, NDArray]):
    """Times, and in space a grid, scattered points or a mesh's vertices, in the user's units.

    As a mapping it holds "t" unless the problem is steady, and then either a vector for each
    space axis or "points" as [point, axis].

    Inside the package a field is [sample, time, *shape], and an output or a lumped unknown is
    [sample, time]. A steady problem has one time there; `public` takes that axis away.
    """

    problem: Problem
    coordinates: Mapping[str, NDArray]
    # The results wanted; None is all of them.
    only: tuple[str, ...] | None = None
    # If the points are the vertices of the nominal mesh, which move with each sample's shape:
    # the measure of the domain that each one stands for.
    vertex_weights: NDArray | None = None
    # The groups of unknowns that are the components of one vector, and are judged together.
    vectors: Sequence[tuple[str, ...]] = ()

    @classmethod
    def of(cls, problem: Problem, at: Mapping[str, NDArray]) -> "Where":
        """For coordinates that are known to be sound, or that are a `Where` already."""
        return at if isinstance(at, Where) else cls(problem, at)

    def __or__(self, coordinates: Mapping[str, NDArray]) -> "Where":
        return dataclasses.replace(self, coordinates={**self, **coordinates})

    def __getitem__(self, key: str) -> NDArray:
        return self.coordinates[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.coordinates)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def steady(self) -> bool:
        return "t" not in self.coordinates

    @property
    def is_grid(self) -> bool:
        return "points" not in self.coordinates

    @property
    def at_vertices(self) -> bool:
        return self.vertex_weights is not None

    @property
    def times(self) -> NDArray:
        return np.zeros(1) if self.steady else self["t"]

    @property
    def unit_times(self) -> NDArray:
        """The times on the scale on which the time domain runs from 0 to 1."""
        return self.times if self.steady else self.problem.axes["t"].unit(self["t"])

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """Of a field at one time."""
        return tuple(len(self[key]) for key in (self.problem.space if self.is_grid else ["points"]))

    @property
    def size(self) -> int:
        """The number of points in space."""
        return math.prod(len(values) for key, values in self.items() if key != "t")

    @property
    def points(self) -> NDArray:
        """[point, axis]; those of a grid in C order."""
        if not self.is_grid:
            return self["points"]
        grid = np.meshgrid(*(self[axis] for axis in self.problem.space), indexing="ij")
        return np.stack([values.ravel() for values in grid], 1)

    @functools.cached_property
    def in_bounds(self) -> NDArray:
        """Of `shape`: whether each point lies in the domain's bounding box."""
        axes = [self.problem.axes[name] for name in self.problem.space]
        low, high = np.array([(a.start - a.slack, a.stop + a.slack) for a in axes]).T
        return ((low <= self.points) & (self.points <= high)).all(1).reshape(self.shape)

    @property
    def weights(self) -> NDArray:
        """w of `shape`, with Σ w = 1, so that Σ w u² is the mean of u² over the domain.

        The points of a grid or a list count equally.
        """
        weights = np.ones(self.shape) if self.vertex_weights is None else self.vertex_weights
        return weights / weights.sum()

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The results wanted: unknowns first, then outputs."""
        return result_names(self.problem) if self.only is None else self.only

    @functools.cached_property
    def fields(self) -> tuple[str, ...]:
        """Those of `names` that vary in space."""
        lumped = self.problem.lumped
        return tuple(n for n in self.names if n in self.problem.unknowns and n not in lumped)

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for two that ask one discretisation for the same results."""
        kept = {key: v for key, v in self.items() if key == "t" or not self.at_vertices}
        return (self.only, *((key, values.tobytes()) for key, values in kept.items()))

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Of one sample of a result, inside the package."""
        return (len(self.times), *(self.shape if name in self.fields else ()))

    def with_times(self, times: ArrayLike) -> "Where":
        return self if self.steady else self | {"t": np.asarray(times, float)}

    def with_only(self, only: Sequence[str] | None) -> "Where":
        return dataclasses.replace(self, only=checked_names(self.problem, only))

    def public(self, results: Mapping[str, Any]) -> dict[str, Any]:
        """The results as users get them. Arrays with one number for each sample pass unchanged."""
        return {n: v[:, 0] if self.steady and v.ndim > 1 else v for n, v in results.items()}


def residual_points(problem: Problem) -> Where:
    """Cell centres: the equations need not hold on the boundary or at the start."""
    along = next(n for n in _RESIDUAL_COUNTS if n ** len(problem.space) <= _RESIDUAL_POINTS)
    counts = {"t": _RESIDUAL_TIMES} | dict.fromkeys(problem.space, along)
    centres = {
        name: axis.start + axis.length * (np.arange(counts[name]) + 0.5) / counts[name]
        for name, axis in problem.axes.items()
    }
    return Where(problem, centres)


def result_names(problem: Problem) -> tuple[str, ...]:
    return (*problem.unknowns, *problem.outputs)


def checked_names(problem: Problem, only: Sequence[str] | None) -> tuple[str, ...] | None:
    """The names that `only` lists, in the problem's order."""
    if only is None:
        return None
    known = result_names(problem)
    wanted = [only] if isinstance(only, str) or not np.iterable(only) else list(only)
    if not wanted:
        raise InputError(f"only: name at least one result. Choose from: {', '.join(known)}.")
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f'only: there is no unknown or output "{name}". {suggestion(str(name), known)}'
            )
    return tuple(name for name in known if name in wanted)


def checked_coordinates(
    problem: Problem, given: Mapping[str, ArrayLike | None], horizon: float | None = None
) -> dict[str, NDArray]:
    """Checked "t", "x", "y", "z" and "points", with the problem's grid for what is not given.

    On a shape, nothing is filled in for space unless part of a grid is given.
    """
    wanted = {key: values for key, values in given.items() if values is not None}
    for key in wanted:
        if key == "t" and key not in problem.axes:
            raise InputError("this problem is steady, so it has no times. Leave t out.")
        if key not in (*problem.axes, "points"):
            raise InputError(f'the problem has no axis "{key}". {suggestion(key, problem.axes)}')
    on_grid = [axis for axis in problem.space if axis in wanted]
    if "points" in wanted and on_grid:
        raise InputError(f"give either points or a grid ({', '.join(on_grid)}), not both.")
    axes = {}
    if time := problem.axes.get("t"):
        axes["t"] = time if horizon is None else time.until(horizon)
    if "points" not in wanted and problem.domain.is_box:
        axes |= {key: problem.axes[key] for key in problem.space}
    elif on_grid:  # a grid may reach past a shape
        axes |= {key: Axis(key, -1e300, 1e300) for key in problem.space}
    coordinates = {
        key: axis.checked(wanted[key]) if key in wanted else problem.grid[key]
        for key, axis in axes.items()
    }
    if "points" in wanted:
        coordinates["points"] = _checked_points(problem, wanted["points"])
    return coordinates


def _checked_points(problem: Problem, points: ArrayLike) -> NDArray:
    """Scattered points as [point, axis]. One point may be a vector, and so may many in 1-D."""
    values, dimension = real_array(points, "points"), len(problem.space)
    if values.ndim < 2 and (dimension == 1 or values.size == dimension):
        values = values.reshape(-1, dimension)
    if values.ndim != 2 or values.shape[1] != dimension or not len(values):
        raise InputError(
            f"points must be [point, axis], one or more rows of {', '.join(problem.space)}; "
            f"got the shape {np.shape(points)}."
        )
    check_size(math.prod(values.shape))
    return values.copy()
