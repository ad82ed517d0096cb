"""What the branch sees: principal components of the inputs and of a window's starting state.

Where the problem is unchanged by a shift along a periodic axis, everything is first shifted so
that the lowest wave of one field has phase zero. The network then learns one phase for all.
"""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from latentno.discretisation.spectral.basis import fourier_basis
from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.lift import rotate
from latentno.discretisation.spectral.projection import spread
from latentno.models.plan import Plan
from latentno.problem.functions import Array
from latentno.problem.interpolation import along, fourier_values, spline_weights
from latentno.recipes.default.timeline import Timeline

# The phase of each sample along each anchored axis, in radians.
Phases = dict[str, Array]


class Encoder:
    """(aligned values - mean) · axes for each input and state, and the window's number."""

    def __init__(self, galerkin: Galerkin, plan: Plan) -> None:
        self._galerkin, self._plan, self._problem = galerkin, plan, galerkin.problem
        self.inputs = [name for name in self._problem.inputs if f"axes/{name}" in plan.arrays]
        self.states = [s for s in galerkin.states if f"axes/{s}" in plan.arrays]
        self.size = sum(plan.arrays[f"axes/{name}"].shape[1] for name in self.inputs + self.states)
        self.size += plan.reach if plan.reach > 1 else 0

    def waves(
        self, inputs: Mapping[str, Array], start: States, window: Array, xp: ModuleType
    ) -> dict[str, Array]:
        """Each input and state, as Fourier coefficients along the anchored axes."""
        waves = {
            str(s): values[:, 0] for s, values in zip(self._galerkin.states, start, strict=False)
        }
        for name, field in self._problem.inputs.items():
            waves[name] = inputs[name]
            for index, (axis, count) in enumerate(zip(field.over, field.points, strict=True), 1):
                if axis == "t" and self._plan.local_signals:
                    waves[name] = self._inside(waves[name], index, window, xp)
                elif axis in self._plan.anchors:
                    modes = fourier_values(count - 1 + count % 2, np.arange(count) / count)
                    waves[name] = along(modes.T / count, waves[name], index, xp)
        return waves

    def _inside(self, values: Array, axis: int, window: Array, xp: ModuleType) -> Array:
        """A time signal within each sample's window, at least as densely as its sensors lie."""
        sensors, windows = values.shape[axis], self._plan.reach
        timeline = Timeline(self._plan.arrays, windows, windows)
        times = timeline.time(window, np.linspace(0, 1, sensors // windows + 2))
        weights = spline_weights(sensors, times, 0, xp)
        inside = xp.einsum("bts,bs...->bt...", weights, xp.moveaxis(values, axis, 1))
        return xp.moveaxis(inside, 1, axis)

    def _over(self, name: str) -> str:
        return self._problem.over[name] if name in self._problem.inputs else self._problem.space

    def lowest_wave(self, waves: Mapping[str, Array], name: str, axis: str) -> Array:
        """[sample, 2]: the cosine and the sine, averaged over the other axes."""
        values = waves[name]
        for index, other in reversed(list(enumerate(self._over(name), 1))):
            if other != axis:
                is_sensors = name in self._problem.inputs and other not in self._plan.anchors
                values = values.mean(index) if is_sensors else values[(slice(None),) * index + (0,)]
        return values[:, 1:3]

    def phases(self, waves: Mapping[str, Array], xp: ModuleType) -> Phases:
        phases = {}
        for axis, name in self._plan.anchors.items():
            wave = self.lowest_wave(waves, name, axis)
            # Any phase serves for a field without this wave; fixing one keeps gradients finite.
            defined = (wave**2).sum(1) > 1e-10
            phases[axis] = xp.arctan2(
                xp.where(defined, wave[:, 1], 0), xp.where(defined, wave[:, 0], 1)
            )
        return phases

    def shift(self, values: Array, over: str, phases: Phases, sign: int, xp: ModuleType) -> Array:
        """Move [sample, ..., *over] Fourier coefficients by the phases: to zero for sign 1."""
        for index, axis in enumerate(over):
            if axis in phases:
                position = values.ndim - len(over) + index
                basis = fourier_basis(values.shape[position])
                turns = spread(sign * basis.frequency / (2 * np.pi), index, len(over))
                angle = phases[axis].reshape(-1, *[1] * (values.ndim - 1)) * turns
                values = rotate(values, angle, basis, position, xp)
        return values

    def aligned(
        self, waves: Mapping[str, Array], name: str, phases: Phases, xp: ModuleType
    ) -> Array:
        values = self.shift(waves[name], self._over(name), phases, 1, xp)
        return values.reshape(values.shape[0], -1)

    def __call__(
        self, inputs: Mapping[str, Array], start: States, window: Array, xp: ModuleType
    ) -> tuple[Array, Phases]:
        waves, arrays = self.waves(inputs, start, window, xp), self._plan.arrays
        phases = self.phases(waves, xp)
        features = [
            (self.aligned(waves, name, phases, xp) - arrays[f"mean/{name}"])
            @ arrays[f"axes/{name}"]
            for name in map(str, self.inputs + self.states)
        ]
        if self._plan.reach > 1 or not features:
            features.append(1.0 * (window[:, None] == np.arange(self._plan.reach)))
        return xp.concatenate(features, 1), phases
