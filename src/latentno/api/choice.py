"""Chooses the model of a new training: from the shortlist, by a trial if there is time for one."""

import contextlib
import dataclasses
import math
import time
import warnings
from typing import Any

import jax

from latentno.api.estimate import Estimator
from latentno.api.labels import solve_labels, with_latent_targets
from latentno.api.learner import Learner, Surroundings
from latentno.api.reuse import recalled_shortlist
from latentno.api.trial import Entry, Trial, trial_steps
from latentno.discretisation.factory import uses_mesh
from latentno.errors import ComputationError, InputError, LatentnoWarning
from latentno.io.runs.folder import Position
from latentno.models.candidates import STEPS_PER_MINUTE, USABLE, Candidate, Shortlist
from latentno.models.operator import Operator
from latentno.models.settings import Settings, merge
from latentno.problem.problem import Problem
from latentno.recipes.factory import operator_for, shortlist_for
from latentno.recipes.relevance import asks_for_a_basis
from latentno.training import devices
from latentno.training.labels import Labels

# A mesh is tried only with this much time left, for the trunk and for two more compilations.
_SECONDS_FOR_A_MESH = 50


class Choice:
    """`budget` has the seed, and the steps or minutes. `labels` are those of a file, if any."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        labels: Labels | None,
        budget: Position,
        surroundings: Surroundings,
    ) -> None:
        self._problem, self._settings, self._labels = problem, settings, labels
        self._budget, self._surroundings = budget, surroundings
        self._end = surroundings.started + 60 * (budget.minutes or math.inf)
        self.goal, self._candidates = self._shortlist(settings)
        self._operators: dict[int, Operator] = {}
        self.discretisation = self._operator(self._candidates[0]).discretisation
        # What the trial showed, for the result of the training.
        self.summary: list[dict[str, Any]] = []
        self._is_stored = False

    def ranking(self, estimator: Estimator) -> list[Entry]:
        """The best first."""
        first, *others = self._candidates
        may_use_mesh = self._may_use_mesh()
        is_open = others or (may_use_mesh and self._is_wanting(first, first.outlook.settled))
        if not (is_open and trial_steps(self._budget)):
            return [Entry(c, c.outlook.settled or math.inf) for c in self._candidates]
        report = self._surroundings.report
        trial = Trial(self.goal, self._budget, self._end, self._on_trial, estimator, report)
        trial.run(self._candidates)
        is_wanting = all(self._is_wanting(e.candidate, e.forecast) for e in trial.entries)
        if may_use_mesh and is_wanting and self._end - time.monotonic() > _SECONDS_FOR_A_MESH:
            settings = self._settings.filled(model={"discretisation": "elements"})
            with contextlib.suppress(InputError, ComputationError):
                with warnings.catch_warnings(action="ignore", category=LatentnoWarning):
                    candidate = self._shortlist(settings).candidates[0]
                trial.enter(candidate)
        self.summary = trial.summary()
        return trial.ranking()

    def take(self, entry: Entry) -> Learner:
        """Its learner, in charge of the run. The steps of its own trial count towards the rest."""
        learner, budget = entry.learner or self._learner(entry.candidate), self._budget
        fraction = learner.position.step / budget.steps if budget.steps else 0.0
        learner.position = dataclasses.replace(
            learner.position, steps=budget.steps, minutes=budget.minutes, fraction=fraction
        )
        learner.take_run()
        return learner

    def _is_wanting(self, candidate: Candidate, error: float | None) -> bool:
        """Whether it is so poor, or so dear, that a mesh may do better."""
        is_poor = (error or math.inf) > max(USABLE, self.goal.enough)
        return is_poor or candidate.outlook.cost > self.goal.dear

    def _may_use_mesh(self) -> bool:
        """With more axes, building the model on a mesh would take longer than a trial may."""
        problem, settings = self._problem, self._settings
        is_fixed = settings.model.discretisation or asks_for_a_basis(settings)
        if is_fixed or settings.training.n_train or uses_mesh(problem) or len(problem.space) > 1:
            return False
        return max(max(orders.values()) for orders in problem.orders.values()) <= 2

    def _shortlist(self, settings: Settings) -> Shortlist:
        problem, budget, (_, cache, report, _) = self._problem, self._budget, self._surroundings
        steps = budget.steps or STEPS_PER_MINUTE * (budget.minutes or 0)
        if uses_mesh(problem, settings.model.discretisation):
            # Several processes must come to the same plan, so theirs cannot follow the clock.
            deadline = self._end if jax.process_count() == 1 else math.inf
            return shortlist_for(problem, settings, steps, report, deadline)
        if cache:
            return recalled_shortlist(cache, problem, settings, steps)
        return shortlist_for(problem, settings, steps)

    def _operator(self, candidate: Candidate) -> Operator:
        if id(candidate) not in self._operators:
            settings = candidate.plan.settings
            batch = {"batch": devices.whole_batches(settings.training.batch or 1)}
            settings = merge(settings.model_dump(exclude_none=True), {"training": batch})
            plan = dataclasses.replace(candidate.plan, settings=settings)
            self._operators[id(candidate)] = operator_for(self._problem, plan)
        return self._operators[id(candidate)]

    def _learner(self, candidate: Candidate) -> Learner:
        operator, labels = self._operator(candidate), None
        if count := self._settings.training.n_train:
            report = self._surroundings.report
            self._labels = self._labels or solve_labels(operator.discretisation, count, report)
            labels = with_latent_targets(self._labels, operator)
        return Learner(operator, labels, self._budget.seed, self._surroundings)

    def _on_trial(self, candidate: Candidate) -> Learner:
        """The first is stored, with what it takes to hold the trial again."""
        learner, budget = self._learner(candidate), self._budget
        if not self._is_stored:
            asked = self._settings.model_dump(exclude_none=True)
            learner.take_run(steps=budget.steps, minutes=budget.minutes, fraction=0.0, trial=asked)
        self._is_stored = True
        return learner
