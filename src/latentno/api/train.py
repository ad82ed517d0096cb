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
from latentno.api.configure import choose_settings, overrides_from, resumed_settings
from latentno.api.labels import read_labels, same_trajectories, solve_labels, with_latent_targets
from latentno.api.model import Model
from latentno.api.reuse import program_recall, recalled_plan
from latentno.discretisation.factory import uses_mesh
from latentno.errors import InputError, warn
from latentno.inference.surrogate import Surrogate
from latentno.io.problem_files import Problem, ProblemSource, load_problem
from latentno.io.runs.cache import Cache
from latentno.io.runs.folder import PICTURE, Position, Run, same_problem
from latentno.io.runs.tensors import write_atomically
from latentno.models.operator import Operator
from latentno.models.plan import Plan
from latentno.models.settings import Settings, merge
from latentno.recipes.factory import objective_for, operator_for, plan_for
from latentno.training import devices
from latentno.training.cluster import join_cluster
from latentno.training.labels import Labels
from latentno.training.loop import run_loop
from latentno.training.progress import Report, progress_display
from latentno.training.trainer import State, Trainer

# With neither minutes nor steps given, a training takes this long for each space axis, or at most.
_MINUTES_EACH, _MOST_MINUTES = 2.0, 4.0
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
    _started: float | None = None,
    _cache: Cache | None = None,
) -> Model:
    """Train a surrogate from the equations alone, and check it against the solver.

    `minutes` bounds the whole call; `steps` with a `seed` gives the same model every time.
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
    overrides, run = overrides_from(settings, model), Run(out) if out is not None else None
    if run and resume and run.exists:
        wanted = _stored_settings(run, problem, overrides, preset)
    else:
        wanted = choose_settings(problem, overrides, preset, data is not None)
    labels = None
    if data is not None:
        training = wanted.training
        labels = read_labels(problem, Path(data), mapping, training.n_train, training.horizon)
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
        position = Position(int(seed or 0), steps and int(steps), minutes and float(minutes))
        if stored:
            position = _resumed(stored.position(), position, seed)
        elif position.steps is None and position.minutes is None:
            position.steps = wanted.training.steps
            default = min(_MINUTES_EACH * len(problem.space), _MOST_MINUTES)
            position.minutes = None if position.steps else default
        end = started + 60 * (position.minutes or math.inf)
        background = stack.enter_context(BackgroundValidation(end, draws=writer is not None))
        if stored:
            operator = operator_for(*stored.open())
            labels = _stored_labels(stored, operator.plan, labels)
        else:
            operator = operator_for(problem, _new_plan(problem, wanted, end, report, _cache))
            labels = _new_labels(operator, labels, report)
        return _train(
            operator, labels, position, stored, writer, started, background, report, _cache
        )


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


def _new_plan(
    problem: Problem,
    settings: Settings,
    end: float,
    report: Report,
    cache: Cache | None,
) -> Plan:
    if uses_mesh(problem, settings.model.discretisation):
        # Several processes must come to the same plan, so theirs cannot follow the clock.
        deadline = end if jax.process_count() == 1 else math.inf
        plan = plan_for(problem, settings, report=report, deadline=deadline)
    else:
        plan = recalled_plan(cache, problem, settings) if cache else plan_for(problem, settings)
    batch = devices.whole_batches(plan.settings.training.batch or 1)
    settings = merge(plan.settings.model_dump(exclude_none=True), {"training": {"batch": batch}})
    return dataclasses.replace(plan, settings=settings)


def _new_labels(operator: Operator, read: Labels | None, report: Report) -> Labels | None:
    if not (count := operator.plan.settings.training.n_train):
        return None
    return with_latent_targets(
        read or solve_labels(operator.discretisation, count, report), operator
    )


def _stored_labels(run: Run, plan: Plan, read: Labels | None) -> Labels | None:
    labels = Labels.from_arrays(run.labels()) if plan.settings.training.n_train else None
    if read and not (labels and same_trajectories(read, labels)):
        raise InputError(
            f"{run.folder} was not trained with these labels. To resume it, leave --data out."
        )
    return labels


def _stored_settings(
    run: Run, problem: Problem, overrides: Mapping[str, Any], preset: str | None
) -> Settings:
    stored, plan = run.open()
    if not same_problem(stored, problem):
        raise InputError(f"{run.folder} was trained for another problem. Choose another folder.")
    if resumed_settings(problem, plan.settings, overrides, preset) != plan.settings:
        raise InputError(
            f"{run.folder} was trained with other settings. To resume it, leave them out."
        )
    return plan.settings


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


def _train(
    operator: Operator,
    labels: Labels | None,
    position: Position,
    stored: Run | None,
    writer: Run | None,
    started: float,
    background: BackgroundValidation,
    report: Report,
    cache: Cache | None,
) -> Model:
    problem, plan = operator.problem, operator.plan
    trainer = Trainer(objective_for(operator, labels), plan.settings.training)
    state = trainer.new_state(operator.new_network(position.seed))
    surrogate = Surrogate(operator, state["network"])
    if stored:
        state = stored.restore(state)[0]
    with devices.together():
        if writer and not stored:
            writer.create(problem, plan, state, position, labels.arrays() if labels else None)
    earlier = position.seconds

    def save(state: State, position: Position) -> None:
        if writer:
            writer.save(state, position)

    # Labels are constants of the programs, and a stored program is traced for one device.
    # A plan on a mesh depends on the clock, so it never comes again.
    is_reusable = labels is None and jax.device_count() == 1 and not operator.discretisation.mesh
    recall = program_recall(cache, problem, plan) if cache and is_reusable else None
    report(position.fraction, "compiling")
    state = trainer.devices.replicate(state)
    trainer.compile(state, meanwhile=lambda: background.start(surrogate), recall=recall)
    state, position = run_loop(
        trainer,
        state,
        position,
        started=started,
        deadline=background.deadline,
        save=save,
        report=report,
    )
    report(1, "checking against the solver")
    reference, untrained = background.result()
    surrogate.network = jax.device_put(state["network"])
    findings = validation.examine(surrogate, reference)
    if writer:
        write_atomically(writer.folder / PICTURE, validation.picture(surrogate, findings))
    result = findings.result | {
        "rel_l2_untrained": untrained.result["rel_l2"],
        "steps": position.step,
        "seconds": earlier + time.monotonic() - started,
    }
    if writer:
        writer.save_check(position.step, result, findings.arrays)
    if time.monotonic() > background.end + 1:
        warn("compiling and checking this model took longer than the minutes given.")
    validation.warn_of(result, plan.settings.model)
    return Model(surrogate, position, result, findings.arrays)
