"""Forward-mode derivatives of an MLP along its coordinates, of any order, in one pass.

A sum of derivatives with constant coefficients, such as ∂t - DΔ, travels through the layers as
one stream; only the lower derivatives that the chain rule asks for travel beside it.

Arrays are [unit, *points]. In that order no product, forwards or backwards, needs a large
array transposed, which on a CPU would cost more than the product.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.polynomial import Polynomial
from sympy.utilities.iterables import multiset_partitions

from latentno.models.networks import ACTIVATIONS, MLP
from latentno.problem.functions import Array

# Σ coefficient ∂^subscript, as (subscript, coefficient) pairs.
Combination = tuple[tuple[str, float], ...]
# Gives the derivative with this subscript, such as "" or "xx".
Derivatives = Callable[[str], Array]


def plain(subscript: str) -> Combination:
    return ((subscript, 1.0),)


class Units(NamedTuple):
    """What a last layer sees: its hidden units, and the unit that carries its bias."""

    values: Array
    constant: Array

    def through(self, matrix: Array) -> Array:
        result = _apply(matrix[:-1], self.values)
        is_zero = isinstance(self.constant, float) and not self.constant
        bias = matrix[-1].reshape(-1, *[1] * (result.ndim - 1))
        return result if is_zero else result + self.constant * bias

    def joined(self) -> Array:
        constant = jnp.broadcast_to(self.constant, (1, *self.values.shape[1:]))
        return jnp.concatenate([self.values, constant])


@jax.custom_vjp
def _apply(weights: Array, values: Array) -> Array:
    """From [inputs, outputs] and [inputs, *points] to [outputs, *points]."""
    # The barrier keeps XLA from folding the transposition into a slower kind of product.
    flipped = jax.lax.optimization_barrier(weights.T)
    return (flipped @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _apply_backwards(saved: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    weights, values = saved
    slope = slope.reshape(len(slope), -1)
    return jnp.inner(values.reshape(len(values), -1), slope), (weights @ slope).reshape(
        values.shape
    )


_apply.defvjp(lambda *arguments: (_apply(*arguments), arguments), _apply_backwards)


def hidden_derivatives(
    network: MLP,
    features: Derivatives,
    wanted: Iterable[Combination],
    factor: Derivatives | None = None,
) -> dict[Combination, Units]:
    """Each combination of the last hidden layer, after that is multiplied by `factor`."""
    moving = {whole: tuple(pair for pair in whole if pair[0]) for whole in wanted}
    subscripts = {subscript for whole in moving for subscript, _ in whole}
    lower = {plain(part) for subscript in subscripts for part, _ in _splits(subscript)}
    keys = sorted((lower | set(moving.values())) - {(), plain("")})
    order = max(map(len, subscripts))
    value = features("")
    streams = {key: sum(c * features(subscript) for subscript, c in key) for key in keys}
    for layer in network.layers[:-1]:
        value = Units(value, 1.0).through(layer.matrix)
        if not keys:
            value = ACTIVATIONS[network.activation](value)
            continue
        inner = {key: _apply(layer.matrix[:-1], stream) for key, stream in streams.items()}
        value, *slopes = _activation(network.activation, order, value)
        streams = {key: _chain_rule(key, inner, slopes) for key in keys}
    streams[plain("")] = value

    def finish(whole: Combination) -> Units:
        own = dict(whole).get("", 0.0)
        parts = [streams[moving[whole]]] if moving[whole] else []
        values = functools.reduce(jnp.add, [*parts, own * value] if own else parts)
        if factor is None:
            return Units(values, own)
        values = factor("") * values
        for subscript, coefficient in whole:
            for (part, rest), count in _splits(subscript).items():
                values += coefficient * count * factor(rest) * streams[plain(part)]
        return Units(values, sum(c * factor(subscript) for subscript, c in whole))

    return {whole: finish(whole) for whole in moving}


@functools.cache
def _splits(subscript: str) -> Counter[tuple[str, str]]:
    """Leibniz's rule: how often each lower derivative meets the rest of the subscript."""
    splits: Counter[tuple[str, str]] = Counter()
    for chosen in itertools.product((True, False), repeat=len(subscript)):
        if not all(chosen):
            part = "".join(itertools.compress(subscript, chosen))
            splits[part, "".join(a for a, c in zip(subscript, chosen, strict=True) if not c)] += 1
    return splits


@functools.cache
def _partitions(subscript: str) -> Counter[tuple[str, ...]]:
    """Faà di Bruno's formula: the ways to cut a subscript into two or more blocks."""
    return Counter(
        tuple(sorted("".join(subscript[index] for index in block) for block in blocks))
        for blocks in multiset_partitions(len(subscript))
        if len(blocks) > 1
    )


def _chain_rule(key: Combination, inner: dict[Combination, Array], slopes: list[Array]) -> Array:
    """Faà di Bruno: ∂ˢσ(a) = Σ σ⁽ⁿ⁾(a) Π ∂ᵇa, over the partitions of s into n blocks b."""
    by_order = {1: inner[key]}
    for subscript, coefficient in key:
        for blocks, count in _partitions(subscript).items():
            product = math.prod((inner[plain(b)] for b in blocks), start=coefficient * count)
            by_order[len(blocks)] = by_order.get(len(blocks), 0) + product
    return sum(slopes[order - 1] * part for order, part in by_order.items())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _activation(name: str, order: int, x: Array) -> list[Array]:
    """The activation and its derivatives up to `order`, all from one tanh."""
    tangent = jnp.tanh(x if name == "tanh" else x / 2)
    # silu(x) = x σ(x), and σ(x) = (1 + tanh(x/2))/2.
    series, rate = ([0, 1], 1.0) if name == "tanh" else ([0.5, 0.5], 0.5)
    polynomial, values = Polynomial(series), []
    for _ in range(order + 1):
        values.append(
            functools.reduce(lambda v, c: v * tangent + c, polynomial.coef[::-1].tolist())
        )
        polynomial = rate * polynomial.deriv() * Polynomial([1, 0, -1])
    if name == "tanh":
        return values
    return [x * value + n * values[n - 1] if n else x * value for n, value in enumerate(values)]


@_activation.defjvp
def _activation_jvp(
    name: str, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[list[Array], list[Array]]:
    values = _activation(name, order + 1, *primals)
    return values[:-1], [value * tangents[0] for value in values[1:]]
