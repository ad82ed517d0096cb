"""The paper's two operators: PI-Latent-NO and PI-Vanilla-NO.

Both are products of a branch and a trunk. The last layers of the two are linear, so they are
multiplied into one matrix before either meets the points.
"""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy
from numpy.typing import NDArray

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
from latentno.recipes.paper.taylor import Combination, Units, hidden_derivatives, plain
from latentno.recipes.paper.trunk import Coordinates, Trunk
from latentno.recipes.paper.variance import ResidualVariance

# A sum of derivatives of the scaled unknowns, with constant coefficients.
Form = tuple[tuple[Jet, float], ...]
# The factor in space of one form: for each order in time, a [unit, point] matrix.
Basis = dict[int, Array]
# The vanilla trunk predicts this many points at once.
_POINTS_AT_ONCE = 2**16
# Outputs take the trunk to be as smooth as this many modes along each axis.
_MODES = 16
Key = TypeVar("Key")


class DeepONetwork(eqx.Module):
    """In the latent model, `branch` is the Latent-DeepONet with the reconstruction branch."""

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
                factor = self.trunk.multiplier(_with_times(times, at))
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


class LatentDeepONet(DeepONet):
    """u = Σₖ cₖ(z(ξ, t)) φₖ(x). Time derivatives are taken on c, and space derivatives on φ."""

    def new_network(self, seed: int) -> DeepONetwork:
        model, problem, random = self._model, self.problem, np.random.default_rng(seed)
        assert model.latent and model.terms
        products = model.latent * model.terms
        core = LatentNetwork(
            Branch(problem, model, products, random),
            self._mlp(1, products, random),
            self._mlp(model.latent, self._basis * len(problem.unknowns), random),
            model.latent,
        )
        return DeepONetwork(core, self._new_trunk(problem.space, random))

    def latent(self, network: DeepONetwork, inputs: Mapping[str, Array], times: NDArray) -> Array:
        core = latent_core(network)
        code = core.branch(inputs)
        trunk = core.trunk(self._features({"t": jnp.asarray(times, float)}))
        parts = (part.reshape(part.shape[0], -1, core.size) for part in (code, trunk))
        return jnp.einsum("spl,tpl->stl", *parts)

    def _values(
        self, network: DeepONetwork, inputs: Mapping[str, Array], times: Array, at: Coordinates
    ) -> dict[str, Array]:
        decoder = latent_core(network).decoder
        hidden = decoder.hidden(self.latent(network, inputs, times))
        units = network.trunk.hidden(self._features(at))
        folded = self.fold(decoder.layers[-1].matrix, network.trunk)
        bases = {name: _affine(units, matrix.T).T for name, matrix in folded.items()}
        return {name: _affine(hidden, basis) for name, basis in bases.items()}

    def latents(self, core: LatentNetwork, code: Array, times: Array, order: int) -> list[Array]:
        """z and its time derivatives as [sample, latent, time]; `code` is the branch's output."""
        wanted = [plain("t" * n) for n in range(order + 1)]
        units = hidden_derivatives(core.trunk, self.trunk.features({"t": times}), wanted)
        trunks = [units[key].through(core.trunk.layers[-1].matrix) for key in wanted]
        code = code.reshape(len(code), -1, core.size)
        return [
            jnp.einsum("spl,plt->slt", code, trunk.reshape(-1, core.size, trunk.shape[1]))
            for trunk in trunks
        ]

    def rows(self, decoder: MLP, latents: Sequence[Array], times: Array) -> list[Units]:
        """The factor in sample and time, as [unit, sample × time], and its time derivatives."""
        wanted = [plain("t" * order) for order in range(len(latents))]
        factor = self.trunk.multiplier({"t": jnp.tile(times, len(latents[0]))})
        flat = [jnp.moveaxis(latent, 1, 0).reshape(latent.shape[1], -1) for latent in latents]
        units = hidden_derivatives(decoder, lambda by: flat[len(by)], wanted, factor)
        return [units[key] for key in wanted]

    def bases(
        self, trunk: MLP, folded: Mapping[str, Array], points: Coordinates, forms: Sequence[Form]
    ) -> list[Basis]:
        """`folded` is the decoder's last layer, after `fold`."""
        parts = [_grouped(form, lambda jet: (jet.name, jet.order("t")), "t") for form in forms]
        units = self.trunk.units(trunk, flattened(points), (c for p in parts for c in p.values()))
        bases: list[Basis] = [{} for _ in forms]
        for basis, part in zip(bases, parts, strict=True):
            for (name, order), combination in part.items():
                basis[order] = basis.get(order, 0) + units[combination].through(folded[name].T)
        return bases

    def fields(
        self,
        network: DeepONetwork,
        inputs: Mapping[str, Array],
        times: Array,
        points: Coordinates,
        forms: Sequence[Form],
    ) -> list[Array]:
        core = latent_core(network)
        latents = self.latents(core, core.branch(inputs), times, time_order(forms))
        rows = self.rows(core.decoder, latents, times)
        folded = self.fold(core.decoder.layers[-1].matrix, network.trunk)
        bases = self.bases(network.trunk, folded, points, forms)
        return [jnp.moveaxis(product(rows, basis, len(times)), 0, 2) for basis in bases]


class VanillaDeepONet(DeepONet):
    """u = Σₖ bₖ(ξ) φₖ(t, x): the trunk runs on every pair of a time and a point."""

    def new_network(self, seed: int) -> DeepONetwork:
        problem, random = self.problem, np.random.default_rng(seed)
        branch = Branch(problem, self._model, self._basis * len(problem.unknowns), random)
        return DeepONetwork(branch, self._new_trunk("t" + problem.space, random))

    def code(self, network: DeepONetwork, inputs: Mapping[str, Array]) -> Array:
        assert isinstance(network.branch, Branch)
        return network.branch(inputs)

    def latent(self, network: DeepONetwork, inputs: Mapping[str, Array], times: NDArray) -> Array:
        """The nearest thing to a latent state: the branch's output, which never moves."""
        return jnp.repeat(self.code(network, inputs)[:, None], len(times), 1)

    def _values(
        self, network: DeepONetwork, inputs: Mapping[str, Array], times: Array, at: Coordinates
    ) -> dict[str, Array]:
        folded = self.fold(self.code(network, inputs), network.trunk)

        def at_times(times: Array) -> dict[str, Array]:
            units = network.trunk.hidden(self._features(_with_times(times, at)))
            return {name: _affine(units, matrix.T) for name, matrix in folded.items()}

        # In an export, the number of times is a symbol.
        if isinstance(times.shape[0], int) and len(times) * len(at["x"]) > _POINTS_AT_ONCE:
            found = {n: v[:, 0] for n, v in jax.lax.map(at_times, times[:, None]).items()}
        else:
            found = at_times(times)
        return {name: jnp.moveaxis(values, 2, 0) for name, values in found.items()}

    def columns(
        self,
        trunk: MLP,
        folded: Mapping[str, Array],
        times: Array,
        points: Coordinates,
        forms: Sequence[Form],
    ) -> list[Array]:
        """Each form as [sample, time, point]. `folded` is the branch's output, after `fold`."""
        parts = [_grouped(form, lambda jet: jet.name) for form in forms]
        at = flattened({"t": times, **points})
        units = self.trunk.units(trunk, at, (c for part in parts for c in part.values()))
        sums = (sum(units[c].through(folded[name].T) for name, c in p.items()) for p in parts)
        return [
            jnp.reshape(values, (-1, len(times), len(at["t"]) // len(times))) for values in sums
        ]

    def fields(
        self,
        network: DeepONetwork,
        inputs: Mapping[str, Array],
        times: Array,
        points: Coordinates,
        forms: Sequence[Form],
    ) -> list[Array]:
        folded = self.fold(self.code(network, inputs), network.trunk)
        return self.columns(network.trunk, folded, times, points, forms)


def _with_times(times: Array, at: Coordinates) -> Coordinates:
    return {"t": times[:, None]} | {axis: points[None] for axis, points in at.items()}


def _affine(values: Array, matrix: Array) -> Array:
    return values @ matrix[:-1] + matrix[-1]


def latent_core(network: DeepONetwork) -> LatentNetwork:
    assert isinstance(network.branch, LatentNetwork)
    return network.branch


def time_order(forms: Iterable[Form]) -> int:
    return max(jet.order("t") for form in forms for jet, _ in form)


def product(rows: Sequence[Units], basis: Basis, times: int) -> Array:
    """[point, sample, time]."""
    parts = (rows[order].through(matrix) for order, matrix in basis.items())
    return sum(part.reshape(len(part), -1, times) for part in parts)


def _grouped(form: Form, key: Callable[[Jet], Key], dropped: str = "") -> dict[Key, Combination]:
    groups: dict[Key, Combination] = {}
    for jet, coefficient in form:
        groups[key(jet)] = (*groups.get(key(jet), ()), (jet.subscript.lstrip(dropped), coefficient))
    return groups
