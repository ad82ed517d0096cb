"""One call of predict, or one file: the fields, and what is known of how far to trust them."""

import functools
from collections.abc import Mapping
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import validation
from latentno.analysis.uncertainty.bound import ENOUGH_RUNS, Uncertainty
from latentno.analysis.uncertainty.training_range import Strays, TrainingRange, describe_strays
from latentno.api.places import Places, warn_of_stretching
from latentno.discretisation.base import ReferenceSolver
from latentno.discretisation.budget import Budget
from latentno.discretisation.where import Where
from latentno.errors import ComputationError, InputError, warn
from latentno.inference.predictor import Predictor
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import sample_count, select

# The solver aims at this share of the tolerance, and no coarser than this.
_SOLVER_SHARE, _COARSEST = 0.5, 1e-3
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

    def __init__(
        self, trust: Trust, where: Where, uncertainty: bool, fallback: float | None
    ) -> None:
        if fallback is not None and not (isinstance(fallback, Real) and 0 < fallback < 1):
            raise InputError(
                f"the fallback tolerance is a relative error between 0 and 1; got {fallback}."
            )
        self._trust, self._surrogate, self._where = trust, trust.surrogate, where
        self._uncertainty, self._fallback = uncertainty, fallback
        self._strays: Strays = {}
        self._solver: ReferenceSolver | None = None
        self._places = Places(self._surrogate.discretisation, where)
        # The error of the solver's answers that its own estimate leaves out.
        self._unseen = 0.0
        self.solved = 0

    @property
    def added(self) -> list[str]:
        """The names of the results that say how far to trust the others."""
        names = [f"{name}_std" for name in self._where.names if self._uncertainty]
        if self._fallback:
            return [*names, "error_bound", "solved"]
        return [*names, "error_bound"] if self._uncertainty else []

    def __call__(self, inputs: Arrays, first: int = 0) -> dict[str, NDArray]:
        """For sensor values. `first` numbers the samples in messages."""
        unlike_priors: Strays = {}
        with np.errstate(over="ignore", invalid="ignore"):
            fields, finite = self._trust.predictor.checked(
                inputs, self._where, lambda: unlike_priors.update(self._trust.range.strays(inputs))
            )
        results, solved = dict(fields), np.zeros(sample_count(inputs), bool)
        if self._uncertainty or self._fallback:
            results |= self._trust.uncertainty(inputs, self._where, fields)
        if self._fallback:
            results["solved"] = solved = ~(results["error_bound"] <= self._fallback)
            self._solve(inputs, np.flatnonzero(solved), results, self._fallback)
        for name, rows in finite.items():
            if not (is_sound := rows | solved).all():
                raise ComputationError(
                    f"the prediction of {name} for sample {first + is_sound.argmin()} is not "
                    "finite: that input lies far outside what the model was trained on."
                )
        for cause, unusual in unlike_priors.items():
            if strays := [first + row for row in unusual if not solved[row]]:
                self._strays.setdefault(cause, []).extend(strays)
        return self._places({name: results[name] for name in (*fields, *self.added)}, inputs)

    def _solve(
        self, inputs: Arrays, rows: NDArray, results: Mapping[str, NDArray], tolerance: float
    ) -> None:
        """Put the solver's answers, and the accuracy that it met, in place of the model's."""
        discretisation, where = self._surrogate.discretisation, self._where
        aim = max(min(_SOLVER_SHARE * tolerance, _COARSEST), discretisation.effort.finest_tolerance)
        if not len(rows):
            return
        if self._solver is None:
            # The model's own mesh will do if its error leaves room for that of the time steps.
            shared = max((discretisation.errors.get(name, 0) for name in where.names), default=0)
            refines = not shared + aim <= tolerance
            self._unseen = 0 if refines else shared
            aim = max(aim, _SOLVER_SHARE * tolerance) if shared and refines else aim
            self._solver = discretisation.solver(where, aim, refines=refines)
        solver = self._solver
        warn_of_stretching(where.problem, select(inputs, rows))
        for start in range(0, len(rows), solver.batch):
            batch = rows[start : start + solver.batch]
            discretisation.check_inputs(select(inputs, batch))
            answers = solver.attempt(select(inputs, batch), Budget(_WORK))
            error = solver.error + self._unseen
            for name, values in answers.items():
                results[name][batch] = values
                spread = np.nanstd(values, tuple(range(1, values.ndim)), keepdims=True)
                spread = spread if values[0].size > 1 else np.abs(values)
                results[f"{name}_std"][batch] = error * spread + 0 * values
            results["error_bound"][batch] = max(error, min(aim, tolerance))
        self.solved += len(rows)

    def finish(self) -> None:
        self._places.finish()
        reached = self._solver.error + self._unseen if self._solver else 0
        if self._fallback and reached > self._fallback:
            warn(
                f"the solver did not meet the fallback tolerance {self._fallback:g} either: by its "
                f"own estimate it reached {reached:.1e}, which error_bound holds."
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
