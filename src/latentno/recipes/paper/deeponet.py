"""What the paper's two operators, PI-Latent-NO and PI-Vanilla-NO, share.

Both are products of a branch and a trunk. The last layers of the two are linear, so they are
multiplied into one matrix before either meets the points.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy

from latentno.discretisation.spectral.discretisation import SpectralDiscretisation
from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.outputs import Outputs, values_for_outputs
from latentno.discretisation.spectral.sampling import unit_grid
from latentno.discretisation.spectral.system import System
from latentno.discretisation.where import Where
from latentno.models.networks import MLP, LatentNetwork
from latentno.models.operator import FieldFunction, Operator
from latentno.models.plan import Plan
from latentno.problem.equations import unknown_jets
from latentno.problem.functions import Array
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, expand_fluxes
from latentno.recipes.paper.branch import Branch
from latentno.recipes.paper.taylor import Combination
from latentno.recipes.paper.trunk import Coordinates, Trunk
from latentno.recipes.paper.variance import ResidualVariance

# A sum of derivatives of the scaled unknowns, with constant coefficients.
Form = tuple[tuple[Jet, float], ...]
# Outputs take the trunk to be as smooth as this many modes along each axis.
_MODES = 16
Key = TypeVar("Key")


class DeepONetwork(eqx.Module):
    """The weights. In the latent model, `branch` also holds the reconstruction branch."""

    branch: LatentNetwork | Branch
    trunk: MLP


def flattened(points: Coordinates) -> dict[str, Array]:
    """The product of the points of each axis, as one list of points."""
    mesh = jnp.meshgrid(*(jnp.asarray(values, float) for values in points.values()), indexing="ij")
    return {axis: values.ravel() for axis, values in zip(points, mesh, strict=True)}


class DeepONet(Operator):
    """What the two share: a trunk that is a network of the coordinates."""

    cannot_march = (
        "the paper's networks cannot march",
        "Lengthen domain.t, or train with the default recipe",
    )

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.plan, self.system = plan, System(problem, plan.scales)
        self.problem, self._model = problem, plan.settings.model
        self.discretisation = SpectralDiscretisation(problem)
        self.trunk = Trunk(self.system, self._model)
        assert self._model.basis
        self._basis = self._model.basis

    @abc.abstractmethod
    def new_network(self, seed: int) -> DeepONetwork: ...

    @abc.abstractmethod
    def fields(
        self,
        network: DeepONetwork,
        inputs: Mapping[str, Array],
        times: Array,
        points: Coordinates,
        forms: Sequence[Form],
    ) -> list[Array]:
        """Each form as [sample, time, point], on the product of the points of each axis."""

    @abc.abstractmethod
    def _values(
        self, network: DeepONetwork, inputs: Mapping[str, Array], times: Array, at: Coordinates
    ) -> dict[str, Array]:
        """The unknowns before the multiplier, in plain operations that any transformation takes."""

    def _features(self, at: Coordinates) -> Array:
        return jnp.moveaxis(self.trunk.features(at)(""), 0, -1)

    def _mlp(self, inputs: int, outputs: int, random: np.random.Generator) -> MLP:
        model = self._model
        assert model.width and model.depth and model.activation
        return MLP([inputs, *[model.width] * model.depth, outputs], random, model.activation)

    def _new_trunk(self, axes: str, random: np.random.Generator) -> MLP:
        return self.trunk.spread(
            self._mlp(self.trunk.size(axes), self._basis, random), axes, random
        )

    def fold(self, coefficients: Array, trunk: MLP) -> dict[str, Array]:
        """From [row, unknown × basis] to [row, trunk unit] for each unknown."""
        parts = jnp.split(coefficients, len(self.problem.unknowns), 1)
        last = trunk.layers[-1].matrix
        return {n: part @ last.T for n, part in zip(self.problem.unknowns, parts, strict=True)}

    @property
    def variance_terms(self) -> ResidualVariance:
        return ResidualVariance(self)

    def values_per_sample(self, where: Where) -> int:
        outputs = values_for_outputs(self.problem, where.names, [_MODES] * len(self.problem.space))
        return (len(where.times) + 8) * max(where.size, outputs, 256)

    def function(self, where: Where) -> FieldFunction:
        times, predict = where.unit_times, self.function_of_time(where)
        return lambda network, inputs: predict(network, inputs, jnp.asarray(times, float))

    def function_of_time(self, where: Where) -> Callable[..., dict[str, Array]]:
        points, inside = unit_grid(where).points, where.in_bounds
        outputs = Outputs(self.system, where.names, [_MODES] * len(points))

        def predict(
            network: DeepONetwork, inputs: Mapping[str, Array], times: Array
        ) -> dict[str, Array]:
            def unknowns(at: Coordinates, shape: tuple[int, ...]) -> dict[str, Array]:
                found = self._values(network, inputs, times, at)
                factor = self.trunk.multiplier(with_times(times, at))
                return {
                    name: (v * factor("") if factor else v).reshape(-1, times.shape[0], *shape)
                    for name, v in found.items()
                }

            def field(grid: Grid, jet: Jet, is_pointwise: bool) -> Array:
                if not jet.subscript:
                    return unknowns(flattened(grid.points), grid.shape)[jet.name]
                (values,) = self.fields(network, inputs, times, grid.points, [((jet, 1.0),)])
                return values.reshape(*values.shape[:2], *grid.shape)

            at = flattened(points) if where.is_grid else jax.tree.map(jnp.asarray, points)
            found = unknowns(at, where.shape)
            if not inside.all():
                found = {name: jnp.where(inside, values, np.nan) for name, values in found.items()}
            count = next(iter(found.values())).shape[0]
            found |= outputs(field, inputs, times[None], count, jnp)
            return {name: found[name] for name in where.names}

        return predict

    def residuals(self, where: Where) -> Callable[[DeepONetwork, Mapping[str, Array]], list[Array]]:
        problem, times, grid = self.problem, where.unit_times, unit_grid(where)
        expressions = [
            self.system.scaled(expand_fluxes(r, problem.over)) for r in problem.residuals
        ]
        wanted = unknown_jets(sympy.Tuple(*expressions), problem.unknowns)
        forms = [((jet, 1.0),) for jet in wanted]

        def evaluate(network: DeepONetwork, inputs: Mapping[str, Array]) -> list[Array]:
            found = self.fields(network, inputs, jnp.asarray(times, float), grid.points, forms)
            shaped = [values.reshape(*values.shape[:2], *grid.shape) for values in found]
            state = dict(zip(wanted, shaped, strict=True)).__getitem__
            return list(map(grid.evaluator(jnp, inputs, times[None], state), expressions))

        return evaluate


def with_times(times: Array, at: Coordinates) -> Coordinates:
    return {"t": times[:, None]} | {axis: points[None] for axis, points in at.items()}


def affine(values: Array, matrix: Array) -> Array:
    return values @ matrix[:-1] + matrix[-1]


def grouped(form: Form, key: Callable[[Jet], Key], dropped: str = "") -> dict[Key, Combination]:
    groups: dict[Key, Combination] = {}
    for jet, coefficient in form:
        groups[key(jet)] = (*groups.get(key(jet), ()), (jet.subscript.lstrip(dropped), coefficient))
    return groups
