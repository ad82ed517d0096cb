"""The names under which a run stores its arrays, and how older formats become the present one."""

import copy
from collections.abc import Callable
from typing import Any

import jax

FORMAT_VERSION = 3

# An array's name in a checkpoint is its path in the training's state, such as
# "network.core.decoder.layers.0.matrix". For each attribute on such a path, this is how it is
# written. Users' runs hold the right column: rename an attribute on the left, and only there.
STORED_NAMES = {
    # Networks
    "core": "core",
    "branch": "branch",
    "trunk": "trunk",
    "decoder": "decoder",
    "gates": "gates",
    "factors": "factors",
    "head": "head",
    "convolutions": "convolutions",
    "layers": "layers",
    "matrix": "matrix",
    # Adam
    "count": "count",
    "mu": "mu",
    "nu": "nu",
    # SOAP
    "steps": "steps",
    "moments": "moments",
    "first": "first",
    "second": "second",
    "bases": "bases",
    "covariances": "covariances",
    # What one round of steps hands to the next
    "inputs": "inputs",
    "number": "number",
    "start": "start",
}


def named_arrays(tree: Any) -> dict[str, Any]:
    """The leaves of a state, or of a part of one, by their stored names."""
    return {".".join(map(_stored, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _stored(key: Any) -> str:
    """Keys of dicts and indices of lists are stored as they are."""
    if isinstance(key, jax.tree_util.GetAttrKey):
        return STORED_NAMES.get(key.name, key.name)
    return jax.tree_util.keystr((key,), simple=True)


def _from_version_1(record: dict[str, Any]) -> None:
    """The branch saw the whole of each time signal."""
    record["plan"].setdefault("local_signals", False)


def _from_version_2(record: dict[str, Any]) -> None:
    """There was one discretisation, also for problems that now get finite elements."""
    record["settings"]["model"]["discretisation"] = "spectral"


# For each version, what makes its run.json that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], None]] = {1: _from_version_1, 2: _from_version_2}


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    """The contents of run.json as the present format would have them. The file is not changed."""
    record = copy.deepcopy(record)
    for version in range(record["format_version"], FORMAT_VERSION):
        _MIGRATIONS[version](record)
    return record
