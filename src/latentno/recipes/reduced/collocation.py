"""Time on a mesh: elements, each with the three nodes of the Radau IIA method.

In an element a coefficient is the cubic through its value at the start and at the nodes. Asking
the equations to hold at the nodes gives a method of order 5 that damps stiff modes and keeps
constraints (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5).

Arrays are [function, time, sample], where time runs over (node, element), the element fastest.
A steady problem has one element with one node.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.problem.functions import Array

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
# [power, node]: the Lagrange cubics on 0 and the nodes, and the quadratics on the nodes alone.
_CUBICS = np.linalg.inv(np.vander([0, *_NODES], increasing=True))
_QUADRATICS = np.pad(np.linalg.inv(np.vander(_NODES, increasing=True)), ((0, 1), (1, 0)))
_SLOPES = np.diag([1.0, 2.0, 3.0], 1) @ _CUBICS
# h u'(node i) = Σⱼ DERIVATIVE[i, j] (u(node j) - u(start))
DERIVATIVE = (np.vander(_NODES, 4, increasing=True) @ _SLOPES)[:, 1:]
# Data are read this share of an element before each node: a switch on its end acts in the next.
_BEFORE = 1e-7
# The root-mean-square error of the cubics, over h times the jump in slope between two elements.
_ERROR_PER_JUMP = 0.04
# An element at a restart is cut at this share, which grades the grid towards it, down to the
# second share of the stretch between two restarts.
_GRADING, _SHORTEST = 0.25, 2e-5


class TimeGrid(NamedTuple):
    """`edges` bound the elements; at `restarts`, some of them, the data switch or begin."""

    edges: NDArray
    restarts: NDArray

    @classmethod
    def steady(cls) -> "TimeGrid":
        return cls(np.zeros(1), np.zeros(1))

    @classmethod
    def between(cls, switches: NDArray, count: int) -> "TimeGrid":
        """About `count` even elements that end on the switches, which include both ends."""
        edges = [switches[:1]]
        for start, stop in zip(switches[:-1], switches[1:], strict=True):
            even = int(np.ceil(count * (stop - start) / np.ptp(switches) - 1e-9))
            shares = np.union1d(np.linspace(0, 1, even + 1)[1:-1], [_GRADING / max(even, 1)])
            edges += [start + (stop - start) * shares, np.array([stop])]
        return cls(np.concatenate(edges), switches[:-1])

    @property
    def is_steady(self) -> bool:
        return len(self.edges) == 1

    @property
    def shape(self) -> tuple[int, int]:
        """(nodes in an element, elements)."""
        return (1, 1) if self.is_steady else (len(_NODES), len(self.edges) - 1)

    @property
    def lengths(self) -> NDArray:
        return np.ones(1) if self.is_steady else np.diff(self.edges)

    @property
    def times(self) -> NDArray:
        if self.is_steady:
            return np.zeros(1)
        return (self.edges[:-1] + np.outer(_NODES - _BEFORE, self.lengths)).ravel()

    @property
    def ages(self) -> NDArray:
        """The time since the last restart, at each node."""
        return self.times - self.restarts[np.searchsorted(self.restarts, self.times, "right") - 1]

    @property
    def _stretches(self) -> NDArray:
        """For each element, the time between the restarts about it."""
        index = np.searchsorted(self.restarts, self.edges[:-1], "right") - 1
        return np.diff(self.restarts, append=self.edges[-1])[index]

    @property
    def weights(self) -> NDArray:
        """Quadrature weights that sum to 1. A short event counts for more than its duration."""
        if self.is_steady:
            return np.ones(1)
        shares = self.lengths * (
            1 / np.ptp(self.edges) + 0.3 / self._stretches / len(self.restarts)
        )
        return np.outer(_WEIGHTS, shares / shares.sum()).ravel()

    def derivatives(self, values: Array, start: Sequence[Array], xp: ModuleType) -> list[Array]:
        """The values and one derivative for each of `start`, the lower ones at the first edge."""
        found = [values]
        for first in start:
            nodes = found[-1].reshape(values.shape[0], *self.shape, values.shape[2])
            before = xp.concatenate([first, nodes[:, -1, :-1]], 1)
            changes = [(nodes[:, j] - before) / self.lengths[:, None] for j in range(len(_NODES))]
            rates = [sum(d * v for d, v in zip(row, changes, strict=True)) for row in DERIVATIVE]
            found.append(xp.concatenate(rates, 1))
        return found

    def interpolation(self, times: Array, xp: ModuleType, has_start: bool = True) -> Array:
        """[time, 1 + node]: weights of the start and of the nodes. Times may be traced.

        Without `has_start`, as for a pressure, an element after a restart takes its nodes alone.
        """
        s = (times[:, None] - self.edges[:-1]) / self.lengths
        # Rounding must not move the end of an element into the next.
        margin = 4e-7 * np.abs(self.edges).max() / self.lengths
        begun = xp.where(s > np.minimum(margin, 0.5), 1.0, 0.0)[:, 1:]
        ones = xp.ones_like(s[:, :1])
        inside = xp.concatenate([ones, begun], 1) - xp.concatenate([begun, 0 * ones], 1)
        is_bare = np.isin(self.edges[:-1], self.restarts) & (not has_start)
        series = np.where(is_bare, _QUADRATICS[..., None], _CUBICS[..., None])
        s = xp.clip(s, 0, 1)
        first, *nodes = (
            inside * (c[0] + s * (c[1] + s * (c[2] + s * c[3]))) for c in series.swapaxes(0, 1)
        )
        nodes[-1] = nodes[-1] + xp.concatenate([first[:, 1:], 0 * ones], 1)
        return xp.concatenate([first[:, :1], *nodes], 1)

    def errors(self, values: NDArray, start: NDArray | None) -> NDArray:
        """[element]: each one's part of the mean squared error of [function, time] values.

        The slope of the cubics jumps between elements by 0.4 h³ u⁗/24, and they err by a
        multiple of h⁴ u⁗. Values without a `start`, such as a pressure's, may jump at restarts.
        """
        nodes, lengths = values.reshape(len(values), *self.shape), self.lengths
        is_first = np.isin(self.edges[:-1], self.restarts)
        before = np.concatenate([nodes[:, 0, :1] if start is None else start, nodes[:, -1, :-1]], 1)
        if start is None:
            before[:, is_first] = _QUADRATICS[0, 1:] @ nodes[:, :, is_first]
        points = np.concatenate([before[:, None], nodes], 1)
        first, last = (np.einsum("j,kje->ke", row, points) for row in (_SLOPES[0], _SLOPES.sum(0)))
        jumps = np.linalg.norm(first[:, 1:] / lengths[1:] - last[:, :-1] / lengths[:-1], axis=0)
        jumps[np.isin(self.edges[1:-1], self.restarts)] = 0
        # A jump is shared between two elements in proportion to h³.
        share = lengths[:-1] ** 3 / (lengths[:-1] ** 3 + lengths[1:] ** 3)
        own = 2 * np.maximum(np.append(share * jumps, 0), np.append(0, (1 - share) * jumps))
        own = np.where(is_first, np.append(jumps, 0), own)
        return (_ERROR_PER_JUMP * lengths * own) ** 2 * self.weights.reshape(self.shape).sum(0)

    def halved(self) -> "TimeGrid":
        return TimeGrid(np.union1d(self.edges, self.edges[:-1] + self.lengths / 2), self.restarts)

    def lasting_errors(self, values: NDArray, finer: NDArray) -> NDArray:
        """[element]: each one's part of the mean squared distance, at the edges, from `finer`
        values on the halved grid. An error that lasts is laid to the elements in which it grew."""
        count = self.shape[1]
        gaps = np.linalg.norm(values[:, -count:] - finer[:, -2 * count :][:, 1::2], axis=0)
        growth = np.diff(np.maximum.accumulate(gaps), prepend=0)
        return gaps**2 @ self.weights.reshape(self.shape).sum(0) * growth / (growth.sum() or 1)

    def first_values(self, values: NDArray) -> NDArray:
        """[function]: what an unknown with no initial value is given at the first edge."""
        return values[:, :: self.shape[1]] @ _QUADRATICS[0, 1:]

    def refined(self, errors: NDArray, tolerance: float, most: int) -> "TimeGrid":
        """With the worst elements cut in two, if the errors sum to more than the tolerance."""
        errors = np.where(self.lengths > _SHORTEST * self._stretches, errors, 0)
        if errors.sum() <= tolerance**2:
            return self
        worst = np.argsort(-errors)[: max(0, most - len(errors))]
        worst = worst[errors[worst] > max(tolerance**2 / len(errors), 0.01 * errors.max())]
        shares = np.where(np.isin(self.edges[worst], self.restarts), _GRADING, 0.5)
        cuts = self.edges[worst] + shares * self.lengths[worst]
        return TimeGrid(np.union1d(self.edges, cuts), self.restarts)


def element_matrix(jacobians: Sequence[NDArray], length: float) -> NDArray:
    """Σₙ (D/h)ⁿ ⊗ Jₙ: how one element's residuals change with its own [node, function] values.

    Jₙ is the Jacobian in the n-th time derivative; a steady problem has the first alone.
    """
    if len(jacobians) == 1:
        return jacobians[0]
    powers = (np.linalg.matrix_power(DERIVATIVE / length, n) for n in range(len(jacobians)))
    return np.sum([np.kron(*pair) for pair in zip(powers, jacobians, strict=True)], 0)


def marching_matrix(jacobians: Sequence[NDArray], length: float) -> NDArray:
    """Takes an element's residuals, then the correction at its start, and for second order
    that of the velocity, to the corrections at its nodes, and that of the velocity at its end."""
    size, order = len(jacobians[0]), len(jacobians) - 1
    inverse = np.linalg.pinv(element_matrix(jacobians, length), 1e-13)
    if order == 0:
        return inverse
    rate, ones = DERIVATIVE / length, np.ones((len(_NODES), 1))
    inflow = [np.kron(rate @ ones, jacobians[1])]
    if order == 2:
        inflow[0] += np.kron(rate @ rate @ ones, jacobians[2])
        inflow.append(np.kron(rate @ ones, jacobians[2]))
    nodes = inverse @ np.hstack([np.eye(len(inverse)), *inflow])
    if order == 1:
        return nodes
    velocity = np.kron(rate[-1:], np.eye(size)) @ nodes
    velocity[:, len(inverse) : len(inverse) + size] -= rate[-1].sum() * np.eye(size)
    return np.vstack([nodes, velocity])
