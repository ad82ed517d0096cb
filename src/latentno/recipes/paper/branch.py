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
    """The network from sensor values to the coefficients of a DeepONet's products.

    Each convolution is 3 wide and unpadded, and is followed by averaging over pairs. With
    convolutions, the fields are their channels, and scalar inputs go straight to the MLP.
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
        self.convolutions = [Dense(seen, made, random, math.sqrt(2)) for _, seen, made in layers]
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
        """As matrix products on patches: on a CPU, XLA's convolution is slow inside a loop."""
        count = image.ndim - 2
        for layer in self.convolutions:
            # Averaging would drop an odd last row, so that is never computed.
            pairs = [(size - _KERNEL + 1) // 2 for size in image.shape[1:-1]]
            shifts = ([slice(at, at + 2 * size) for at in range(_KERNEL)] for size in pairs)
            patches = jnp.concatenate([image[:, *at] for at in itertools.product(*shifts)], -1)
            maps = ACTIVATIONS[self.head.activation](layer(patches.reshape(-1, patches.shape[-1])))
            halves = (n for size in pairs for n in (size, 2))
            maps = maps.reshape(image.shape[0], *halves, maps.shape[-1])
            image = maps.mean(tuple(range(2, 2 * count + 1, 2)))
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
    layers: list[tuple[int, int, int]] = []
    shape, channels = np.array(max(shapes)), len(fields)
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
