"""How this package has XLA compile: in full single precision, and with little waiting."""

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
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "latentno"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def cache_folder() -> Path | None:
    """Where JAX keeps compiled programs, if it does, and on a disk."""
    options = jax.config.values
    folder = str(options["jax_compilation_cache_dir"] or "")
    is_used = folder and "://" not in folder and options["jax_enable_compilation_cache"]
    return Path(folder) if is_used else None
