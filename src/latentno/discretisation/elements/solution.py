"""One sample solved on one mesh, and its outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.elements.assembly import Values
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.newton import Frozen, Linearisation, steady_state
from latentno.discretisation.elements.sample import Program
from latentno.discretisation.elements.stepper import Stepper
from latentno.discretisation.elements.system import System
from latentno.problem.symbols import Functional


@dataclass(frozen=True, eq=False)
class Solution:
    """`derivatives` is [time, U and its time derivatives, size]; a steady problem has one time."""

    system: System
    times: NDArray
    derivatives: NDArray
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
    def outputs(self) -> dict[str, NDArray]:
        """[time] for each output of the problem."""
        return outputs(self.system, self.times, self.derivatives)


def solve(
    elements: Elements,
    inputs: Mapping[str, ArrayLike],
    times: ArrayLike | None,
    tolerance: float,
    start: NDArray | None = None,
    budget: Budget | None = None,
    variation: NDArray | None = None,
) -> Solution:
    """`variation` is each unknown's, if a coarser solve has shown it; it saves early steps."""
    system = System(elements, inputs, budget)
    with np.errstate(all="ignore"):
        if elements.problem.steady:
            state, linearisation = steady_state(system, Frozen(system, 0.0), start)
            return Solution(system, np.zeros(1), state[None, None], linearisation)
        times = np.atleast_1d(np.asarray(times, float))
        ascending, order = np.unique(times, return_inverse=True)
        derivatives = Stepper(system, tolerance, variation).run(ascending)
    return Solution(
        system, times, derivatives if np.array_equal(ascending, times) else derivatives[order]
    )


def outputs(system: System, times: NDArray, derivatives: NDArray) -> dict[str, NDArray]:
    """[time] for each output, from [time, derivative, size]."""
    elements, sample = system.elements, system.sample
    anywhere, quantities = elements.space.anywhere(), elements.functionals
    programs = {
        functional: (
            [(points, Program(sample, points, [e])) for points, e in quantity.parts],
            Program(sample, anywhere, [factor for factor, _ in quantity.reaction or ()]),
        )
        for functional, quantity in quantities.items()
    }
    combined = Program(sample, anywhere, list(system.problem.outputs.values()))
    has_reactions = any(quantity.reaction for quantity in quantities.values())
    rows = []
    for t, states in zip(times, derivatives, strict=True):
        residual = system.residual(t, states) if has_reactions else None
        known: dict[Functional, Values] = {}
        for functional, (parts, factors) in programs.items():
            quantity = quantities[functional]
            values = [(points.weights, program(t, states, known)[0]) for points, program in parts]
            if quantity.kind in ("maximum", "minimum"):
                extreme = np.max if quantity.kind == "maximum" else np.min
                known[functional] = extreme([extreme(own) for _, own in values])
                continue
            total = sum(np.sum(weights * own) for weights, own in values)
            reactions = zip(factors(t), quantity.reaction or (), strict=True)
            total += sum(factor * (test @ residual) for factor, (_, test) in reactions)
            measure = sum(points.weights.sum() for points in quantity.measure)
            known[functional] = total / measure if quantity.kind == "mean" else total
        rows.append(combined(t, states, known))
    return dict(zip(system.problem.outputs, np.array(rows, float).T, strict=True))
