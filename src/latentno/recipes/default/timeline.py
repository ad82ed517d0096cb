"""Where the windows begin and end.

They are even, unless the data switch or pulse at times that all samples share. Then knots cut time
into spans that end on the switches and grow after them, and each span has equally many windows.
"""

import itertools
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.switches import NARROW, Feature, time_features
from latentno.problem.functions import Array
from latentno.problem.problem import Problem

# The names under which a plan holds the knots, and how far inside a span its data are taken.
KNOTS, MARGINS = "time/knots", "time/margins"
# A few roundings of single precision, and the shortest span that it can tell from its ends.
_ROUNDING, _SHORTEST = 3e-7, 2e-6
# After a short span, each is so many times as long as the one before.
_GROWTH = 6
# Knots about a narrow feature, in its widths.
_AROUND = np.array([-16, -4, 0, 4])
_MOST_SPANS = 64


class Timeline:
    """The map between unit time t and the position n + s, at the share s of window n.

    Its formulas are part of the stored format.
    """

    def __init__(self, arrays: Mapping[str, NDArray], windows: int, reach: int) -> None:
        self.is_even, self._reach, self._duration = KNOTS not in arrays, reach, 1 / windows
        self.edges = np.arange(reach + 1) * self._duration
        self._margins = np.zeros(reach + 1)
        if not self.is_even:
            self.edges = stretched(arrays[KNOTS], self.edges)
            self._margins[:: windows // (len(arrays[KNOTS]) - 1)] = arrays[MARGINS]

    def position(self, times: NDArray) -> NDArray:
        if self.is_even:
            return np.asarray(times) / self._duration
        return np.interp(times, self.edges, np.arange(len(self.edges)))

    def local(self, times: Array, index: int) -> Array:
        """s for the window with this index; beyond [0, 1] at the times of others."""
        if self.is_even:
            return times / self._duration - index
        start, stop = map(float, self.edges[index : index + 2])
        return (times - start) / (stop - start)

    def length(self, number: Array) -> Array:
        """[sample, 1] for the window numbers [sample]; one number if the windows are even."""
        return self._duration if self.is_even else self._of(number, np.diff(self.edges))

    def time(self, number: Array, s: Array) -> Array:
        """[sample, time] at which to take the data: on the window's own side of a jump."""
        if self.is_even:
            return (number[:, None] + s) * self._duration if self._reach > 1 else s[None]
        start, stop = self.edges[:-1] + self._margins[:-1], self.edges[1:] - self._margins[1:]
        return self._of(number, start) + s * self._of(number, stop - start)

    def _of(self, number: Array, values: NDArray) -> Array:
        return (1.0 * (number[:, None] == np.arange(self._reach))) @ values[:, None]


def stretched(knots: NDArray, shares: NDArray) -> NDArray:
    """The piecewise linear map that takes even points of [0, 1] to the knots."""
    return np.interp(shares, np.linspace(0, 1, len(knots)), knots)


def find_knots(problem: Problem, inputs: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """The arrays for a plan; none if no switch or pulse calls for them, or far too many do."""
    axis, found = problem.axes["t"], _shared(time_features(problem, inputs))
    if len(found) > 4 * _MOST_SPANS:
        return {}
    sharp = np.unique([float(axis.unit(f.position)) for f in found if not f.width])
    gaps = np.diff([0, *sharp, 1])
    # A lone kink is learned well enough inside a window.
    knots = [0.0, 1.0, *sharp[np.minimum(gaps[:-1], gaps[1:]) < 2 * NARROW]]
    knots += (jumps := [float(axis.unit(f.position)) for f in found if f.kind == "jump"])
    for feature in (feature for feature in found if feature.width):
        width = feature.width / axis.length
        for knot in axis.unit(feature.position) + width * _AROUND:
            if 0 < knot < 1 and np.abs(np.subtract(knots, knot)).min() > 2 * width:
                knots.append(knot)
    plain = np.unique(knots)
    plain = np.append(0, plain[1:][np.diff(plain) > _SHORTEST])
    plain[-1] = 1
    chosen = min(_graded(plain), plain, key=lambda knots: len(knots) > _MOST_SPANS + 1)
    if not 2 < len(chosen) <= _MOST_SPANS + 1:
        return {}
    margins = np.isin(chosen, jumps) * _ROUNDING * (chosen + abs(axis.start) / axis.length)
    margins[[0, -1]] = 1e-9, _ROUNDING
    return {KNOTS: chosen, MARGINS: np.minimum(margins, np.diff(chosen).min() / 4)}


def _shared(found: list[Feature]) -> list[Feature]:
    """Those that stand still, and that every sample has at about the same time."""
    still = [feature for feature in found if not feature.across]
    samples = {feature.sample for feature in still if feature.sample is not None}

    def is_shared(feature: Feature) -> bool:
        near = max(4 * feature.width, 1e-9 * abs(feature.position))
        like = [f for f in still if f.expression == feature.expression]
        return samples <= {f.sample for f in like if abs(f.position - feature.position) <= near}

    first = min(samples, default=None)
    return [f for f in still if f.sample is None or (f.sample == first and is_shared(f))]


def _graded(knots: NDArray) -> NDArray:
    graded = list(knots[:2])
    for _, stop in itertools.pairwise(knots[1:]):
        while (last := graded[-1] - graded[-2]) < 2 * NARROW:
            if stop - graded[-1] < 2 * _GROWTH * last:
                break
            graded.append(graded[-1] + _GROWTH * last)
        graded.append(stop)
    return np.array(graded)
