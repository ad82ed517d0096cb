"""The latent operator on a mesh.

    c⁰ = mean + spread · decoder(z(ξ, t)),      z = Σₚ branchₚ(ξ) trunkₚ(t)
    cˢ⁺¹ = cˢ - gₛ(ξ) · P⁻¹r(cˢ) + mₛ(ξ) · (cˢ - cˢ⁻¹)

r is the projected residual at the nodes in time, P its mean Jacobian, and the gates g and m are
learned, one number for each trunk function and stage. Arrays are [function, time, sample].
"""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.factory import restored
from latentno.models.mesh_operator import MeshOperator
from latentno.models.networks import ACTIVATIONS, MLP, Dense, LatentNetwork
from latentno.models.plan import Plan
from latentno.problem.functions import Array
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet
from latentno.recipes.reduced.form import BoundForm
from latentno.recipes.reduced.model import ProjectedModel, features
from latentno.recipes.reduced.sites import Cases, Sites, apply, sensors_first

# Part of the stored format: the widths of the trunk in time and of the gates' network, the waves
# that the trunk sees, the coefficients of the probe that the decoder sees, and the gates' gain.
_TRUNK_WIDTH, _GATE_WIDTH, _WAVES, _PROBED, _GAIN = 32, 32, 4, 12, 2.0

# Likewise the width of the branch's last layer, and the slowest parts of a correction that the
# gates also see delayed, with the rates of those delays over the time domain.
_BRANCH_WIDTH, _FILTERED, _RATES = 160, 8, (1.0, 5.0, 25.0)
# The multiplications that the quadrature rules of one Jacobian may take.
_CHEAP_JACOBIAN = 2e6


class ReducedNetwork(eqx.Module):
    """The two DeepONets, and the network that sets the gates."""

    core: LatentNetwork
    gates: MLP | None
    # Changes of basis before and after the gates, less the identity.
    bases: list[Array]
    # A linear map of the features, which multiplies the branch's last hidden layer.
    factors: Dense


class BoundEquations:
    """The projected equations of some samples, in the user's units, at all nodes in time."""

    def __init__(
        self, problem: Problem, model: ProjectedModel, inputs: Mapping[str, Array]
    ) -> None:
        self._model, grid = model, model.grid
        self.cases = Cases(problem, model.motion, inputs, grid.times[:, None], jnp)
        count = model.boundary_functions + len(model.mean)
        self._form = BoundForm(model.equations.for_values_in(count), self.cases)
        self._lift = model.data.lift(self.cases)
        first = Cases(problem, model.motion, inputs, grid.edges[:1, None], jnp)
        self.start = model.data.start(first, count)

    def extended(self, c: Array) -> Array:
        """The coefficients of the whole basis, from those of the trunk."""
        after = self._model.basis.shape[1] - self._model.boundary_functions - c.shape[0]
        return jnp.concatenate([self._lift, c, jnp.zeros((after, *c.shape[1:]))])

    def residual(self, c: Array) -> Array:
        return self._form.residual(self._model.grid.derivatives(self.extended(c), self.start, jnp))

    def inverse_jacobians(self, c: Array) -> Array:
        """[sample, function, row] for a steady problem. Tensors are contracted; the rules are
        differentiated along all functions at once, which stand on the axis of time."""
        first, size = self._model.boundary_functions, c.shape[0]
        values = self.extended(c)
        found = self._form.tensor_jacobians([values])[0][:, :, first:]
        if self._model.equations.rules:
            shape = (values.shape[0], size, c.shape[2])
            directions = jnp.broadcast_to(jnp.eye(shape[0], size, -first)[:, :, None], shape)
            slopes = jax.jvp(
                self._form.rule_residual, ([jnp.broadcast_to(values, shape)],), ([directions],)
            )[1]
            found += slopes.transpose(2, 0, 1)
        # One by one: a batch waits for XLA's threads, and two such calls at once wait for ever.
        return jnp.nan_to_num(jax.lax.map(jnp.linalg.inv, found))

    def correction(self, c: Array) -> Array:
        """P⁻¹r, which approximates the error of c. In time, P is solved element after element."""
        residual, matrices = self.residual(c), self._model.marching
        if self._model.grid.is_steady:
            return apply(matrices[0], residual)
        (nodes, elements), size, count = self._model.grid.shape, c.shape[0], c.shape[2]
        rows = residual.reshape(size, nodes, elements, count).transpose(2, 1, 0, 3)

        def advance(before: Array, element: tuple[Array, Array]) -> tuple[Array, Array]:
            found = element[0] @ jnp.concatenate([element[1], before])
            return found[(nodes - 1) * size :], found[: nodes * size]

        rest = jnp.zeros((len(self.start) * size, count))
        found = jax.lax.scan(advance, rest, (matrices, rows.reshape(elements, -1, count)))[1]
        return found.reshape(elements, nodes, size, count).transpose(2, 1, 0, 3).reshape(c.shape)


class ReducedOperator(MeshOperator):
    """The two DeepONets and their gates, on the span of a learned trunk."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan, self._settings = problem, plan, plan.settings.model
        self.model = model = ProjectedModel.from_arrays(plan.arrays)
        self._stages = 0 if self._settings.probes == 0 else self._settings.stages or 0
        self.starts_solved = not problem.inputs
        self._probes = not model.grid.is_steady and self._settings.probes != 0
        self._signals = [name for name, field in problem.inputs.items() if field.over == ("t",)]
        self._features = max(
            1, sum(encoding.axes.shape[1] for encoding in model.encodings.values())
        )
        self._seen = min(self._features, sum(not field.axes for field in problem.inputs.values()))

    @functools.cached_property
    def discretisation(self) -> Any:  # type: ignore[override]
        arrays = self.plan.arrays.items()
        own = {key.removeprefix("elements/"): v for key, v in arrays if key.startswith("elements/")}
        return restored(self.problem, own)

    def trunk(self, name: str) -> NDArray:
        return self.model.basis / np.float32(self.scale_of(name)[1])

    def new_network(self, seed: int) -> ReducedNetwork:
        settings, random, size = self._settings, np.random.default_rng(seed), len(self.model.mean)
        assert settings.latent and settings.terms and settings.width and settings.depth
        products, times = settings.latent * settings.terms, len(self._time_features)
        seen = settings.latent + self._seen + len(self._signals)
        seen += self._probes * min(size, _PROBED) + (not self.model.grid.is_steady) * times
        core = LatentNetwork(
            MLP([self._features, _TRUNK_WIDTH * 2, _BRANCH_WIDTH, products], random, skip=True),
            MLP([times, _TRUNK_WIDTH, products], random, skip=True),
            MLP([seen, *[settings.width] * settings.depth, size], random, skip=True, gain=0),
            settings.latent,
        )
        gated = size + len(self._filters) * min(size, _FILTERED)
        count = (self._stages + self._probes) * (size + gated)
        gates = MLP([self._features, _GATE_WIDTH, count], random, gain=0) if count else None
        return ReducedNetwork(
            core,
            gates,
            [jnp.zeros((size, size)), jnp.zeros((size, gated))] * bool(count),
            Dense(self._features, _BRANCH_WIDTH, random),
        )

    @functools.cached_property
    def _time_features(self) -> NDArray:
        """[feature, node]: waves in time, and in the number of the element, which follows the
        grading of the grid."""
        grid = self.model.grid
        if grid.is_steady:
            return np.ones((1, 1), np.float32)
        clock = (grid.times - grid.edges[0]) / np.ptp(grid.edges)
        count = np.interp(grid.times, grid.edges, np.linspace(0, 1, len(grid.edges)))
        angles = np.pi * np.arange(1, _WAVES + 1)[:, None]
        rows = [np.cos(angles * clock), np.sin(angles * clock), np.cos(angles * count)]
        since = np.log(grid.ages / np.ptp(grid.edges))
        return np.vstack([*rows, (since - since.mean()) / since.std()]).astype(np.float32)

    @functools.cached_property
    def _filters(self) -> NDArray:
        """[rate, node, node]: each takes f to the y with y'/λ + y = f, from rest."""
        grid = self.model.grid
        if grid.is_steady:
            return np.zeros((0, 1, 1))
        identity = np.eye(len(grid.times))
        slope = grid.derivatives(identity[None], [0 * identity[None, :1]], np)[1][0]
        return np.array([np.linalg.inv(identity + slope * np.ptp(grid.edges) / r) for r in _RATES])

    def bind(self, inputs: Mapping[str, Array]) -> BoundEquations:
        return BoundEquations(self.problem, self.model, self.unscaled(inputs))

    def unscaled(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        scales = {name: self.scale_of(name) for name in self.problem.inputs}
        return {name: offset + scale * inputs[name] for name, (offset, scale) in scales.items()}

    def _latent(self, network: ReducedNetwork, encoded: Array) -> Array:
        core, matrix = network.core, network.factors.matrix
        assert isinstance(core.branch, MLP)
        branch, trunk = (
            _through(core.branch, encoded, 1 + matrix[:-1].T @ encoded + matrix[-1:].T),
            _through(core.trunk, self._time_features),
        )
        if self.model.grid.is_steady:
            trunk = 1 + 0.1 * trunk
        parts = [jnp.split(part, part.shape[0] // core.size) for part in (branch, trunk)]
        return sum(b[:, None] * t[:, :, None] for b, t in zip(*parts, strict=True))

    def coefficients(self, network: ReducedNetwork, bound: BoundEquations) -> list[Array]:
        """c at the nodes, from the decoder and then after each stage."""
        model, cases = self.model, bound.cases
        (size, times), spread = model.mean.shape, model.spread[:, None, None]
        encoded = features(model.encodings, cases.sensors, jnp)
        seen = [self._latent(network, encoded), encoded[: self._seen, None]]
        present = cases.at(Sites({}, {}))
        for name in self._signals:
            offset, scale = self.scale_of(name)
            seen.append((present(Jet(name).symbol) - offset) / scale)
        if not model.grid.is_steady:
            seen.append(self._time_features[:, :, None])
        c, gates = cases.spread(model.mean[:, :, None], size, times), []
        if network.gates is not None:
            values = _GAIN * _through(network.gates, encoded)[:, None]
            parts = jnp.split(values, self._stages + self._probes)
            gates = [half for part in parts for half in (part[size:], part[:size])]

        def gated(correction: Array) -> Array:
            slow = np.eye(size)[:, :_FILTERED]
            values = apply(np.eye(size) + _GAIN * network.bases[0], correction)
            filtered = [jnp.einsum("ij,kjb->kib", f, values[:_FILTERED]) for f in self._filters]
            back = np.hstack([np.eye(size), *[slow] * len(filtered)]) + _GAIN * network.bases[1]
            return apply(back, gates.pop() * jnp.concatenate([values, *filtered]))

        if self._probes:
            probe = bound.correction(c)
            seen.append(jnp.tanh(0.3 * probe[:_PROBED] / (spread[:_PROBED] + 0.02 * spread.max())))
            c = c + gates.pop() * model.mean[:, :, None] - gated(probe)
        joined = jnp.concatenate([cases.spread(part, part.shape[0], times) for part in seen])
        found, step = [c + spread * _through(network.core.decoder, joined)], 0.0
        for _ in range(self._stages):
            step = gates.pop() * step - gated(bound.correction(found[-1]))
            found.append(found[-1] + step)
        return found

    def _results(
        self, bound: BoundEquations, values: Array, start: list[Array], times: Any
    ) -> dict[str, Array]:
        """From the whole basis's coefficients at the nodes to those at unit times, and outputs."""
        problem, model, grid = self.problem, self.model, self.model.grid
        if grid.is_steady:
            state, cases = [values], bound.cases
            series: dict[str, Array] = dict.fromkeys(problem.unknowns, values)
        else:
            xp = np if isinstance(times, np.ndarray) else jnp
            times = grid.edges[0] + np.ptp(grid.edges) * times
            cases = Cases(problem, model.motion, bound.cases.inputs, times[:, None], jnp)
            nodes = grid.derivatives(values, start, jnp)

            def at_times(order: int, has_start: bool) -> Array:
                first = start[order] if has_start else 0 * start[0]
                weights = grid.interpolation(times, xp, has_start)
                return jnp.einsum("tj,kjb->ktb", weights, jnp.concatenate([first, nodes[order]], 1))

            state = [at_times(order, order < len(start)) for order in range(len(nodes))]
            free = at_times(0, False)
            series = {n: state[0] if problem.time_order[n] else free for n in problem.unknowns}
        results = {name: jnp.transpose(own, (2, 1, 0)) for name, own in series.items()}
        for name, output in model.outputs(cases, state).items():
            offset, scale = self.scale_of(name)
            results[name] = (output.T - offset) / scale
        return results

    def series(
        self, network: ReducedNetwork, inputs: Mapping[str, Array], times: Any
    ) -> dict[str, Array]:
        bound = self.bind(inputs)
        values = bound.extended(self.coefficients(network, bound)[-1])
        return self._results(bound, values, bound.start, times)

    def weights(self, network: ReducedNetwork, inputs: Mapping[str, Array]) -> Array:
        """Each sample's own inverse Jacobian, if the problem is steady and that is cheap."""
        rules = self.model.equations._replace(blocks=[]).cost
        if not self.model.grid.is_steady or rules * len(self.model.mean) > _CHEAP_JACOBIAN:
            return None
        bound = self.bind(inputs)
        return bound.inverse_jacobians(self.coefficients(network, bound)[-1])

    def error(self, bound: BoundEquations, c: Array, weights: Array) -> Array:
        """An estimate of the error of c: the residual times its `weights`, or else P⁻¹r."""
        if weights is None and not self.model.is_contractive:
            return bound.correction(c)
        # The estimate itself leads to the solution, so no gradient need pass through r.
        held = jax.lax.stop_gradient(c)
        if weights is None:
            return bound.correction(held) + (c - held)
        return (weights * bound.residual(held).transpose(2, 1, 0)).sum(2).T[:, None] + (c - held)

    def error_series(
        self, network: ReducedNetwork, inputs: Mapping[str, Array], times: Any
    ) -> dict[str, Array]:
        bound = self.bind(inputs)
        c = self.coefficients(network, bound)[-1]
        pair = (c, c - self.error(bound, c, self.weights(network, inputs)))
        given, better = (self._results(bound, bound.extended(v), bound.start, times) for v in pair)
        return {name: given[name] - better[name] for name in given}

    def latent(self, network: ReducedNetwork, inputs: Mapping[str, Array], times: NDArray) -> Array:
        grid, values = self.model.grid, self.unscaled(inputs)
        encoded = features(self.model.encodings, lambda n: sensors_first(values[n], jnp), jnp)
        latent = self._latent(network, encoded)
        if grid.is_steady:
            return latent.transpose(2, 1, 0)
        weights = grid.interpolation(grid.edges[0] + np.ptp(grid.edges) * times, np, False)[:, 1:]
        return jnp.einsum("tj,kjb->btk", weights, latent)


def _through(network: MLP, values: Array, factors: Array = None) -> Array:
    """The network, along the first axis."""
    flat = hidden = values.reshape(values.shape[0], -1)
    for layer in network.layers[:-1]:
        hidden = ACTIVATIONS[network.activation](layer.matrix[:-1].T @ hidden + layer.matrix[-1:].T)
    hidden = hidden if factors is None else hidden * factors
    last, units = network.layers[-1].matrix, hidden.shape[0]
    found = last[:units].T @ hidden + last[-1:].T
    if network.skip:
        found = found + last[units:-1].T @ flat
    return found.reshape(-1, *values.shape[1:])
