"""Evaluates expressions on sets of points, for one sample of the inputs."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.elements.assembly import Values
from latentno.discretisation.elements.points import PointSet
from latentno.problem.functions import ARRAY_RULES, Evaluator
from latentno.problem.interpolation import spline_weights
from latentno.problem.problem import Problem
from latentno.problem.symbols import Functional, Jet, as_jet, coordinate

TIME = coordinate("t")
# U, U' and U'', or as many of them as the equations hold.
States = Sequence[NDArray]
_POINTS_AT_ONCE = 2**14


class Sample:
    """The inputs of one sample, given at their sensors with or without a sample axis."""

    def __init__(self, problem: Problem, inputs: Mapping[str, ArrayLike]) -> None:
        self.problem = problem
        self.inputs = {
            name: np.reshape(np.asarray(inputs[name], float), (1, *field.points))
            for name, field in problem.inputs.items()
        }
        self._coefficients = {
            name: field.spline_coefficients(self.inputs[name].reshape(-1, 1))[:, :, 0].T
            for name, field in problem.inputs.items()
        }

    def __str__(self) -> str:
        scalars = [f"{name} = {self.inputs[name].item():.6g}" for name in self.problem.scalars]
        fields = [f"this sample's {n}" for n in self.inputs if n not in self.problem.scalars]
        return f" for {', '.join(scalars + fields)}" if self.inputs else ""

    def input(self, jet: Jet, points: PointSet) -> Callable[[float], Values]:
        """The input, or a derivative of it, as a function of time."""
        field, table = self.problem.inputs[jet.name], self._coefficients[jet.name]
        axes = [axis for axis in field.over if axis != "t"]
        if not set(jet.subscript) <= set(field.over):
            return lambda t: 0.0

        def stencil(rows: slice) -> sp.csr_matrix:
            at = {axis: points.data[coordinate(axis)][rows] for axis in axes}
            taps, weights = field.stencil(at, jet.space)
            starts = np.arange(0, taps.size + 1, taps.shape[1])
            return sp.csr_matrix(
                (weights.ravel(), taps.ravel(), starts), (len(taps), table.shape[1])
            )

        chunks = [slice(i, i + _POINTS_AT_ONCE) for i in range(0, points.size, _POINTS_AT_ONCE)]
        if "t" not in field.over:
            values = (
                np.concatenate([stencil(c) @ table[0] for c in chunks]) if axes else table[0, 0]
            )
            return lambda t: values
        matrix = sp.vstack([stencil(chunk) for chunk in chunks]) if axes else None
        time, order = self.problem.axes["t"], jet.order("t")

        @functools.lru_cache(1)
        def at_time(t: float) -> Values:
            own = spline_weights(len(table), time.unit(t), order) @ table / time.length**order
            return own[0] if matrix is None else matrix @ own

        return at_time

    def is_seen(self, times: NDArray, share: float) -> bool:
        """Whether the polynomial through each signal at these times passes its sensors between.

        It may miss them by this share of the signal's range.
        """
        for name, field in self.problem.inputs.items():
            if "t" not in field.over:
                continue
            table, unit = self._coefficients[name], self.problem.axes["t"].unit(times)
            sensors = np.linspace(0, 1, len(table))
            between = (sensors > unit.min()) & (sensors < unit.max())
            if between.sum() > 2:
                nodes, places = ((x - unit.min()) / np.ptp(unit) for x in (unit, sensors[between]))
                fit = np.linalg.solve(np.vander(nodes), spline_weights(len(table), unit) @ table)
                missed = np.abs(np.vander(places, len(nodes)) @ fit - table[between]).max()
                if missed > share * np.ptp(table) + 1e-9 * np.abs(table).max():
                    return False
        return True


class Program:
    """Expressions on one set of points, as a list of array operations.

    Whatever holds neither time nor an unknown is evaluated once, here.
    """

    def __init__(self, sample: Sample, points: PointSet, expressions: Sequence[sympy.Expr]) -> None:
        self._sample, self._points = sample, points
        self._constant = Evaluator(np, self._lookup)
        self._slots: dict[sympy.Expr, int] = {}
        self._values: list[Any] = []
        self._steps: list[tuple[int, Callable[..., Values], list[int]]] = []
        self._signals: list[tuple[int, Callable[[float], Values]]] = []
        self._unknowns: list[tuple[int, Jet]] = []
        self._functionals: list[tuple[int, Functional]] = []
        with np.errstate(all="ignore"):
            self._results = [self._slot(sympy.sympify(e)) for e in expressions]

    def __call__(
        self, t: float, states: States = (), functionals: Mapping[Functional, Values] | None = None
    ) -> list[Values]:
        values, points = self._values.copy(), self._points
        gradients: dict[Jet, NDArray] = {}
        for slot, jet in self._unknowns:
            state = states[jet.order("t")]
            if not points.space.orders[jet.name]:
                values[slot] = state[points.space.slices[jet.name].start]
            elif not jet.space:
                values[slot] = points.values(state, jet.name)
            else:
                if jet.state not in gradients:
                    gradients[jet.state] = points.gradients(state, jet.name)
                values[slot] = gradients[jet.state][points.space.axes.index(jet.space)]
        for slot, signal in self._signals:
            values[slot] = signal(t)
        for slot, functional in self._functionals:
            values[slot] = (functionals or {})[functional]
        with np.errstate(all="ignore"):
            for slot, operation, arguments in self._steps:
                values[slot] = operation(*[values[index] for index in arguments])
        return [values[slot] for slot in self._results]

    def _lookup(self, symbol: sympy.Symbol) -> Values:
        jet = as_jet(symbol)
        return self._sample.input(jet, self._points)(0.0) if jet else self._points.data[symbol]

    def _slot(self, node: sympy.Expr) -> int:
        if node in self._slots:
            return self._slots[node]
        slot = self._slots[node] = len(self._values)
        self._values.append(None)
        problem = self._sample.problem
        if isinstance(node, Functional):
            self._functionals.append((slot, node))
        elif not varies(node, problem):
            self._values[slot] = self._constant(node)
        elif node == TIME:
            self._signals.append((slot, np.float64))
        elif node.is_Symbol and (jet := as_jet(node)):
            if jet.name in problem.inputs:
                self._signals.append((slot, self._sample.input(jet, self._points)))
            else:
                self._unknowns.append((slot, jet))
        else:
            operation, arguments = _operation(node, problem)
            self._steps.append((slot, operation, [self._slot(part) for part in arguments]))
        return slot


@functools.lru_cache(2**14)
def varies(node: sympy.Expr, problem: Problem) -> bool:
    """Whether it holds time, a signal, an unknown or a functional."""
    if node.is_Symbol:
        jet = as_jet(node)
        is_fixed = jet is None or (jet.name in problem.inputs and "t" not in problem.over[jet.name])
        return node == TIME or not is_fixed
    return isinstance(node, Functional) or any(varies(part, problem) for part in node.args)


@functools.lru_cache(2**14)
def _operation(node: sympy.Expr, problem: Problem) -> tuple[Callable[..., Values], Sequence[Any]]:
    if node.is_Pow:
        if node.exp.is_Integer and 0 < abs(count := int(node.exp)) <= 8:
            return functools.partial(_whole_power, count), [node.base]
        return np.power, node.args
    arguments = node.args
    if node.is_Add or node.is_Mul:  # The fixed parts become one.
        fixed = [part for part in arguments if not varies(part, problem)]
        arguments = [node.func(*fixed)] * bool(fixed) + [p for p in arguments if p not in fixed]
    return functools.partial(ARRAY_RULES[node.func], np), arguments


def _whole_power(exponent: int, base: Values) -> Values:
    product = functools.reduce(operator.mul, [base] * abs(exponent))
    return product if exponent > 0 else np.divide(1, product)
