"""The paper's trunk: an MLP on coordinates, with Fourier features and the multiplier."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from latentno.discretisation.spectral.system import System
from latentno.errors import InputError
from latentno.models.networks import MLP
from latentno.models.settings import ModelSettings
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.symbols import Jet
from latentno.recipes.paper.taylor import Combination, Derivatives, Units, hidden_derivatives

# For each axis, points on its unit interval. The arrays have one rank, and broadcast.
Coordinates = Mapping[str, Array]
# How far a new first layer's units typically change across the domain, in space and in time.
_SLOPES = {"silu": (6.0, 2.0), "tanh": (3.0, 1.0)}


class Trunk:
    """What goes into a trunk network, and what its last hidden layer is multiplied by."""

    def __init__(self, system: System, model: ModelSettings) -> None:
        axes = system.problem.axes
        self._maps = {n: (-1, 2) if model.scaled else (a.start, a.length) for n, a in axes.items()}
        self._waves = {n: np.pi * np.arange(1, 1 + (n != "t") * (model.fourier or 0)) for n in axes}
        self._factors = _multiplier(system) if model.multiplier else {}

    def size(self, axes: Iterable[str]) -> int:
        return sum(1 + 2 * len(self._waves[axis]) for axis in axes)

    def spread(self, network: MLP, axes: Collection[str], random: np.random.Generator) -> MLP:
        """The network with each first unit made to bend at a random point of the domain.

        Units that start out nearly linear take most of a training to resolve a boundary layer.
        Fourier features need no such help.
        """
        if self.size(axes) > len(axes):
            return network
        in_space, in_time = _SLOPES[network.activation]
        in_space /= math.sqrt(len(set(axes) - {"t"}))
        start, length = np.array([self._maps[axis] for axis in axes], float).T[:, :, None]
        shape = (len(axes), network.layers[0].matrix.shape[1])
        slopes = np.array([[in_time if axis == "t" else in_space] for axis in axes])
        weights = random.standard_normal(shape) * slopes / length
        bias = -(weights * (start + length * random.random(shape))).sum(0)
        matrix = jnp.asarray(np.vstack([weights, bias]).astype(np.float32))
        return eqx.tree_at(lambda mlp: mlp.layers[0].matrix, network, matrix)

    def units(
        self, network: MLP, at: Coordinates, wanted: Iterable[Combination]
    ) -> dict[Combination, Units]:
        return hidden_derivatives(network, self.features(at), wanted, self.multiplier(at))

    def features(self, at: Coordinates) -> Derivatives:
        """[feature, *points]: along each axis x, then cos kπx, then sin kπx."""

        def derivative(subscript: str) -> Array:
            rank = max(points.ndim for points in at.values())
            total, before, order = jnp.zeros((self.size(at), *[1] * rank)), 0, len(subscript)
            for axis, points in at.items():
                if subscript.count(axis) == order:
                    block = self._block(axis, points, order)
                    after = self.size(at) - before - len(block)
                    total = total + jnp.pad(block, [(before, after)] + [(0, 0)] * rank)
                before += self.size(axis)
            return total

        return derivative

    def _block(self, axis: str, points: Array, order: int) -> Array:
        (start, length), waves = self._maps[axis], self._waves[axis].reshape(-1, *[1] * points.ndim)
        position = start + length * points[None]
        line = jnp.full([1] * position.ndim, float(length) * (order == 1)) if order else position
        if not len(waves):
            return line
        angle, size = position * waves + order * np.pi / 2, (length * waves) ** order
        line = jnp.broadcast_to(line, position.shape)
        return jnp.concatenate([line, size * jnp.cos(angle), size * jnp.sin(angle)])

    def multiplier(self, at: Coordinates) -> Derivatives | None:
        """The part of the multiplier that depends on these axes."""
        if not self._factors:
            return None

        def along(axis: str, order: int) -> Array:
            series = self._factors[axis].deriv(order).coef[::-1].tolist()
            return functools.reduce(lambda value, c: value * at[axis] + c, series)

        return lambda subscript: math.prod(along(axis, subscript.count(axis)) for axis in at)


def _multiplier(system: System) -> dict[str, Polynomial]:
    """For each axis, a polynomial that vanishes where the unknowns do."""
    problem = system.problem
    cure = "Set model.multiplier=false, and the conditions become penalties."
    for state, value in system.initial.items():
        if not value.is_zero:
            raise InputError(f"model.multiplier: it needs {state} = 0 at the start. {cure}")
    orders = {Jet(name, "t") in problem.states for name in problem.unknowns}
    if len(orders) > 1:
        raise InputError(f"model.multiplier: the unknowns differ in their order in time. {cure}")
    factors = {"t": Polynomial([0, 1]) ** (1 + orders.pop())}
    for axis in problem.space:
        factors[axis] = Polynomial([1] if problem.axes[axis].periodic else [0, 1, -1])
        for face in () if problem.axes[axis].periodic else (Face(axis, 0), Face(axis, 1)):
            here = [condition for condition in problem.conditions if condition.face == face]
            for name in problem.unknowns:
                own = [(c.weights, c.data.is_zero) for c in here if c.unknown == name]
                if own != [((1.0,), True)] or system.scale_of(name)[0]:
                    raise InputError(
                        f"model.multiplier: it needs {name} = 0, and only that, on {face}. {cure}"
                    )
    return factors
