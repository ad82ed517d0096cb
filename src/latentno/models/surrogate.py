"""An operator with its weights, run on NumPy arrays of any number of samples."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError
from latentno.models.compilation import compiled
from latentno.models.operator import Network, Operator
from latentno.problem.axis import real_array
from latentno.problem.problem import chunks, sample_count

Arrays = Mapping[str, NDArray]
_PROGRAMS_KEPT = 32


class Surrogate:
    """Inputs are sensor values, and everything is in the user's units."""

    def __init__(self, operator: Operator, network: Network) -> None:
        self.operator, self.network = operator, network
        self.system, self.problem = operator.system, operator.system.problem
        self.horizon = operator.plan.settings.training.horizon or self.problem.axes["t"].stop
        self._programs: OrderedDict[tuple, Callable[..., Any]] = OrderedDict()

    def coordinates(self, given: Mapping[str, ArrayLike | None]) -> dict[str, NDArray]:
        """Checked output points. Times may go on to the horizon, and no further."""
        time, points = self.problem.axes["t"], given.get("t")
        last = (
            time.start
            if points is None
            else real_array(points, "coordinate t").max(initial=time.start)
        )
        if last > self.horizon + 1e-6 * max(time.length, abs(self.horizon)):
            signals = [name for name, field in self.problem.inputs.items() if "t" in field.over]
            if signals:
                cause = f'the time signal "{signals[0]}" does not reach that far'
                cure = "Lengthen domain.t, and train again"
            else:
                marches = self.horizon > time.stop
                cause = "this model was " + (
                    f"trained to march to t = {self.horizon:g} only"
                    if marches
                    else "not trained to march"
                )
                cure = f"Train with --set training.horizon={last:g}"
            raise InputError(
                f"t = {last:g} is outside the domain, t in [{time.start:g}, {time.stop:g}], "
                f"and {cause}. {cure}."
            )
        return self.problem.coordinates(given, self.horizon)

    def run(self, build: Callable[[Arrays], Callable[..., Any]], inputs: Arrays, at: Arrays) -> Any:
        """`build(at)(network, scaled inputs)`, compiled once, in chunks, as NumPy arrays."""
        key = (build, *(points.tobytes() for points in at.values()))
        if key not in self._programs:
            if len(self._programs) >= _PROGRAMS_KEPT:
                self._programs.popitem(last=False)
            self._programs[key] = compiled(build(at))
        program, count = self._programs[key], sample_count(inputs)
        modes = math.prod(self.operator.plan.settings.model.modes or ())
        in_space = math.prod(len(points) for axis, points in at.items() if axis != "t")
        each = (len(at["t"]) + 8) * max(in_space, modes, 256) + sum(
            v[0].size for v in inputs.values()
        )
        parts, results = chunks(count, each, 2**20), None
        # Every chunk is padded to one power of two, so that few shapes are ever compiled.
        padded = 1 << (parts[0].stop - 1).bit_length()
        for part in parts:
            size = part.stop - part.start
            rows = part if size == padded else np.arange(part.start, part.start + padded) % count
            scaled = self.system.scaled_inputs({name: v[rows] for name, v in inputs.items()})
            output = program(self.network, {n: v.astype(np.float32) for n, v in scaled.items()})
            leaves, structure = jax.tree.flatten(output)
            results = results or [np.empty((count, *v.shape[1:]), v.dtype) for v in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[part] = np.asarray(leaf)[:size]
        return jax.tree.unflatten(structure, results or [])

    def fields(self, inputs: Arrays, at: Arrays) -> dict[str, NDArray]:
        """Single precision, but double where an offset would drown the variation."""
        scaled, fields = self.run(self.operator.function, inputs, at), {}
        for name in self.problem.unknowns:
            offset, scale = self.system.scale_of(name)
            values = scaled[name].astype(float) if offset else scaled[name]
            values *= scale
            fields[name] = values + offset if offset else values
        return fields

    def residuals(self, inputs: Arrays, at: Arrays) -> list[NDArray]:
        return self.run(self.operator.residuals, inputs, at)

    def latent(self, inputs: Arrays, times: NDArray) -> NDArray:
        """z as [sample, time, latent]."""
        return self.run(self._latent, inputs, {"t": np.asarray(times, float)})

    def _latent(self, at: Arrays) -> Callable[..., Any]:
        times = self.problem.axes["t"].unit(at["t"])
        return lambda network, inputs: self.operator.latent(network, inputs, times)
