"""What the rest of the package needs of an operator, whichever recipe made it.

Operators work on scaled numbers: a value in the user's units is offset + scale · scaled, and
unit times run from 0 to 1 over the time domain. A steady problem has the one time 0.
"""

import abc
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Discretisation, Readout
from latentno.discretisation.where import Where
from latentno.models.plan import Plan
from latentno.models.variance import VarianceTerms
from latentno.problem.functions import Array
from latentno.problem.problem import Problem

# The trainable weights: an Equinox module whose leaves are all arrays.
Network = Any
# From weights and scaled inputs, [sample, *sensors], to the scaled results that a `Where` names.
FieldFunction = Callable[[Network, Mapping[str, Array]], dict[str, Array]]


class Program(NamedTuple):
    """Prediction in two steps: XLA runs `function`, and NumPy finishes with `write`."""

    # From weights and scaled inputs to any tree of arrays.
    function: Callable[[Network, Mapping[str, Array]], Any]
    # Takes that tree, the inputs in the user's units, and the arrays to fill in those units.
    # The tree may have more samples than the other two. It returns, by name, what must be finite
    # for a result to be, as [sample, ...]: the coefficients are far fewer than the values.
    write: Callable[[Any, Mapping[str, NDArray], Mapping[str, NDArray]], Mapping[str, Any]]


class Shortcut(NamedTuple):
    """Weights that are known to be good, which a training is offered early on."""

    # From the weights so far to those that are offered.
    apply: Callable[[Network], Network]
    # From weights to each array's share of the learning rate after the offer.
    paces: Callable[[Network], Network]


class Operator(abc.ABC):
    """A family of maps from a problem's inputs to its solution, one for each set of weights."""

    problem: Problem
    plan: Plan
    # Its solver gives the reference that this operator is checked against.
    discretisation: Discretisation
    # Why it cannot be trained to go past the time domain, and the cure; None if it can.
    cannot_march: tuple[str, str] | None = None
    shortcut: Shortcut | None = None
    # Whether its untrained weights give the one solution, which steps could only spoil.
    starts_solved = False

    @abc.abstractmethod
    def new_network(self, seed: int) -> Network: ...

    @abc.abstractmethod
    def function(self, where: Where) -> FieldFunction:
        """The prediction, differentiable in the weights and the inputs."""

    @abc.abstractmethod
    def function_of_time(self, where: Where) -> Callable[..., dict[str, Array]]:
        """As `function`, with unit times as a third argument. Array sizes may be symbolic."""

    @abc.abstractmethod
    def latent(self, network: Network, inputs: Mapping[str, Array], times: NDArray) -> Array:
        """z as [sample, time, latent], at unit times."""

    @abc.abstractmethod
    def residuals(self, where: Where) -> Callable[[Network, Mapping[str, Array]], list[Array]]:
        """What is left of each equation, as [sample, time, ...]."""

    @property
    @abc.abstractmethod
    def variance_terms(self) -> VarianceTerms:
        """Its estimate of its own error."""

    def as_series(self) -> "SeriesOperator | None":
        """Itself, if its fields are series in functions that are the same for all inputs."""
        return None

    def scale_of(self, name: str) -> tuple[float, float]:
        """(offset, scale) of an input, an unknown or an output."""
        return self.plan.scales.get(name, (0.0, 1.0))

    def scaled_inputs(self, inputs: Mapping[str, Array], xp: ModuleType = np) -> dict[str, Array]:
        """From sensor values to what the network takes. Any smooth map will do."""
        scales = {name: self.scale_of(name) for name in self.problem.inputs}
        return {name: (inputs[name] - offset) / scale for name, (offset, scale) in scales.items()}

    def precision_of(self, name: str) -> type[np.floating]:
        """Single, but double where an offset would drown the variation."""
        return np.float64 if self.scale_of(name)[0] else np.float32

    def values_per_sample(self, where: Where) -> int:
        """About how many numbers one sample takes up inside `function`."""
        return (len(where.times) + 8) * max(where.size, 256)

    def values_in_program(self, where: Where) -> int:
        """The same for `program`."""
        return self.values_per_sample(where)

    def program(self, network: Network, where: Where, size: int) -> Program:
        """The fastest way on a CPU to the results of `size` samples, for weights that are final."""

        def write(scaled: Any, inputs: Any, results: Mapping[str, NDArray]) -> dict[str, NDArray]:
            self.write(scaled, results)
            if where.in_bounds.all():
                return dict(results)
            return dict(results) | {n: results[n][:, :, where.in_bounds] for n in where.fields}

        return Program(self.function(where), write)

    def write(self, scaled: Mapping[str, Any], results: Mapping[str, NDArray]) -> None:
        """Fill `results` with offset + scale · scaled, leaving out any further samples."""
        for name, rows in results.items():
            offset, scale = self.scale_of(name)
            np.multiply(np.asarray(scaled[name])[: len(rows)], rows.dtype.type(scale), out=rows)
            if offset:
                rows += offset


class SeriesOperator(Operator):
    """An operator whose fields are series Σₖ cₖ(ξ, t) φₖ(x) in functions φ that are not trained."""

    @abc.abstractmethod
    def series(self, network: Network, inputs: Mapping[str, Array], times: Any) -> dict[str, Array]:
        """c for each scaled unknown, as [sample, time, *coefficients], at unit times."""

    @abc.abstractmethod
    def readout(self, where: Where) -> Readout:
        """From any such c to values."""

    def as_series(self) -> "SeriesOperator | None":
        return None if self.problem.domain.shape_inputs else self
