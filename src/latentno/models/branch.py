"""The paper's branch network: an MLP on the sensor values, after convolutions if asked."""

import itertools
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentno.errors import InputError
from latentno.models.networks import ACTIVATIONS, MLP, Dense
from latentno.models.settings import ModelSettings
from latentno.problem.inputs import Input
from latentno.problem.problem import Problem

_KERNEL = 3


class Branch(eqx.Module):
    """Each convolution is 3 wide and unpadded, and is followed by averaging over pairs.

    With convolutions, the fields are their channels, and scalar inputs go straight to the MLP.
    """

    convolutions: list[Dense]
    head: MLP
    # For each input, the axes along which its first value is repeated at the far end.
    repeated: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(
        self, problem: Problem, model: ModelSettings, outputs: int, random: np.random.Generator
    ) -> None:
        assert model.branch_width and model.branch_depth and model.branch_activation
        self.repeated = tuple((n, _repeated_axes(f, model)) for n, f in problem.inputs.items())
        layers, features = layout(problem, model)
        self.convolutions = [Dense(*sizes, random, gain=math.sqrt(2)) for _, *sizes in layers]
        hidden = [model.branch_width] * model.branch_depth
        self.head = MLP([features, *hidden, outputs], random, model.branch_activation)

    def __call__(self, inputs: Mapping[str, Array]) -> Float[Array, "sample outputs"]:
        arrays = []
        for name, axes in self.repeated:
            values = jnp.asarray(inputs[name])
            for axis in axes:
                values = jnp.concatenate(
                    [values, jax.lax.slice_in_dim(values, 0, 1, 1, axis)], axis
                )
            arrays.append(values)
        if self.convolutions:
            image = jnp.stack([values for values in arrays if values.ndim > 1], -1)
            arrays = [self._convolve(image), *(values for values in arrays if values.ndim == 1)]
        flat = [values.reshape(values.shape[0], -1) for values in arrays]
        return self.head(jnp.concatenate(flat, 1) if flat else jnp.ones((1, 1)))

    def _convolve(self, image: Float[Array, "sample *points channel"]) -> Array:
        count = image.ndim - 2
        names = "XYZT"[:count]
        for layer in self.convolutions:
            kernel = layer.matrix[:-1].reshape(*[_KERNEL] * count, image.shape[-1], -1)
            pairs = [(size - _KERNEL + 1) // 2 for size in image.shape[1:-1]]
            # Averaging would drop an odd last row, so that is never computed.
            image = image[:, *(slice(2 * size + _KERNEL - 1) for size in pairs)]
            numbers = (f"N{names}C", f"{names}IO", f"N{names}C")
            image = jax.lax.conv_general_dilated(
                image, kernel, (1,) * count, "VALID", dimension_numbers=numbers
            )
            image = ACTIVATIONS[self.head.activation](image + layer.matrix[-1])
            image = image.reshape(image.shape[0], *(n for size in pairs for n in (size, 2)), -1)
            corners = itertools.product((0, 1), repeat=count)
            picks = ([part for at in corner for part in (slice(None), at)] for corner in corners)
            image = sum((image[:, *pick] for pick in picks), jnp.zeros(())) / 2**count
        return image


def _repeated_axes(field: Input, model: ModelSettings) -> tuple[int, ...]:
    return tuple(i for i, axis in enumerate(field.axes, 1) if axis.periodic and model.repeat_end)


def layout(problem: Problem, model: ModelSettings) -> tuple[list[tuple[int, int, int]], int]:
    """(positions, inputs, outputs) of each convolution, and how many values the MLP sees."""
    shapes = [
        tuple(n + (i in _repeated_axes(field, model)) for i, n in enumerate(field.points, 1))
        for field in problem.inputs.values()
    ]
    if not model.filters:
        return [], max(1, sum(map(math.prod, shapes)))
    fields = [field for field in problem.inputs.values() if field.axes]
    if len({(field.over, field.points) for field in fields}) != 1 or len(fields[0].axes) > 3:
        raise InputError(
            "model.filters: convolutions need input fields that all share their sensors, on up "
            "to three axes. Set model.filters=[] for a plain MLP."
        )
    layers, shape, channels = [], np.array(max(shapes)), len(fields)
    for filters in model.filters:
        shape = (shape - _KERNEL + 1) // 2
        if shape.min() < 1:
            raise InputError(
                f"model.filters: the sensors of {fields[0].name} suffice for {len(layers)} "
                f"convolutions, not {len(model.filters)}. Give fewer filters, or more sensors."
            )
        layers.append((int((2 * shape).prod()), _KERNEL ** len(shape) * channels, filters))
        channels = filters
    return layers, int(shape.prod()) * channels + len(shapes) - len(fields)
