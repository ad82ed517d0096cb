"""One call of predict, or one file: the fields, and what is known of how far to trust them."""

import functools
from collections.abc import Mapping
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import validation
from latentno.analysis.uncertainty.bound import ENOUGH_RUNS, Uncertainty
from latentno.analysis.uncertainty.training_range import Strays, TrainingRange, describe_strays
from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.posedness import check_well_posed
from latentno.discretisation.spectral.solver.solve import Solver
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError, InputError, warn
from latentno.inference.predictor import Predictor
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import sample_count, select

# The solver aims at this share of the tolerance, within limits that depend on the space axes.
_SOLVER_SHARE, _COARSEST, _FINEST = 0.5, 1e-3, {1: 1e-6, 2: 1e-4, 3: 3e-4}
# For one batch of the solver: about a minute.
_WORK = 2e10


class Trust:
    """What a model's check has stored, put to use when it is first needed."""

    def __init__(self, surrogate: Surrogate, stored: Arrays) -> None:
        self.surrogate, self._stored = surrogate, stored
        self.predictor = Predictor(surrogate)

    @functools.cached_property
    def range(self) -> TrainingRange:
        return TrainingRange(self.surrogate.problem, self._stored)

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        surrogate, stored = self.surrogate, self._stored
        if not Uncertainty.is_in(stored):
            warn(
                "this run has no calibrated uncertainty, so the solver runs now to calibrate it. "
                "To store one, finish the training with --resume."
            )
            stored = validation.examine(surrogate, validation.reference_for(surrogate)).arrays
        return Uncertainty(surrogate, stored)


class Prediction:
    """Call it for each chunk of samples, and `finish` it to give the warnings of them all."""

    def __init__(self, trust: Trust, at: Arrays, uncertainty: bool, fallback: float | None) -> None:
        if fallback is not None and not (isinstance(fallback, Real) and 0 < fallback < 1):
            raise InputError(
                f"the fallback tolerance is a relative error between 0 and 1; got {fallback}."
            )
        self._trust, self._surrogate, self._at = trust, trust.surrogate, at
        self._uncertainty, self._fallback = uncertainty, fallback
        self._strays: Strays = {}
        self._solver: Solver | None = None
        self.solved = 0

    @property
    def added(self) -> list[str]:
        """The names of the results other than the unknowns."""
        names = [f"{name}_std" for name in self._surrogate.problem.unknowns if self._uncertainty]
        if self._fallback:
            return [*names, "error_bound", "solved"]
        return [*names, "error_bound"] if self._uncertainty else []

    def __call__(self, inputs: Arrays, first: int = 0) -> dict[str, NDArray]:
        """For sensor values. `first` numbers the samples in messages."""
        with np.errstate(over="ignore", invalid="ignore"):
            fields = self._trust.predictor(inputs, self._at)
        results, solved = dict(fields), np.zeros(sample_count(inputs), bool)
        if self._uncertainty or self._fallback:
            results |= self._trust.uncertainty(inputs, self._at, fields)
        if self._fallback:
            results["solved"] = solved = ~(results["error_bound"] <= self._fallback)
            self._solve(inputs, np.flatnonzero(solved), results, self._fallback)
        for name, values in fields.items():
            finite = np.isfinite(values.reshape(len(values), -1)).all(1)
            if not finite.all():
                raise ComputationError(
                    f"the prediction of {name} for sample {first + finite.argmin()} is not finite: "
                    "that input lies far outside what the model was trained on."
                )
        for cause, rows in self._trust.range.strays(inputs).items():
            if rows := [first + row for row in rows if not solved[row]]:
                self._strays.setdefault(cause, []).extend(rows)
        return {name: results[name] for name in (*fields, *self.added)}

    def _solve(
        self, inputs: Arrays, rows: NDArray, results: Mapping[str, NDArray], tolerance: float
    ) -> None:
        """Put the solver's answers, and the accuracy that it met, in place of the model's."""
        problem, solver = self._surrogate.problem, self._solver
        aim = max(min(_SOLVER_SHARE * tolerance, _COARSEST), _FINEST[len(problem.space)])
        if solver is None:
            solver = self._solver = Solver(problem, self._at, aim)
        for start in range(0, len(rows), solver.batch):
            batch = rows[start : start + solver.batch]
            check_well_posed(System(problem), select(inputs, batch))
            for name, values in solver.attempt(select(inputs, batch), Budget(_WORK)).items():
                results[name][batch] = values
                spread = values.std(tuple(range(1, values.ndim)), keepdims=True)
                results[f"{name}_std"][batch] = solver.error * spread
            results["error_bound"][batch] = max(solver.error, min(aim, tolerance))
        self.solved += len(rows)

    def finish(self) -> None:
        if self._solver and self._fallback and self._solver.error > self._fallback:
            warn(
                f"the solver did not meet the fallback tolerance {self._fallback:g} either: by its "
                f"own estimate it reached {self._solver.error:.1e}, which error_bound holds."
            )
        if self._strays:
            advice = (
                "Its error bound is not calibrated for such inputs."
                if self.added
                else "--uncertainty estimates the error, and --fallback hands them to the solver."
            )
            warn(
                f"outside what the model was trained on: {describe_strays(self._strays)}. "
                f"The prediction may be wrong. {advice}"
            )
        if self.added and self._surrogate.problem.inputs:
            runs = self._trust.uncertainty.runs
            if runs < ENOUGH_RUNS:
                warn(
                    f"the error bound rests on {runs} solver run{'s' * (runs > 1)}, and a 95% "
                    f"bound takes {ENOUGH_RUNS}, so it was widened by a rule of thumb. Train with "
                    f"more minutes, or with --set training.validation={2 * ENOUGH_RUNS}."
                )
