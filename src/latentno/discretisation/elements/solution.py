"""One sample solved on one mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.newton import TOLERANCE, Frozen, Linearisation, steady_state
from latentno.discretisation.elements.outputs import Outputs
from latentno.discretisation.elements.stepper import Observer, Stepper
from latentno.discretisation.elements.system import System


@dataclass(frozen=True, eq=False)
class Solution:
    """`derivatives` is [time, U and its time derivatives, size]; a steady problem has one time."""

    system: System
    times: NDArray
    derivatives: NDArray
    # The largest estimate of a time step's error, or Newton's tolerance.
    error: float = TOLERANCE
    # Of a steady problem: the Jacobian near the solution.
    linearisation: Linearisation | None = None

    @property
    def elements(self) -> Elements:
        """In the sample's own shape."""
        return self.system.elements

    @property
    def states(self) -> NDArray:
        return self.derivatives[:, 0]

    @cached_property
    def variation(self) -> NDArray:
        """[unknown]: the standard deviation over space and time, or a steady number's size."""
        norms = self.system.norms
        centre = np.mean([norms.mean(state) for state in self.states], 0)
        spread = norms.spread(centre * ((norms.counts > 1) | (len(self.times) > 1)))
        return np.sqrt(np.mean([norms.rms(state - spread) ** 2 for state in self.states], 0))

    @cached_property
    def floor(self) -> NDArray:
        """[unknown]: the least variation that counts."""
        return np.max([self.system.norms.scale(0 * self.variation, own) for own in self.states], 0)

    @property
    def scale(self) -> NDArray:
        """[unknown]: what errors are measured against."""
        return np.maximum(self.system.norms.shared(self.variation), self.floor)

    @cached_property
    def outputs(self) -> dict[str, NDArray]:
        """[time] for each output of the problem."""
        return Outputs(self.system).values(self.times, self.derivatives)


def solve(
    elements: Elements,
    inputs: Mapping[str, ArrayLike],
    times: ArrayLike | None,
    tolerance: float,
    start: NDArray | None = None,
    budget: Budget | None = None,
    variation: NDArray | None = None,
    observer: Observer | None = None,
) -> Solution:
    """`variation` is each unknown's, if a coarser solve has shown it; it saves early steps."""
    system = System(elements, inputs, budget)
    with np.errstate(all="ignore"):
        if elements.problem.steady:
            state, linearisation = steady_state(system, Frozen(system, 0.0), start)
            return Solution(system, np.zeros(1), state[None, None], linearisation=linearisation)
        times = np.atleast_1d(np.asarray(times, float))
        ascending, order = np.unique(times, return_inverse=True)
        stepper = Stepper(system, tolerance, variation, observer)
        derivatives = stepper.run(ascending)
    derivatives = derivatives if np.array_equal(ascending, times) else derivatives[order]
    return Solution(system, times, derivatives, stepper.error)
