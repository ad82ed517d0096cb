"""Expressions of a problem's outputs and inputs: objectives, constraints and what is ranked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.switches import event_times
from latentno.errors import InputError
from latentno.problem.expressions import names_in, parse_expression
from latentno.problem.functions import Array, Evaluator
from latentno.problem.interpolation import interpolation_matrix
from latentno.problem.problem import Problem
from latentno.problem.scope import Scope
from latentno.problem.symbols import (
    Functional,
    as_jet,
    depends_on,
    expand_fluxes,
    jets,
    pointwise,
    show,
)

_REDUCTIONS = ("max", "min", "mean", "final")
_RELATION = re.compile("(<=|>=|==|[<>=≤≥])")


def output_names(problem: Problem) -> tuple[str, ...]:
    """The results that are one number at each time: outputs, and lumped unknowns."""
    return (*problem.outputs, *problem.lumped)


def design_times(problem: Problem, least: int) -> NDArray:
    """At least so many even times, and those of short events. A steady problem has one time."""
    if problem.steady:
        return np.zeros(1)
    even = problem.axes["t"].even(max(least, len(problem.grid["t"])))
    return np.union1d(even, event_times(problem, problem.nominal_inputs()))


def how_to_add_outputs(problem: Problem) -> str:
    name = next(name for name in problem.unknowns if name not in problem.lumped)
    return (
        f'Add to the problem file e.g. [outputs] with peak = "maximum({name})" and '
        f'average = "mean({name})", and train again.'
    )


@dataclass(frozen=True)
class Measure:
    """A number for each sample; or, if it `is_series`, one for each sample and time."""

    text: str
    expression: sympy.Expr
    is_series: bool


@dataclass(frozen=True)
class Constraint:
    """left ≤ right or left ≥ right, at all times; or left = right."""

    left: Measure
    relation: str
    right: Measure

    @property
    def text(self) -> str:
        return f"{self.left.text} {self.relation} {self.right.text}"


class Measures:
    """Reads such expressions, and evaluates them from results at the `times`."""

    def __init__(self, problem: Problem, times: NDArray) -> None:
        if not output_names(problem):
            raise InputError(f"this model has no outputs. {how_to_add_outputs(problem)}")
        if not problem.inputs:
            raise InputError("this problem has no inputs, so there is nothing to vary.")
        self.problem, self.times = problem, times
        # The trapezoidal rule, for means over time.
        edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        self.weights = np.diff(edges) / np.ptp(times) if len(times) > 1 else np.ones(1)
        over = {name: problem.over[name] for name in (*problem.lumped, *problem.inputs)}
        for name, expression in problem.outputs.items():
            over[name] = "t" if "t" in depends_on(expression, problem.over) else ""
        self._over = {name: axes for name, axes in over.items() if axes in ("", "t")}

    def read(self, text: object) -> Measure:
        if not isinstance(text, str):
            raise InputError(f"give an expression as text, not {type(text).__name__}.")
        problem = self.problem
        for name in names_in(text):
            if name in problem.over and name not in self._over:
                raise InputError(
                    f'"{name}" varies in space, so it cannot be in "{text}". Add an output such as '
                    f'"maximum({name})" or "integral({name})" under [outputs], and train again.'
                )
        axes = "" if problem.steady else "t"
        scope = Scope(axes, problem.constants, self._over, reductions=_REDUCTIONS)
        expression = expand_fluxes(parse_expression(text, scope), self._over)
        if stray := [jet for jet in jets(expression) if jet.subscript]:
            raise InputError(f'the derivative {show(stray[0].symbol)} cannot be in "{text}".')
        is_series = bool(depends_on(pointwise(expression), self._over))
        return Measure(text.strip(), expression, is_series)

    def read_number(self, text: object) -> Measure:
        measure = self.read(text)
        if measure.is_series:
            raise InputError(
                f'"{measure.text}" varies in time, but one number is needed. '
                f"Write max({measure.text}), or min, mean or final."
            )
        return measure

    def read_constraints(self, text: str) -> list[Constraint]:
        """One for "a <= b", and two for "a <= b <= c"."""
        parts = _RELATION.split(text) if isinstance(text, str) else []
        if len(parts) < 3:
            raise InputError(f'"{text}" is no constraint. Write e.g. "peak <= 350".')
        constraints = []
        for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            relation = "<=" if sign[0] in "<≤" else ">=" if sign[0] in ">≥" else "="
            read = self.read_number if relation == "=" else self.read
            constraints.append(Constraint(read(left), relation, read(right)))
        return constraints

    def outputs_in(self, *measures: Measure) -> list[str]:
        used = {jet.name for measure in measures for jet in jets(measure.expression)}
        return [name for name in output_names(self.problem) if name in used]

    def evaluate(
        self,
        measure: Measure,
        inputs: Mapping[str, Array],
        results: Mapping[str, Array],
        xp: ModuleType = np,
    ) -> Array:
        """[sample, time], with one time unless it is a series.

        `inputs` are sensor values, and each of the `results` is [sample, time] or [sample].
        """
        count = len(next(iter(inputs.values())))

        def lookup(symbol: sympy.Symbol) -> Array:
            if (jet := as_jet(symbol)) is None:
                return self.times[None]
            if jet.name in results:
                values = results[jet.name].reshape(count, -1)
                return values if self._over[jet.name] else values[:, -1:]
            field = self.problem.inputs[jet.name]
            if not field.axes:
                return inputs[jet.name][:, None]
            matrix = interpolation_matrix(field.points[0], False, field.axes[0].unit(self.times))
            return inputs[jet.name] @ matrix.T

        with np.errstate(all="ignore"):
            values = _Reducing(xp, lookup, self.weights)(measure.expression)
        return values + xp.zeros((count, 1))


class _Reducing(Evaluator):
    """An evaluator that also takes max, min, mean and final over the last axis, which is time."""

    def __init__(self, xp: ModuleType, lookup: Array, weights: NDArray) -> None:
        super().__init__(xp, lookup)
        self._weights = weights

    def _compute(self, expression: sympy.Expr) -> Array:
        if not isinstance(expression, Functional):
            return super()._compute(expression)
        values = self(expression.integrand) + self._xp.zeros((1, 1))
        if expression.kind == "final" or values.shape[1] == 1:
            return values[:, -1:]
        if expression.kind == "mean":
            return (values * self._weights).sum(1, keepdims=True)
        return getattr(values, expression.kind)(1, keepdims=True)
