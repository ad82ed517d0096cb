"""A spectral model's error, estimated from its own residual.

The error e obeys e' = f(u + e) - u'. Keeping of f(u + e) - f(u) only the constant-coefficient
linear part L leaves e' = L e + r, with the residual r = f(u) - u', which is a sum mode by mode.
The residual is taken on more modes than the model has, so that what it truncates shows too.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays
from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.lift import Lift
from latentno.discretisation.spectral.solver.levels import allowed_sizes
from latentno.discretisation.where import Where
from latentno.models.variance import Run
from latentno.problem.problem import chunks, sample_count, select
from latentno.recipes.default.window import SpectralNetwork, Window, stored_breaks

if TYPE_CHECKING:
    from latentno.recipes.default.operator import SpectralOperator

# Stored runs hold noise levels on these modes and steps, so they must not change.
_FINER = 1.5
# Steps in a window, which cost more with each space axis d: at least max(32 / d, 12), and 5 - d
# for each frequency in time.
_STEPS, _FEWEST_STEPS, _PER_FREQUENCY = 32, 12, 5
# Steps crowd towards the start of a window, where stiff modes relax.
_CROWDING = 1.5
_MOST_SAMPLES = 64


class ErrorEquation:
    """Integrates e' = L e + r by the exponential midpoint rule.

    A step of length h gives e ← exp(hL) e + h exp(hL/2) r, with r at its middle. For a mode that
    decays at the rate λ, the factor of r is corrected to (1 - exp(-λh)) / λ.
    """

    def __init__(self, operator: "SpectralOperator") -> None:
        self._operator, plan, coarse = operator, operator.plan, operator.galerkin
        sizes = allowed_sizes(coarse.problem, [_FINER * size for size in coarse.sizes])
        self.galerkin = Galerkin(operator.system, sizes, plan.robin, stored_breaks(plan))
        self._lift = Lift(self.galerkin, plan.nominal, evolves=True)
        least, each = max(_STEPS // len(sizes), _FEWEST_STEPS), _PER_FREQUENCY - len(sizes)
        steps = max(least, each * (plan.settings.model.frequencies or 0))
        steps = min(steps, plan.error_steps or steps)
        self._fractions = (np.arange(1, steps + 1) / steps) ** _CROWDING
        each_sample = plan.reach * steps * len(coarse.states) * math.prod(sizes)
        self.batch = chunks(_MOST_SAMPLES, each_sample, 2**20)[0].stop

    def nodes(self, last: float) -> NDArray:
        """The ends of the steps on the unit scale, in whole windows up to the time `last`."""
        timeline, reach = self._operator.timeline, self._operator.plan.reach
        windows = int(np.clip(np.ceil(timeline.position(np.array(last)) - 1e-6), 1, reach))
        edges = timeline.edges[: windows + 1, None]
        return np.append(0, edges[:-1] + np.diff(edges, axis=0) * self._fractions)

    def __call__(self, run: Run, inputs: Arrays, nodes: NDArray) -> tuple[States, NDArray]:
        """The scaled error of each state as [sample, node, *modes], and what the last layer
        saw on the way to each node, as [sample, node, unit]. It takes `batch` samples at most."""
        fine, coarse = self.galerkin, self._operator.galerkin
        times = np.append(0, (nodes[1:] + nodes[:-1]) / 2)
        axis, count = fine.problem.axes["t"], sample_count(inputs)
        # Filled up to a whole batch, so that one compiled program serves every count but one.
        filled = select(inputs, np.arange(self.batch if count > 1 else 1) % count)
        when = Where(fine.problem, {"t": axis.start + axis.length * times})
        traced = run(self._trace, filled, when)
        *series, hidden = jax.tree.map(lambda values: values[:count], traced)
        states, slopes = (fine.modes_of(coarse.spectra(extended)) for extended in series)
        bound = fine.bind(self._operator.scaled_inputs(inputs))
        rates = fine.rates([state[:, 1:] for state in states], bound, times[None, 1:])
        residuals = [rate - slope[:, 1:] for rate, slope in zip(rates, slopes, strict=True)]

        steps = np.diff(nodes)
        forcings = self._lift.evolve(residuals, bound, steps[None] / 2, np)
        lengths = steps.reshape(-1, *[1] * len(fine.sizes))
        for row, stiffness in enumerate(self._lift.stiffness(bound, np)):
            # The midpoint rule misses that a stiff mode follows its forcing at once.
            relaxed = np.maximum(stiffness * lengths, 1e-12)
            missed = -np.expm1(-relaxed) / relaxed - np.exp(-relaxed / 2)
            forcings[row] = lengths * (forcings[row] + missed * residuals[row])
        initial = fine.initial(bound, count)
        errors = [[exact - state[:, :1] for exact, state in zip(initial, states, strict=True)]]
        for index in range(len(steps)):
            carried = self._lift.evolve(errors[-1], bound, steps[None, index : index + 1], np)
            errors.append(
                [e + part[:, index, None] for e, part in zip(carried, forcings, strict=True)]
            )
        return [np.concatenate(parts, 1) for parts in zip(*errors, strict=True)], hidden

    def _trace(self, where: Where) -> Callable[..., Any]:
        operator, times = self._operator, where.unit_times

        def trace(network: SpectralNetwork, inputs: dict[str, jax.Array]) -> Any:
            def read(window: Window, s: jax.Array) -> tuple[States, States, jax.Array]:
                def extended(s: jax.Array) -> States:
                    states, time = operator.states(network, window, s), operator.time(window, s)
                    return operator.galerkin.extend(states, window.bound, time, jnp)

                values, slopes = jax.jvp(extended, (s,), (jnp.ones_like(s),))
                slopes = [slope / operator.length(window) for slope in slopes]
                return values, slopes, operator.hidden(network, window, s)

            return operator.march(network, inputs, times, read)

        return trace
