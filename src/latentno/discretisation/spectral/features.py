"""What the abrupt features of the data ask of a spectral basis.

A pulse that falls between the quadrature points is not in the equations at all. Where it stands
still in a source, an initial value or boundary data, the quadrature is cut into panels around it,
and its projection is exact. Anywhere else, only enough modes will do.
"""

import collections
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.system import System
from latentno.discretisation.switches import NARROW, Feature, space_features
from latentno.problem.symbols import jets

# For each space axis, the points of the unit interval at which quadrature is cut into panels.
Breaks = Mapping[str, NDArray]
_MOST_BREAKS = 256


class Pulse(NamedTuple):
    """A narrow bump in space, or the gap between two jumps, kinks or steep edges."""

    features: tuple[Feature, ...]
    # The modes along its axis at which the points of the grid are as close as it is wide.
    modes: int
    # Whether panels give its projection, and the equations spread it out.
    is_integrable: bool

    @property
    def axis(self) -> str:
        return self.features[0].axis

    def __str__(self) -> str:
        first, last = self.features[0], self.features[-1]
        if first is last:
            return str(first)
        return f"the layer of width {last.position - first.position:.2g} that starts with {first}"


class SpaceFeatures:
    """Those of one batch of samples, for a system without scales."""

    def __init__(self, system: System, inputs: Mapping[str, NDArray]) -> None:
        self._system, self._axes = system, system.problem.axes
        self._found = space_features(system.problem, inputs)
        self.pulses = [self._pulse((f,), 2 * f.width) for f in self._found if f.is_bump]
        self.pulses += self._gaps()

    def _gaps(self) -> Iterator[Pulse]:
        """A curved shape is as wide as it is on the line that cuts it best.

        The zeros of a field input come close to each other by chance, and make no pulse.
        """
        over = self._system.problem.over
        edges = [
            feature
            for feature in self._found
            if not feature.is_bump and not any(over[jet.name] for jet in jets(feature.expression))
        ]
        lines = collections.defaultdict(list)
        for feature in edges:
            others = tuple(entry for entry in feature.point if entry[0] != feature.axis)
            lines[feature.axis, feature.sample, others].append(feature)
        widest: dict[tuple[object, ...], tuple[float, tuple[Feature, ...]]] = {}
        for (name, sample, others), line in lines.items():
            axis, narrowest = self._axes[name], {}
            shared = lines.get((name, None, others), []) if sample is not None else []
            line = sorted(line + shared, key=lambda feature: feature.position)
            pairs = [(b.position - a.position, (a, b)) for a, b in itertools.pairwise(line)]
            ends = [
                (line[0].position - axis.start, line[0]),
                (axis.stop - line[-1].position, line[-1]),
            ]
            layers = [(gap, (feature,)) for gap, feature in ends if not feature.across]
            for gap, members in sorted([*pairs, *layers], key=lambda pair: -pair[0]):
                gap += sum(feature.width for feature in members)
                if gap > 1e-11 * axis.length:
                    narrowest[name, sample, *(f.expression for f in members)] = gap, members
            for key, entry in narrowest.items():
                widest[key] = max(widest.get(key, entry), entry, key=lambda pair: pair[0])
        for gap, members in widest.values():
            if gap < 2 * NARROW * self._axes[members[0].axis].length:
                yield self._pulse(members, gap)

    def _pulse(self, members: tuple[Feature, ...], width: float) -> Pulse:
        """N modes have 3N/2 points: 2/3N apart if periodic, else 2π√(p(1 - p))/3N apart near p."""
        axis = self._axes[members[0].axis]
        share, place = width / axis.length, float(axis.unit(members[0].position))
        spacing = 1 if axis.periodic else math.pi * math.sqrt(place * (1 - place) + share)
        is_integrable = all(map(self._is_integrable, members))
        return Pulse(members, math.ceil(2 * spacing / (3 * share)), is_integrable)

    def _is_integrable(self, feature: Feature) -> bool:
        system, problem = self._system, self._system.problem
        if feature.moves:
            return False
        if feature.place == "boundary":
            return not any(c.residual.has(feature.expression) for c in system.weak)
        stated = problem.initial if feature.place == "initial" else problem.rates
        holders = [
            (state, term)
            for state, whole in stated.items()
            for term in system.summands(whole)
            if term.has(feature.expression)
        ]
        return bool(holders) and all(
            not system.holds_state(term) and problem.orders[feature.axis][state.name] in (2, 4)
            for state, term in holders
        )

    def unresolved(self, sizes: Sequence[float]) -> list[Pulse]:
        """The pulses that the grid of so many modes may miss, the narrowest first."""
        modes = dict(zip(self._system.problem.space, sizes, strict=True))
        missed = [pulse for pulse in self.pulses if pulse.modes > modes[pulse.axis]]
        return sorted(missed, key=lambda pulse: -pulse.modes)

    def breaks(self, sizes: Sequence[int], shared: bool = False) -> Breaks:
        """On the jumps and kinks of all samples, and graded about each pulse that needs it.

        With `shared`, only for features that are the same in every sample.
        """
        barely = self.unresolved([size / 3 for size in sizes])
        needed = [feature for pulse in barely for feature in pulse.features]
        planes = [f for f in self._found if f.sample is None and not f.across and not f.width]
        points: dict[str, list[NDArray]] = collections.defaultdict(list)
        for feature in needed + planes[:_MOST_BREAKS]:
            axis = self._axes[feature.axis]
            if not feature.moves and not (shared and feature.sample is not None):
                distances = feature.width / axis.length * 2 * 4.0 ** np.arange(20)
                distances = distances[distances < 1 / 16]
                centre = axis.unit(feature.position)
                points[feature.axis] += [centre, *(centre - distances), *(centre + distances)]
        unique = {axis: np.unique(np.round(found, 14)) for axis, found in points.items()}
        return {axis: found[(found > 0) & (found < 1)] for axis, found in unique.items()}
