"""The models among which a training chooses, and the score by which it does.

Errors are those of the worst unknown, relative to its variation.
"""

import math
from typing import NamedTuple

from latentno.models.plan import Plan
from latentno.models.settings import TrainingSettings

# About how many steps a minute holds.
STEPS_PER_MINUTE = 15_000
# An error that is fit for most uses, with room to spare.
USABLE = 3e-3
# Past this one, a model may well miss the verdict "good", and its cost matters less.
_DOUBTFUL = 5e-3
# If accuracy is preferred, it aims at this part of the usual error.
_FINER = 1 / 3
# By preference, the fields of a `Goal` after `enough`.
_PREFERENCES = {None: (0.5, 1e7, 256), "speed": (1.0, 1e7, 256), "accuracy": (0.2, 1e9, 1024)}
# With a target, the cost only decides among those that meet it with this margin, which is for the
# doubt in estimates from a few samples.
_TIE_BREAK, _MARGIN = 0.01, 1.6
# Later in a training, the error falls at this share of the rate that a trial showed, and never
# faster than 1 / steps. Past this multiple of its steps, a trial says nothing.
_SLOWING, _FARTHEST = 0.8, 64
# Networks that have halved the error learn at least at this rate: much of a trial is warm-up.
_SLOWEST = 0.7


class Goal(NamedTuple):
    """The lower max(error, enough) · cost^power · (1 + cost / dear), the better a model.

    An error past `_DOUBTFUL` counts with its third power.
    """

    enough: float
    power: float
    # A prediction of 1e7 multiply-adds takes a few hundred microseconds.
    dear: float
    # The most evaluations of the equations that are spent on getting below `USABLE`.
    evaluations: float

    @classmethod
    def of(cls, training: TrainingSettings, usual: float, has_inputs: bool) -> "Goal":
        """`usual` is the error at which a recipe aims by default. The one solution of a problem
        without inputs is never too dear."""
        if training.target:
            return cls(training.target / _MARGIN, _TIE_BREAK, math.inf, math.inf)
        aims = {None: usual, "speed": USABLE, "accuracy": _FINER * usual}
        goal = cls(aims[training.prefer], *_PREFERENCES[training.prefer])
        return goal if has_inputs else goal._replace(dear=math.inf)

    @property
    def is_for_speed(self) -> bool:
        return self.power == _PREFERENCES["speed"][0]

    def score(self, error: float, cost: float) -> float:
        penalty = cost**self.power * (1 + cost / self.dear)
        harm = max(error, self.enough) * max(error / max(_DOUBTFUL, self.enough), 1) ** 2
        return math.inf if math.isnan(error) else float(harm * penalty)


class Outlook(NamedTuple):
    """What is known of a model before it is trained."""

    # The multiply-adds of a prediction.
    cost: float
    # Its error before the networks have learned, which is at about the step `onset`.
    start: float
    onset: int
    # The error that no training removes.
    floor: float
    # Its error after training, if the networks do so little that no trial is needed to know it.
    settled: float | None = None

    def forecast(self, steps: int, error: float, later: float) -> float:
        """The error after `later` steps, from that after `steps`: it falls as a power of them."""
        shown = math.log(self.start / (error + 1e-30)) / math.log(max(steps / self.onset, 2))
        rate = min(max(_SLOWING * shown, _SLOWEST * (error < self.start / 2)), 1)
        learned = error * min(max(later / steps, 1), _FARTHEST) ** -rate
        return max(learned, min(self.floor, error))


class Candidate(NamedTuple):
    plan: Plan
    outlook: Outlook

    def __str__(self) -> str:
        model = self.plan.settings.model
        counts = {
            "window": model.windows if model.windows != 1 else None,
            "stage": model.stages if model.probes != 0 else 0,
            "probe": model.probes,
        }
        parts = [f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items() if count]
        on_mesh = ["a mesh"] * (model.discretisation == "elements")
        return ", ".join([*on_mesh, *parts, f"networks {model.width} wide"])


class Shortlist(NamedTuple):
    """The candidate to take if there is no time for a trial comes first."""

    goal: Goal
    candidates: list[Candidate]
