"""`latentno.train`."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from latentno.analysis.check import validation
from latentno.api.background_validation import BackgroundValidation
from latentno.api.choice import Choice
from latentno.api.configure import choose_settings, overrides_from, resumed_settings, usual_minutes
from latentno.api.estimate import Estimator
from latentno.api.labels import read_labels, same_trajectories
from latentno.api.learner import Learner, Surroundings
from latentno.api.model import Model
from latentno.api.target import pursue, warn_if_missed
from latentno.api.trial import Entry
from latentno.errors import InputError, warn
from latentno.inference.surrogate import Surrogate
from latentno.io.problem_files import Problem, ProblemSource, load_problem
from latentno.io.runs.cache import Cache
from latentno.io.runs.folder import PICTURE, Position, Run, same_problem
from latentno.io.runs.tensors import write_atomically
from latentno.models.settings import Settings, merge
from latentno.recipes.factory import operator_for
from latentno.training import devices
from latentno.training.cluster import join_cluster
from latentno.training.labels import Labels
from latentno.training.progress import progress_display

# With a target, and neither minutes nor steps, a training takes this many times the usual at most.
_PATIENCE = 2.5
# The share of the time left that is kept for a dearer model, in case the cheapest misses a target.
_SPARE = 0.3
# Where the schedule takes up again when a finished training is given more minutes.
_RESTART_FRACTION = 0.4


def train(
    problem: ProblemSource,
    out: str | os.PathLike[str] | None = None,
    *,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    model: str | None = None,
    preset: str | None = None,
    data: str | os.PathLike[str] | None = None,
    mapping: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
    prefer: str | None = None,
    target: float | None = None,
    _started: float | None = None,
    _cache: Cache | None = None,
) -> Model:
    """Train a surrogate from the equations alone, and check it against the solver.

    `minutes` bounds the whole call; `steps` with a `seed` gives the same model every time.
    `prefer` is "accuracy" or "speed". With a `target`, such as 1e-3, it takes the cheapest model
    that reaches this error, and stops there.
    `settings` overrides the `preset` and the problem's tables, as in {"training.batch": 32}.
    `data` is a file of labelled trajectories to fit as well, and `mapping` names its arrays as
    --map does. Without `out`, nothing is stored.
    """
    started = _started or time.monotonic()
    problem = load_problem(problem)
    check_budget(minutes, steps)
    _check_arguments(seed, resume, overwrite, out)
    if mapping and data is None:
        raise InputError("--map names the arrays of a data file. Give that file with --data.")
    overrides = overrides_from(settings, model, prefer, target)
    run = Run(out) if out is not None else None
    if run and resume and run.exists:
        wanted = _stored_settings(run, problem, overrides, preset)
    else:
        wanted = choose_settings(problem, overrides, preset, data is not None)
    labels = None
    if data is not None:
        count, horizon = wanted.training.n_train, wanted.training.horizon
        labels = read_labels(problem, Path(data), mapping, count, horizon)
        wanted = wanted.filled(training={"n_train": labels.count})
    join_cluster()
    writer = run if devices.is_writer() else None
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(False))
        # Idle BLAS threads spin, and would take a core from XLA.
        stack.enter_context(threadpool_limits(1))
        stack.enter_context(devices.output_kept_clean())
        with devices.together():
            if writer:
                stack.enter_context(writer.claimed())
            stored = run if run and resume and run.exists else None
            if writer and not stored:
                writer.check_free(overwrite)
        report = stack.enter_context(progress_display(progress and devices.is_writer()))
        budget = Position(int(seed or 0), steps and int(steps), minutes and float(minutes))
        if stored:
            labels = _stored_labels(stored, labels)
        budget = _settled(budget, problem, wanted, stored, seed)
        # An interrupted trial is held again.
        stored = None if budget.trial is not None else stored
        earlier = budget.seconds if stored else 0.0
        surroundings = Surroundings(writer, _cache, report, started - earlier)
        training = _Training(stack, surroundings, started + 60 * (budget.minutes or math.inf))
        if stored:
            return training.resumed(stored, labels, budget, wanted.training.target)
        return training.new(Choice(problem, wanted, labels, budget, surroundings), wanted, budget)


def check_budget(minutes: float | None, steps: int | None) -> None:
    if minutes is not None and steps is not None:
        raise InputError("give either minutes or steps, not both.")
    if minutes is not None and not 0 < minutes <= 1e6:
        raise InputError(f"minutes must be more than 0 and at most a million; got {minutes:g}.")
    if steps is not None and not (1 <= steps <= 10**9 and steps == int(steps)):
        raise InputError(f"steps must be a whole number from 1 to a billion; got {steps}.")


def _check_arguments(seed: int | None, resume: bool, overwrite: bool, out: Any) -> None:
    if seed is not None and not (0 <= seed < 2**32 and seed == int(seed)):
        raise InputError(f"the seed must be a whole number from 0 to {2**32 - 1}; got {seed}.")
    if resume and (overwrite or out is None):
        raise InputError("resume needs the folder of a run, and excludes overwrite.")


def _stored_labels(run: Run, read: Labels | None) -> Labels | None:
    labels = Labels.from_arrays(run.labels()) if run.open()[1].settings.training.n_train else None
    if read and not (labels and same_trajectories(read, labels)):
        raise InputError(
            f"{run.folder} was not trained with these labels. To resume it, leave --data out."
        )
    return labels


def _stored_settings(
    run: Run, problem: Problem, overrides: Mapping[str, Any], preset: str | None
) -> Settings:
    """A target may be changed. That of a finished training is not pursued again unasked."""
    (stored, plan), position = run.open(), run.position()
    if not same_problem(stored, problem):
        raise InputError(f"{run.folder} was trained for another problem. Choose another folder.")
    kept = plan.settings if position.trial is None else merge(position.trial)
    if position.fraction >= 1:
        kept = _without_target(kept)
    asked = resumed_settings(problem, kept, overrides, preset)
    if _without_target(asked) != _without_target(kept):
        raise InputError(
            f"{run.folder} was trained with other settings. To resume it, leave them out."
        )
    return asked


def _without_target(settings: Settings) -> Settings:
    return merge(settings.model_dump(exclude_none=True), {"training": {"target": None}})


def _settled(
    request: Position, problem: Problem, settings: Settings, stored: Run | None, seed: int | None
) -> Position:
    """With its steps or minutes, and where a stored training stands."""
    training, is_open = settings.training, request.steps is None and request.minutes is None
    usual = usual_minutes(problem) * (_PATIENCE if training.target else 1)
    if is_open and (training.target or not stored):
        request.steps, request.minutes = training.steps, None if training.steps else usual
    return _resumed(stored.position(), request, seed) if stored else request


def _resumed(position: Position, request: Position, seed: int | None) -> Position:
    if seed not in (None, position.seed):
        raise InputError(
            f"this run has the seed {position.seed}. To resume it, leave the seed out."
        )
    if request.steps is not None:
        if request.steps < position.step:
            raise InputError(f"this run has taken {position.step} steps already. Ask for more.")
        fraction = position.step / request.steps
        return dataclasses.replace(position, steps=request.steps, minutes=None, fraction=fraction)
    if request.minutes is not None:
        fraction = position.fraction if position.fraction < 1 else _RESTART_FRACTION
        return dataclasses.replace(position, steps=None, minutes=request.minutes, fraction=fraction)
    if position.minutes is not None:
        left = max(position.minutes * (1 - position.fraction), min(position.minutes, 0.5))
        return dataclasses.replace(position, minutes=left)
    return position


class _Training:
    """Takes a learner to its end, which is `end` on the monotonic clock at most, and checks it."""

    def __init__(self, stack: contextlib.ExitStack, surroundings: Surroundings, end: float) -> None:
        self._stack, self._surroundings, self._end = stack, surroundings, end

    def new(self, choice: Choice, settings: Settings, budget: Position) -> Model:
        estimator = self._stack.enter_context(Estimator(choice.discretisation, self._end))
        first, *others = choice.ranking(estimator)
        facts: dict[str, Any] = {"trial": choice.summary} if choice.summary else {}
        if not (target := settings.training.target):
            return self._to_the_end(choice.take(first), facts)
        learner, spare = choice.take(first), _spare_for(first, others)
        check = self._begin(learner, estimator)
        kept = _SPARE * 60 * budget.minutes if spare and budget.minutes else 0.0
        error = pursue(learner, target, estimator, budget.steps, lambda: check.deadline() - kept)
        if spare and error > target:
            dearer = choice.take(spare)
            its_check = self._begin(dearer, estimator)
            if (own := pursue(dearer, target, estimator, budget.steps, its_check.deadline)) < error:
                learner, check, error = dearer, its_check, own
            else:
                learner.take_run()
        return self._checked(learner, check, facts | {"target": target, "estimated_error": error})

    def resumed(
        self, run: Run, labels: Labels | None, position: Position, target: float | None
    ) -> Model:
        learner = Learner(operator_for(*run.open()), labels, position.seed, self._surroundings)
        learner.resume(run, position)
        if not target:
            return self._to_the_end(learner, {})
        estimator = self._stack.enter_context(Estimator(learner.operator.discretisation, self._end))
        check = self._begin(learner, estimator)
        error = pursue(learner, target, estimator, position.steps, check.deadline)
        return self._checked(learner, check, {"target": target, "estimated_error": error})

    def _to_the_end(self, learner: Learner, facts: dict[str, Any]) -> Model:
        check = self._begin(learner)
        learner.train(check.deadline)
        if learner.operator.shortcut:
            learner.keep_the_better(check.error_of)
        return self._checked(learner, check, facts)

    def _begin(self, learner: Learner, estimator: Estimator | None = None) -> BackgroundValidation:
        """Compile, and start on the final check. With an `estimator` there is a target."""
        draws = self._surroundings.writer is not None
        surrogate = Surrogate(learner.operator, learner.untrained)
        check = BackgroundValidation(surrogate, self._end, draws, estimator is not None)
        learner.compile(self._stack.enter_context(check).start)
        if estimator:
            estimator.start()
        return check

    def _checked(
        self, learner: Learner, check: BackgroundValidation, facts: dict[str, Any]
    ) -> Model:
        (writer, _, report, started), position = self._surroundings, learner.position
        report(1, "checking against the solver")
        (reference, baselines), surrogate = check.result(), check.surrogate
        surrogate.network = jax.device_put(learner.state["network"])
        findings = validation.examine(surrogate, reference)
        if writer:
            write_atomically(writer.folder / PICTURE, validation.picture(surrogate, findings))
        result = findings.result | baselines | facts
        result |= {"steps": position.step, "seconds": time.monotonic() - started}
        if writer:
            writer.save_check(position.step, result, findings.arrays)
        if time.monotonic() > self._end + 1:
            warn("compiling and checking this model took longer than the minutes given.")
        validation.warn_of(result)
        if "target" in result:
            warn_if_missed(result)
        return Model(surrogate, position, result, findings.arrays)


def _spare_for(first: Entry, others: list[Entry]) -> Entry | None:
    """The most promising of the dearer models. A settled error is surer than a forecast."""
    dearer = [e for e in others if e.candidate.outlook.cost > first.candidate.outlook.cost]
    return min(dearer, key=lambda e: (e.candidate.outlook.settled or 1, e.forecast), default=None)
