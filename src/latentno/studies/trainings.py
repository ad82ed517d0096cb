"""A study's trainings: each is an ordinary run, which is skipped once it is finished."""

import io
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from latentno.api.configure import choose_settings, settings_for_each
from latentno.api.files import input_layout
from latentno.api.labels import read_labels, solve_labels
from latentno.api.train import check_budget, train
from latentno.discretisation.factory import discretise
from latentno.errors import ComputationError, InputError, LatentnoWarning
from latentno.io.problem_files import Problem, load_problem
from latentno.io.runs.folder import Run
from latentno.io.runs.tensors import write_atomically
from latentno.models.settings import nested
from latentno.recipes.factory import recipe_of
from latentno.studies.folder import StudyFolder, is_number
from latentno.training.progress import progress_display

MEASURES = ("r2", "rel_l2", "residual", "seconds", "seconds_per_step", "steps")
_HISTORY_ROWS = 200


@dataclass(frozen=True)
class Setup:
    """What all the cases of a study share. `settings` has dotted keys."""

    problem: str
    preset: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    steps: int | None = None
    minutes: float | None = None
    data: Path | None = None
    mapping: Sequence[str] = ()

    def request(self, problem: Problem) -> dict[str, Any]:
        return vars(self) | {"problem": problem.table.model_dump(exclude_defaults=True)}


def check_paper_applies(problem: Problem, cure: str) -> None:
    if not problem.allows_spectral:
        raise InputError(
            "this study trains the paper's networks, which cannot take a problem that needs "
            f"finite elements, as this one does: {problem.spectral_obstacle}. {cure}"
        )


class Trainings:
    """The runs of a study, by variant and seed.

    `variants` are the settings that differ, by name. All are checked before any is trained.
    """

    def __init__(
        self, study: str, setup: Setup, out: Path, variants: Mapping[str, Mapping[str, Any]]
    ) -> None:
        self._setup, self._problem = setup, load_problem(setup.problem)
        check_budget(setup.minutes, setup.steps)
        if any(variant.get("model.kind") == "vanilla" for variant in variants.values()):
            check_paper_applies(self._problem, "Give --models latent.")
        chosen = settings_for_each(self._problem, setup.settings, setup.preset, variants.values())
        self._variants = dict(zip(variants, chosen, strict=True))
        self._compares = len(variants) > 1
        most = max(settings.get("training.n_train", 0) for settings in chosen)
        if setup.data and not most:
            raise InputError("--data would have no effect: no case of this study has labels.")
        if setup.data:
            read_labels(self._problem, setup.data, setup.mapping, most, None)
        self.folder = StudyFolder(out, study, setup.request(self._problem))

    def run_all(self, seeds: int) -> dict[str, list[dict[str, Any]]]:
        """Seed by seed, so that an unfinished study has something of every variant."""
        found: dict[str, list[dict[str, Any]]] = {name: [] for name in self._variants}
        cases = [(name, seed) for seed in range(seeds) for name in found]
        for number, (name, seed) in enumerate(cases, 1):
            print(f"case {number} of {len(cases)}: {name}, seed {seed}", file=sys.stderr)
            try:
                found[name].append({"seed": seed} | _measured(self.trained(name, seed)))
            except ComputationError as error:
                found[name].append({"seed": seed, "failure": str(error)})
        if all("failure" in case for cases in found.values() for case in cases):
            raise ComputationError(f"every training failed: {found[name][0]['failure']}")
        return found

    def trained(self, name: str, seed: int) -> Run:
        setup, settings = self._setup, self._variants[name]
        run = Run(self.folder.path / "runs" / f"{name}-seed-{seed}")
        if run.exists and run.load_check(run.restore({})[1].step)[0]:
            return run
        labelled = None if run.exists else settings.get("training.n_train")
        if self._compares and not run.exists:
            settings = settings | self._without_gates(settings)
        # The table says how good each model is; a warning for each would bury the progress.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this model is poor", LatentnoWarning)
            train(
                self._problem,
                run.folder,
                steps=setup.steps,
                minutes=None if run.exists else setup.minutes,
                seed=seed,
                resume=True,
                preset=setup.preset,
                data=(setup.data or self._labels(labelled)) if labelled else None,
                mapping=setup.mapping if labelled else (),
                settings=settings,
            )
        return run

    def _without_gates(self, settings: Mapping[str, Any]) -> dict[str, int]:
        """Gates could do the work of the networks, and would hide how those differ."""
        chosen = choose_settings(self._problem, nested(settings), self._setup.preset)
        is_open = chosen.model.probes is None and chosen.model.stages is None
        return (
            {"model.probes": 0} if is_open and recipe_of(self._problem, chosen) == "default" else {}
        )

    def _labels(self, count: int) -> Path | None:
        """Solved once for all models and seeds, and outside their training time.

        On a mesh each training solves its own, as they belong to the mesh that it chooses.
        """
        if self._problem.spectral_obstacle:
            return None
        path = self.folder.path / f"labels-{count}.npz"
        if not path.exists():
            with progress_display(True) as report:
                labels = solve_labels(discretise(self._problem), count, report)
            arrays: dict[str, Any] = input_layout(self._problem, labels.coordinates)[0]
            arrays |= labels.inputs | labels.fields
            np.savez(buffer := io.BytesIO(), **arrays)
            write_atomically(path, buffer.getvalue())
        return path


def _measured(run: Run) -> dict[str, Any]:
    position = run.restore({})[1]
    result, history = run.load_check(position.step)[0], np.array(position.history)
    steps, seconds = np.diff(history[:, :2], axis=0).T
    stride = -(-len(history) // _HISTORY_ROWS)
    return {key: result.get(key) for key in (*MEASURES, "parameters", "verdict")} | {
        "seconds_per_step": float(np.median(seconds / steps)),
        "run": str(run.folder),
        # Rows of [step, seconds, loss].
        "history": history[::-1][::stride][::-1].tolist(),
    }


def values_of(cases: Sequence[Mapping[str, Any]], measure: str) -> list[float]:
    return [case[measure] for case in cases if is_number(case.get(measure))]


def summarised(cases: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The mean and the sample standard deviation of each measure over the seeds."""
    summary: dict[str, Any] = {"failed": sum("failure" in case for case in cases)}
    for measure in MEASURES:
        values = values_of(cases, measure)
        summary[measure] = {
            "mean": float(np.mean(values)) if values else None,
            "std": float(np.std(values, ddof=1)) if len(values) > 1 else None,
        }
    return summary | {"cases": list(cases)}


HEADER = ("R2", "relative L2", "squared residual", "seconds", "seconds per step", "steps", "seeds")
_FORMATS = (".5f", ".3g", ".2e", ".1f", ".3g", ".0f")


def table_cells(group: Mapping[str, Any]) -> list[str]:
    """The cells under `HEADER`."""
    cells = []
    for measure, form in zip(MEASURES, _FORMATS, strict=True):
        mean, deviation = group[measure]["mean"], group[measure]["std"]
        spread = f" ± {deviation:{form}}" if deviation else ""
        cells.append("none" if mean is None else f"{mean:{form}}{spread}")
    failed = f", {group['failed']} failed" if group["failed"] else ""
    return [*cells, f"{len(group['cases'])}{failed}"]
