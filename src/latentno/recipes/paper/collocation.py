"""The sums of squares of the paper's loss, for each of its two operators."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from latentno.problem.functions import Array
from latentno.recipes.paper.chunking import Cut, chunked_sum
from latentno.recipes.paper.deeponet import DeepONetwork
from latentno.recipes.paper.latent import LatentDeepONet, latent_core, product, time_order
from latentno.recipes.paper.penalties import Data, Penalty
from latentno.recipes.paper.trunk import Coordinates
from latentno.recipes.paper.vanilla import VanillaDeepONet
from latentno.training.objective import Tree

# The rows that an MLP takes at once, to stay in a CPU's cache.
_ROWS = 256
# The points that the latent model's rows meet at once: each such chunk repeats the decoder.
_POINTS = 4096
# An accelerator has no such cache, and wants much work at once.
_ACCELERATOR_FACTOR = 64


class Site(NamedTuple):
    """A penalty with its points for this step."""

    penalty: Penalty
    points: Coordinates

    def share(self, samples: int) -> float:
        """The weight of one square."""
        return self.penalty.weight / (samples * max(self.penalty.times, 1) * self.penalty.size)


def _limit(size: int) -> int:
    return size if jax.default_backend() == "cpu" else size * _ACCELERATOR_FACTOR


def _over_points(
    function: Callable[[Tree, Site], Array], shared: Tree, site: Site, most: int
) -> Array:
    """Cuts the first axis with random points into chunks of about `most` points in all."""
    penalty, points = site
    if not penalty.free:
        return function(shared, site)
    axis, line = penalty.free[0], penalty.size // penalty.points

    def part(shared: Tree, _: None, cut: Cut) -> Array:
        return function(shared, Site(penalty, {**points, axis: cut(points[axis], 0)}))

    return chunked_sum(part, shared, None, penalty.points, _limit(most) // line)


def vanilla_loss(
    operator: VanillaDeepONet,
    network: DeepONetwork,
    inputs: Mapping[str, Array],
    times: Mapping[int, Array],
    sites: Sequence[Site],
) -> Array:
    """Σ over penalties of λ · mean(r²), with the trunk run on each pair of a time and a point."""
    code = operator.code(network, inputs)

    def over_times(shared: Tree, site: Site) -> Array:
        penalty, points = site
        own = times[penalty.times]
        data = penalty.data(inputs, own, points)

        def tile(shared: Tree, _: None, cut: Cut) -> Array:
            trunk, folded = shared
            fields = operator.columns(trunk, folded, cut(own, 0), points, penalty.forms)
            return penalty.squares(fields, {n: cut(v, 1) for n, v in data.items()}, points, 2)

        size = _limit(_ROWS) // math.prod(map(len, points.values()))
        return site.share(len(code)) * chunked_sum(tile, shared, None, len(own), size)

    shared = (network.trunk, operator.fold(code, network.trunk))
    return sum(_over_points(over_times, shared, site, _ROWS) for site in sites)


def latent_loss(
    operator: LatentDeepONet,
    network: DeepONetwork,
    inputs: Mapping[str, Array],
    times: Mapping[int, Array],
    sites: Sequence[Site],
) -> Array:
    """Σ over penalties of λ · mean(r²), where r is made of products of c(ξ, t) and φ(x)."""
    core, total = latent_core(network), jnp.zeros(())
    code = core.branch(inputs)
    folded = operator.fold(core.decoder.layers[-1].matrix, network.trunk)
    for count, own in times.items():
        here = [site for site in sites if site.penalty.times == count]
        order = time_order(form for site in here for form in site.penalty.forms)
        shared = _Factors(
            core.decoder, operator.latents(core, code, own, order), network.trunk, folded
        )
        total += _LatentSums(operator, inputs, own).total(shared, here)
    return total


class _Factors(NamedTuple):
    """What the latent model's two factors, in time and in space, are computed from."""

    decoder: Tree
    latents: list[Array]
    trunk: Tree
    folded: dict[str, Array]


class _LatentSums:
    """The sums of squares of the penalties that share one set of times."""

    def __init__(self, operator: LatentDeepONet, inputs: Mapping[str, Array], times: Array) -> None:
        self._operator, self._inputs, self._times = operator, inputs, times

    def total(self, factors: _Factors, sites: Sequence[Site]) -> Array:
        total, small = jnp.zeros(()), []
        rows = len(factors.latents[0]) * len(self._times)
        units = len(factors.latents) * len(factors.decoder.layers[-1].matrix)
        for site in sites:
            size = site.penalty.size
            if site.penalty.is_quadratic and (rows + size) * units < rows * size / 2:
                total += self._by_gram(factors, site)
            elif size > _limit(_POINTS):
                total += _over_points(lambda f, s: self._on_grid(f, [s]), factors, site, _POINTS)
            else:
                small.append(site)
        return total + self._on_grid(factors, small) if small else total

    def _data(self, site: Site) -> Data:
        """As [point, sample, time]."""
        data = site.penalty.data(self._inputs, self._times, site.points)
        return {name: jnp.moveaxis(values, 2, 0) for name, values in data.items()}

    def _on_grid(self, factors: _Factors, sites: Sequence[Site]) -> Array:
        """One pass of the decoder serves all these sites."""
        operator, times, samples = self._operator, self._times, len(factors.latents[0])
        bases = [operator.bases(factors.trunk, factors.folded, at, p.forms) for p, at in sites]
        data = [self._data(site) for site in sites]

        def tile(shared: Tree, latents: list[Array], cut: Cut) -> Array:
            rows, total = operator.rows(shared[0], latents, times), jnp.zeros(())
            for site, own, known in zip(sites, shared[1], data, strict=True):
                fields = [product(rows, basis, len(times)) for basis in own]
                known = {name: cut(values, 1) for name, values in known.items()}
                total += site.share(samples) * site.penalty.squares(fields, known, site.points, 0)
            return total

        size = _limit(_ROWS) // len(times)
        return chunked_sum(tile, (factors.decoder, bases), factors.latents, samples, size)

    def _by_gram(self, factors: _Factors, site: Site) -> Array:
        """For a residual A Φ + s with a steady s, with no grid in time and space.

        With A = Ā + δA, where Ā is the mean over time, the sum of squares is
        nₜ |Ā Φ + s|² + tr(Φᵀ δAᵀδA Φ). The source cancels before anything is squared, which
        spares single precision the difference of two large sums.
        """
        operator, times = self._operator, self._times
        rows = operator.rows(factors.decoder, factors.latents, times)
        joined = jnp.concatenate([units.joined() for units in rows])
        joined = joined.reshape(len(joined), -1, len(times))
        mean = joined.mean(2)
        moving = (joined - mean[..., None]).reshape(len(joined), -1)

        def part(shared: Tree, site: Site) -> Array:
            trunk, folded, mean, gram = shared
            penalty, points = site
            stacked = []
            for basis in operator.bases(trunk, folded, points, penalty.forms):
                zero = jnp.zeros_like(next(iter(basis.values())))
                stacked.append(jnp.concatenate([basis.get(n, zero) for n in range(len(rows))]))
            data = penalty.data(self._inputs, times, points)
            steady = penalty.squares(
                [(mean @ basis)[:, None] for basis in stacked], data, points, 2
            )
            return len(times) * steady + sum((gram @ basis * basis).sum() for basis in stacked)

        shared = (factors.trunk, factors.folded, mean.T, jnp.inner(moving, moving))
        return site.share(mean.shape[1]) * _over_points(part, shared, site, _ROWS)
