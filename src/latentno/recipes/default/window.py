"""The default recipe inside one window of time: a lift, plus a network's coefficients.

Time is cut into windows, by default one. Each starts from the state in which the one before
ended, and `s` runs from 0 to 1 inside it.
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import quadrature
from latentno.discretisation.spectral.galerkin import Bound, Galerkin, States
from latentno.discretisation.spectral.lift import Lift
from latentno.discretisation.spectral.solver.krogstad import minus, plus, times
from latentno.discretisation.spectral.system import System
from latentno.models.networks import MLP, LatentNetwork, VanillaNetwork
from latentno.models.plan import Plan
from latentno.problem.problem import Problem
from latentno.recipes.default.encoder import Encoder, Phases
from latentno.recipes.default.gates import SETTLING, Gates
from latentno.recipes.default.timeline import Timeline

# All three constants are part of the stored format: trained weights mean nothing with other values.
_TRUNK_WIDTH = 32
# Rates of the trunk's features for what happens just after a window starts.
_EARLY_RATES = np.array([8.0, 64.0])
VANILLA_TERMS = 96

BREAKS = "breaks/"


class SpectralNetwork(eqx.Module):
    """All that is trained."""

    core: LatentNetwork | VanillaNetwork
    gates: Gates | None


class Window(NamedTuple):
    """What a window's trajectory needs of each sample. It is fixed during a step."""

    bound: Bound
    number: Array
    # The starting state, less the part that carries the boundary data.
    transient: States
    features: Array
    phases: Phases
    # What drives each mode at a few fixed times, [sample, probe, *modes].
    probes: States


def stored_breaks(plan: Plan) -> dict[str, NDArray]:
    """Where the quadrature of data is cut into panels, along each space axis."""
    return {axis: plan.arrays[BREAKS + axis] for axis in "xyz" if BREAKS + axis in plan.arrays}


def _gated(weights: Array, probes: Array) -> Array:
    """Σⱼ wⱼ probeⱼ, from [sample, time, probe, *modes] and [sample, probe, *modes]."""
    terms = (weights[:, :, j] * probes[:, j, None] for j in range(weights.shape[2]))
    return functools.reduce(jnp.add, terms)


class WindowModel:
    """cₖ(s) = liftₖ(s) + s qₖ(s) [(1 + |Lₖ|/4) decoderₖ(ξ, s) + Σⱼ wⱼ(s, qₖ) probeⱼₖ].

    |Lₖ| is the mode's stiffness over the window, qₖ = 1/(1 + |Lₖ|s/4), and w are the gates.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.plan, self.system = plan, System(problem, plan.scales)
        self._model = model = plan.settings.model
        assert model.modes and model.windows and model.probes is not None
        self.galerkin = Galerkin(
            self.system, model.modes, plan.robin, stored_breaks(plan), plan.padded
        )
        self.lift = Lift(self.galerkin, plan.nominal, plan.evolves, plan.penetration)
        self.encoder = Encoder(self.galerkin, plan)
        self.timeline = Timeline(plan.arrays, model.windows, plan.reach)
        # The decoder gives the lowest modes of each state, as many as have a size here.
        self.sizes = [plan.arrays[f"size/{state}"] for state in self.galerkin.states]
        self._edges = np.cumsum([size.size for size in self.sizes])

    def new_network(self, seed: int) -> SpectralNetwork:
        model, random = self._model, np.random.default_rng(seed)
        assert model.latent and model.terms and model.width and model.depth
        features, times = max(self.encoder.size, 1), self._time_features(np.zeros(1), np).shape[1]
        hidden, outputs = [model.width] * model.depth, int(self._edges[-1])
        trunk = [times, _TRUNK_WIDTH]
        core: LatentNetwork | VanillaNetwork
        if model.kind == "latent":
            products = model.latent * model.terms
            core = LatentNetwork(
                MLP([features, model.width, products], random, skip=True),
                MLP([*trunk, products], random, skip=True),
                MLP([model.latent, *hidden, outputs], random, skip=True, gain=0),
                model.latent,
            )
        else:
            core = VanillaNetwork(
                MLP([features, *hidden, VANILLA_TERMS], random, skip=True),
                MLP([*trunk, VANILLA_TERMS * model.latent], random),
                MLP([model.latent, outputs], random, gain=0),
                model.latent,
            )
        if not model.probes:
            return SpectralNetwork(core, None)
        return SpectralNetwork(core, Gates.zero(len(self.sizes), model.probes, self.plan.degree))

    def _time_features(
        self, s: Array | NDArray, xp: ModuleType = jnp
    ) -> Float[Array, "time features"]:
        order = np.arange(1.0, (self._model.frequencies or 0) + 1)
        s = s[:, None]
        angle, size = np.pi * order * s, 1 / np.maximum(1, order - len(order) // 4)
        early = 1 / (1 + _EARLY_RATES * s)
        return xp.concatenate([2 * s - 1, early, size * xp.sin(angle), size * xp.cos(angle)], 1)

    def time(self, window: Window, s: Array) -> Float[Array, "sample time"]:
        """On the unit scale of the whole domain."""
        return self.timeline.time(window.number, s)

    def length(self, window: Window) -> Array | float:
        """The length of each sample's window on the unit scale, shaped to multiply states."""
        length = self.timeline.length(window.number)
        return (
            length if self.timeline.is_even else length[(..., *[None] * len(self.galerkin.sizes))]
        )

    def elapsed(self, window: Window, s: Array) -> Float[Array, "sample time"]:
        return self.timeline.length(window.number) * s[None]

    def open(
        self,
        network: SpectralNetwork,
        inputs: Mapping[str, Array],
        start: States | None,
        index: Array,
        unrolled: bool = False,
    ) -> Window:
        """The window with this index for each sample; the first starts from the initial state.

        Stages that are `unrolled` run faster, and take longer to compile.
        """
        bound = self.galerkin.bind(inputs, jnp)
        initial = self.galerkin.initial(bound, index.shape[0], jnp)
        if start is not None:
            is_first = index.reshape(-1, *[1] * (start[0].ndim - 1)) == 0
            initial = [jnp.where(is_first, *pair) for pair in zip(initial, start, strict=True)]
        window = Window(bound, index, [], *self.encoder(inputs, initial, index, jnp), [])
        carried = self.lift.boundary(bound, self.time(window, jnp.zeros(1)), jnp)
        window = window._replace(transient=[a - b for a, b in zip(initial, carried, strict=True)])
        if network.gates is None:
            return window
        return window._replace(probes=self._probes(network.gates, window, unrolled))

    def _probes(self, gates: Gates, window: Window, unrolled: bool) -> States:
        """What drives each mode at the probe times: along the lift, and in each further stage
        along the lift plus the change v that the gates make of the last probes.

        f = T F(lift + v) - lift' + T|L| v, where the frame's own motion counts as the lift's.
        """
        s = jnp.asarray(quadrature(self._model.probes, False)[0], jnp.float32)
        time, ones, stiffness = self.time(window, s), jnp.ones_like(s), self.stiffness(window)
        lifted, slopes = jax.jvp(lambda s: self._with_lift([], window, s), (s,), (ones,))
        forcing = self.galerkin.forcing(window.bound, time, jnp)

        def defects(states: States, slopes: States) -> States:
            rates = self.galerkin.rates(states, window.bound, time, jnp, forcing)
            return self._turned(minus(times(self.length(window), rates), slopes), window, -s)

        probes, further = defects(lifted, slopes), (self._model.stages or 1) - 1
        if not further:
            return probes
        elapsed, weights = s.reshape(-1, *[1] * len(self.galerkin.sizes)), []
        for row, rate in enumerate(stiffness):
            unsettled = 1 / (1 + SETTLING * rate * elapsed)
            weights.append((elapsed * unsettled)[:, :, None] * gates(row, s, unsettled))

        def stage(probes: States, _: None = None) -> tuple[States, None]:
            change = [_gated(*pair) for pair in zip(weights, probes, strict=True)]
            moved, speeds = change, slopes
            if self.plan.turns:
                moved, drift = jax.jvp(lambda s: self._turned(change, window, s), (s,), (ones,))
                speeds = plus(slopes, drift)
            met = [rate * v for rate, v in zip(stiffness, change, strict=True)]
            return plus(defects(plus(lifted, moved), speeds), met), None

        if further > 1 and not unrolled:
            return jax.lax.scan(stage, probes, length=further)[0]
        for _ in range(further):
            probes = stage(probes)[0]
        return probes

    def _turned(self, states: States, window: Window, s: Array) -> States:
        if not self.plan.turns:
            return states
        return self.lift.evolve(states, window.bound, self.elapsed(window, s), jnp, damped=False)

    def defect(
        self, states: Callable[[Array], States], window: Window, s: Array
    ) -> tuple[States, States]:
        """The states, and by how much their change over the window falls short of the rates."""
        values, slopes = jax.jvp(states, (s,), (jnp.ones_like(s),))
        rates = self.galerkin.rates(values, window.bound, self.time(window, s), jnp)
        return values, [
            self.length(window) * r - slope for r, slope in zip(rates, slopes, strict=True)
        ]

    def stiffness(self, window: Window) -> States:
        """How fast each mode settles or turns in the network's frame, per window."""
        rates = self.lift.damping if self.plan.turns else self.lift.stiffness
        return [self.length(window) * rate for rate in rates(window.bound, jnp)]

    def hidden(self, network: SpectralNetwork, window: Window, s: Array) -> Array:
        """[sample, time, unit]: what the last layer of the reconstruction branch sees."""
        latent = network.core.latent(window.features, self._time_features(s))
        return network.core.decoder.hidden(latent)

    def decoded(self, network: SpectralNetwork, window: Window, s: Array) -> States:
        """The decoder's outputs for the lowest modes of each state, at their expected sizes."""
        joined = network.core.decoder.layers[-1](self.hidden(network, window, s))
        outputs, space = jnp.split(joined, self._edges[:-1], 2), self.galerkin.problem.space
        return [
            self.encoder.shift(
                output.reshape(*output.shape[:2], *size.shape) * size, space, window.phases, -1, jnp
            )
            for output, size in zip(outputs, self.sizes, strict=True)
        ]

    def states(
        self,
        network: SpectralNetwork,
        window: Window,
        s: Float[Array, " time"],
    ) -> States:
        """Mode coefficients, [sample, time, *modes], for each state."""
        outputs, forcings = self.decoded(network, window, s), []
        for output, shape, stiffness in zip(
            outputs, self.galerkin.shapes, self.stiffness(window), strict=True
        ):
            padding = [(0, n - m) for n, m in zip(shape, output.shape[2:], strict=True)]
            forcings.append(
                jnp.pad(output, [(0, 0), (0, 0), *padding]) * (1 + SETTLING * stiffness)
            )
        return self._with_lift(self._changes(network, window, s, forcings), window, s)

    def _changes(
        self, network: SpectralNetwork, window: Window, s: Array, forcings: States
    ) -> States:
        """What the decoder's forcings and the gated probes add to the lift, from 0 at s = 0."""
        elapsed, changes = s.reshape(-1, *[1] * len(self.galerkin.sizes)), []
        for row, stiffness in enumerate(self.stiffness(window)):
            forcing, unsettled = forcings[row], 1 / (1 + SETTLING * stiffness * elapsed)
            if network.gates is not None:
                forcing += _gated(network.gates(row, s, unsettled), window.probes[row])
            changes.append(elapsed * unsettled * forcing)
        return changes

    def _with_lift(self, changes: States, window: Window, s: Array) -> States:
        evolved = self.lift.evolve(window.transient, window.bound, self.elapsed(window, s), jnp)
        carried = self.lift.boundary(window.bound, self.time(window, s), jnp)
        turned = self._turned(changes, window, s) if changes else [0] * len(evolved)
        return [a + b + c for a, b, c in zip(evolved, carried, turned, strict=True)]
