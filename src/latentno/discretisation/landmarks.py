"""The zeros and extrema of an expression and of all its parts, along lines through the domain.

No set of probe points finds a narrow pulse, but its parts are not narrow: t - t₀ changes sign in
step(t - t₀) and in exp(-((t - t₀)/w)²) alike. So the tree is walked from the leaves up. Between
the landmarks of its parts a node is tame, and its own are bracketed there and found by bisection.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.errors import ComputationError
from latentno.problem import functions
from latentno.problem.axis import Axis
from latentno.problem.interpolation import MAX_SPLINE_DERIVATIVE, interpolation_matrix
from latentno.problem.problem import Problem
from latentno.problem.symbols import as_jet, depends_on, differentiate, jets, show

MOST_ON_A_LINE = 20_000
_EVEN_POINTS = 33
# Positions that differ by less than this share of their size are one.
_ROUNDING = 1e-13
_PERIODIC = (sympy.sin, sympy.cos, sympy.tan, sympy.cot)


class Marks(NamedTuple):
    """Points on the lines. One is `fixed` if its position does not depend on other axes."""

    line: NDArray
    position: NDArray
    fixed: NDArray

    def take(self, rows: NDArray) -> "Marks":
        return Marks(*(column[rows] for column in self))


NO_MARKS = Marks(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))


def rounding(axis: Axis) -> float:
    return _ROUNDING * max(abs(axis.start), abs(axis.stop), axis.length)


class Lines:
    """Lines along one axis. Each belongs to a sample, and passes through a point."""

    def __init__(
        self,
        problem: Problem,
        inputs: Mapping[str, NDArray],
        axis: Axis,
        sample: NDArray,
        through: Mapping[str, NDArray],
    ) -> None:
        self._problem, self._inputs, self.axis = problem, inputs, axis
        self.sample, self.through = sample, through
        self._known: dict[sympy.Expr, Marks] = {}
        self._roots: dict[sympy.Expr, Marks] = {}
        self._profiles: dict[sympy.Symbol, NDArray] = {}

    def values(self, expression: sympy.Expr, line: NDArray, position: NDArray) -> NDArray:
        def lookup(symbol: sympy.Symbol) -> NDArray:
            if (jet := as_jet(symbol)) is None:
                is_own = symbol.name == self.axis.name
                return position if is_own else self.through[symbol.name][line]
            profile, field = self._profile(symbol), self._problem.inputs[jet.name]
            if self.axis.name not in field.over:
                return profile[line]
            axis, count = field.axes[field.over.index(self.axis.name)], profile.shape[1]
            order = jet.order(axis.name)
            weights = interpolation_matrix(count, axis.periodic, axis.unit(position), order)
            return np.einsum("ps,ps->p", weights, profile[line]) / axis.length**order

        with np.errstate(all="ignore"):
            return np.broadcast_to(functions.Evaluator(np, lookup)(expression), position.shape)

    def _profile(self, symbol: sympy.Symbol) -> NDArray:
        """An input on each line: [line, sensor], or [line] if it does not vary along them."""
        if symbol not in self._profiles:
            jet = as_jet(symbol)
            assert jet is not None
            field = self._problem.inputs[jet.name]
            values = np.asarray(self._inputs[jet.name], float)[self.sample]
            for index, axis in reversed(list(enumerate(field.axes, 1))):
                if axis.name != self.axis.name:
                    order, points = jet.order(axis.name), axis.unit(self.through[axis.name])
                    weights = interpolation_matrix(
                        values.shape[index], axis.periodic, points, order
                    )
                    values = np.einsum("ls...,ls->l...", np.moveaxis(values, index, 1), weights)
                    values = values / axis.length**order
            self._profiles[symbol] = values
        return self._profiles[symbol]

    def even(self, count: int) -> Marks:
        line = np.repeat(np.arange(len(self.sample)), count)
        position = np.tile(np.linspace(self.axis.start, self.axis.stop, count), len(self.sample))
        return Marks(line, position, np.ones(len(line), bool))

    def landmarks(self, expression: sympy.Expr) -> Marks:
        """Where the expression, or any part of it, has a zero, an extremum, a kink or a jump."""
        if self.axis.name not in depends_on(expression, self._problem.over):
            return NO_MARKS
        if expression not in self._known:
            found = [self.landmarks(part) for part in expression.args]
            if expression.func in _PERIODIC:
                found.append(self.integers(expression.args[0] * (2 / np.pi), expression.args[0]))
            elif expression.func in (functions.floor, functions.maximum):
                found.append(self.switches(expression))
            elif expression.is_Add or expression.is_Mul or expression.is_Symbol:
                if (slope := self._slope(expression)) is not None:
                    found.append(self._zeros(slope, self.merged(*found), expression))
                if not expression.is_Mul:
                    self._roots[expression] = self._zeros(expression, self.merged(*found))
                    found.append(self._roots[expression])
                if expression.is_Add and expression.has(sympy.exp):
                    # A logistic turns where its terms are equal; its exponent may not show that.
                    balance = expression - 2 * expression.args[0]
                    found.append(self._zeros(balance, self.merged(*found), expression))
            self._known[expression] = self.merged(*found)
        return self._known[expression]

    def switches(self, node: sympy.Expr) -> Marks:
        """Where a step, floor, absolute value or maximum changes its branch."""
        if node.func is functions.floor:
            return self.integers(node.args[0], node.args[0])
        indicator = node.args[0] - node.args[1] if node.func is functions.maximum else node.args[0]
        inner = self.landmarks(indicator)
        zeros = self._roots.get(indicator) or self._zeros(indicator, inner)
        near = self.merged(zeros, inner)
        return near.take(self._rows(near, zeros))

    def integers(self, expression: sympy.Expr, like: sympy.Expr) -> Marks:
        """Where the expression passes a whole number. It is monotonic wherever `like` is."""
        line, position = self._brackets(expression, self.landmarks(like))
        levels = np.floor(self.values(expression, line, position))
        with np.errstate(invalid="ignore"):
            counts = np.nan_to_num(np.abs(np.diff(levels)), posinf=0) * (np.diff(line) == 0)
        if np.bincount(line[1:], counts).max() > MOST_ON_A_LINE:
            raise ComputationError(
                f"the data with the argument {show(like)} repeat thousands of times along "
                f"{self.axis.name}, more than can be resolved. Shorten the domain, or put their "
                "mean in their place."
            )
        whole = counts.astype(int)
        rows = np.repeat(np.arange(len(whole)), whole)
        rank = np.arange(len(rows)) - np.repeat(np.cumsum(whole) - whole, whole)
        level = np.minimum(levels[rows], levels[rows + 1]) + 1 + rank
        return self._bisect(expression, like, lambda v: v >= level, line, position, rows)

    def _zeros(self, expression: sympy.Expr, inner: Marks, like: sympy.Expr | None = None) -> Marks:
        like = expression if like is None else like
        line, position = self._brackets(like, inner)
        values = self.values(expression, line, position)
        sign = np.sign(values)
        rows = np.flatnonzero((np.abs(np.diff(sign)) > 0) & (np.diff(line) == 0))
        # An end of the bracket at which the value is not zero tells the two sides apart.
        side = np.where(sign[rows] != 0, sign[rows], sign[rows + 1])
        return self._bisect(expression, like, lambda v: v * side > 0, line, position, rows)

    def _brackets(self, expression: sympy.Expr, inner: Marks) -> tuple[NDArray, NDArray]:
        """Sorted points: even ones, two to each sensor of an input, and both sides of each mark."""
        counts = [_EVEN_POINTS]
        for jet in jets(expression):
            field = self._problem.inputs[jet.name]
            counts += [2 * len(p) - 1 for a, p in field.sensors.items() if a == self.axis.name]
        even, gap = self.even(max(counts)), rounding(self.axis) / 4
        line = np.concatenate([even.line, inner.line, inner.line])
        position = np.concatenate([even.position, inner.position - gap, inner.position + gap])
        position = np.clip(position, self.axis.start, self.axis.stop)
        order = np.lexsort((position, line))
        return line[order], position[order]

    def _bisect(
        self,
        expression: sympy.Expr,
        like: sympy.Expr,
        test: Callable[[NDArray], NDArray],
        line: NDArray,
        position: NDArray,
        rows: NDArray,
    ) -> Marks:
        """Where the test changes its answer between each of these rows and the next."""
        line, low, high = line[rows], position[rows], position[rows + 1]
        first = test(self.values(expression, line, low))
        for _ in range(56 if len(rows) else 0):
            middle = (low + high) / 2
            same = test(self.values(expression, line, middle)) == first
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        closer = np.abs(self.values(expression, line, low)) < np.abs(
            self.values(expression, line, high)
        )
        fixed = depends_on(like, self._problem.over) == {self.axis.name}
        return Marks(line, np.where(closer, low, high), np.full(len(line), fixed))

    def _slope(self, expression: sympy.Expr) -> sympy.Expr | None:
        """The derivative along the lines, if there is one and it can change its sign."""
        name, over = self.axis.name, self._problem.over
        if any(jet.order(name) >= MAX_SPLINE_DERIVATIVE for jet in jets(expression)):
            return None
        slope = differentiate(expression, name, over)
        return slope if name in depends_on(slope, over) else None

    def merged(self, *parts: Marks) -> Marks:
        """Sorted, and each point once."""
        marks = Marks(*map(np.concatenate, zip(NO_MARKS, *parts, strict=True)))
        marks = marks.take(np.lexsort((marks.position, marks.line)))
        is_new = np.ones(len(marks.line), bool)
        is_new[1:] = (np.diff(marks.line) > 0) | (np.diff(marks.position) > rounding(self.axis))
        fixed = np.bincount(np.cumsum(is_new) - 1, marks.fixed, is_new.sum()) > 0
        return marks.take(is_new)._replace(fixed=fixed)

    def _rows(self, marks: Marks, wanted: Marks) -> NDArray:
        """The rows of `marks` into which the wanted points were merged."""
        keys = [part.line + 1j * part.position for part in (marks, wanted)]
        return np.unique(np.searchsorted(keys[0], keys[1], side="right") - 1)
