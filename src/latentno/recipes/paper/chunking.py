"""Sums over many points a chunk at a time, so that memory stays flat and the cache stays warm."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from latentno.problem.functions import Array
from latentno.training.objective import Tree

# Takes the present chunk out of an array along an axis, unless that axis has length 1.
Cut = Callable[[Array, int], Array]


def chunked_sum(
    function: Callable[[Tree, Tree, Cut], Array], shared: Tree, own: Tree, count: int, size: int
) -> Array:
    """The sum of `function(shared, chunk of own, cut)` over chunks of `count` rows.

    It can be differentiated once, in `shared` and `own` only. The gradient of each chunk is
    taken right after its value, so nothing is stored, and nothing is computed twice.
    """
    size = _even_size(count, size)
    if size == count:
        return function(shared, own, lambda values, axis: values)
    frozen, rows = jax.lax.stop_gradient((shared, own))

    def add(total: Tree, start: Array, length: int = size) -> tuple[Tree, Tree]:
        def cut(values: Array, axis: int) -> Array:
            if values.shape[axis] == 1:
                return values
            return jax.lax.dynamic_slice_in_dim(values, start, length, axis)

        part = jax.tree.map(lambda values: cut(values, 0), rows)
        value, slopes = jax.value_and_grad(function, (0, 1))(frozen, part, cut)
        return jax.tree.map(jnp.add, total, (value, slopes[0])), slopes[1]

    whole = count - count % size
    zero = (jnp.zeros(()), jax.tree.map(jnp.zeros_like, frozen))
    total, stacked = jax.lax.scan(add, zero, jnp.arange(0, whole, size))
    slopes = jax.tree.map(lambda values: values.reshape(whole, *values.shape[2:]), stacked)
    if whole < count:
        total, last = add(total, whole, count - whole)
        slopes = jax.tree.map(lambda *parts: jnp.concatenate(parts), slopes, last)
    return _with_gradient(total[0], (shared, own), (total[1], slopes))


def _even_size(count: int, size: int) -> int:
    """A divisor of `count` if one is near: a last, shorter chunk is compiled separately."""
    size = max(1, min(size, count))
    return next((near for near in range(size, size // 2, -1) if count % near == 0), size)


@jax.custom_vjp
def _with_gradient(value: Array, arguments: Tree, gradient: Tree) -> Array:
    return value


_with_gradient.defvjp(
    lambda value, arguments, gradient: (value, gradient),
    lambda gradient, weight: (
        None,
        jax.tree.map(functools.partial(jnp.multiply, weight), gradient),
        None,
    ),
)
