"""The fields of a finished model, by the fastest path that a CPU has."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import NDArray

from latentno._xla.compilation import compiled, precise
from latentno._xla.fences import fenced
from latentno._xla.hoisting import hoisted
from latentno._xla.layout import samples_last
from latentno._xla.tracing import Function
from latentno.discretisation.spectral.readout import Readout
from latentno.inference.batches import Batch, Recent, empty_fields, points_key, write_fields
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.inference.synthesis import Synthesis
from latentno.models.operator import Network
from latentno.problem.problem import sample_count, select
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.time_interpolant import fit_time_interpolant

# Takes what a program gave, and the rows of the fields to fill.
Write = Callable[[Any, Arrays], None]
# From this many samples on, vector instructions pay.
_WIDE = 8
_RUN_ONCE = {"xla_backend_optimization_level": 0}


class Predictor:
    """Gives what `Surrogate.fields` does, to six digits. The weights must not change any more."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._network = surrogate, surrogate.network
        self._programs, self._on_cpu = Recent(), jax.default_backend() == "cpu"

    def __call__(self, inputs: Arrays, at: Arrays) -> dict[str, NDArray]:
        if not self._on_cpu:
            return self._surrogate.fields(inputs, at)
        batch = Batch(self._surrogate.operator, inputs, at)
        program, write = self._programs.get(
            (batch.size, *points_key(at)), lambda: self._compile(at, batch)
        )
        fields = empty_fields(self._surrogate.system, sample_count(inputs), at)
        # XLA works on the next part while NumPy writes this one.
        ahead = program(batch.scaled(batch.parts[0]))
        for part, following in zip(batch.parts, [*batch.parts[1:], None], strict=True):
            outputs, ahead = ahead, following and program(batch.scaled(following))
            write(outputs, select(fields, part))
        return fields

    def _compile(self, at: Arrays, batch: Batch) -> tuple[Function, Write]:
        operator = self._surrogate.operator
        if isinstance(operator, SpectralOperator):
            function, write = _spectral(operator, self._network, at, batch.size)
        else:
            function = operator.function(at)
            write = functools.partial(write_fields, operator.system)
        prepare, finish = precise(hoisted)(function, self._network, batch.scaled(batch.parts[0]))
        tables = compiled(prepare, _RUN_ONCE)(self._network)
        return functools.partial(compiled(fenced(finish)), tables), write


def _spectral(
    operator: SpectralOperator, network: Network, at: Arrays, size: int
) -> tuple[Function, Write]:
    """XLA gives the coefficients and the stated values, and NumPy does the rest."""
    problem, readout = operator.system.problem, Readout(operator.galerkin, at)
    times = problem.axes["t"].unit(at["t"])
    syntheses = {n: Synthesis(operator.galerkin, readout, n, times) for n in problem.unknowns}
    series: Function = functools.partial(operator.series, times=times)
    if size >= _WIDE:
        interpolant = fit_time_interpolant(operator, network, times)
        series = samples_last(functools.partial(series, interpolant=interpolant))

    def function(network: Network, inputs: Mapping[str, jax.Array]) -> dict[str, Any]:
        states = series(network, inputs)
        return {
            name: (states[synthesis.row], readout.stated(name, inputs, times[None], jnp))
            for name, synthesis in syntheses.items()
        }

    def write(outputs: Mapping[str, Any], fields: Arrays) -> None:
        for name, synthesis in syntheses.items():
            coefficients, stated = outputs[name]
            synthesis(coefficients, stated, fields[name])

    return function, write
