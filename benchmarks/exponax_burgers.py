"""Exponax on the periodic Burgers problems, at the cheapest setting that reaches an error.

It gets what an expert would give it: the conservative form, which takes the fewest transforms;
a state that stays in Fourier space; any order; dealiasing or none; steps that grow with time;
and a coarse grid with few steps, from which the output is interpolated.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import exponax
import jax
import jax.numpy as jnp
import numpy as np
from common import Row, timings
from numpy.typing import NDArray

from latentno.analysis.check.metrics import sample_errors
from latentno.problem.interpolation import along, interpolation_matrix
from latentno.problem.problem import Problem

POINTS = (6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 192, 256)
STEPS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 25, 32, 40, 50, 64, 80, 100)
ORDERS, DEALIASING, GRADINGS = (1, 2, 3, 4), (1.0, 2 / 3), (1.0, 1.5, 2.0)
# The coarsest grids that reach the error are searched, and the most promising settings timed.
GRIDS_SEARCHED, SETTINGS_TIMED = 2, 3


def mean_error(fields: NDArray, exact: NDArray) -> float:
    return float(sample_errors(fields, exact)[0].mean())


class Setting(NamedTuple):
    points: int
    order: int
    dealiasing: float
    # Step k ends at the time (k / steps) ** grading.
    grading: float
    steps: int

    @property
    def lengths(self) -> NDArray:
        return np.diff(np.linspace(0, 1, self.steps + 1) ** self.grading).astype(np.float32)

    def __str__(self) -> str:
        return (
            f"{self.points} points, order {self.order}, {self.steps} steps graded by "
            f"{self.grading:g}, dealiasing {self.dealiasing:.2g}"
        )


class ExponaxBurgers:
    """`starts` are the initial states, at the sensors, on which settings are judged."""

    def __init__(self, problem: Problem, starts: NDArray) -> None:
        assert all((axis.start, axis.stop) == (0, 1) for axis in problem.axes.values())
        self._viscosity, self._starts = float(problem.table.constants["nu"]), starts
        self._outputs = [problem.grid[axis] for axis in problem.space]
        self._axes = tuple(range(-len(problem.space), 0))
        self._trial_step = jax.jit(self._step, static_argnums=(0, 1))

    def cheapest(self, times: NDArray, exact: NDArray, error: float, batch: NDArray) -> Row:
        """The error that is reported is that of the very program that was timed."""
        settings = sorted(self._matching(times, exact, error), key=self._work)
        # Orders differ in their overhead, so the best of each is a candidate.
        leaders = {(s.points, s.order): s for s in reversed(settings)}.values()
        results = []
        for setting in sorted(leaders, key=self._work)[:SETTINGS_TIMED]:
            solve = functools.partial(self._program(setting, times), batch)
            results.append(
                {
                    "matched": True,
                    "solver_seconds": min(timings(solve)) / len(batch),
                    "solver_error": mean_error(solve()[: len(exact)], exact),
                    "setting": str(setting),
                }
            )
        nothing = {"matched": False, "solver_seconds": None}
        return min(results, key=lambda result: result["solver_seconds"], default=nothing)

    def _work(self, setting: Setting) -> float:
        return (1 + setting.steps * setting.order) * setting.points ** len(self._axes)

    def _matching(self, times: NDArray, exact: NDArray, error: float) -> Iterator[Setting]:
        def matches(setting: Setting) -> bool:
            with np.errstate(all="ignore"):
                return mean_error(self._trial(setting, times), exact) <= error

        def suffices(points: int) -> bool:
            kept = self._to_output(self._to_grid(exact, points, np), points, np)
            # No solver on a grid beats the exact solution cut down to that grid.
            return mean_error(kept, exact) <= error and any(
                matches(Setting(points, 4, share, 1.5, STEPS[-1])) for share in DEALIASING
            )

        for points in itertools.islice(filter(suffices, POINTS), GRIDS_SEARCHED):
            for order, share in itertools.product(ORDERS, DEALIASING):
                most = STEPS[-1] + 1
                for grading in GRADINGS:
                    fewer = (Setting(points, order, share, grading, n) for n in STEPS if n < most)
                    if found := next(filter(matches, fewer), None):
                        most = found.steps
                        yield found

    def _stepper(self, points: int, order: int, dealiasing: float, length: float) -> eqx.Module:
        return exponax.stepper.Burgers(
            len(self._axes),
            1.0,
            points,
            length,
            diffusivity=self._viscosity,
            single_channel=True,
            conservative=True,
            order=order,
            dealiasing_fraction=dealiasing,
        )

    def _step(
        self, points: int, order: int, dealiasing: float, length: float, states: jax.Array
    ) -> jax.Array:
        return jax.vmap(self._stepper(points, order, dealiasing, length).step_fourier)(states)

    def _trial(self, setting: Setting, times: NDArray) -> NDArray:
        """Step by step, so that one compilation serves all settings of a grid and an order."""
        start = np.fft.rfftn(self._to_grid(self._starts, setting.points, np), axes=self._axes)
        states = [start[:, None].astype(np.complex64)]
        for length in setting.lengths:
            states.append(np.asarray(self._trial_step(*setting[:3], length, states[-1])))
        kept = states if len(times) > 1 else states[-1:]
        return self._read(np.concatenate(kept, 1), setting, times, np)

    def _program(self, setting: Setting, times: NDArray) -> Callable[[NDArray], NDArray]:
        """One compiled function. The steppers' coefficients are computed beforehand."""
        build = eqx.filter_vmap(functools.partial(self._stepper, *setting[:3]))
        stack, rest = eqx.partition(eqx.filter_jit(build)(setting.lengths), eqx.is_array)

        def step(states: jax.Array, arrays: eqx.Module) -> tuple[jax.Array, jax.Array | None]:
            states = jax.vmap(eqx.combine(arrays, rest).step_fourier)(states)
            return states, states[:, 0] if len(times) > 1 else None

        @jax.jit
        def solve(starts: jax.Array) -> jax.Array:
            start = jnp.fft.rfftn(self._to_grid(starts, setting.points, jnp), axes=self._axes)
            states, path = jax.lax.scan(step, start[:, None], stack)
            if path is not None:
                states = jnp.concatenate([start[:, None], path.swapaxes(0, 1)], 1)
            return self._read(states, setting, times, jnp)

        return lambda starts: np.asarray(solve(starts.astype(np.float32)))

    def _read(self, states: NDArray, setting: Setting, times: NDArray, xp: ModuleType) -> NDArray:
        fields = xp.fft.irfftn(states, (setting.points,) * len(self._axes), self._axes)
        fields = self._to_output(fields, setting.points, xp)
        if len(times) == 1:
            return fields
        weights = interpolation_matrix(setting.steps + 1, False, times ** (1 / setting.grading))
        flat = xp.matmul(weights.astype(np.float32), fields.reshape(*fields.shape[:2], -1))
        return flat.reshape(len(fields), len(times), *fields.shape[2:])

    def _to_grid(self, fields: NDArray, points: int, xp: ModuleType) -> NDArray:
        for axis in self._axes:
            if fields.shape[axis] != points:
                fields = along(_resampling(fields.shape[axis], points), fields, axis, xp)
        return fields

    def _to_output(self, fields: NDArray, points: int, xp: ModuleType) -> NDArray:
        for axis, wanted in zip(self._axes, self._outputs, strict=True):
            assert np.allclose(wanted, np.arange(len(wanted)) / len(wanted))
            if len(wanted) != points:
                fields = along(_interpolation(points, len(wanted)), fields, axis, xp)
        return fields


@functools.cache
def _interpolation(given: int, wanted: int) -> NDArray:
    return interpolation_matrix(given, True, np.arange(wanted) / wanted).astype(np.float32)


@functools.cache
def _resampling(given: int, wanted: int) -> NDArray:
    """To a coarser grid by least squares, which drops the high modes instead of aliasing them."""
    if wanted >= given:
        return _interpolation(given, wanted)
    return np.linalg.pinv(_interpolation(wanted, given))
