"""PI-Latent-NO: a Latent-DeepONet in time, and a reconstruction DeepONet in space."""

from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno.models.networks import MLP, LatentNetwork
from latentno.problem.functions import Array
from latentno.recipes.paper.branch import Branch
from latentno.recipes.paper.deeponet import DeepONet, DeepONetwork, Form, affine, flattened, grouped
from latentno.recipes.paper.taylor import Units, hidden_derivatives, plain
from latentno.recipes.paper.trunk import Coordinates

# The factor in space of one form: for each order in time, a [unit, point] matrix.
Basis = dict[int, Array]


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
        bases = {name: affine(units, matrix.T).T for name, matrix in folded.items()}
        return {name: affine(hidden, basis) for name, basis in bases.items()}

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
        parts = [grouped(form, lambda jet: (jet.name, jet.order("t")), "t") for form in forms]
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


def latent_core(network: DeepONetwork) -> LatentNetwork:
    assert isinstance(network.branch, LatentNetwork)
    return network.branch


def time_order(forms: Iterable[Form]) -> int:
    return max(jet.order("t") for form in forms for jet, _ in form)


def product(rows: Sequence[Units], basis: Basis, times: int) -> Array:
    """[point, sample, time]."""
    parts = (rows[order].through(matrix) for order, matrix in basis.items())
    return sum(part.reshape(len(part), -1, times) for part in parts)
