"""`latentno.Model` and `latentno.load`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike, NDArray

from latentno._xla.compilation import precise
from latentno.analysis.calibration.posterior import Calibration
from latentno.analysis.check.validation import warn_of
from latentno.api.calibrate import Measurements, measurement_table, recover
from latentno.api.prediction import Prediction, Trust
from latentno.api.solve import named_axes, sensor_values
from latentno.errors import InputError, warn
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.runs.folder import Position, Run
from latentno.problem.inputs import Input
from latentno.problem.interpolation import along, interpolation_matrix
from latentno.recipes.factory import operator_for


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
        self._trust = Trust(surrogate, check_arrays)

    def predict(
        self,
        inputs: Mapping[str, ArrayLike] | None = None,
        *,
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        uncertainty: bool = False,
        fallback: float | None = None,
    ) -> dict[str, NDArray]:
        """Each unknown as [sample, t, x, y, z], on the default grid where no points are given.

        `uncertainty` adds `<unknown>_std`, and `error_bound`: for each sample, a 95% bound on the
        relative L2 error over these points. Samples whose bound is above `fallback` go to the
        solver, and are marked in `solved`. Inputs unlike the priors' get a warning.
        """
        given = named_axes(t, x, y, z)
        prediction = Prediction(
            self._trust, self._surrogate.coordinates(given), uncertainty, fallback
        )
        results = prediction(sensor_values(self.problem, inputs, given))
        prediction.finish()
        return results

    def calibrate(self, measurements: Measurements, *, noise: float | None = None) -> Calibration:
        """The most probable inputs under the priors, with their standard deviations.

        `measurements` is a file, or a vector for each coordinate and each measured unknown.
        `noise` is their standard deviation. Without it, that is read from `<unknown>_std`, or
        else estimated.
        """
        table = measurement_table(self.problem, measurements)
        return recover(self._trust, self.metrics, table, noise)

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

        @jax.jit
        @precise
        def from_scaled(scaled: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
            values = {name: _at_sensors(field, scaled[name]) for name, field in fields.items()}
            count = max((len(array) for array in values.values()), default=1)
            if any(len(array) not in (1, count) for array in values.values()):
                raise InputError("the inputs differ in their number of samples.")
            values = {n: jnp.broadcast_to(v, (count, *v.shape[1:])) for n, v in values.items()}
            return scaled_function(surrogate.network, values)

        def function(inputs: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
            inputs = {} if inputs is None else inputs
            if not isinstance(inputs, Mapping) or set(inputs) != set(fields):
                raise InputError(f"give a dict with exactly these inputs: {', '.join(fields)}.")
            # Offsets come off and go on in the caller's precision, which may be double.
            scaled = system.scaled_inputs({name: jnp.asarray(inputs[name]) for name in fields})
            single = fields and all(scaled[n].ndim == len(f.axes) for n, f in fields.items())
            results = from_scaled({name: v.astype(jnp.float32) for name, v in scaled.items()})
            for name, result in results.items():
                offset, scale = system.scale_of(name)
                results[name] = offset + scale * (result[0] if single else result).astype(float)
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
