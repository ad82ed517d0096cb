"""Refines the elements in time while the trunk grows, from solutions of the projected equations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from latentno.recipes.reduced.trunk import Snapshot, Trunk

# Past the usual numbers of functions and of elements in time, more are added only for this error.
TOLERATED = 2.5e-3
_USUAL_ELEMENTS, MOST_ELEMENTS = 18, 64
# The share of the start among the times at which results are usually asked for.
_FIRST_TIME = 0.03


def refine_times(trunk: "Trunk", snapshots: Sequence["Snapshot"], tolerance: float) -> bool:
    """Cuts the trunk's elements where needed, and says whether they were short enough."""
    if trunk.grid.is_steady or not snapshots:
        return True
    errors = _time_errors(trunk, snapshots, tolerance)
    trunk.time_error = float(np.sqrt(errors.sum()))
    most = _USUAL_ELEMENTS + 4 * (len(trunk.grid.restarts) - 1)
    if trunk.time_error > TOLERATED and trunk.grid.shape[1] >= most:
        most, tolerance = most + MOST_ELEMENTS - _USUAL_ELEMENTS, max(tolerance, TOLERATED / 2)
    before, trunk.grid = trunk.grid, trunk.grid.refined(errors, tolerance, most)
    return len(before.edges) == len(trunk.grid.edges) or trunk.time_error < 2 * tolerance


def _time_errors(trunk: "Trunk", snapshots: Sequence["Snapshot"], tolerance: float) -> NDArray:
    """[element]: the squared errors between the nodes and, as a pulse's total or a wave's
    phase stays wrong long after the element that missed it, those that last."""
    grid, orders = trunk.grid, trunk.problem.time_order
    errors, roots = np.zeros(grid.shape[1]), {}
    for evolves in {bool(order) for order in orders.values()}:
        names = [name for name, order in orders.items() if bool(order) == evolves]
        power, axes = np.linalg.eigh(trunk.scales.norm(trunk.span.spaces.trial, names).gram)
        roots[evolves] = root = (axes * np.sqrt(np.maximum(power, 0))).T
        for inputs, _, state, size in snapshots:
            start = root @ trunk.span.start(inputs, grid)[0][:, :, 0] if evolves else None
            errors += grid.errors(root @ state[0][:, :, 0], start) / size**2 / len(snapshots)
    if trunk.error > 4 * TOLERATED:
        return errors
    finer, converged = trunk.solve(snapshots[0].inputs, tolerance / 10, grid.halved())
    if converged:
        own, other = (s.state[0][:, :, 0] / finer.size for s in (snapshots[0], finer))
        errors += sum(grid.lasting_errors(r @ own, r @ other) for r in roots.values())
        if False in roots:
            gap = roots[False] @ (grid.first_values(own) - finer.grid.first_values(other))
            errors[0] += _FIRST_TIME * gap @ gap
    return errors
