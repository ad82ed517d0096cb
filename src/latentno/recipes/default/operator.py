"""The default recipe's operator: it marches through the windows, and reads the fields out."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import States
from latentno.discretisation.spectral.projection import synthesize
from latentno.discretisation.spectral.readout import Readout
from latentno.models.operator import FieldFunction
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet, expand_fluxes
from latentno.recipes.default.time_interpolant import TimeInterpolant
from latentno.recipes.default.window import SpectralNetwork, Window, WindowModel


class SpectralOperator(WindowModel):
    def march(
        self,
        network: SpectralNetwork,
        inputs: Mapping[str, Array],
        times: NDArray,
        read: Callable[[Window, Array], Any],
    ) -> Any:
        """`read(window, s)`, a tree of [sample, time, ...] arrays, at times on the unit scale."""
        count = next((values.shape[0] for values in inputs.values()), 1)
        position = np.asarray(times) / self.duration
        indices = np.clip(np.ceil(position - 1e-9) - 1, 0, self.plan.reach - 1).astype(int)
        members = [np.flatnonzero(indices == index) for index in range(indices.max() + 1)]
        if len(members) == 1:
            window = self.open(network, inputs, None, jnp.zeros(count))
            return read(window, jnp.asarray(position, jnp.float32))
        # One compiled body serves all windows, so each reads as many times as the fullest.
        local, slots = np.ones((len(members), max(map(len, members))), np.float32), indices.copy()
        for index, rows in enumerate(members):
            local[index, : len(rows)] = position[rows] - index
            slots[rows] = index * local.shape[1] + np.arange(len(rows))

        def advance(start: States, scanned: Any) -> tuple[States, Any]:
            window = self.open(network, inputs, start, jnp.full(count, scanned[0]))
            return self.states(network, window, jnp.ones(1)), read(window, scanned[1])

        start = [jnp.zeros((count, 1, *shape)) for shape in self.galerkin.shapes]
        _, results = jax.lax.scan(advance, start, (np.arange(len(local), dtype="f"), local))
        return jax.tree.map(
            lambda part: jnp.moveaxis(part, 0, 1).reshape(count, local.size, *part.shape[3:])[
                :, slots
            ],
            results,
        )

    def _extended(
        self, network: SpectralNetwork, window: Window, s: Array, decoded: States | None = None
    ) -> States:
        states = self.states(network, window, s, decoded)
        return self.galerkin.extend(states, window.bound, self.time(window, s), jnp)

    def function_of_time(
        self, coordinates: Mapping[str, NDArray]
    ) -> Callable[..., dict[str, Array]]:
        """As `function`, but the times, on the unit scale, are a third argument.

        Every window is then evaluated at every time, and the right one is picked.
        """
        readout = Readout(self.galerkin, coordinates)

        def predict(
            network: SpectralNetwork, inputs: Mapping[str, Array], times: Array
        ) -> dict[str, Array]:
            count = next((values.shape[0] for values in inputs.values()), 1)
            start: States | None = None
            chosen: States = []
            for index in range(self.plan.reach):
                window = self.open(network, inputs, start, jnp.full(count, float(index)))
                s = times / self.duration - index
                here = self._extended(network, window, jnp.clip(s, 0, 1))
                # Rounding must not move the end of one window into the next.
                begun = (s > 1e-6 * (index + 1)).reshape(-1, *[1] * len(self.galerkin.sizes))
                chosen = [jnp.where(begun, *p) for p in zip(here, chosen, strict=False)] or here
                start = self.states(network, window, jnp.ones(1))
            return readout(chosen, inputs, times[None], jnp)

        return predict

    def series(
        self,
        network: SpectralNetwork,
        inputs: Mapping[str, Array],
        times: NDArray,
        interpolant: TimeInterpolant | None = None,
    ) -> States:
        """Extended coefficients at unit times. With a `interpolant` for these times, the decoder
        runs at its few times alone."""

        def read(window: Window, s: Array) -> States:
            if interpolant is None:
                return self._extended(network, window, s)
            few = self.decoded(network, window, s[interpolant.rows])
            decoded = [along(interpolant.weights, values, 1, jnp) for values in few]
            return self._extended(network, window, s, decoded)

        return self.march(network, inputs, times, read)

    def function(self, coordinates: Mapping[str, NDArray]) -> FieldFunction:
        readout = Readout(self.galerkin, coordinates)
        times = self.system.problem.axes["t"].unit(coordinates["t"])

        def predict(network: SpectralNetwork, inputs: Mapping[str, Array]) -> dict[str, Array]:
            return readout(self.series(network, inputs, times), inputs, times[None], jnp)

        return predict

    def latent(
        self, network: SpectralNetwork, inputs: Mapping[str, Array], times: NDArray
    ) -> Array:
        def read(window: Window, s: Array) -> Array:
            return network.core.latent(window.features, self._time_features(s))

        return self.march(network, inputs, times, read)

    def residuals(
        self, coordinates: Mapping[str, NDArray]
    ) -> Callable[[SpectralNetwork, Mapping[str, Array]], list[Array]]:
        galerkin, system, problem = self.galerkin, self.system, self.system.problem
        grid, times = Readout(galerkin, coordinates).grid, problem.axes["t"].unit(coordinates["t"])
        equations = [system.scaled(expand_fluxes(r, problem.over)) for r in problem.residuals]

        def evaluate(network: SpectralNetwork, inputs: Mapping[str, Array]) -> list[Array]:
            def read(window: Window, s: Array) -> tuple[States, States]:
                extended = functools.partial(self._extended, network, window)
                return jax.jvp(extended, (s,), (jnp.full_like(s, 1 / self.duration),))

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
