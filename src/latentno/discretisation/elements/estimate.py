"""Estimates a solution's error, and where it arises, from the solution of one order higher."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.elements.assembly import Values
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.enrichment import enriched
from latentno.discretisation.elements.outputs import Outputs
from latentno.discretisation.elements.solution import Solution
from latentno.problem.domain.cells import CELLS, ReferenceCell

_MOST_TIMES = 32


@dataclass(frozen=True)
class Estimate:
    """Errors relative to each unknown's variation, and to each output's size.

    They are L2 norms over space and time. A pressure's is an L1 norm, since it need not have an
    L2 norm where a moving wall meets one at rest. `indicators` [cell, 1 or axis] sum to about the
    squared error; quadrilaterals and hexahedra have them along each axis.
    """

    unknowns: dict[str, float]
    outputs: dict[str, float]
    indicators: NDArray
    # The higher order's solution; it may have only some of the times.
    finer: Solution


def estimate(solution: Solution, tolerance: float) -> Estimate:
    """With time steps of a smaller `tolerance` than the solution's, it counts their error too."""
    higher = solution.elements.of_order(solution.elements.order + 1)
    higher.rounding /= 4
    surplus = _Surplus(higher)
    finer, rows, prolongation = enriched(solution, higher, tolerance, surplus.add)
    problem, norms = solution.system.problem, finer.system.norms
    # At the start the data may disagree with each other, which no mesh resolves.
    kept = np.flatnonzero(finer.times > (-1 if problem.steady else problem.axes["t"].start))
    kept = kept if len(kept) else np.zeros(1, int)
    kept = kept[np.unique(np.linspace(len(kept) - 1, 0, _MOST_TIMES).round().astype(int))]
    states, scale = finer.states[kept], solution.scale
    errors = states - (prolongation @ solution.states[rows[kept]].T).T
    relative = np.sqrt(np.mean(norms.rms(errors) ** 2, 0)) / scale
    if norms.is_pressure.any():
        spread = norms.mean(np.abs(states - norms.spread(norms.mean(states).mean(0)))).mean(0)
        in_l1 = norms.mean(np.abs(errors)).mean(0) / np.maximum(spread, solution.floor)
        relative = np.where(norms.is_pressure, in_l1, relative)
    if len(rows) < len(solution.times):  # A defect shows nothing of the time steps.
        relative = np.hypot(relative, solution.error / 2)
    unknowns = {name: float(relative[norms.names.index(name)]) for name in problem.unknowns}
    for state in states:
        surplus.add(state, 0.5 / len(states))
    indicators: Values = 0.0
    for name in solution.elements.form.equations.fields:
        own = surplus.indicators(name)
        # A lumped unknown's error comes from the fields.
        weight = max(unknowns[other] for other in (name, *problem.lumped))
        indicators = indicators + own * weight**2 / max(own.sum(), 1e-300)
    outputs = {}
    if problem.outputs:
        sizes = Outputs(solution.system).sizes(solution.times, solution.derivatives)
        for name, values in solution.outputs.items():
            difference = finer.outputs[name][kept] - values[rows[kept]]
            outputs[name] = float(np.sqrt(np.mean(difference**2)) / sizes[name])
    return Estimate(unknowns, outputs, np.asarray(indicators), finer)


class _Surplus:
    """Sums (u - Iu)² over time in each cell, with I the interpolation of one order less.

    That part of the error is local. It is taken at every step, since a front does harm in each
    cell that it passes.
    """

    def __init__(self, elements: Elements) -> None:
        self._elements, mesh = elements, elements.mesh
        self._by_axis = len(mesh.blocks) == 1 and not mesh.blocks[0].cell.is_simplex
        self._squares: dict[str, Values] = dict.fromkeys(elements.form.equations.fields, 0.0)

    def add(self, state: NDArray, weight: float) -> None:
        space = self._elements.space
        for name in self._squares:
            order, own, parts = space.orders[name], state[space.slices[name]], []
            for block, numbers in zip(space.mesh.blocks, space.numbers[order], strict=True):
                surplus = own[numbers] @ _surplus(block.cell, order, self._by_axis)
                parts.append(np.vecdot(surplus, surplus).T / numbers.shape[1])
            self._squares[name] += weight * np.concatenate(parts)

    def indicators(self, name: str) -> NDArray:
        """[cell, 1 or axis]: ‖u - Iu‖² / h, or for a pressure the squared L1 norm.

        Dividing by h goes halfway to the energy norm, for what a singular corner spreads.
        """
        mesh, squares = self._elements.mesh, self._squares[name]
        volumes = mesh.volumes()[:, None]
        if name in self._elements.form.equations.velocities:
            return squares * volumes**2
        if not self._by_axis:
            return squares * volumes / mesh.sizes()[:, None]
        sides = mesh.jacobians(mesh.blocks[0], mesh.blocks[0].cell.centre[None])[:, 0]
        return squares * volumes / np.linalg.norm(sides, axis=1)


@cache
def _surplus(cell: ReferenceCell, order: int, by_axis: bool) -> NDArray:
    """[1 or axis, node, node]: takes nodal values of u to those of u - Iu."""
    own = CELLS["line"] if by_axis else cell
    lower = own.shape(order - 1, own.nodes(order)) @ own.shape(order, own.nodes(order - 1))
    surplus = (np.eye(len(lower)) - lower).T
    if not by_axis:
        return surplus[None]
    index = np.abs(cell.nodes(order)[:, :, None] - own.nodes(order)[:, 0]).argmin(-1).T
    same = index[:, :, None] == index[:, None]
    return np.array(
        [
            surplus[np.ix_(row, row)] * np.delete(same, axis, 0).all(0)
            for axis, row in enumerate(index)
        ]
    )
