"""Finds the best design: many draws are screened, and SLSQP refines the promising ones."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from latentno._xla.compilation import compiled
from latentno.analysis.design.measures import Constraint, Measure, Measures
from latentno.analysis.design.space import DesignSpace
from latentno.discretisation.base import Report
from latentno.errors import ComputationError
from latentno.problem.functions import Array
from latentno.problem.problem import select

# From sensor values to outputs, both in the user's units.
Outputs = Callable[[Mapping[str, Array]], Mapping[str, Array]]

_SCREENED, _AT_ONCE = 1024, 128
_ITERATIONS = 100
# Both as shares of a quantity's spread under the priors.
_CONVERGED, _FEASIBLE = 1e-8, 1e-4
# A spread below this share of the size is rounding.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Goal:
    """Minimise sign · objective under the constraints."""

    measures: Measures
    objective: Measure
    sign: int
    constraints: Sequence[Constraint]

    @property
    def outputs(self) -> list[str]:
        sides = (side for c in self.constraints for side in (c.left, c.right))
        return self.measures.outputs_in(self.objective, *sides)

    def sides(
        self, inputs: Mapping[str, Array], results: Mapping[str, Array], xp: ModuleType = np
    ) -> list[tuple[Array, Array]]:
        """[sample] values of both sides of each constraint, at the time when it is tightest."""
        found = []
        for constraint in self.constraints:
            left, right = xp.broadcast_arrays(
                self.measures.evaluate(constraint.left, inputs, results, xp),
                self.measures.evaluate(constraint.right, inputs, results, xp),
            )
            time = xp.argmin(_slack(constraint, left, right), 1, keepdims=True)
            left, right = (xp.take_along_axis(side, time, 1)[:, 0] for side in (left, right))
            found.append((left, right))
        return found

    def value(
        self, inputs: Mapping[str, Array], results: Mapping[str, Array], xp: ModuleType = np
    ) -> Array:
        return self.measures.evaluate(self.objective, inputs, results, xp)[:, 0]


def _slack(constraint: Constraint, left: Array, right: Array) -> Array:
    return left - right if constraint.relation == ">=" else right - left


def violation(constraint: Constraint, left: float, right: float) -> float:
    """By how much the constraint is missed; 0 if it is met."""
    slack = _slack(constraint, left, right)
    return abs(slack) if constraint.relation == "=" else max(-slack, 0)


class Search:
    """Each design has a row: the objective, the constraints' slacks, and the priors' slacks.

    `predict` takes many samples in NumPy. `function` is the same map in JAX, for its gradients.
    """

    def __init__(
        self, goal: Goal, space: DesignSpace, predict: Outputs, function: Outputs, seed: int
    ) -> None:
        self._goal, self._space, self._predict = goal, space, predict
        self._draws = space.draw(_SCREENED, seed)
        parts = np.split(self._draws, _SCREENED // _AT_ONCE)
        rows = np.concatenate([self._rows(part, predict, np) for part in parts])
        if not (finite := np.isfinite(rows).all(1)).any():
            raise ComputationError(
                "the objective or a constraint is not a finite number for any design. "
                "Look for a division by zero, or the root or logarithm of a negative number."
            )
        self._draws, rows = self._draws[finite], rows[finite]
        low, middle, high = np.quantile(rows, [0.25, 0.5, 0.75], 0)
        spread = np.maximum(high - low, _ROUNDING * np.abs(middle))
        spread[1 + len(goal.constraints) :] = 1
        self._scales = np.where(spread > 0, spread, 1)
        # The interquartile range of the objective, and of each constraint's slack.
        self.spreads = self._scales[: 1 + len(goal.constraints)]
        self._screened = rows / self._scales
        self._equal = np.zeros(rows.shape[1] - 1, bool)
        self._equal[: len(goal.constraints)] = [c.relation == "=" for c in goal.constraints]

        def row(variables: Array) -> tuple[Array, Array]:
            return (self._rows(variables[None], function, jnp)[0],) * 2

        derivative = jax.jacfwd if len(space.bounds) <= 2 * rows.shape[1] else jax.jacrev
        self._program = compiled(derivative(row, has_aux=True))
        self._last: tuple[bytes, NDArray, NDArray] | None = None

    def outputs_at(self, variables: NDArray) -> dict[str, NDArray]:
        """Of one design. It fills a batch, whose program is compiled already."""
        batch = self._space.inputs(np.tile(variables, (_AT_ONCE, 1)))
        return select(self._predict(batch), slice(1))

    def _rows(self, variables: Array, outputs: Outputs, xp: ModuleType) -> Array:
        goal, inputs = self._goal, self._space.inputs(variables, xp)
        results = outputs(inputs)
        sides = zip(goal.constraints, goal.sides(inputs, results, xp), strict=True)
        columns = [goal.sign * goal.value(inputs, results, xp)]
        columns += [_slack(constraint, *pair) for constraint, pair in sides]
        return xp.stack(columns + self._space.slacks(variables, xp), 1)

    def _at(self, variables: NDArray) -> tuple[NDArray, NDArray]:
        """The scaled row, and its Jacobian."""
        if self._last is None or self._last[0] != variables.tobytes():
            jacobian, row = (np.asarray(a, float) for a in self._program(np.float32(variables)))
            jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) / self._scales[:, None]
            self._last = variables.tobytes(), row / self._scales, jacobian
        return self._last[1:]

    def _rank(self, row: NDArray) -> tuple[float, float]:
        """Smaller is better: first by how far the constraints are missed, then by the objective."""
        if not np.isfinite(row).all():
            return np.inf, np.inf
        missed = np.where(self._equal, np.abs(row[1:]), -row[1:]).max(initial=0)
        return (missed if missed > _FEASIBLE else 0), row[0]

    def best(self, starts: int, report: Report) -> tuple[NDArray, bool]:
        """The variables of the best design found, and whether it meets the constraints.

        Half of the starts are the best draws. The others are any draws, to reach other valleys.
        """
        order = sorted(range(len(self._draws)), key=lambda i: self._rank(self._screened[i]))
        leading = order[: (starts + 1) // 2]
        chosen = [*leading, *(i for i in range(len(order)) if i not in leading)][:starts]
        found = []
        for done, index in enumerate(chosen):
            report(done / len(chosen), f"start {done + 1} of {len(chosen)}")
            found.append(self._refined(self._draws[index]))
        rank, variables = min(found, key=lambda pair: pair[0])
        return variables, rank[0] == 0

    def _refined(self, start: NDArray) -> tuple[tuple[float, float], NDArray]:
        """The best point that SLSQP visits, which at a kink need not be its last."""
        best = self._rank(self._at(start)[0]), start
        low, high = np.transpose(self._space.bounds)

        def objective(variables: NDArray) -> float:
            nonlocal best
            row = self._at(variables)[0]
            if (rank := self._rank(row)) < best[0]:
                best = rank, np.clip(variables, low, high)
            return row[0] if np.isfinite(row[0]) else float(np.finfo(np.float32).max)

        constraints = [
            {
                "type": kind,
                "fun": lambda variables, mask=mask: self._at(variables)[0][1:][mask],
                "jac": lambda variables, mask=mask: self._at(variables)[1][1:][mask],
            }
            for kind, mask in (("eq", self._equal), ("ineq", ~self._equal))
            if mask.any()
        ]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            last = minimize(
                objective,
                start,
                method="SLSQP",
                jac=lambda variables: self._at(variables)[1][0].copy(),
                bounds=self._space.bounds,
                constraints=constraints,
                options={"maxiter": _ITERATIONS, "ftol": _CONVERGED},
            )
        # A point that uses up the tolerance of a constraint is no better than one that meets it.
        rank = self._rank(self._at(last.x)[0])
        if last.success and rank[0] == 0 and rank[1] < best[0][1] + 10 * _FEASIBLE:
            return rank, np.clip(last.x, low, high)
        return best
