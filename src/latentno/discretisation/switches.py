"""The jumps, kinks and narrow features of a problem's data, found from its expressions.

Two solutions agree perfectly about a pulse that both of them miss, so no estimate of the error
can stand in for this. Everything here is in the user's units, and `inputs` are sensor values as
[sample, *points]. Switches whose place depends on an unknown are left to the solver.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.landmarks import NO_MARKS, Lines, Marks, rounding
from latentno.problem import functions
from latentno.problem.axis import Axis
from latentno.problem.problem import Problem, sample_count
from latentno.problem.symbols import as_jet, coordinate, depends_on, jets, show

Kind = Literal["jump", "kink", "narrow"]
Place = Literal["equation", "boundary", "initial"]

# A smooth feature is narrow if it makes half its change within this share of the axis.
NARROW = 1 / 64
# The distances at which that change is measured, as shares of the axis.
_DISTANCES = 2.0 ** np.arange(-41, -2.9, 0.5)
# From this exponent, a power sharpens its base.
_HIGH_POWER = 6
# Lines of each sample that are followed from one axis to the next.
_MOST_LINES = 24
_KINDS: dict[object, Kind] = {
    functions.step: "jump",
    functions.floor: "jump",
    functions.absolute: "kink",
    functions.maximum: "kink",
}


class Feature(NamedTuple):
    """A place along one axis at which the data change abruptly."""

    axis: str
    position: float
    kind: Kind
    # The distance within which a narrow feature makes half its change; 0 for a jump or a kink.
    width: float
    # Other axes on which the position depends: none for a plane or an instant. A curved, slanted
    # or moving feature is listed where it crosses a few lines, at `point`.
    across: str
    point: tuple[tuple[str, float], ...]
    place: Place
    expression: sympy.Expr
    # None if the feature is the same in every sample.
    sample: int | None
    # Whether a narrow feature goes the same way on both sides, unlike a steep edge.
    is_bump: bool = False

    @property
    def moves(self) -> bool:
        return "t" in self.across or (self.axis == "t" and bool(self.across))

    def __str__(self) -> str:
        what = f"feature of width {self.width:.2g}" if self.width else self.kind
        return f"the {what} at {self.axis} = {self.position:.6g} in {show(self.expression)}"


def features(
    problem: Problem, inputs: Mapping[str, NDArray], until: float | None = None
) -> list[Feature]:
    """Every feature of every sample, by axis and position. `until` replaces the end time."""
    found = []
    for node, place, is_outermost in _nodes(problem):
        if jets(node):
            found += _scan(problem, inputs, node, place, is_outermost, until)
        else:
            found += _scan_once(problem, node, place, is_outermost, until)
    return sorted(set(found), key=lambda feature: feature[:5])


def space_features(problem: Problem, inputs: Mapping[str, NDArray]) -> list[Feature]:
    return [feature for feature in features(problem, inputs) if feature.axis != "t"]


def time_features(
    problem: Problem, inputs: Mapping[str, NDArray], until: float | None = None
) -> list[Feature]:
    if "t" not in problem.axes or not any(
        "t" in depends_on(node, problem.over) for node, _, _ in _nodes(problem)
    ):
        return []
    return [feature for feature in features(problem, inputs, until) if feature.axis == "t"]


def switch_times(
    problem: Problem, inputs: Mapping[str, NDArray], until: float | None = None
) -> NDArray:
    """The ascending times, between start and end, on which steps must end.

    They are the jumps and kinks, and about each narrow feature of width w the times at distances
    0, w, 2w, 4w, 16w, 64w, ... At a jump the data take the mean of both sides, so a step that
    begins or ends on one must evaluate them a little inside itself.
    """
    times: list[NDArray] = []
    for feature in time_features(problem, inputs, until):
        distances = feature.width * np.array([1, 2, *4.0 ** np.arange(1, 21)])
        distances = distances[distances < max(problem.axes["t"].length / 16, 4.5 * feature.width)]
        times.append(feature.position + np.concatenate([-distances, [0], distances]))
    return _inside(problem, times, until)


def event_times(
    problem: Problem, inputs: Mapping[str, NDArray], until: float | None = None, most: int = 48
) -> NDArray:
    """Times that a check must add to its even ones, lest it overlook a short event.

    They lie in the middle of each short pulse, and 1, 4 and 16 times its length after it; none is
    on a jump. If there are more than `most`, an even choice is made.
    """
    found, times = time_features(problem, inputs, until), []
    for sample in {feature.sample for feature in found}:
        own = [f for f in found if f.sample in (sample, None) and not f.across]
        edges = np.unique([problem.axes["t"].start, *(f.position for f in own if not f.width)])
        pulses = [(f.position, 2 * f.width) for f in own if f.width]
        pulses += zip((edges[1:] + edges[:-1]) / 2, np.diff(edges), strict=True)
        times += [
            middle + length * np.array([0, 1.1, 4.1, 16.1])
            for middle, length in pulses
            if length < 2 * NARROW * problem.axes["t"].length
        ]
    result = _inside(problem, times, until)
    return result[np.unique(np.linspace(0, len(result) - 1, min(most, len(result))).astype(int))]


def _inside(problem: Problem, parts: list[NDArray], until: float | None) -> NDArray:
    if not parts:
        return np.zeros(0)
    axis, times = _axes(problem, until)["t"], np.unique(np.concatenate(parts))
    times = times[np.diff(times, prepend=-np.inf) > rounding(axis)]
    return times[(times > axis.start + rounding(axis)) & (times < axis.stop - rounding(axis))]


def _axes(problem: Problem, until: float | None) -> dict[str, Axis]:
    return problem.axes | ({} if until is None else {"t": problem.axes["t"].until(until)})


def _stated(problem: Problem) -> Iterator[tuple[sympy.Expr, Place]]:
    """Every expression as written, with the coordinate that its place fixes put in."""
    yield from ((residual, "equation") for residual in problem.residuals)
    for value in problem.initial.values():
        start = sympy.Float(problem.axes["t"].start)
        yield value.xreplace({coordinate("t"): start}), "initial"
    sides = {
        name + end: {coordinate(name): sympy.Float(position)}
        for name, axis in problem.axes.items()
        for end, position in (("_min", axis.start), ("_max", axis.stop))
    }
    for face, residuals in problem.boundary.items():
        yield from ((residual.xreplace(sides.get(face, {})), "boundary") for residual in residuals)


@functools.lru_cache(8)
def _nodes(problem: Problem) -> list[tuple[sympy.Expr, Place, bool]]:
    """The calls and powers of data that can be abrupt, and whether they stand in no other."""
    by_region = problem.by_region
    found: dict[tuple[sympy.Expr, Place, bool], None] = {}
    seen = set()

    def is_data(expression: sympy.Expr) -> bool:
        known = all(
            jet.name in problem.inputs if (jet := as_jet(symbol)) else symbol.name in problem.axes
            for symbol in expression.free_symbols
        )
        calls = expression.atoms(sympy.Function)
        return known and all(call.func in functions.ARRAY_RULES for call in calls)

    def visit(node: sympy.Basic, place: Place, is_outermost: bool) -> None:
        if not isinstance(node, sympy.Expr) or (node, place, is_outermost) in seen:
            return
        seen.add((node, place, is_outermost))
        if _can_be_abrupt(node, problem):
            if is_data(node):
                found[node, place, is_outermost], is_outermost = None, False
            elif isinstance(node, sympy.exp):
                data = [term for term in sympy.Add.make_args(node.args[0]) if is_data(term)]
                visit(node.func(sympy.Add(*data)), place, is_outermost)
        for part in node.args:
            visit(part, place, is_outermost)

    regions = sorted({region for values in by_region.values() for region in values})
    for expression, place in _stated(problem):
        for rules in [{s: values[r] for s, values in by_region.items()} for r in regions] or [{}]:
            visit(expression.xreplace(rules), place, True)
    return [entry for entry in found if depends_on(entry[0], problem.over)]


def _can_be_abrupt(node: sympy.Expr, problem: Problem) -> bool:
    """A smooth function of an input alone is taken to be as smooth as its sensors."""
    if node.func in _KINDS:
        return True
    if not node.has(*map(coordinate, problem.axes)):
        return False
    if node.is_Pow:
        return not (node.exp.is_number and 1 <= node.exp < _HIGH_POWER)
    return node.is_Function and node.func not in (sympy.sin, sympy.cos)


@functools.lru_cache(256)
def _scan_once(
    problem: Problem, node: sympy.Expr, place: Place, is_outermost: bool, until: float | None
) -> list[Feature]:
    return _scan(problem, {}, node, place, is_outermost, until)


def _scan(
    problem: Problem,
    inputs: Mapping[str, NDArray],
    node: sympy.Expr,
    place: Place,
    is_outermost: bool,
    until: float | None,
) -> list[Feature]:
    """Follow lines along each axis in turn, through the landmarks that the last ones met.

    So the centre of a small disc is found, one coordinate at a time, and then its rim.
    """
    over = depends_on(node, problem.over)
    axes = [axis for name, axis in _axes(problem, until).items() if name in over]
    shares = [0.0, 0.382, 0.618, 1.0] if len(axes) > 1 else [0.0]
    count, found = sample_count(inputs), []
    sample = np.repeat(np.arange(count), len(shares))
    through = {a.name: np.tile(a.start + a.length * np.array(shares), count) for a in axes}
    sweeps = axes * (2 if len(axes) > 1 else 1)
    for index, axis in enumerate(sweeps):
        lines = Lines(problem, inputs, axis, sample, through)
        if index >= len(sweeps) - len(axes):
            others = "".join(other.name for other in axes if other is not axis)
            marks, widths = _abrupt(lines, node, is_outermost)
            bumps = _are_bumps(lines, node, marks, widths)
            for line, position, fixed, width, is_bump in zip(*marks, widths, bumps, strict=True):
                point = {name: float(through[name][line]) for name in others}
                found.append(
                    Feature(
                        axis.name,
                        float(position),
                        _KINDS.get(node.func, "narrow"),
                        float(width),
                        "" if fixed else others,
                        () if fixed else tuple((point | {axis.name: float(position)}).items()),
                        place,
                        node,
                        int(sample[line]) if inputs else None,
                        bool(is_bump),
                    )
                )
        if index < len(sweeps) - 1:
            sample, through = _next_lines(lines, node, sweeps[index + 1].name)
    return _narrowest(found)


def _next_lines(
    lines: Lines, node: sympy.Expr, following: str
) -> tuple[NDArray, dict[str, NDArray]]:
    """Points for the lines along the following axis: the present ones, and the landmarks."""
    name, marks = lines.axis.name, lines.landmarks(node)
    line = np.concatenate([marks.line, np.arange(len(lines.sample))])
    points = {axis: values[line] for axis, values in lines.through.items()}
    points[name] = np.concatenate([marks.position, lines.through[name]])
    keys = np.stack([lines.sample[line], *(v for a, v in points.items() if a != following)], 1)
    distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    # Fixed landmarks come first: a small feature lies where those of all axes meet.
    is_fixed = np.concatenate([marks.fixed, np.zeros(len(lines.sample), bool)])
    chosen = []
    for sample in np.unique(lines.sample):
        own = distinct[lines.sample[line[distinct]] == sample]
        for rows in (own[is_fixed[own]], own[~is_fixed[own]]):
            picks = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LINES // 2))
            chosen.append(rows[picks.astype(int)])
    rows = np.concatenate(chosen)
    return lines.sample[line[rows]], {axis: values[rows] for axis, values in points.items()}


def _abrupt(lines: Lines, node: sympy.Expr, is_outermost: bool) -> tuple[Marks, NDArray]:
    """Where the node is abrupt, and its width there."""
    axis = lines.axis
    if node.func in _KINDS:
        marks = lines.switches(node)
        distance = np.minimum(marks.position - axis.start, axis.stop - marks.position)
        marks = marks.take(distance > rounding(axis))
        return marks, np.zeros(len(marks.line))
    # An inner function may soar at an end to no effect, as the exponential in a logistic does.
    marks = lines.merged(lines.landmarks(node), lines.even(2) if is_outermost else NO_MARKS)
    widths = np.minimum(*(_half_width(lines, node, marks, side) for side in (-1, 1)))
    is_narrow = widths < NARROW * axis.length
    return marks.take(is_narrow), widths[is_narrow]


def _half_width(lines: Lines, node: sympy.Expr, marks: Marks, side: int) -> NDArray:
    """The least d with |f(p + d) - f(p)| ≥ ½ max |f(p + δ) - f(p)|, over δ up to ⅛ of the axis.

    It is infinite if f is flat or singular at p, or if p only lies near another landmark's feature.
    """
    axis = lines.axis
    distances = np.concatenate([[rounding(axis)], _DISTANCES * axis.length + rounding(axis)])
    points = np.clip(marks.position[:, None] + side * distances, axis.start, axis.stop)
    line = np.repeat(marks.line, len(distances))
    values = lines.values(node, line, points.ravel()).reshape(points.shape)
    with np.errstate(all="ignore"):
        change = np.abs(values - values[:, :1])
        largest = change.max(1, initial=0)
        first = (change >= largest[:, None] / 2).argmax(1)
        # A feature of its own has begun at an eighth of its width.
        has_begun = change[np.arange(len(first)), np.maximum(first - 6, 0)] > 1e-9 * largest
        is_real = np.isfinite(largest) & (largest > 1e-12 * np.abs(values[:, 0])) & (first > 6)
    return np.where(is_real & has_begun, distances[first], np.inf)


def _are_bumps(lines: Lines, node: sympy.Expr, marks: Marks, widths: NDArray) -> NDArray:
    left, middle, right = (
        lines.values(node, marks.line, np.clip(place, lines.axis.start, lines.axis.stop))
        for place in (marks.position - 2 * widths, marks.position, marks.position + 2 * widths)
    )
    return (widths > 0) & (np.sign(left - middle) * np.sign(right - middle) >= 0)


def _narrowest(found: list[Feature]) -> list[Feature]:
    """One feature for all the lines that met it at the same place."""
    best: dict[tuple[object, ...], Feature] = {}
    for feature in sorted(found, key=lambda feature: -feature.width):
        best[feature.axis, f"{feature.position:.13g}", feature.point, feature.sample] = feature
    return list(best.values())
