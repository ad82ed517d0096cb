"""An operator with its weights, run on NumPy arrays of any number of samples."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno._xla.compilation import compiled
from latentno.errors import InputError
from latentno.inference.batches import Batch, Recent, empty_fields, points_key, write_fields
from latentno.models.operator import Network, Operator
from latentno.problem.axis import real_array
from latentno.problem.problem import sample_count

Arrays = Mapping[str, NDArray]


class Surrogate:
    """Inputs are sensor values, and everything is in the user's units."""

    def __init__(self, operator: Operator, network: Network) -> None:
        self.operator, self.network = operator, network
        self.system, self.problem = operator.system, operator.system.problem
        horizon = operator.plan.settings.training.horizon
        self.horizon = self.problem.axes["t"].stop if horizon is None else horizon
        self._programs = Recent()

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
            elif self.operator.plan.settings.model.trunk != "spectral":
                cause = "the paper's networks cannot march"
                cure = "Lengthen domain.t, or train with the default recipe"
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
        program = self._programs.get((build, *points_key(at)), lambda: compiled(build(at)))
        batch, count = Batch(self.operator, inputs, at), sample_count(inputs)
        results: list[NDArray] = []
        for part in batch.parts:
            leaves, structure = jax.tree.flatten(program(self.network, batch.scaled(part)))
            results = results or [np.empty((count, *v.shape[1:]), v.dtype) for v in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[part] = np.asarray(leaf)[: part.stop - part.start]
        return jax.tree.unflatten(structure, results)

    def fields(self, inputs: Arrays, at: Arrays) -> dict[str, NDArray]:
        """For checks: it compiles sooner than `Predictor`, and follows a change of `network`."""
        scaled = self.run(self.operator.function, inputs, at)
        fields = empty_fields(self.system, sample_count(inputs), at)
        write_fields(self.system, scaled, fields)
        return fields

    def residuals(self, inputs: Arrays, at: Arrays) -> list[NDArray]:
        return self.run(self.operator.residuals, inputs, at)

    def latent(self, inputs: Arrays, times: NDArray) -> NDArray:
        """z as [sample, time, latent]."""
        return self.run(self._latent, inputs, {"t": np.asarray(times, float)})

    def _latent(self, at: Arrays) -> Callable[..., Any]:
        times = self.problem.axes["t"].unit(at["t"])
        return lambda network, inputs: self.operator.latent(network, inputs, times)
