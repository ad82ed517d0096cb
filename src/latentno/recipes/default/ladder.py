"""Climbs from one stage in one window to ever dearer layouts, and measures the error of each.

Each move doubles the windows, or adds a stage or probes: whichever lowers the error most for what
it costs. No network takes part, so the errors are those that the networks would start from.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.models.candidates import USABLE, Goal
from latentno.models.settings import MAX_STAGES, MAX_WINDOWS, ModelSettings
from latentno.recipes.default.picard import Layout, Picard
from latentno.recipes.default.remainder import Remainder
from latentno.recipes.default.survey import Survey
from latentno.recipes.default.timeline import Timeline

_PROBES = (1, 2, 3, 4, 6, 8)
# A move must lower the error by this factor, or else only more windows can help.
_WORTHWHILE = 1.1
# An error of this size, relative to the variation, might as well be infinite.
_USELESS = 3.0


class Rung(NamedTuple):
    """A layout, and how the lift and the gates alone fare on the surveyed samples."""

    layout: Layout
    remainder: Remainder
    turns: bool
    # For each state, the mean square of each mode's error; empty if the gates do not help.
    power: States
    # Of the worst unknown, relative to its variation.
    error: float
    # The geometric mean of that over time. It shows progress while late times are still useless.
    progress: float

    @property
    def evaluations(self) -> int:
        """Of the equations, with the opening of a window as one."""
        return self.layout.windows * (1 + self.layout.stages * self.layout.probes)


class Ladder:
    """What the user has set in `model` stays so. The modes leave the error `floor`."""

    def __init__(
        self, survey: Survey, galerkin: Galerkin, model: ModelSettings, goal: Goal, floor: float
    ) -> None:
        self._survey, self._galerkin, self._model, self._goal = survey, galerkin, model, goal
        self._enough = max(goal.enough / 2, floor)
        self._truth, self._times = survey.states(galerkin, survey.between), survey.between.times
        self._bound = galerkin.bind(galerkin.system.scaled_inputs(survey.solution.inputs))
        self._nominal = functools.cache(functools.partial(survey.nominal, self._galerkin))
        self._remainder = functools.cache(self._new_remainder)
        self._windows = model.windows or survey.spans

    def ungated(self) -> Rung:
        remainder = self._remainder(self._windows, False)
        error = min(remainder.share, _USELESS) + 1e-30
        return Rung(Layout(self._windows, 0, 0), remainder, remainder.turns, [], error, error)

    def climb(self) -> list[Rung]:
        """All that were measured before the work ran out; the first one in any case."""
        model, effort = self._model, self._survey.effort
        budget = Budget(effort.ladder_work, self._survey.deadline, overdraft=effort.more_work)
        rung = self._measure(Layout(self._windows, model.stages or 1, model.probes or 1), Budget())
        rungs = [rung]
        try:
            while rung.error > self._aim(rung):
                moves = []
                for layout in self._moves(rung.layout):
                    with budget.overdrawn(rung.error > USABLE):
                        moves.append(self._measure(layout, budget))
                    rungs.append(moves[-1])
                helpful = [move for move in moves if move.progress * _WORTHWHILE < rung.progress]
                wider = [m for m in moves if m.layout.windows > rung.layout.windows]
                if helpful:
                    rung = max(helpful, key=functools.partial(_gain, rung))
                elif wider and rung.progress > 10 * self._enough:
                    rung = wider[0]
                else:
                    break
            best = min(rungs, key=lambda rung: rung.error)
            if best.error > self._enough and best.remainder.has_two_frames:
                rungs.append(self._measure(best.layout, budget, not best.turns))
        except OutOfBudget:
            pass
        return rungs

    def _aim(self, rung: Rung) -> float:
        is_dear = rung.evaluations > self._goal.evaluations / 2
        return max(self._enough, USABLE * is_dear)

    def _moves(self, layout: Layout) -> Iterator[Layout]:
        model, (windows, stages, probes) = self._model, layout
        more = None if model.probes else next((n for n in _PROBES if n > probes), None)
        if more:
            yield layout._replace(probes=more)
        if not model.stages and stages < MAX_STAGES:
            yield layout._replace(stages=stages + 1)
            # With two stages and one probe, both limit the order, and neither move helps alone.
            if more and (stages, probes) == (2, 1):
                yield Layout(windows, stages + 1, more)
        if not model.windows and 2 * windows * self._survey.times[-1] <= MAX_WINDOWS:
            yield layout._replace(windows=2 * windows)

    def _new_remainder(self, windows: int, iterates: bool) -> Remainder:
        return Remainder(self._survey, self._galerkin, self._nominal(iterates), windows)

    def _measure(self, layout: Layout, budget: Budget, turns: bool | None = None) -> Rung:
        survey = self._survey
        remainder = self._remainder(min(layout.windows, survey.most_windows), layout.stages > 1)
        turns = remainder.turns if turns is None else turns
        timeline = Timeline(survey.knots, layout.windows, survey.reach_of(layout.windows))
        picard = Picard(remainder.lift, turns, self._bound, timeline, layout)
        found = picard.run([state[:, :1] for state in self._truth], self._times, budget)
        with np.errstate(all="ignore"):
            squares = [(a - b) ** 2 for a, b in zip(found, self._truth, strict=True)]
            relative = self._relative(squares)
            spans = [self._times <= 1, *[self._times > 1] * bool(self._times[-1] > 1)]
            error = max(np.sqrt(relative[:, :, rows].mean(2)).mean(1).max() for rows in spans)
            in_time = np.sqrt(relative).mean(1).max(0).clip(self._enough / 3, _USELESS)
        power = [square.mean((0, 1)) for square in squares] if error < 1 else []
        progress = math.exp(np.log(in_time[1:]).mean())
        return Rung(layout, remainder, turns, power, min(float(error), _USELESS) + 1e-30, progress)

    def _relative(self, squares: States) -> NDArray:
        """[unknown, sample, time]: the squared error, relative to the sample's variation."""
        solution, galerkin, parts = self._survey.solution, self._galerkin, []
        for row in solution.unknown_rows():
            size = np.maximum(solution.variation[row], solution.floors[row])
            size = size / galerkin.system.scale_of(galerkin.states[row])[1]
            total = squares[row].reshape(*squares[row].shape[:2], -1).sum(2)
            parts.append(total / size[:, None] ** 2)
        return np.where(np.isfinite(parts), parts, np.inf)


def _gain(old: Rung, new: Rung) -> float:
    return math.log(old.progress / new.progress) / math.log(new.evaluations / old.evaluations)
