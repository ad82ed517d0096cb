"""PI-Vanilla-NO: one DeepONet, whose trunk takes time and space together."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno.models.networks import MLP
from latentno.problem.functions import Array
from latentno.recipes.paper.branch import Branch
from latentno.recipes.paper.deeponet import (
    DeepONet,
    DeepONetwork,
    Form,
    affine,
    flattened,
    grouped,
    with_times,
)
from latentno.recipes.paper.trunk import Coordinates

# The vanilla trunk predicts this many points at once.
_POINTS_AT_ONCE = 2**16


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
            units = network.trunk.hidden(self._features(with_times(times, at)))
            return {name: affine(units, matrix.T) for name, matrix in folded.items()}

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
        parts = [grouped(form, lambda jet: jet.name) for form in forms]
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
