"""Spreads the input batch over all devices, and over hosts if there are several."""

import os
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from latentno.errors import InputError

_VARIABLES = ("LATENTNO_COORDINATOR", "LATENTNO_PROCESSES", "LATENTNO_PROCESS_ID")


def join_cluster() -> None:
    """Connect to the other processes, if `srun` or the LATENTNO_ variables say there are any."""
    if jax.distributed.is_initialized():
        return
    given = [os.environ.get(name, "") for name in _VARIABLES]
    if any(given):
        address, count, index = given
        if not (address and count.isdigit() and index.isdigit() and int(index) < int(count)):
            raise InputError(
                f"set all of {_VARIABLES[0]} (host:port), {_VARIABLES[1]} (a count) and "
                f"{_VARIABLES[2]} (from 0, below that count)."
            )
        jax.distributed.initialize(address, int(count), int(index), cluster_detection_method="deactivate")
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        jax.distributed.initialize()


def is_writer() -> bool:
    return jax.process_index() == 0


def from_all_processes(values: list[float]) -> NDArray:
    """[process, value]. Processes must decide alike, though their clocks differ."""
    local = np.asarray(values, np.float32)
    return local[None] if jax.process_count() == 1 else multihost_utils.process_allgather(local)


def whole_batches(batch: int) -> int:
    """The batch size, rounded up so that every device gets an equal share."""
    count = jax.device_count()
    return batch if batch < count else -(-batch // count) * count


class Devices:
    def __init__(self) -> None:
        self._count = jax.device_count()
        self._mesh = Mesh(np.array(jax.devices()), ("batch",))
        self.everywhere = NamedSharding(self._mesh, PartitionSpec())

    def replicate(self, tree: Any) -> Any:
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
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), tree)
