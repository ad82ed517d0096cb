"""An operator with its weights, run on NumPy arrays of any number of samples."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno._xla.compilation import compiled
from latentno.discretisation.where import Where
from latentno.errors import InputError
from latentno.inference.batches import Batch, Recent, empty_results
from latentno.models.operator import Network, Operator
from latentno.problem.axis import real_array
from latentno.problem.problem import sample_count

Arrays = Mapping[str, NDArray]


class Surrogate:
    """Inputs are sensor values, and everything is in the user's units.

    Results have the shapes that `Where` states, so those of a steady problem have one time.
    """

    def __init__(self, operator: Operator, network: Network) -> None:
        self.operator, self.network = operator, network
        self.problem, self.discretisation = operator.problem, operator.discretisation
        horizon, time = operator.plan.settings.training.horizon, self.problem.axes.get("t")
        # The last time at which it predicts.
        self.horizon = horizon if horizon is not None else time.stop if time else 0.0
        self._programs = Recent()

    def where(
        self, given: Mapping[str, ArrayLike | None] | None = None, only: Sequence[str] | None = None
    ) -> Where:
        """Checked output points. Times may go on to the horizon, and no further."""
        time, times = self.problem.axes.get("t"), (given or {}).get("t")
        if time and times is not None:
            last = real_array(times, "coordinate t").max(initial=time.start)
            if last > self.horizon + 1e-6 * max(time.length, abs(self.horizon)):
                cause, cure = self._why_not_until(last)
                raise InputError(
                    f"t = {last:g} is outside the domain, t in [{time.start:g}, {time.stop:g}], "
                    f"and {cause}. {cure}."
                )
        return self.discretisation.where(given, only, self.horizon)

    def _why_not_until(self, last: float) -> tuple[str, str]:
        for name, field in self.problem.inputs.items():
            if "t" in field.over:
                cause = f'the time signal "{name}" does not reach that far'
                return cause, "Lengthen domain.t, and train again"
        if self.operator.cannot_march:
            return self.operator.cannot_march
        cure = f"Train with --set training.horizon={last:g}"
        if self.horizon > self.problem.axes["t"].stop:
            return f"this model was trained to march to t = {self.horizon:g} only", cure
        return "this model was not trained to march", cure

    def run(self, build: Callable[[Where], Callable[..., Any]], inputs: Arrays, at: Arrays) -> Any:
        """`build(where)(network, scaled inputs)`, compiled once, in chunks, as NumPy arrays."""
        where = Where.of(self.problem, at)
        program = self._programs.get((build, where.key), lambda: compiled(build(where)))
        batch = Batch(self.operator, inputs, self.operator.values_per_sample(where))
        results: list[NDArray] = []
        for part in batch.parts:
            leaves, structure = jax.tree.flatten(program(self.network, batch.scaled(part)))
            count = sample_count(inputs)
            results = results or [np.empty((count, *v.shape[1:]), v.dtype) for v in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[part] = np.asarray(leaf)[: part.stop - part.start]
        return jax.tree.unflatten(structure, results)

    def fields(self, inputs: Arrays, at: Arrays) -> dict[str, NDArray]:
        """The unknowns and the outputs, for checks: it compiles sooner than `Predictor`, and
        follows a change of `network`."""
        where = Where.of(self.problem, at)
        results = empty_results(self.operator, sample_count(inputs), where)
        self.operator.write(self.run(self.operator.function, inputs, where), results)
        return results

    def residuals(self, inputs: Arrays, at: Arrays) -> list[NDArray]:
        return self.run(self.operator.residuals, inputs, at)

    def latent(self, inputs: Arrays, times: NDArray) -> NDArray:
        """z as [sample, time, latent]."""
        return self.run(self._latent, inputs, Where(self.problem, self._only_times(times)))

    def _only_times(self, times: NDArray) -> dict[str, NDArray]:
        return {"t": np.asarray(times, float)} if "t" in self.problem.axes else {}

    def _latent(self, where: Where) -> Callable[..., Any]:
        return lambda network, inputs: self.operator.latent(network, inputs, where.unit_times)
