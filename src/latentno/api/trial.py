"""Trains the candidates of a shortlist briefly, and ranks them by their error and their cost."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from latentno.api.estimate import Estimator
from latentno.api.learner import Learner
from latentno.discretisation.base import Report
from latentno.errors import ComputationError
from latentno.io.runs.folder import Position
from latentno.models.candidates import Candidate, Goal

# The steps of a trial, at most and at least, and the largest share of all steps that it takes.
_MOST_STEPS, _FEWEST_STEPS, _SHARE_OF_STEPS = 512, 256, 1 / 4
# A timed training needs this long for any trial, and begins none after this share of its time.
_FEWEST_MINUTES, _SHARE_OF_TIME = 0.7, 0.3
# A trial of slow steps ends after this share of the time.
_LONGEST = 0.08
# A forecast from a trial counts as this multiple of itself, beside errors that are known.
_DOUBT = 1.5


class Entry(NamedTuple):
    """A candidate, and its error at the end of the whole training, as far as that is known."""

    candidate: Candidate
    forecast: float
    # None if it has had no trial.
    learner: Learner | None = None


def trial_steps(budget: Position) -> int:
    """0 if the training is too short for a trial. Several processes could not agree on one."""
    steps = _MOST_STEPS * ((budget.minutes or 0) >= _FEWEST_MINUTES)
    if budget.steps:
        steps = min(_MOST_STEPS, int(_SHARE_OF_STEPS * budget.steps) // 32 * 32)
    return steps * (steps >= _FEWEST_STEPS and jax.process_count() == 1)


@dataclasses.dataclass
class Trial:
    """`budget` is that of the whole training, which must be over at `end` on the monotonic clock.

    With steps as the budget, nothing here follows the clock.
    """

    goal: Goal
    budget: Position
    end: float
    prepare: Callable[[Candidate], Learner]
    estimator: Estimator
    report: Report
    entries: list[Entry] = dataclasses.field(default_factory=list)
    _failure: ComputationError | None = None

    def run(self, candidates: list[Candidate]) -> None:
        """In their order while time lasts, but for those that could not win even at their floor.

        For speed the cheapest comes first. One that gets no time is credited with no learning.
        """
        self.entries += [Entry(c, c.outlook.settled) for c in candidates if c.outlook.settled]
        doubtful = [candidate for candidate in candidates if not candidate.outlook.settled]
        if self.goal.is_for_speed:
            doubtful.sort(key=lambda candidate: candidate.outlook.cost)
        for number, candidate in enumerate(doubtful):
            leading = min(map(self._score, self.entries), default=math.inf)
            may_win = self._score(Entry(candidate, candidate.outlook.floor)) < leading
            if may_win and not (number and self.entries and self.share_used > _SHARE_OF_TIME):
                self.enter(candidate)
            elif may_win:
                self.entries.append(Entry(candidate, candidate.outlook.start))

    @property
    def share_used(self) -> float:
        """Of the time."""
        minutes = self.budget.minutes
        return 1 - (self.end - time.monotonic()) / (60 * minutes) if minutes else 0.0

    def enter(self, candidate: Candidate) -> None:
        learner = self.prepare(candidate)
        learner.compile(self.estimator.start)
        begun, seconds = time.monotonic(), 60 * (self.budget.minutes or math.inf)
        try:
            learner.train_to(
                trial_steps(self.budget),
                lambda: begun + _LONGEST * seconds,
                lambda _, text: self.report(0, f"trying {candidate}: {text}"),
            )
        except ComputationError as failure:
            self._failure = failure
            return
        done, pace = learner.position.step, (time.monotonic() - begun) / learner.position.step
        error = float(self.estimator.errors(learner.surrogate(learner.state["network"])).mean())
        later = self.budget.steps or done + (self.end - time.monotonic()) / pace
        later = done if learner.operator.starts_solved else later
        outlook, discretisation = candidate.outlook, learner.operator.discretisation
        if discretisation.name != self.estimator.discretisation.name:
            own = (discretisation.errors.get(name, 0) for name in discretisation.problem.unknowns)
            outlook = outlook._replace(floor=max(outlook.floor, *own))
        self.entries.append(Entry(candidate, outlook.forecast(done, error, later), learner))

    def _score(self, entry: Entry) -> float:
        doubt = _DOUBT if entry.learner else 1
        return self.goal.score(doubt * entry.forecast, entry.candidate.outlook.cost)

    def ranking(self) -> list[Entry]:
        """The best first. If every candidate has diverged, that is raised."""
        if not self.entries and self._failure:
            raise self._failure
        return sorted(self.entries, key=self._score)

    def summary(self) -> list[dict[str, Any]]:
        return [
            {"model": str(candidate), "cost": round(candidate.outlook.cost), "forecast": forecast}
            for candidate, forecast, _ in self.ranking()
        ]
