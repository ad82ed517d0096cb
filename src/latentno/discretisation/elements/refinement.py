"""Turns error indicators, and features of the data, into the cell sizes of the next mesh."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.switches import Feature
from latentno.problem.domain.base import Cuts
from latentno.problem.domain.mesh import Mesh

# One pass makes no cell shorter than this share of what it was.
_LEAST_RATIO = 1 / 8
# Cells end at these distances from a narrow feature, in its widths.
_LADDER = np.array([-6, -3, -2, -1, 0, 1, 2, 3, 6])
_MOST_CUTS = 200


def equidistributed(
    mesh: Mesh, indicators: NDArray, reduction: float, rate: float, growth: float
) -> NDArray:
    """Ratios ρ [cell, 1 or axis] of new to old size that cut the error by the `reduction`.

    If a cell's share η² falls as ρ^(2 rate), the fewest cells are needed with ρ ∝ η^(-2/(2 rate +
    d)). The count of cells may grow by `growth` at most. On a grid, whole layers of cells are
    refined together, each along its own axis.
    """
    layers = _layers(mesh) if indicators.shape[1] > 1 else None
    if layers is None:
        shares, costs, power = [indicators.sum(1)], [1.0], mesh.dimension
    else:
        shares = [
            np.bincount(own, column) for own, column in zip(layers, indicators.T, strict=True)
        ]
        costs, power = [1 / len(own) for own in shares], 1
    total = sum(own.sum() for own in shares) + 1e-300
    bases = [
        (c * total / own.clip(1e-30 * total)) ** (1 / (2 * rate + power))
        for c, own in zip(costs, shares, strict=True)
    ]
    for level in np.geomspace(1, 1e-4, 200) / min(base.min() for base in bases):
        ratios = [np.clip(level * base, _LEAST_RATIO, 1) for base in bases]
        left = sum(own @ r ** (2 * rate) for own, r in zip(shares, ratios, strict=True)) / total
        if left <= reduction**2 or np.prod([np.mean(r**-power) for r in ratios]) >= growth:
            break
    if layers is None:
        return ratios[0][:, None]
    return np.stack([r[own] for r, own in zip(ratios, layers, strict=True)], 1)


def _layers(mesh: Mesh) -> list[NDArray] | None:
    """For each axis, the layer [cell] of a grid; None if the cells do not lie along the axes."""
    block = mesh.blocks[0]
    sides = np.abs(mesh.jacobians(block, block.cell.centre[None])[:, 0])
    if (sides * (1 - np.eye(mesh.dimension))).max() > 1e-9 * sides.max():
        return None
    places = (mesh.centres() - mesh.points.min(0)) / np.ptp(mesh.points, axis=0)
    return [np.unique(column.round(11), return_inverse=True)[1] for column in places.T]


def cuts_at(features: Sequence[Feature]) -> Cuts:
    """Planes on which cells must end: at jumps and kinks, and about narrow features."""
    cuts = defaultdict(set)
    for feature in features:
        if not feature.across:
            cuts[feature.axis].update((feature.position + feature.width * _LADDER).tolist())
    return {axis: sorted(own) for axis, own in cuts.items() if len(own) <= _MOST_CUTS}


def ratios_at(mesh: Mesh, features: Sequence[Feature]) -> NDArray:
    """[cell, axis]: below 1 where the quadrature could miss a narrow feature, or a small patch.

    A patch is known by points on its rim, and cells there must be a third as wide as it.
    """
    places = defaultdict(list)
    for feature in features:
        places[feature.expression, feature.axis].append(feature.position)
    corners = [mesh.points[block.vertices] for block in mesh.blocks]
    low, high = (np.concatenate([end(own, 1) for own in corners]) for end in (np.min, np.max))
    ratios = np.ones(low.shape)
    for feature in features:
        width = 3 * feature.width or np.ptp(places[feature.expression, feature.axis]) / 3
        axis = "xyz".index(feature.axis)
        if width < 1e-7 * mesh.extent:
            continue
        near = np.ones(len(low), bool)
        for name, position in feature.point or [(feature.axis, feature.position)]:
            if name != "t":
                j = "xyz".index(name)
                near &= (low[:, j] <= position + feature.width) & (
                    position - feature.width <= high[:, j]
                )
        wanted = (width / (high - low)[near, axis]).clip(_LEAST_RATIO, 1)
        ratios[near, axis] = np.minimum(ratios[near, axis], wanted)
    return ratios
