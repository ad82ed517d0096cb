"""How this package has XLA compile: in full single precision, and with little waiting."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

# The older loop emitters compile in half the time, and run as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
_CACHE_BYTES = 2**29
# How the names of the two files of an entry in JAX's cache end.
_ENTRY, _STAMP = "-cache", "-atime"


def precise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace in full single precision, whatever the caller has set.

    By default a GPU would keep three digits of a matrix product. And JAX remembers the precision
    in which it first met a NumPy constant, so tracing in two of them fails.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.enable_x64(False):
            return function(*arguments)

    return wrapped


def compiled(
    function: Callable[..., Any], compiler_options: Mapping[str, Any] | None = None, **options: Any
) -> Any:
    """`jax.jit`, where `compiler_options` are added to the package's own."""
    chosen = {**_compiler_options(), **(compiler_options or {})}
    return jax.jit(precise(function), compiler_options=chosen, **options)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    if _are_known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def use_disk_cache() -> None:
    """Keep compiled programs between commands, unless the user has set JAX's cache up."""
    _replace_damaged_entries()
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "latentno"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        _restore_access_times(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@functools.cache
def _replace_damaged_entries() -> None:
    """Delete an entry that cannot be read, so that its program is compiled and stored again.

    JAX writes entries in place, so a kill or a full disk can leave half of one. It then warns at
    every read, and never overwrites it. There is no public hook: if the private one has moved,
    JAX behaves as it does on its own.
    """
    try:
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_delete(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except OSError:
            raise
        except Exception:
            if (folder := cache_folder()) is None:
                raise
            (folder / f"{key}{_ENTRY}").unlink(missing_ok=True)
            return None, None

    compilation_cache.get_executable_and_time = read_or_delete  # type: ignore[assignment]


def _restore_access_times(folder: Path) -> None:
    """An interrupted write also leaves an entry without the file of its last use, and then every
    later write fails. An empty file counts as the oldest."""
    with contextlib.suppress(OSError):
        names = {path.name for path in folder.iterdir()}
        stamps = {name.removesuffix(_ENTRY) + _STAMP for name in names if name.endswith(_ENTRY)}
        for name in stamps - names:
            (folder / name).touch()


def cache_folder() -> Path | None:
    """Where JAX keeps compiled programs, if it does, and on a disk."""
    options = jax.config.values
    folder = str(options["jax_compilation_cache_dir"] or "")
    is_used = folder and "://" not in folder and options["jax_enable_compilation_cache"]
    return Path(folder) if is_used else None
