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
from latentno.problem.problem import select

Function = Callable[[Mapping[str, Any]], dict[str, jax.Array]]


def as_function(surrogate: Surrogate, where: Where) -> Function:
    """From evenly spaced inputs to results, both in the user's units and shapes."""
    operator, fields = surrogate.operator, surrogate.problem.inputs
    scaled_function = operator.function(where)
    movers = surrogate.problem.domain.shape_inputs if surrogate.discretisation.moving else ()

    @jax.jit
    @precise
    def from_scaled(scaled: Mapping[str, jax.Array], shape: Mapping[str, jax.Array]) -> Any:
        """The scaled results, and the vertices for the inputs that change the `shape`."""
        single = fields and all(scaled[name].ndim == len(f.axes) for name, f in fields.items())
        values = {name: _at_sensors(field, scaled[name]) for name, field in fields.items()}
        count = max((len(array) for array in values.values()), default=1)
        if any(len(array) not in (1, count) for array in values.values()):
            raise InputError("the inputs differ in their number of samples.")
        values = {name: jnp.broadcast_to(v, (count, *v.shape[1:])) for name, v in values.items()}
        shape = {name: jnp.broadcast_to(v.reshape(-1), count) for name, v in shape.items()}
        results = where.public(scaled_function(surrogate.network, values))
        points = vertices(surrogate.discretisation, where, shape, jnp)
        if single:
            return select(results, 0), select(points, 0) if shape else points
        return results, points

    def function(inputs: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
        inputs = {} if inputs is None else inputs
        if not isinstance(inputs, Mapping) or set(inputs) != set(fields):
            raise InputError(f"give a dict with exactly these inputs: {', '.join(fields)}.")
        # Offsets come off and go on in the caller's precision, which may be double.
        given = {name: jnp.asarray(inputs[name]) for name in fields}
        arguments = operator.scaled_inputs(given, jnp), {name: given[name] for name in movers}
        found, points = from_scaled(*jax.tree.map(lambda v: v.astype(jnp.float32), arguments))
        scales = {name: operator.scale_of(name) for name in where.names}
        return {
            n: offset + scale * found[n].astype(float) for n, (offset, scale) in scales.items()
        } | points

    return function


def _at_sensors(field: Input, values: jax.Array) -> jax.Array:
    values = values.reshape(field.with_sample_axis(values.shape))
    for index, (axis, count) in enumerate(zip(field.axes, field.points, strict=True), 1):
        if values.shape[index] != count:
            sensors = axis.unit(axis.even(count))
            matrix = interpolation_matrix(values.shape[index], axis.periodic, sensors)
            values = along(matrix, values, index, jnp)
    return values
