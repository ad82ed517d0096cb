"""The inputs from which a trunk and its tensors are built. No check ever uses them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.functions import Array
from latentno.problem.priors import NumpyRandom, Random
from latentno.problem.problem import Problem, select
from latentno.recipes.reduced.collocation import TimeGrid
from latentno.recipes.reduced.sites import Cases

_STREAM, _COUNT = 120, 2048
# Ranges are stretched by this factor and cut back, since designs are often at their very ends.
_STRETCH = 1.08


class TowardsEnds:
    """Random numbers whose uniform ones are now and then exactly 0 or 1."""

    def __init__(self, random: Random) -> None:
        self._random, self.xp, self.held_out = random, random.xp, random.held_out

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self._random.normal(shape)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self.xp.clip(0.5 + _STRETCH * (self._random.uniform(shape) - 0.5), 0, 1)


class Draws:
    """Seeded samples of the priors, and a time for each."""

    def __init__(self, problem: Problem, motion: Sequence[sympy.Expr], grid: TimeGrid) -> None:
        self.problem, self.motion = problem, list(motion)
        sensors = sum(int(np.prod(field.points)) for field in problem.inputs.values())
        self.count = max(256, min(_COUNT, 2**22 // max(sensors, 1)))
        random: Any = TowardsEnds(NumpyRandom(0, _STREAM))
        self.inputs, self.nominal = problem.draw(random, self.count), problem.nominal_inputs()
        self.random = np.random.default_rng(_STREAM)
        element = self.random.integers(grid.shape[1], size=self.count)
        self.times = grid.edges[element] + self.random.random(self.count) * grid.lengths[element]

    def one(self, row: int, reach: float = 1.0) -> dict[str, NDArray]:
        """A sample, drawn in towards the nominal inputs to this share of its distance."""
        drawn = select(self.inputs, [row % self.count])
        return {n: self.nominal[n] + reach * (drawn[n] - self.nominal[n]) for n in drawn}

    def cases(self, inputs: Mapping[str, NDArray], times: NDArray) -> Cases:
        """One sample at several times."""
        return Cases(self.problem, self.motion, inputs, times[:, None])

    def scattered(self, rows: NDArray) -> Cases:
        """Several samples, each at its own time."""
        return Cases(self.problem, self.motion, select(self.inputs, rows), self.times[None, rows])
