"""A surrogate as a pure JAX function of its inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from latentno._xla.compilation import precise
from latentno.api.places import vertices
from latentno.discretisation.where import Where
from latentno.errors import InputError
from latentno.inference.surrogate import Surrogate
from latentno.problem.inputs import Input
from latentno.problem.interpolation import along, interpolation_matrix

Function = Callable[[Mapping[str, Any]], dict[str, jax.Array]]


def as_function(surrogate: Surrogate, where: Where) -> Function:
    """From evenly spaced inputs to results, both in the user's units and shapes."""
    operator, fields = surrogate.operator, surrogate.problem.inputs
    scaled_function = operator.function(where)

    @jax.jit
    @precise
    def from_scaled(scaled: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        return scaled_function(surrogate.network, scaled)

    def function(inputs: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
        inputs = {} if inputs is None else inputs
        if not isinstance(inputs, Mapping) or set(inputs) != set(fields):
            raise InputError(f"give a dict with exactly these inputs: {', '.join(fields)}.")
        given = {name: jnp.asarray(inputs[name]) for name in fields}
        single = fields and all(given[name].ndim == len(f.axes) for name, f in fields.items())
        given = {
            name: v.reshape(fields[name].with_sample_axis(v.shape)) for name, v in given.items()
        }
        count = max((len(array) for array in given.values()), default=1)
        if any(len(array) not in (1, count) for array in given.values()):
            raise InputError("the inputs differ in their number of samples.")
        given = {name: jnp.broadcast_to(v, (count, *v.shape[1:])) for name, v in given.items()}
        # Offsets come off and go on in the caller's precision, which may be double.
        scaled = operator.scaled_inputs(given, jnp)
        found = from_scaled(
            {name: _at_sensors(fields[name], v.astype(jnp.float32)) for name, v in scaled.items()}
        )
        results = {}
        for name, values in where.public({name: found[name] for name in where.names}).items():
            offset, scale = operator.scale_of(name)
            results[name] = offset + scale * (values[0] if single else values).astype(float)
        for name, points in vertices(surrogate.discretisation, where, given, jnp).items():
            results[name] = points[0] if single and points.ndim == 3 else points
        return results

    return function


def _at_sensors(field: Input, values: jax.Array) -> jax.Array:
    for index, (axis, count) in enumerate(zip(field.axes, field.points, strict=True), 1):
        if values.shape[index] != count:
            sensors = axis.unit(axis.even(count))
            matrix = interpolation_matrix(values.shape[index], axis.periodic, sensors)
            values = precise(along)(matrix, values, index, jnp).astype(jnp.float32)
    return values
