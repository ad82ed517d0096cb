"""Where labelled trajectories come from: a file, or the solver."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from latentno.api.files import points_of_unknowns, sensor_chunks
from latentno.discretisation.base import Discretisation
from latentno.discretisation.budget import Budget
from latentno.discretisation.where import Where, checked_coordinates
from latentno.errors import InputError, warn
from latentno.io.data.dataset import read_dataset
from latentno.models.operator import Operator
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import Problem, check_size, joined, select
from latentno.problem.schema import located
from latentno.training import reduction
from latentno.training.labels import Labels
from latentno.training.progress import Report

LABEL_STREAM = 105
_BATCH_WORK = 2.5e9
_DOUBTFUL = 1e-2


def read_labels(
    problem: Problem, path: Path, mapping: Sequence[str], count: int | None, horizon: float | None
) -> Labels:
    """The first `count` trajectories of a data file, or all of them."""
    with read_dataset(path, problem, mapping=mapping, require_unknowns=True) as data:
        if count is not None and not 0 < count <= data.count:
            raise InputError(
                f"training.n_train is {count}, but {path} has {data.count} trajectories. "
                f"Give a number from 1 to {data.count}, or leave it out to use them all."
            )
        count, first = count or data.count, data.unknowns(0, 1)
        with located(str(path)):
            at = checked_coordinates(problem, points_of_unknowns(problem, data), horizon)
        with located(f"{path}, training.n_train"):
            check_size(count * sum(values.size for values in first.values()))
        parts = []
        for part, inputs in sensor_chunks(problem, data, path, Where(problem, at)):
            parts.append(inputs)
            if part.stop >= count:
                break
        fields = select(data.unknowns(0, count), np.s_[:] if "t" in at else np.s_[:, None])
        return Labels(select(joined(parts), slice(count)), at, fields)


def solve_labels(discretisation: Discretisation, count: int, report: Report) -> Labels:
    """Over the whole domain, for inputs that no validation has; the same for every seed."""
    problem = discretisation.problem
    where = discretisation.throughout(discretisation.where(only=problem.unknowns))
    if not problem.inputs and count > 1:
        raise InputError("training.n_train: a problem with no inputs has only 1 trajectory.")
    with located("training.n_train"):
        check_size(count * len(problem.unknowns) * len(where.times) * where.size)
    inputs, parts = problem.draw(NumpyRandom(0, LABEL_STREAM), count), []
    solver = discretisation.solver(where, discretisation.effort.label_tolerance, refines=False)
    for start in range(0, count, solver.batch):
        report(0, f"labelling {start} of {count}")
        batch = select(inputs, slice(start, start + solver.batch))
        parts.append(solver.attempt(batch, Budget(_BATCH_WORK)))
    if solver.error > _DOUBTFUL:
        warn("the solver did not converge on the labels: they may be off by more than 1%.")
    return Labels(inputs, dict(where), joined(parts))


def with_latent_targets(labels: Labels, operator: Operator) -> Labels:
    settings = operator.plan.settings
    if not settings.training.latent_supervision:
        return labels
    if operator.plan.anchors:
        raise InputError(
            "training.latent_supervision: the default recipe makes z independent of shifts along "
            f"{', '.join(operator.plan.anchors)}, so it cannot follow these trajectories. "
            "Leave it out, or set model.trunk=mlp."
        )
    rows, size = (
        labels.count * next(iter(labels.fields.values())).shape[1],
        settings.model.latent or 1,
    )
    snapshots = np.hstack([v.reshape(rows, -1) for v in labels.scaled_fields(operator).values()])
    snapshots = np.nan_to_num(snapshots)
    if settings.training.latent_supervision == "autoencoder":
        latent = reduction.autoencoded(snapshots, size)
    else:
        latent = reduction.principal_coordinates(snapshots, size)
        # A scaled model keeps z of order one, however many points there are.
        latent /= 1 if settings.model.scaled is False else math.sqrt(snapshots.shape[1])
    targets = {"z": latent.reshape(labels.count, -1, size).astype(np.float32)}
    return dataclasses.replace(labels, targets=targets)


def same_trajectories(first: Labels, second: Labels) -> bool:
    one, other = (dataclasses.replace(labels, targets={}).arrays() for labels in (first, second))
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)
