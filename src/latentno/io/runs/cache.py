"""Results that later commands may reuse, each filed under a digest of all that it depends on."""

import contextlib
import hashlib
import importlib
import json
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_info

from latentno.errors import ComputationError
from latentno.io.runs.tensors import read_tensors, write_tensors

# Named arrays, and anything that JSON can hold.
Entry = tuple[Mapping[str, NDArray], Any]
_MOST_BYTES = 2**27
_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = (
    *("equinox", "jax", "jaxlib", "ml_dtypes", "mpmath", "numpy"),
    *("opt_einsum", "optax", "pydantic", "scipy", "sympy"),
)


class Cache:
    """Whatever is wrong with the folder or its files, the result is computed instead.

    `launched` is a time before the package was imported. Source files that changed later may not
    be the code that runs, so nothing is then read or kept.
    """

    def __init__(self, folder: Path, launched: float) -> None:
        self._folder, self._launched = folder, launched
        self._code = self._source_digest()
        self._platform = _platform()

    def recall(self, key: list[Entry], compute: Callable[[], Entry | None]) -> Entry | None:
        """The entry for this key. One that came with a warning is not kept, so it warns again."""
        if self._code is None:
            return compute()
        name = _digest([({}, [self._code, self._platform]), *key])
        path = self._folder / f"{name}.safetensors"
        with contextlib.suppress(OSError, ValueError, TypeError):
            arrays, (filed_as, notes) = read_tensors(path)
            if filed_as == name:
                with contextlib.suppress(OSError):
                    os.utime(path)
                return arrays, notes
        with _noted_warnings() as noted:
            entry = compute()
        if entry and not noted and self._source_digest() == self._code:
            with contextlib.suppress(OSError, ComputationError):
                self._keep(path, entry[0], [name, entry[1]])
        return entry

    def _keep(self, path: Path, arrays: Mapping[str, NDArray], notes: Any) -> None:
        """Entries that have gone unused the longest make way."""
        if sum(array.nbytes for array in arrays.values()) > _MOST_BYTES // 2:
            return
        self._folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_tensors(path, arrays, notes)
        files, total = {file: file.stat() for file in self._folder.glob("*.safetensors*")}, 0
        for file in sorted(files, key=lambda file: -files[file].st_mtime_ns):
            total += files[file].st_size
            if total > _MOST_BYTES:
                file.unlink(missing_ok=True)

    def _source_digest(self) -> str | None:
        texts = {}
        try:
            for path in sorted(_PACKAGE.rglob("*.py")):
                texts[path.relative_to(_PACKAGE).as_posix()] = np.fromfile(path, np.uint8)
                status = path.stat()
                if max(status.st_mtime, status.st_ctime) > self._launched:
                    return None
        except OSError:
            return None
        return _digest([(texts, None)]) if texts else None


def _platform() -> list[Any]:
    """What decides the last bits of a result. A cluster's hosts may share one folder."""
    kernels = {
        str([pool.get(key) for key in ("internal_api", "version", "architecture")])
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    return [
        [sys.version, platform.machine(), platform.libc_ver()],
        [importlib.import_module(name).__version__ for name in _LIBRARIES],
        np.show_config("dicts").get("SIMD Extensions"),
        sorted(kernels),
    ]


def _digest(entries: list[Entry]) -> str:
    digest = hashlib.sha256()
    for arrays, notes in entries:
        names = sorted(arrays)
        layout = [(name, arrays[name].dtype.str, arrays[name].shape) for name in names]
        digest.update(json.dumps([layout, notes]).encode())
        for name in names:
            digest.update(arrays[name].tobytes())
    return digest.hexdigest()


@contextlib.contextmanager
def _noted_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """All that the block gives, hidden ones too. They go through the caller's filters after it."""
    try:
        with warnings.catch_warnings(record=True, action="always") as noted:
            assert noted is not None
            yield noted
    finally:
        shown: dict[Any, Any] = {}
        for one in noted or ():
            warnings.warn_explicit(
                one.message, one.category, one.filename, one.lineno, registry=shown
            )
