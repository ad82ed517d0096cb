"""Compiles programs side by side, from functions or from the bytes that an earlier trace left."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
from jax.sharding import Sharding

from latentno._xla.compilation import compiled

# Takes a function and its arguments, or their shapes, and gives the shapes of its results.
Add = Callable[..., Any]
# Gives the bytes of the programs from a cache, or else from its argument, which traces them.
Recall = Callable[[Callable[[], list[bytearray] | None]], list[bytearray] | None]


class Programs:
    """The compiled programs of one training.

    Arguments and results are arrays in lists and tuples, and lie on every device.
    """

    def __init__(self, pool: Executor, everywhere: Sharding) -> None:
        self._pool, self._everywhere = pool, everywhere
        self._jobs: list[Future[jax.stages.Compiled]] = []
        self.were_traced = False

    def start(self, define: Callable[[Add], None], recall: Recall | None) -> None:
        """`define(add)` adds each program in turn. It is not called if they can be recalled."""
        if recall is None:
            self.were_traced = True
            define(self._add)
            return
        stored = recall(lambda: self._exported(define))
        if not self.were_traced:
            for content in stored or ():
                self._add_stored(content)

    def compiled(self) -> list[jax.stages.Compiled]:
        return [job.result() for job in self._jobs]

    def _add(self, function: Callable[..., Any], *arguments: Any) -> Any:
        program = compiled(function, out_shardings=self._everywhere)
        traced = program.trace(*_shapes(arguments, self._everywhere))
        self._jobs.append(self._pool.submit(traced.lower().compile))
        return traced.out_info

    def _add_stored(self, content: bytearray) -> Any:
        exported = jax.export.deserialize(content)
        arguments, _ = jax.tree.unflatten(exported.in_tree, exported.in_avals)
        return self._add(exported.call, *arguments)

    def _exported(self, define: Callable[[Add], None]) -> list[bytearray] | None:
        """They are compiled from their bytes now too, so that JAX's cache knows them next time."""
        contents: list[bytearray] = []

        def add(function: Callable[..., Any], *arguments: Any) -> Any:
            try:
                content = jax.export.export(compiled(function))(*_shapes(arguments)).serialize()
            except (ImportError, NotImplementedError, ValueError):
                # If the fault is the function's own, it comes up again.
                return self._add(function, *arguments)
            contents.append(content)
            return self._add_stored(content)

        self.were_traced = True
        define(add)
        return contents if len(contents) == len(self._jobs) else None


def _shapes(tree: Any, sharding: Sharding | None = None) -> Any:
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=sharding), tree)
