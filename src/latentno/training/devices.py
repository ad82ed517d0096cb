"""Spreads the input batch over all devices, and over hosts if there are several."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from latentno.errors import ComputationError


def is_writer() -> bool:
    return jax.process_index() == 0


def from_all_processes(values: list[float]) -> NDArray:
    """[process, value]. Processes must decide alike, though their clocks differ."""
    local = np.asarray(values, np.float32)
    return local[None] if jax.process_count() == 1 else multihost_utils.process_allgather(local)


@contextmanager
def together() -> Iterator[None]:
    """If the block fails in one process, it fails in all; the others would else wait for it."""
    try:
        yield
    except Exception:
        from_all_processes([True])
        raise
    if (failed := from_all_processes([False])).any():
        raise ComputationError(f"process {failed.argmax()} has failed. Its message says why.")


@contextmanager
def output_kept_clean() -> Iterator[None]:
    """Between CPU processes, JAX's transport reports on standard output, where results go."""
    if jax.process_count() == 1:
        yield
        return
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def whole_batches(batch: int) -> int:
    """The batch size, rounded up so that every device gets an equal share."""
    count = jax.device_count()
    return batch if batch < count else -(-batch // count) * count


class Devices:
    """All the devices of all processes, as one line along which a batch is split."""

    def __init__(self) -> None:
        self._count = jax.device_count()
        self._mesh = Mesh(np.array(jax.devices()), ("batch",))
        self.everywhere = NamedSharding(self._mesh, PartitionSpec())

    def replicate(self, tree: Any) -> Any:
        if jax.process_count() == 1:
            return jax.device_put(tree, self.everywhere)

        def place(leaf: Any) -> jax.Array:
            values = np.asarray(leaf)
            return jax.make_array_from_callback(values.shape, self.everywhere, lambda _: values)

        return jax.tree.map(place, tree)

    def shard(self, batch: Any, size: int) -> Any:
        """Inside compiled code: split the arrays that have one row for each sample."""
        if self._count == 1 or size % self._count:
            return batch
        split = NamedSharding(self._mesh, PartitionSpec("batch"))
        return jax.tree.map(
            lambda v: jax.lax.with_sharding_constraint(v, split) if v.shape[:1] == (size,) else v,
            batch,
        )


def local_copy(tree: Any) -> Any:
    """A replicated tree as NumPy arrays."""
    if jax.process_count() == 1:
        return jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), tree)
