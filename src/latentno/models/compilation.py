"""How this package has XLA compile: in full single precision, and with little waiting."""

import functools
import os
from collections.abc import Callable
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


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(precise(function), compiler_options=_compiler_options(), **options)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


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
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
