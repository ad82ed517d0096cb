"""The equations on the span of a trunk that is still growing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.recipes.reduced.collocation import TimeGrid
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import BoundForm, Form, State
from latentno.recipes.reduced.full import FullEquations
from latentno.recipes.reduced.model import Data
from latentno.recipes.reduced.newton import Trajectory, solve_projected
from latentno.recipes.reduced.pieces import Integral
from latentno.recipes.reduced.projection import Spaces, dense_rule, merged
from latentno.recipes.reduced.quadrature import sampled
from latentno.recipes.reduced.sites import Cases

# Points drawn for the Jacobian of the terms that are no matrices: for each function, and at least.
_POINTS_EACH, _FEWEST_POINTS = 16, 2500


class Linearisation(NamedTuple):
    """One case and a state [size, 1, 1] for each order in time, with the sparse Jacobians there
    of the terms that are no matrices. A definite problem has none: a sample of its points is
    definite too, and so is right to a small share in every direction without a correction."""

    cases: Cases
    state: list[NDArray]
    rest: list[Any]


class Span:
    """Trial functions [boundary | trunk | initial state], and a test function for each of the
    trunk's. Residuals are exact; Jacobians are sampled, and corrected to be exact at `nominal`."""

    def __init__(
        self,
        full: FullEquations,
        draws: Draws,
        data: Data,
        boundary: NDArray,
        initial: NDArray,
        nominal: Linearisation,
    ) -> None:
        self.full, self.draws, self.data, self._nominal = full, draws, data, nominal
        self.trunk = slice(boundary.shape[1], boundary.shape[1])
        self.spaces = Spaces(np.hstack([boundary, initial]), boundary[:, :0], 0)
        self._sparse = full.matrices | {n: m for n, m in enumerate(nominal.rest) if m.nnz}
        self._projected = {key: np.zeros((0, self.spaces.trial.shape[1])) for key in self._sparse}

    @property
    def functions(self) -> NDArray:
        return self.spaces.trial[:, self.trunk]

    def grow(self, trial: NDArray, test: NDArray) -> None:
        """Only the new rows and columns of Wᵀ A V are worked out."""
        place, old = self.trunk.stop, self.spaces

        def widened(matrix: NDArray, columns: NDArray) -> NDArray:
            return np.hstack([matrix[:, :place], columns, matrix[:, place:]])

        self.spaces = Spaces(widened(old.trial, trial), np.hstack([old.test, test]), 0)
        self.trunk = slice(self.trunk.start, place + trial.shape[1])
        for key, matrix in self._sparse.items():
            upper = widened(self._projected[key], old.test.T @ (matrix @ trial))
            self._projected[key] = np.vstack([upper, (matrix.T @ test).T @ self.spaces.trial])
        linear = {key: self._projected[key] for key in self.full.matrices}
        self.linear = Form(
            len(self.spaces.test.T), merged(self.full.blocks(self.spaces, linear)), []
        )
        self.restricted = self.full.pointwise.restricted(self.spaces, np.float32)
        self._sample()

    def _sample(self) -> None:
        problem, size, rules = self.draws.problem, self.linear.rows, []
        # The nominal state is a further trial function here, as the span may not hold it.
        spaces = self.spaces._replace(
            trial=np.hstack([self.spaces.trial, self._nominal.state[0][:, 0]])
        )
        for points, pieces in self.full.rest:
            if acting := [piece for piece in pieces if piece.state != 1]:
                count = max(_FEWEST_POINTS, _POINTS_EACH * size)
                part = sampled(
                    problem, Integral(points, acting), self.spaces, count, self.draws.random
                )
                rules.append(dense_rule(problem, *part, spaces))
        self.sketch = Form(size, [], rules)
        state = [np.zeros((spaces.trial.shape[1], 1, 1)) for _ in self._nominal.state]
        state[0][-1] = 1
        self.bias: list[Any] = [0.0] * len(state)
        if self._nominal.rest:
            with np.errstate(all="ignore"):
                found = BoundForm(self.sketch, self._nominal.cases).jacobians(state)
            self.bias = [self._projected.get(n, 0.0) - j[:, :-1] for n, j in enumerate(found)]

    def start(self, inputs: Mapping[str, NDArray], grid: TimeGrid) -> list[NDArray]:
        return self.data.start(self.draws.cases(inputs, grid.edges[:1]), self.trunk.stop)

    def lift(self, cases: Cases) -> NDArray:
        values = self.data.lift(cases)
        return np.pad(values, ((0, self.spaces.trial.shape[1] - len(values)), (0, 0), (0, 0)))

    def solve(
        self, inputs: dict[str, NDArray], grid: TimeGrid, guess: NDArray, tolerance: float
    ) -> Trajectory:
        def equations(times: NDArray) -> _BoundSpan:
            return _BoundSpan(
                self, self.draws.cases(inputs, times), self.draws.cases(inputs, times[-1:])
            )

        return solve_projected(
            equations, grid, self.start(inputs, grid), self.trunk, guess, tolerance
        )


class _BoundSpan:
    """The `Equations` of one sample in one element."""

    def __init__(self, span: Span, cases: Cases, last: Cases) -> None:
        self._span, self._last, self.lift = span, last, span.lift(cases)
        self._linear, self._rules = BoundForm(span.linear, cases), span.full.pointwise.bind(cases)

    def residual(self, state: State) -> NDArray:
        rest = self._span.full.pointwise.projected(self._rules, self._span.restricted, state)
        return self._linear.residual(state) + rest

    def jacobians(self, state: State) -> list[NDArray]:
        span, padded = self._span, [np.pad(part, ((0, 1), (0, 0), (0, 0))) for part in state]
        linear = BoundForm(span.linear, self._last).jacobians(state)
        rest = BoundForm(span.sketch, self._last).jacobians([p.astype(np.float32) for p in padded])
        parts = zip(linear, rest, span.bias, strict=True)
        return [(a + b[:, :-1] + c)[:, span.trunk] for a, b, c in parts]
