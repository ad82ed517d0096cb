"""A second start for a trunk whose projected equations could not be solved.

The residual shows what a trunk lacks only near a solution. A steep front needs nearly all its
functions before there is one. So these come from every step of a few full solves, and the elements
in time from the lengths of those steps.
"""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.recipes.reduced.collocation import TimeGrid
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.time_refinement import MOST_ELEMENTS
from latentno.recipes.reduced.trunk import Trunk

# Of the solves' steps, and of the functions that hold them.
_TOLERANCE = 1e-3
# Solves beside the nominal one, if there are inputs; and the states kept of each.
_DRAWN, _STATES = 4, 256
# Few functions make ripples, which a cusp that is rounded more narrowly than this magnifies.
_LEAST_ROUNDING = 1e-3


def stepped_trunk(
    elements: Any,
    draws: Draws,
    grid: TimeGrid,
    new_trunk: Callable[[Any, TimeGrid], Trunk],
    deadline: float,
) -> Trunk:
    elements = copy.copy(elements)
    elements.rounding = max(elements.rounding, _LEAST_ROUNDING)
    times, states = elements.steps(draws.nominal, _TOLERANCE)
    trunk, columns = new_trunk(elements, _along(grid, times)), [_some(states)]
    for row in range(_DRAWN * bool(draws.inputs)):
        if time.monotonic() < deadline:
            columns.append(_some(elements.steps(draws.one(-1 - row), _TOLERANCE)[1]))
    trunk.hold(np.hstack(columns), _TOLERANCE)
    return trunk


def _some(states: list[NDArray]) -> NDArray:
    return np.transpose(states[:: math.ceil(len(states) / _STATES)])


def _along(grid: TimeGrid, times: NDArray) -> TimeGrid:
    """With equally many steps in each element, and the same restarts."""
    fixed = np.append(grid.restarts, grid.edges[-1])
    each = max(2, math.ceil(len(times) / MOST_ELEMENTS))
    edges = times[each - 1 :: each]
    is_apart = np.abs(edges[:, None] - fixed).min(1) > 1e-7 * np.ptp(fixed)
    return TimeGrid(np.union1d(fixed, edges[is_apart]), grid.restarts)
