"""Time and peak memory of a step of the paper's recipe, as the collocation points grow."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from latentno.api.configure import settings_for_each
from latentno.errors import InputError
from latentno.io.problem_files import load_problem
from latentno.io.runs.tensors import write_json
from latentno.studies.accuracy import COLOURS
from latentno.studies.folder import Outcome, StudyFolder, markdown_table
from latentno.studies.step_cost import MEASURED, step_cost
from latentno.studies.trainings import Setup, check_paper_applies

_SWEEPS = {"square": "as many times as points", "space": "{times} times"}
# The paper's: the largest size of each sweep, and the times of "space" in 1-D and beyond.
_LARGEST = {"square": 1024, "space": 4096}
_TIMES_1D, _TIMES = 64, 20
_PANELS = {"seconds_per_step": "seconds per step", "megabytes": "peak memory, MB"}


def scaling(
    setup: Setup,
    out: Path,
    models: Sequence[str],
    sweeps: Sequence[str] | None,
    sizes: Sequence[int] | None,
    gigabytes: float,
    seconds: float,
) -> Outcome:
    """A case that passes `gigabytes` or `seconds` is recorded so, and ends its curve."""
    problem, shared = load_problem(setup.problem), dict(setup.settings)
    check_paper_applies(problem, "Choose a time-dependent problem on a box.")
    count = len(problem.space)
    sweeps = sweeps or (list(_SWEEPS) if count == 1 else ["space"])
    if not set(sweeps) <= set(_SWEEPS):
        raise InputError(f"--sweeps: choose from {', '.join(_SWEEPS)}.")
    if not (0 < gigabytes < 1e6 and 0 < seconds < 1e6):
        raise InputError("--gigabytes and --seconds must be more than 0, and under a million.")
    times = shared.pop("training.times", _TIMES_1D if count == 1 else _TIMES)
    cases = [
        {
            "sweep": sweep,
            "model": kind,
            "times": size if sweep == "square" else times,
            "points": size,
        }
        for sweep in sweeps
        for kind in models
        for size in sizes or [2**n for n in range(3, _LARGEST[sweep].bit_length())]
    ]
    recipe = {"model.trunk": "mlp", "training.horizon": problem.axes["t"].stop}
    variants = [
        recipe
        | {"model.kind": c["model"], "training.times": c["times"], "training.points": c["points"]}
        for c in cases
    ]
    chosen = settings_for_each(problem, shared, setup.preset, variants)
    limits = {"gigabytes": gigabytes, "seconds": seconds}
    folder = StudyFolder(out, "scaling", setup.request(problem) | limits)
    ended = set()
    for number, (case, settings) in enumerate(zip(cases, chosen, strict=True), 1):
        name, curve = "{model}-{times}-{points}.json".format(**case), (case["sweep"], case["model"])
        print(
            f"case {number} of {len(cases)}: {case['model']}, {_grid(case, count)}", file=sys.stderr
        )
        cost = folder.read(name) or ({"status": "not tried"} if curve in ended else None)
        if cost is None:
            cost = step_cost(setup.problem, setup.preset, settings, 2**10 * gigabytes, seconds)
            write_json(out / name, cost)
        case |= cost
        ended |= set() if cost["status"] == MEASURED else {curve}
    rows = [[case["sweep"], case["model"], _grid(case, count), *_cells(case)] for case in cases]
    table = markdown_table(["sweep", "model", "times × points", *_PANELS.values()], rows)
    return folder.finish({"cases": cases} | limits, table, _draw(cases, sweeps, models))


def _grid(case: Mapping[str, Any], axes: int) -> str:
    return f"{case['times']} × {case['points']}{['', '²', '³'][axes - 1]}"


def _cells(case: Mapping[str, Any]) -> list[str]:
    if case["status"] != MEASURED:
        return [case["status"], ""]
    return [f"{case['seconds_per_step']:.3g}", f"{case['megabytes']:.0f}"]


def _draw(
    cases: Sequence[Mapping[str, Any]], sweeps: Sequence[str], models: Sequence[str]
) -> Figure:
    figure = Figure(figsize=(11, 3.8 * len(sweeps)), layout="constrained")
    for row, sweep in zip(figure.subplots(len(sweeps), 2, squeeze=False), sweeps, strict=True):
        here = [case for case in cases if case["sweep"] == sweep]
        sizes = sorted({case["points"] for case in here})
        for panel, (measure, title) in zip(row, _PANELS.items(), strict=True):
            for kind in models:
                own = [case for case in here if case["model"] == kind]
                done = [case for case in own if case["status"] == MEASURED]
                curve = [case["points"] for case in done], [case[measure] for case in done]
                panel.plot(*curve, "o-", color=COLOURS[kind], label=kind)
                for case in [case for case in own if case not in done][:1]:
                    label = f"{kind}: {case['status']}"
                    panel.axvline(case["points"], color=COLOURS[kind], linestyle=":", label=label)
            title += ", " + _SWEEPS[sweep].format(**here[0])
            panel.set(title=title, xlabel="points along each space axis", xscale="log")
            panel.set_xticks(sizes, list(map(str, sizes)))
            panel.set_xticks([], minor=True)
        if any(case["status"] == MEASURED for case in here):
            row[0].set_yscale("log")
            row[1].set_ylim(0, 1.1 * row[1].get_ylim()[1])
        row[0].legend()
    return figure
