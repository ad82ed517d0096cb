"""The run folder. docs/runs.md describes the format."""

import dataclasses
import hashlib
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.problem_files import Problem
from latentno.io.runs.formats import FORMAT_VERSION, migrated, named_arrays
from latentno.io.runs.tensors import PARTIAL, read_tensors, write_json, write_tensors
from latentno.models.plan import Plan
from latentno.models.settings import merge
from latentno.problem.priors import Samples

_RECORD, _PLAN, _CHECKPOINT = "run.json", "plan.safetensors", "checkpoint.safetensors"
_CHECK, _RESULT, _LOCK = "check.safetensors", "result.json", ".lock"
_LABELS = "labels.safetensors"
PICTURE, REPORT = "check.png", "report.html"
_FINDINGS = (_RESULT, PICTURE, REPORT, "sensitivity.png", _CHECK)
# In the order in which they are removed: without the record, a folder is no run.
_FILES = (*_FINDINGS, _RECORD, _CHECKPOINT, _PLAN, _LABELS)
# What the plan's file holds of the problem: the samples of its priors, and its shape.
_SAMPLES, _DOMAIN = "samples/", "domain/"
_LIBRARIES = ("latentno", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "sympy")


@dataclass
class Position:
    """How far a training has come, and where it is to end."""

    seed: int = 0
    steps: int | None = None
    minutes: float | None = None
    step: int = 0
    # The share of the schedule that is done.
    fraction: float = 0.0
    seconds: float = 0.0
    # Rows of [step, seconds, loss].
    history: list[list[float]] = field(default_factory=list)
    # While a trial of several models goes on, the settings that were asked for.
    trial: dict[str, Any] | None = None


class Run:
    """The files of one training: its problem, plan, checkpoint and check."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    @property
    def exists(self) -> bool:
        """Whether a run is here, or what is left of one that had trained."""
        return (self.folder / _RECORD).exists() or self._holds_weights()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder for one training. The lock dies with the process, however that ends."""
        is_new, lock = not self.folder.exists(), filelock.FileLock(self.folder / _LOCK)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"{self.folder}: another training is using this folder. Wait, or choose another."
            ) from None
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be a run folder ({error.strerror}).") from None
        try:
            yield
        finally:
            if is_new and {path.name for path in self.folder.iterdir()} <= {_LOCK}:
                (self.folder / _LOCK).unlink(missing_ok=True)
                self.folder.rmdir()
            lock.release()

    def check_free(self, overwrite: bool) -> None:
        """Refuse a folder that holds a run, or files that a run would replace."""
        if overwrite:
            return
        if self.exists:
            raise InputError(
                f"{self.folder} already holds a run. Add --resume to go on with it, "
                "--overwrite to replace it, or choose another folder."
            )
        for path in (self.folder / name for name in _FINDINGS):
            if path.exists():
                raise InputError(
                    f"{path} would be replaced. Add --overwrite, or choose another folder."
                )

    def _holds_weights(self) -> bool:
        try:
            return bool(read_tensors(self.folder / _CHECKPOINT)[1]["step"])
        except (OSError, ValueError, KeyError, TypeError):
            return (self.folder / _CHECKPOINT).exists()

    def create(
        self,
        problem: Problem,
        plan: Plan,
        state: Any,
        position: Position,
        labels: Mapping[str, NDArray] | None = None,
    ) -> None:
        for name in _FILES:
            for suffix in ("", PARTIAL):
                (self.folder / (name + suffix)).unlink(missing_ok=True)
        record = {
            "format_version": FORMAT_VERSION,
            "problem": problem.table.model_dump(exclude_defaults=True),
            "settings": plan.settings.model_dump(exclude_none=True),
            "plan": plan_fields(plan),
            "versions": {"python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        }
        write_tensors(self.folder / _PLAN, plan.arrays | _problem_arrays(problem), _digest(record))
        if labels:
            write_tensors(self.folder / _LABELS, labels, _digest(record))
        self.save(state, position)
        write_json(self.folder / _RECORD, record)

    def labels(self) -> dict[str, NDArray]:
        record = self.record()
        with self._reading():
            arrays, digest = read_tensors(self.folder / _LABELS)
            if digest != _digest(record):
                raise ValueError(f"{_LABELS} belongs to another run")
            return arrays

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = str(error).rstrip(".")
            if isinstance(error, OSError):
                cause = f"{Path(error.filename or '').name} cannot be read ({error.strerror})"
            elif isinstance(error, json.JSONDecodeError | UnicodeError | KeyError | TypeError):
                cause = f"{_RECORD} is cut short or altered"
            raise InputError(
                f"{self.folder}: this run is damaged: {cause}. Restore a copy, or train again."
            ) from None

    def record(self) -> dict[str, Any]:
        if not self.exists:
            raise InputError(f"{self.folder}: there is no run here. Make one with latentno train.")
        with self._reading():
            record = json.loads((self.folder / _RECORD).read_bytes())
            is_newer = record["format_version"] > FORMAT_VERSION
        if is_newer:
            raise InputError(
                f"{self.folder}: this run has a newer format (version {record['format_version']}) "
                f"than this latentno reads (version {FORMAT_VERSION}). Upgrade latentno."
            )
        return record

    def open(self) -> tuple[Problem, Plan]:
        record = self.record()
        with self._reading():
            arrays, digest = read_tensors(self.folder / _PLAN)
            if digest != _digest(record):
                raise ValueError(f"{_RECORD} is not the one that the weights were trained for")
            samples, mesh = (_taken(arrays, prefix) for prefix in (_SAMPLES, _DOMAIN))
            record = migrated(record)
            problem = Problem.from_keys(record["problem"], self.folder, samples, mesh or None)
            return problem, Plan(merge(record["settings"]), arrays=arrays, **record["plan"])

    def save(self, state: Any, position: Position) -> None:
        write_tensors(self.folder / _CHECKPOINT, named_arrays(state), dataclasses.asdict(position))
        if (self.folder / _CHECK).exists() and not self._is_checked(position.step):
            for name in _FINDINGS:
                (self.folder / name).unlink(missing_ok=True)

    def _is_checked(self, step: int) -> bool:
        try:
            return bool(self.load_check(step)[0])
        except InputError:
            return False

    def position(self) -> Position:
        return self.restore({})[1]

    def restore(self, template: Any) -> tuple[Any, Position]:
        """The stored arrays, in the shape of `template`: the whole state, or a part of it."""
        with self._reading():
            arrays, position = read_tensors(self.folder / _CHECKPOINT)
            wanted = named_arrays(template)
            if any(
                name not in arrays or arrays[name].shape != v.shape for name, v in wanted.items()
            ):
                raise ValueError(f"{_CHECKPOINT} belongs to another run")
            for name, values in wanted.items():
                if (found := arrays[name].dtype) != values.dtype:
                    raise ValueError(f"{_CHECKPOINT} holds {name} as {found}, not {values.dtype}")
            tree = jax.tree.unflatten(
                jax.tree.structure(template), [arrays[name] for name in wanted]
            )
            return tree, Position(**position)

    def save_check(
        self, step: int, result: Mapping[str, Any], arrays: Mapping[str, NDArray]
    ) -> None:
        write_tensors(self.folder / _CHECK, arrays, {"step": step, "result": result})
        write_json(self.folder / _RESULT, result)

    def load_check(self, step: int) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """What the check against the solver found; nothing if the weights have moved since."""
        if not (self.folder / _CHECK).exists():
            return {}, {}
        with self._reading():
            arrays, notes = read_tensors(self.folder / _CHECK)
            return (notes["result"], arrays) if notes["step"] == step else ({}, {})


def plan_fields(plan: Plan) -> dict[str, Any]:
    """All but the settings and the arrays."""
    names = (entry.name for entry in dataclasses.fields(plan))
    return {name: getattr(plan, name) for name in names if name not in ("settings", "arrays")}


def own_samples(problem: Problem) -> dict[str, NDArray]:
    return {name: p.values for name, p in problem.priors.items() if isinstance(p, Samples)}


def same_problem(first: Problem, second: Problem) -> bool:
    """Whether their texts agree, and the files that those name."""
    arrays = _problem_arrays(first), _problem_arrays(second)
    return (
        first.table == second.table
        and arrays[0].keys() == arrays[1].keys()
        and all(np.array_equal(values, arrays[1][name]) for name, values in arrays[0].items())
    )


def _problem_arrays(problem: Problem) -> dict[str, NDArray]:
    parts = ((_SAMPLES, own_samples(problem)), (_DOMAIN, problem.domain.arrays()))
    return {prefix + name: values for prefix, arrays in parts for name, values in arrays.items()}


def _taken(arrays: dict[str, NDArray], prefix: str) -> dict[str, NDArray]:
    """Remove the arrays whose names start so, and give them by the rest of their names."""
    return {n.removeprefix(prefix): arrays.pop(n) for n in list(arrays) if n.startswith(prefix)}


def _digest(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
