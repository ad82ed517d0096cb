"""What all operators on a mesh share: the way from their coefficients to results."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import MeshDiscretisation
from latentno.discretisation.where import Where
from latentno.models.mesh_variance import MeshVariance
from latentno.models.operator import FieldFunction, Network, Program, SeriesOperator
from latentno.models.trunk_readout import TrunkReadout
from latentno.problem.functions import Array


class MeshOperator(SeriesOperator):
    """u = offset + scale · Σₖ cₖ(ξ, t) φₖ(x), where each φₖ is a finite-element function.

    A recipe sets `problem`, `plan` and `discretisation`, and gives `new_network`, `trunk`,
    `series`, `error_series` and `latent`. XLA drops whatever part of `series` is not asked for.
    """

    discretisation: MeshDiscretisation
    cannot_march = ("a model on a mesh does not march", "Lengthen domain.t, and train again")

    @abc.abstractmethod
    def trunk(self, name: str) -> NDArray:
        """[size, K]: the φₖ of an unknown. Only the rows of `discretisation.slices[name]` count."""

    @abc.abstractmethod
    def series(self, network: Network, inputs: Mapping[str, Array], times: Any) -> dict[str, Array]:
        """c as [sample, time, K] for each unknown, and each scaled output as [sample, time].

        The unit times may be traced, and the numbers of samples and times symbolic.
        """

    @abc.abstractmethod
    def error_series(
        self, network: Network, inputs: Mapping[str, Array], times: Any
    ) -> dict[str, Array]:
        """The operator's own estimate of the error of each entry of `series`, from P⁻¹R."""

    @functools.cached_property
    def variance_terms(self) -> MeshVariance:
        return MeshVariance(self)

    def shape_inputs(self, inputs: Mapping[str, Array], xp: Any = np) -> dict[str, Array]:
        """The inputs that change the shape, back from `scaled_inputs` in the user's units."""
        scales = {name: self.scale_of(name) for name in self.problem.domain.shape_inputs}
        return {name: offset + scale * inputs[name] for name, (offset, scale) in scales.items()}

    def readout(self, where: Where) -> TrunkReadout:
        return TrunkReadout(self.discretisation, where, self.trunk, self.shape_inputs)

    def function_of_time(self, where: Where) -> Callable[..., dict[str, Array]]:
        readout = self.readout(where)

        def predict(network: Network, inputs: Mapping[str, Array], times: Any) -> dict[str, Array]:
            series = self.series(network, inputs, times)
            return {
                name: readout.apply(name, series[name], inputs, jnp)
                if name in self.problem.unknowns
                else series[name]
                for name in where.names
            }

        return predict

    def function(self, where: Where) -> FieldFunction:
        predict, times = self.function_of_time(where), where.unit_times
        return lambda network, inputs: predict(network, inputs, times)

    def residuals(self, where: Where) -> Callable[[Network, Mapping[str, Array]], list[Array]]:
        """A weak form has no residual at a point, so this gives the `error_series`."""
        times = where.unit_times
        return lambda network, inputs: list(self.error_series(network, inputs, times).values())

    def values_in_program(self, where: Where) -> int:
        return (len(where.times) + 3) * 256

    def program(self, network: Network, where: Where, size: int) -> Program:
        """XLA gives the coefficients, and one BLAS product for each field does the rest."""
        readout, times = self.readout(where), where.unit_times

        def function(network: Network, inputs: Mapping[str, Array]) -> dict[str, Array]:
            series = self.series(network, inputs, times)
            return {name: series[name] for name in where.names}

        def write(
            series: Mapping[str, Any], inputs: Mapping[str, NDArray], results: Mapping[str, NDArray]
        ) -> Mapping[str, Any]:
            unknowns = {n: rows for n, rows in results.items() if n in self.problem.unknowns}
            readout.write(series, inputs, unknowns, self.scale_of)
            self.write(series, {n: rows for n, rows in results.items() if n not in unknowns})
            return series

        return Program(function, write)
