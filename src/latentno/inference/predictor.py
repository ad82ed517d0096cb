"""The results of a finished model, by the fastest path that a CPU has."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from latentno._xla.compilation import compiled, precise
from latentno._xla.fences import fenced
from latentno._xla.hoisting import hoisted
from latentno.discretisation.where import Where
from latentno.inference.batches import Batch, Recent, empty_results
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import sample_count, select

_RUN_ONCE = {"xla_backend_optimization_level": 0}


class Predictor:
    """Gives what `Surrogate.fields` does, to six digits. The weights must not change any more."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._network = surrogate, surrogate.network
        self._programs, self._on_cpu = Recent(), jax.default_backend() == "cpu"

    def __call__(self, inputs: Arrays, at: Arrays) -> dict[str, NDArray]:
        return self.checked(inputs, at)[0]

    def checked(
        self, inputs: Arrays, at: Arrays, meanwhile: Callable[[], None] = lambda: None
    ) -> tuple[dict[str, NDArray], dict[str, NDArray]]:
        """The results, and for each of them [sample]: whether it is finite inside the domain.

        `meanwhile` is called once, while XLA works.
        """
        operator, where = self._surrogate.operator, Where.of(self._surrogate.problem, at)
        batch, count = (
            Batch(operator, inputs, operator.values_in_program(where)),
            sample_count(inputs),
        )
        run, write = self._programs.get(
            (batch.size, where.key), lambda: self._compile(where, batch)
        )
        results = empty_results(operator, count, where)
        finite = {name: np.ones(count, bool) for name in results}
        # XLA works on the next part while NumPy writes this one.
        ahead = run(batch.scaled(batch.parts[0]))
        meanwhile()
        for part, following in zip(batch.parts, [*batch.parts[1:], None], strict=True):
            computed, ahead = ahead, following and run(batch.scaled(following))
            for name, values in write(
                computed, select(inputs, part), select(results, part)
            ).items():
                rows = np.isfinite(np.asarray(values)[: part.stop - part.start])
                if not rows.all():
                    finite[name][part] = rows.reshape(len(rows), -1).all(1)
        return results, finite

    def _compile(
        self, where: Where, batch: Batch
    ) -> tuple[Callable[[Arrays], Any], Callable[..., Mapping[str, Any]]]:
        # The rewrites and the layout for many samples are tuned for a CPU.
        size = batch.size if self._on_cpu else 1
        function, write = self._surrogate.operator.program(self._network, where, size)
        if not self._on_cpu:
            return functools.partial(compiled(function), self._network), write
        prepare, finish = precise(hoisted)(function, self._network, batch.scaled(batch.parts[0]))
        tables = compiled(prepare, _RUN_ONCE)(self._network)
        return functools.partial(compiled(fenced(finish)), tables), write
