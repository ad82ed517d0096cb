"""Files that are written whole or not at all, and named arrays with a checksum."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from latentno.errors import ComputationError, InputError

PARTIAL = ".partial"


def check_writable(path: Path) -> None:
    """Refuse, before the work is done, a place where the result cannot go. Makes its folder."""
    if path.is_dir():
        raise InputError(f"{path}: that is a folder. Give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: its folder cannot be made ({error.strerror}).") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder is read-only. Choose another place with --out.")


def write_atomically(path: Path, content: bytes) -> None:
    temporary = path.with_name(path.name + PARTIAL)
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise ComputationError(
            f"{path}: cannot be written ({error.strerror}). What was saved before is intact."
        ) from None
    finally:
        if temporary.is_file():
            temporary.unlink()


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, json.dumps(content, indent=2, ensure_ascii=False).encode() + b"\n")


def write_tensors(path: Path, arrays: Mapping[str, Any], notes: Any = None) -> None:
    """`notes` is anything that JSON can hold."""
    contiguous = {name: np.array(array, order="C") for name, array in arrays.items()}
    text = json.dumps(notes)
    metadata = {
        "notes": text,
        "checksum": _checksum(contiguous, text),
        "layout": _layout(contiguous),
    }
    write_atomically(path, safetensors.numpy.save(contiguous, metadata))


def read_tensors(path: Path) -> tuple[dict[str, NDArray], Any]:
    """Raises OSError or ValueError if the file is missing or damaged."""
    content = path.read_bytes()  # one read, as a training may replace the file at any moment
    try:
        arrays = safetensors.numpy.load(content)
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])[
            "__metadata__"
        ]
        intact = metadata["checksum"] == _checksum(arrays, metadata["notes"])
        # The first two formats of a run stored no layout.
        intact = intact and metadata.get("layout") in (None, _layout(arrays))
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        intact = False
    if not intact:
        raise ValueError(f"{path.name} is cut short or altered")
    return arrays, json.loads(metadata["notes"])


def _checksum(arrays: Mapping[str, NDArray], text: str) -> str:
    checksum = zlib.crc32(text.encode())
    for name in sorted(arrays):
        checksum = zlib.crc32(name.encode() + arrays[name].tobytes(), checksum)
    return f"{checksum:08x}"


def _layout(arrays: Mapping[str, NDArray]) -> str:
    """A checksum of the types and shapes: the same bytes mean other numbers under another type."""
    described = [(name, arrays[name].dtype.name, arrays[name].shape) for name in sorted(arrays)]
    return f"{zlib.crc32(json.dumps(described).encode()):08x}"
