"""What the rest of the package needs of an operator, whichever recipe made it."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from numpy.typing import NDArray

from latentno.discretisation.spectral.system import System
from latentno.models.plan import Plan
from latentno.problem.functions import Array

# The trainable weights: an Equinox module whose leaves are all arrays.
Network = Any
# From weights and scaled inputs, [sample, *points], to scaled unknowns, [sample, time, *space].
FieldFunction = Callable[[Network, Mapping[str, Array]], dict[str, Array]]


class Operator(Protocol):
    system: System
    plan: Plan

    def new_network(self, seed: int) -> Network: ...

    def function(self, coordinates: Mapping[str, NDArray]) -> FieldFunction:
        """The prediction at points in the user's units."""

    def function_of_time(
        self, coordinates: Mapping[str, NDArray]
    ) -> Callable[..., dict[str, Array]]:
        """As `function`, with unit times as a third argument. Array sizes may be symbolic."""

    def latent(self, network: Network, inputs: Mapping[str, Array], times: NDArray) -> Array:
        """z as [sample, time, latent], at times on the unit scale."""

    def residuals(
        self, coordinates: Mapping[str, NDArray]
    ) -> Callable[[Network, Mapping[str, Array]], list[Array]]:
        """Left side minus right side of each equation, in the user's units, at these points."""
