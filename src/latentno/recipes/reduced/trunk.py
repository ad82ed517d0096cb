"""Learns the trunk from the residual.

For a few fresh inputs, solve the projected equations, take the residual R on the whole mesh, and
add the leading directions of P⁻¹R to the trunk; stop when those corrections are small.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.errors import ComputationError
from latentno.problem.problem import Problem
from latentno.recipes.reduced.collocation import TimeGrid
from latentno.recipes.reduced.data import expand_data
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.full import FullEquations
from latentno.recipes.reduced.inner_products import InnerProducts
from latentno.recipes.reduced.pieces import Splitter
from latentno.recipes.reduced.preconditioner import Preconditioner
from latentno.recipes.reduced.scales import Scales
from latentno.recipes.reduced.sites import apply
from latentno.recipes.reduced.span import Linearisation, Span
from latentno.recipes.reduced.time_refinement import MOST_ELEMENTS, TOLERATED, refine_times

MOST_FUNCTIONS, _MOST_ROUNDS = 256, 40
# How far towards the priors' draws the first rounds of a nonlinear problem go.
_RAMP = (0.3, 0.55, 0.8)
# A round that leaves more than this share of the error has stalled, and earns a factorisation.
_STALLED = 0.6
# Factorisations kept beside the nominal one, times the unknowns of each.
_KEPT_UNKNOWNS, _MOST_KEPT = 200_000, 5
# Nodes in time at which one sample's residual is taken.
_TIMES_EACH = 6
# So many samples in a row must meet the tolerance, as a few may all lie in one part of the priors.
_CONVINCING = 8
# In time, so many rounds in a row with no solution, or with this error, end the growth.
_HOPELESS, _ASTRAY = 4, 3.0
# On a mesh with more unknowns than this, rounds take fewer samples, and stall later.
_LARGE = 60_000


class Unsolved(ComputationError):
    """Newton's method fails on the projected equations."""


class Snapshot(NamedTuple):
    """A solution of the projected equations, and the norm of its variation."""

    inputs: dict[str, NDArray]
    grid: TimeGrid
    state: list[NDArray]
    size: float


class Trunk:
    """`places` takes inputs to a vector in which distances mean something; `nominal` has
    [size, time] states of the one full solve, at the nominal inputs."""

    def __init__(
        self,
        problem: Problem,
        elements: Any,
        draws: Draws,
        grid: TimeGrid,
        nominal: NDArray,
        places: Callable[[dict[str, NDArray]], NDArray],
    ) -> None:
        self._elements, self._draws, self.grid, self._places = elements, draws, grid, places
        self.problem = problem
        self._order = 0 if grid.is_steady else max(1, *problem.time_order.values())
        self.scales = Scales(problem, elements, nominal)
        self.splitter = Splitter(problem, self.scales.offsets)
        self.full = FullEquations(elements, self.splitter, draws)
        data, boundary, initial = expand_data(
            elements, self.splitter, draws, self.scales.offsets, self._order
        )
        nominal = nominal - self.scales.offset_vector[:, None]
        state = [nominal.mean(1)[:, None, None] * (n == 0) for n in range(self._order + 1)]
        cases = draws.cases(draws.nominal, grid.edges.mean(keepdims=True))
        jacobians, rest = self.full.jacobians(cases, state)
        shift = self._shift(np.inf)
        self.nominal = Preconditioner(elements, jacobians, shift, self._place(draws.nominal, shift))
        self._preconditioners = [self.nominal]
        boundary = self.nominal.extended(boundary)
        self.span = Span(
            self.full,
            draws,
            data,
            boundary,
            initial,
            Linearisation(cases, state, [] if self.nominal.is_definite else rest),
        )
        changes = self._first_changes(state)
        self.scales.widen(changes)
        self.products = InnerProducts(
            problem, elements.slices, self.full, self.scales, self.nominal, jacobians[0]
        )
        self.product = self.products.matrix
        self.snapshots: list[Snapshot] = []
        self._guesses: list[tuple[NDArray, NDArray]] = []
        self.sizes_when_added: list[float] = []
        self.error, self.time_error, self._drawn = np.inf, 0.0, 0
        # The number of functions below which the projected equations may have no solution.
        self.needed = 0
        self._seed(self._unlifted(nominal), self._unlifted(changes))

    def _shift(self, age: float) -> float:
        return 0.0 if self.grid.is_steady else max(3 / np.ptp(self.grid.edges), 1 / age)

    def _place(self, inputs: dict[str, NDArray], shift: float) -> NDArray:
        return np.append(self._places(inputs), np.log(shift or 1.0))

    def _first_changes(self, state: list[NDArray]) -> NDArray:
        """Roughly what a few draws do to the nominal state."""
        span, columns = self.span, []
        for row in range(-6, 0):
            cases = self._draws.cases(self._draws.one(row, 0.5), self._draws.times[[row]])
            lift = span.spaces.trial @ span.lift(cases)[:, 0]
            values = np.where(self._elements.free[:, None], state[0][:, 0], lift)
            with np.errstate(all="ignore"):
                residual = self.full.residual(cases, [values[:, None], *state[1:]])
            columns.append(
                values - state[0][:, 0] - self.nominal.correction(np.nan_to_num(residual))
            )
            for start in span.start(cases.inputs, self.grid)[:1]:
                columns.append((span.spaces.trial @ start[:, 0]) * self._elements.free[:, None])
        return np.hstack(columns)

    def _unlifted(self, columns: NDArray) -> NDArray:
        """Less the boundary functions that carry their Dirichlet values."""
        fixed, boundary = ~self._elements.free, self.span.spaces.trial[:, : self.span.trunk.start]
        columns = columns - boundary @ np.linalg.lstsq(boundary[fixed], columns[fixed])[0]
        columns[fixed] = 0
        return columns

    def hold(self, states: NDArray, tolerance: float) -> None:
        """Add the functions that [size, state] need, to a root-mean-square error of about this."""
        columns = self._unlifted(states - self.scales.offset_vector[:, None])
        self._add(columns, tolerance * len(states.T) ** 0.5, MOST_FUNCTIONS - self.span.linear.rows)
        self.needed = self.span.linear.rows

    def _seed(self, nominal: NDArray, changes: NDArray) -> None:
        self._add(np.hstack([nominal, 0.1 * changes]), 1e-4, 16)
        if not self.sizes_when_added:
            self._add(self.nominal.correction(self.product @ np.ones((len(nominal), 1))), 0.0, 1)
        self._guesses.append(
            (self._places(self._draws.nominal), self._coefficients(nominal[:, -1]))
        )

    def _coefficients(self, values: NDArray) -> NDArray:
        return self.span.functions.T @ (self.product @ values)

    def _outside(self, columns: NDArray) -> NDArray:
        """What the trunk lacks of them. Twice, as once leaves rounding behind."""
        for _ in range(2):
            columns = columns - self.span.functions @ self._coefficients(columns)
        return columns

    def _add(self, columns: NDArray, least: float, most: int) -> None:
        columns = self._outside(self.products.separated(columns))
        power, directions = np.linalg.eigh(columns.T @ (self.product @ columns))
        kept = np.flatnonzero(power > max(least**2, 1e-12 * power.max()))[::-1][:most]
        if len(kept):
            trial = self._outside(columns @ (directions[:, kept] / np.sqrt(power[kept])))
            self.span.grow(trial, self.products.tests(trial))
            self.sizes_when_added += np.sqrt(power[kept] / columns.shape[1]).tolist()
            self._norm = self.scales.norm(self.span.spaces.trial)
            self._transfer = self._coefficients(self.span.spaces.trial)

    def solve(
        self, inputs: dict[str, NDArray], tolerance: float, grid: TimeGrid | None = None
    ) -> tuple[Snapshot, bool]:
        """A steady solve starts from the nearest solution so far, which is a continuation."""
        span, place, grid = self.span, self._places(inputs), grid or self.grid
        if grid.is_steady:
            guess = min(self._guesses, key=lambda known: np.linalg.norm(known[0] - place))[1]
            guess = np.pad(guess, (0, span.linear.rows - len(guess)))
        else:
            lift = span.lift(self._draws.cases(inputs, grid.times[:1]))
            guess = self._transfer @ (span.start(inputs, grid)[0] - lift)[:, 0, 0]
        state, converged = span.solve(inputs, grid, guess, tolerance)
        if converged and grid.is_steady:
            self._guesses.append((place, state[0][span.trunk, 0, 0]))
        size = float(self._norm.variation(state[0], grid.weights)[0])
        return Snapshot(inputs, grid, state, size), converged

    def fresh(self, reach: float = 1.0) -> dict[str, NDArray]:
        self._drawn += 1
        return self._draws.one(self._drawn, reach)

    def grow(
        self, tolerance: float, most: int, deadline: float, report: Callable[[str], None]
    ) -> None:
        """Until the corrections, relative to the solutions, are below the tolerance."""
        again: list[dict[str, NDArray]] = []
        hopeless = 0
        history, passed, patience = [], 0, 3 if self._elements.size > _LARGE else 1
        for number in range(_MOST_ROUNDS):
            size, begun = self.span.linear.rows, time.monotonic()
            reach = _RAMP[number] if number < len(_RAMP) and not self.full.is_linear else 1.0
            count = (
                max(4 if self._elements.size > _LARGE else 8, size // 5)
                if self.grid.is_steady
                else max(2, size // 20)
            )
            count = count if self.problem.inputs else 1
            inputs = [*again, *(self.fresh(reach) for _ in range(count - len(again)))]
            solved = [
                self.solve(one, np.clip(self.error / 30, tolerance / 10, 1e-3)) for one in inputs
            ]
            corrections, errors, worst = self._corrections([snapshot for snapshot, _ in solved])
            failed = [snapshot.inputs for snapshot, converged in solved if not converged]
            before, self.error, again = self.error, float(errors.mean()), failed[: (count + 1) // 2]
            sound = [snapshot for snapshot, converged in solved if converged]
            is_timely = refine_times(self, sound, max(tolerance, self.error / 10))
            # Newton's method fails in elements that are long beside the growth of a pattern.
            can_halve = not self.grid.is_steady and 2 * self.grid.shape[1] <= MOST_ELEMENTS
            if can_halve and len(failed) > len(sound) and number >= len(_RAMP):
                self.grid = self.grid.halved()
            is_lost = not (self.grid.is_steady or (sound and self.error < _ASTRAY))
            hopeless = (hopeless + 1) * (is_lost and not (can_halve and failed))
            if hopeless == _HOPELESS:
                break
            report(f"learning the trunk: {size} functions, error {self.error:.1e}")
            is_met = max(self.error, before / 10) < tolerance and reach == 1 and not failed
            passed = (passed + count) * is_met
            is_done = is_timely and passed >= (_CONVINCING if self.problem.inputs else 1)
            is_late = 2 * time.monotonic() - begun > deadline
            limit = min(most if self.error < TOLERATED / 2 else 3 * most, MOST_FUNCTIONS)
            if (self.error < TOLERATED or is_late or size >= limit) and reach == 1:
                self.snapshots += sound
            self._add(corrections, tolerance / 3, max(0, limit - size))
            if is_done or (is_late and reach == 1) or (size >= limit and is_timely):
                break
            history.append(self.error)
            if len(history) > patience and self.error > max(
                _STALLED * history[-1 - patience], tolerance
            ):
                self._factorise(*worst)
                del history[:-1]
        if len(failed) == count or is_lost:
            raise Unsolved(self.failure(failed or inputs))

    def failure(self, failed: Sequence[dict[str, NDArray]]) -> str:
        if not self.problem.inputs:
            return (
                "no model can be built: Newton's method fails on the projected equations, as it "
                "may where a coefficient vanishes or has a cusp. Use latentno solve."
            )
        scalars = [name for name, field in self.problem.inputs.items() if not field.axes]
        values = {name: [float(inputs[name][0]) for inputs in failed] for name in scalars}
        ranges = ", ".join(f"{n} from {min(v):.4g} to {max(v):.4g}" for n, v in values.items())
        return (
            f"no {'steady ' * self.grid.is_steady}solution was found for {len(failed)} draw(s)"
            + (f" of the inputs, with {ranges}" if ranges else "")
            + ". Narrow the priors, or see with latentno solve whether there is one."
        )

    def _corrections(
        self, snapshots: Sequence[Snapshot]
    ) -> tuple[NDArray, NDArray, tuple[Snapshot, int]]:
        """What P⁻¹R adds to the trunk, relative to each solution; each sample's root-mean-square
        of that over time; and the sample and node where it is largest."""
        grid, random, residuals, owners, shares = self.grid, self._draws.random, [], [], []
        chances = (grid.weights + 1 / len(grid.weights)) / 2
        count = min(len(chances), _TIMES_EACH if len(snapshots) > 1 else 3 * _TIMES_EACH)
        for snapshot in snapshots:
            nodes = random.choice(len(chances), count, replace=False, p=chances)
            state = [apply(self.span.spaces.trial, part[:, nodes]) for part in snapshot.state]
            with np.errstate(all="ignore"):
                residual = self.full.residual(
                    self._draws.cases(snapshot.inputs, grid.times[nodes]), state
                )
            residuals.append(np.nan_to_num(residual / snapshot.size, posinf=0, neginf=0))
            owners += [(snapshot, node) for node in nodes]
            shares += (grid.weights / chances)[nodes].tolist()
        columns, ages = np.hstack(residuals), grid.ages
        places = np.array(
            [self._place(s.inputs, self._shift(ages[node] or 1)) for s, node in owners]
        )
        nearest = np.argmin([((places - p.place) ** 2).sum(1) for p in self._preconditioners], 0)
        for index, preconditioner in enumerate(self._preconditioners):
            columns[:, nearest == index] = preconditioner.correction(columns[:, nearest == index])
        columns = self._outside(columns) * np.sqrt(shares)
        sizes = np.sqrt(np.abs(np.sum(columns * (self.product @ columns), 0)))
        errors = np.sqrt(np.mean(sizes.reshape(len(snapshots), -1) ** 2, 1))
        return columns / np.maximum(sizes, 1), errors, owners[int(sizes.argmax())]

    def _factorise(self, snapshot: Snapshot, node: int) -> None:
        shift = self._shift(snapshot.grid.ages[node] or 1)
        place = self._place(snapshot.inputs, shift)
        if min(np.linalg.norm(place - p.place) for p in self._preconditioners) < 0.3:
            return
        state = [
            apply(self.span.spaces.trial, self.padded(part)[:, [node]]) for part in snapshot.state
        ]
        cases = self._draws.cases(snapshot.inputs, snapshot.grid.times[[node]])
        kept = int(np.clip(_KEPT_UNKNOWNS // self._elements.size, 1, _MOST_KEPT))
        del self._preconditioners[1 : max(1, len(self._preconditioners) - kept + 1)]
        try:
            with np.errstate(all="ignore"):
                jacobians = self.full.jacobians(cases, state)[0]
            self._preconditioners.append(Preconditioner(self._elements, jacobians, shift, place))
        except (ComputationError, RuntimeError):
            return  # A state gone astray may have a singular Jacobian; the others still serve.

    def padded(self, values: NDArray) -> NDArray:
        """Coefficients from when the trunk was smaller, with zeros for the functions since."""
        total = self.span.spaces.trial.shape[1]
        place = len(values) - (total - self.span.trunk.stop)
        return np.insert(values, [place] * (total - len(values)), 0, 0)
