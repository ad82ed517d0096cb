"""The default recipe's operator: it marches through the windows, and reads the fields out."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from latentno._xla.layout import samples_last
from latentno.discretisation.spectral.discretisation import SpectralDiscretisation
from latentno.discretisation.spectral.galerkin import States
from latentno.discretisation.spectral.outputs import values_for_outputs
from latentno.discretisation.spectral.projection import synthesize
from latentno.discretisation.spectral.readout import Readout
from latentno.discretisation.spectral.sampling import unit_grid
from latentno.discretisation.where import Where
from latentno.models.operator import FieldFunction, Program, SeriesOperator, Shortcut
from latentno.models.plan import Plan
from latentno.models.variance import VarianceTerms
from latentno.problem.interpolation import along
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, expand_fluxes
from latentno.recipes.default.gates import Gates
from latentno.recipes.default.time_interpolant import fit_time_interpolant
from latentno.recipes.default.variance import SpectralVariance, UniformVariance
from latentno.recipes.default.window import SpectralNetwork, Window, WindowModel

# From this many samples on, vector instructions pay.
_WIDE = 8


class SpectralOperator(WindowModel, SeriesOperator):
    """u = Σₖ cₖ(ξ, t) φₖ(x) in a spectral basis, with c from one window of time after another."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        self.problem, self.discretisation = problem, SpectralDiscretisation(problem)
        if plan.gate_pace is not None:
            self.shortcut = Shortcut(self._collocating, self._paces)

    def _collocating(self, network: SpectralNetwork) -> SpectralNetwork:
        """With the gates of collocation, and a decoder that adds nothing to them."""
        probes = self.plan.settings.model.probes or 1
        gates = Gates.collocating(len(self.sizes), probes, self.plan.degree)
        core = eqx.tree_at(
            lambda core: core.decoder.layers[-1].matrix,
            network.core,
            replace_fn=lambda matrix: np.zeros(matrix.shape, np.float32),
        )
        return SpectralNetwork(core, gates)

    def _paces(self, network: SpectralNetwork) -> SpectralNetwork:
        """Steps of the usual length would shake gates that are nearly right."""
        core = jax.tree.map(lambda _: 1.0, network.core)
        return SpectralNetwork(core, jax.tree.map(lambda _: self.plan.gate_pace, network.gates))

    @functools.cached_property
    def variance_terms(self) -> VarianceTerms:
        return UniformVariance() if self.plan.error_steps == 0 else SpectralVariance(self)

    def readout(self, where: Where) -> Readout:
        return Readout(self.galerkin, where)

    def values_per_sample(self, where: Where) -> int:
        outputs = values_for_outputs(self.problem, where.names, self.galerkin.sizes)
        most = max(where.size if where.fields else 0, outputs, math.prod(self.galerkin.sizes), 256)
        return (len(where.times) + 8) * most

    def march(
        self,
        network: SpectralNetwork,
        inputs: Mapping[str, Array],
        times: NDArray,
        read: Callable[[Window, Array], Any],
        unrolled: bool = False,
    ) -> Any:
        """`read(window, s)`, a tree of [sample, time, ...] arrays, at times on the unit scale."""
        count = next((values.shape[0] for values in inputs.values()), 1)
        position = self.timeline.position(times)
        indices = np.clip(np.ceil(position - 1e-9) - 1, 0, self.plan.reach - 1).astype(int)
        members = [np.flatnonzero(indices == index) for index in range(indices.max() + 1)]
        if len(members) == 1:
            window = self.open(network, inputs, None, jnp.zeros(count), unrolled)
            return read(window, jnp.asarray(position, jnp.float32))
        # One compiled body serves all windows, so each reads as many times as the fullest.
        local, slots = np.ones((len(members), max(map(len, members))), np.float32), indices.copy()
        for index, rows in enumerate(members):
            local[index, : len(rows)] = position[rows] - index
            slots[rows] = index * local.shape[1] + np.arange(len(rows))

        def advance(start: States, scanned: Any) -> tuple[States, Any]:
            window = self.open(network, inputs, start, jnp.full(count, scanned[0]), unrolled)
            return self.states(network, window, jnp.ones(1)), read(window, scanned[1])

        start = [jnp.zeros((count, 1, *shape)) for shape in self.galerkin.shapes]
        _, results = jax.lax.scan(advance, start, (np.arange(len(local), dtype="f"), local))
        return jax.tree.map(
            lambda part: jnp.moveaxis(part, 0, 1).reshape(count, local.size, *part.shape[3:])[
                :, slots
            ],
            results,
        )

    def _extended(self, network: SpectralNetwork, window: Window, s: Array) -> States:
        states = self.states(network, window, s)
        return self.galerkin.extend(states, window.bound, self.time(window, s), jnp)

    def function_of_time(self, where: Where) -> Callable[..., dict[str, Array]]:
        """As `function`, but the times, on the unit scale, are a third argument.

        Every window is then evaluated at every time, and the right one is picked.
        """
        readout = self.readout(where)

        def predict(
            network: SpectralNetwork, inputs: Mapping[str, Array], times: Array
        ) -> dict[str, Array]:
            count = next((values.shape[0] for values in inputs.values()), 1)
            start: States | None = None
            chosen: States = []
            for index in range(self.plan.reach):
                window = self.open(network, inputs, start, jnp.full(count, float(index)))
                s = self.timeline.local(times, index)
                here = self._extended(network, window, jnp.clip(s, 0, 1))
                # Rounding must not move the end of one window into the next.
                begun = (
                    s > self.timeline.local(self.timeline.edges[index] * (1 + 2e-7), index) + 8e-7
                ).reshape(-1, *[1] * len(self.galerkin.sizes))
                chosen = [jnp.where(begun, *p) for p in zip(here, chosen, strict=False)] or here
                start = self.states(network, window, jnp.ones(1))
            return readout(chosen, inputs, times[None], jnp)

        return predict

    def series(
        self, network: SpectralNetwork, inputs: Mapping[str, Array], times: NDArray
    ) -> dict[str, Array]:
        extended = self._extended_states(network, inputs, times)
        return {n: extended[self.galerkin.states.index(Jet(n))] for n in self.problem.unknowns}

    def _extended_states(
        self,
        network: SpectralNetwork,
        inputs: Mapping[str, Array],
        times: NDArray,
        unrolled: bool = False,
    ) -> States:
        read = functools.partial(self._extended, network)
        return self.march(network, inputs, times, read, unrolled)

    def function(self, where: Where) -> FieldFunction:
        readout, times = self.readout(where), where.unit_times

        def predict(network: SpectralNetwork, inputs: Mapping[str, Array]) -> dict[str, Array]:
            return readout(self._extended_states(network, inputs, times), inputs, times[None], jnp)

        return predict

    def program(self, network: SpectralNetwork, where: Where, size: int) -> Program:
        """XLA gives the coefficients, the stated values and the outputs. NumPy does the rest."""
        readout, times = self.readout(where), where.unit_times
        few, is_wide = None, size >= _WIDE
        if is_wide:
            at_all = functools.partial(self._extended_states, times=times)
            few = fit_time_interpolant(self, network, at_all, len(times))
        states: Callable[..., States] = functools.partial(
            self._extended_states, times=times[few.rows] if few else times, unrolled=True
        )
        states = samples_last(states) if is_wide else states

        def function(network: SpectralNetwork, inputs: Mapping[str, Array]) -> Any:
            extended = states(network, inputs)
            series = {name: extended[readout.row(name)] for name in where.fields}
            stated = {name: readout.stated(name, inputs, times[None], jnp) for name in series}
            whole = [along(few.weights, part, 1, jnp) for part in extended] if few else extended
            return series, stated, readout.outputs(whole, inputs, times[None], jnp)

        def write(computed: Any, inputs: Any, results: Mapping[str, NDArray]) -> dict[str, Array]:
            (series, stated, outputs), in_time = computed, few.weights if few else None
            for name in series:
                readout.write(name, series[name], stated[name], times, results[name], in_time)
            self.write(outputs, {name: results[name] for name in outputs})
            return series | outputs

        return Program(function, write)

    def latent(
        self, network: SpectralNetwork, inputs: Mapping[str, Array], times: NDArray
    ) -> Array:
        def read(window: Window, s: Array) -> Array:
            return network.core.latent(window.features, self._time_features(s))

        return self.march(network, inputs, times, read)

    def residuals(
        self, where: Where
    ) -> Callable[[SpectralNetwork, Mapping[str, Array]], list[Array]]:
        galerkin, system, problem = self.galerkin, self.system, self.system.problem
        grid, times = unit_grid(where), where.unit_times
        equations = [system.scaled(expand_fluxes(r, problem.over)) for r in problem.residuals]

        def evaluate(network: SpectralNetwork, inputs: Mapping[str, Array]) -> list[Array]:
            def read(window: Window, s: Array) -> tuple[States, States]:
                extended = functools.partial(self._extended, network, window)
                values, slopes = jax.jvp(extended, (s,), (jnp.ones_like(s),))
                return values, [slope / self.length(window) for slope in slopes]

            values, slopes = self.march(network, inputs, times, read)

            def field(jet: Jet) -> Array:
                is_state = jet.state in galerkin.states
                state = jet.state if is_state else Jet(jet.name, jet.state.subscript[1:])
                row = galerkin.states.index(state)
                series = (values if is_state else slopes)[row]
                return synthesize(series, galerkin.bases[row], grid, jet, jnp)

            fields = grid.evaluator(jnp, inputs, times[None], field)
            return [fields(equation) for equation in equations]

        return evaluate
