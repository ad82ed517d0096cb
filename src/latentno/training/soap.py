"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., arXiv 2409.11321)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from latentno.problem.functions import Array


class _Moments(NamedTuple):
    """`first` and `second` live in the eigenbasis. A side too long to factor has None."""

    first: Array
    second: Array
    covariances: tuple[Array | None, ...]
    bases: tuple[Array | None, ...]


class SoapState(NamedTuple):
    steps: Array
    moments: list[_Moments]


def scale_by_soap(
    b1: float = 0.95, b2: float = 0.99, longest_side: int = 300
) -> optax.GradientTransformation:
    """The bases change only in `refresh`, which the caller runs every few tens of steps."""

    def init(parameters: optax.Params) -> SoapState:
        def moments(leaf: Array) -> _Moments:
            sides = [n if leaf.ndim == 2 and n <= longest_side else 0 for n in (leaf.shape * 2)[:2]]
            return _Moments(
                jnp.zeros_like(leaf),
                jnp.zeros_like(leaf),
                tuple(jnp.zeros((n, n), leaf.dtype) if n else None for n in sides),
                tuple(jnp.eye(n, dtype=leaf.dtype) if n else None for n in sides),
            )

        return SoapState(
            jnp.zeros((), jnp.int32), [moments(p) for p in jax.tree.leaves(parameters)]
        )

    def update(
        gradients: optax.Updates, state: SoapState, parameters: optax.Params | None = None
    ) -> tuple[optax.Updates, SoapState]:
        leaves, structure = jax.tree.flatten(gradients)
        count = state.steps + 1
        correction = jnp.sqrt(1 - b2**count) / (1 - b1**count)
        updates, moments = [], []
        for gradient, old in zip(leaves, state.moments, strict=True):
            rotated = _rotate(gradient, old.bases)
            first = b1 * old.first + (1 - b1) * rotated
            second = b2 * old.second + (1 - b2) * rotated**2
            updates.append(
                _rotate(correction * first * jax.lax.rsqrt(second + 1e-24), old.bases, True)
            )
            left, right = old.covariances
            covariances = (
                None if left is None else b2 * left + gradient @ gradient.T,
                None if right is None else b2 * right + gradient.T @ gradient,
            )
            moments.append(_Moments(first, second, covariances, old.bases))
        return jax.tree.unflatten(structure, updates), SoapState(count, moments)

    return optax.GradientTransformation(init, update)


def refresh(state: SoapState) -> SoapState:
    """Move each basis one power iteration towards the eigenvectors of its covariance.

    This works on NumPy arrays: it is as fast there, and compiling it would take seconds.
    """
    from scipy.linalg import qr

    moments = []
    for old in state.moments:
        second, bases = old.second, list(old.bases)
        for side, (covariance, basis) in enumerate(zip(old.covariances, old.bases, strict=True)):
            if covariance is not None and basis is not None:
                pushed = covariance / (np.trace(covariance) + 1e-30) @ basis + 1e-9 * basis
                order = np.argsort(-(basis * pushed).sum(0), kind="stable")
                second = np.take(second, order, side)
                bases[side] = np.ascontiguousarray(qr(pushed[:, order], check_finite=False)[0])
        first = _rotate(_rotate(old.first, old.bases, True), tuple(bases))
        moments.append(_Moments(first, second, old.covariances, tuple(bases)))
    return SoapState(state.steps, moments)


def _rotate(values: Array, bases: tuple[Array | None, ...], back: bool = False) -> Array:
    left, right = bases
    if left is not None:
        values = (left if back else left.T) @ values
    if right is not None:
        values = values @ (right.T if back else right)
    return values
