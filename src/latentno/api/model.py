"""`latentno.Model` and `latentno.load`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.analysis.check import warn_of
from latentno.api.solve import named_axes, sensor_values
from latentno.errors import ComputationError, InputError, warn
from latentno.io.runs import Position, Run
from latentno.models.compilation import precise
from latentno.models.recipes import operator_for
from latentno.models.surrogate import Arrays, Surrogate
from latentno.problem.inputs import Input
from latentno.problem.interpolation import along, interpolation_matrix


class Model:
    """A trained surrogate. `latentno.train` and `latentno.load` make one.

    `problem` is what it was trained for, and `metrics` what its check against the solver found.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        position: Position,
        metrics: dict[str, Any],
        check_arrays: Arrays,
    ) -> None:
        self._surrogate, self._position, self._check_arrays = surrogate, position, check_arrays
        self.problem, self.metrics = surrogate.problem, metrics

    def predict(
        self,
        inputs: Mapping[str, ArrayLike] | None = None,
        *,
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
    ) -> dict[str, NDArray]:
        """Each unknown as [sample, t, x, y, z], on the default grid where no points are given."""
        given = named_axes(t, x, y, z)
        at = self._surrogate.coordinates(given)
        return self._predict(sensor_values(self.problem, inputs, given), at)

    def _predict(self, inputs: Arrays, at: Arrays, first: int = 0) -> dict[str, NDArray]:
        """For sensor values and checked points. `first` numbers the samples in messages."""
        with np.errstate(over="ignore"):
            fields = self._surrogate.fields(inputs, at)
        for name, values in fields.items():
            finite = np.isfinite(values.reshape(len(values), -1).sum(1))
            if not finite.all():
                raise ComputationError(
                    f"the prediction of {name} for sample {first + finite.argmin()} is not finite: "
                    "that input lies far outside what the model was trained on."
                )
        return fields

    def as_function(
        self,
        *,
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
    ) -> Callable[[Mapping[str, Any]], dict[str, jax.Array]]:
        """A pure JAX function from a dict of inputs to a dict of unknowns at these points.

        Inputs are evenly spaced. If none has a sample axis, neither have the results.
        """
        surrogate, system = self._surrogate, self._surrogate.system
        scaled_function = surrogate.operator.function(surrogate.coordinates(named_axes(t, x, y, z)))
        fields = self.problem.inputs

        @precise
        def function(inputs: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
            if not isinstance(inputs := {} if inputs is None else inputs, Mapping) or set(inputs) != set(fields):
                raise InputError(f"give a dict with exactly these inputs: {', '.join(fields)}.")
            scaled = system.scaled_inputs({name: jnp.asarray(inputs[name]) for name in fields})
            values = {name: _at_sensors(field, scaled[name]) for name, field in fields.items()}
            count = max((len(array) for array in values.values()), default=1)
            if any(len(array) not in (1, count) for array in values.values()):
                raise InputError("the inputs differ in their number of samples.")
            values = {n: jnp.broadcast_to(v, (count, *v.shape[1:])) for n, v in values.items()}
            single = fields and all(scaled[n].ndim == len(f.axes) for n, f in fields.items())
            results = {}
            for name, result in scaled_function(surrogate.network, values).items():
                offset, scale = system.scale_of(name)
                results[name] = offset + scale * (result[0] if single else result)
            return results

        return function


def _at_sensors(field: Input, values: jax.Array) -> jax.Array:
    values = values.reshape(field.with_sample_axis(values.shape))
    for index, (axis, count) in enumerate(zip(field.axes, field.points, strict=True), 1):
        if values.shape[index] != count:
            sensors = axis.unit(axis.even(count))
            matrix = interpolation_matrix(values.shape[index], axis.periodic, sensors)
            values = along(matrix, values, index, jnp)
    return values


def load(folder: str | os.PathLike[str]) -> Model:
    """The model in a run folder."""
    run = Run(folder)
    operator = operator_for(*run.open())
    state, position = run.restore({"network": operator.new_network(0)})
    metrics, arrays = run.load_check(position.step)
    if metrics:
        warn_of(metrics)
    else:
        warn(
            f"{run.folder}: this training stopped at step {position.step}, and its error was "
            "never measured. Finish it with --resume, or run latentno evaluate."
        )
    return Model(Surrogate(operator, jax.device_put(state["network"])), position, metrics, arrays)
