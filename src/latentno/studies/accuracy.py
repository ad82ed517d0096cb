"""Error and cost of the latent and the vanilla model, by the number of labelled trajectories."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from latentno.studies.folder import Outcome, markdown_table
from latentno.studies.trainings import HEADER, Setup, Trainings, summarised, table_cells, values_of

COLOURS = {"latent": "C0", "vanilla": "C1"}
_BOXES = {
    "r2": "mean R²",
    "rel_l2": "mean relative L2 error",
    "residual": "mean squared residual",
    "seconds_per_step": "seconds per step",
    "seconds": "seconds of training",
}


def accuracy(
    setup: Setup, out: Path, models: Sequence[str], counts: Sequence[int], seeds: int
) -> Outcome:
    names = {f"{kind}-labels-{count}": (kind, count) for count in counts for kind in models}
    variants = {
        n: {"model.kind": kind, "training.n_train": count} for n, (kind, count) in names.items()
    }
    trainings = Trainings("accuracy", setup, out, variants)
    groups = [
        {"model": names[name][0], "n_train": names[name][1], **summarised(cases)}
        for name, cases in trainings.run_all(seeds).items()
    ]
    rows = [[group["model"], group["n_train"], *table_cells(group)] for group in groups]
    table = markdown_table(["model", "n_train", *HEADER], rows)
    return trainings.folder.finish({"groups": groups}, table, _draw(groups, models, counts))


def _draw(
    groups: Sequence[Mapping[str, Any]], models: Sequence[str], counts: Sequence[int]
) -> Figure:
    figure = Figure(figsize=(12, 7), layout="constrained")
    *panels, curves = figure.subplots(2, 3).ravel()
    for panel, (measure, title) in zip(panels, _BOXES.items(), strict=True):
        for group in groups:
            shift = 0.35 * (models.index(group["model"]) - (len(models) - 1) / 2)
            place = counts.index(group["n_train"]) + shift
            _draw_box(panel, place, values_of(group["cases"], measure), COLOURS[group["model"]])
        panel.set_xticks(range(len(counts)), list(map(str, counts)))
        panel.set(title=title, xlabel="labelled trajectories", xlim=(-0.6, len(counts) - 0.4))
    for group in groups:
        for case in group["cases"] if group["n_train"] == min(counts) else ():
            _, seconds, loss = np.reshape(case.get("history", []), (-1, 3)).T
            curves.semilogy(
                seconds - seconds[:1], loss, color=COLOURS[group["model"]], linewidth=1, alpha=0.8
            )
    curves.set(
        title=f"training loss, with {min(counts)} labels", xlabel="seconds since the first step"
    )
    handles = [Patch(color=COLOURS[kind], label=kind) for kind in models]
    figure.legend(handles=handles, loc="outside upper center", ncols=2)
    return figure


def _draw_box(panel: Axes, place: float, values: Sequence[float], colour: str) -> None:
    """A box plot, with each seed as a dot."""
    line = {"color": colour}
    styles: dict[str, Any] = dict.fromkeys(
        ("boxprops", "medianprops", "whiskerprops", "capprops"), line
    )
    panel.boxplot(
        [values], positions=[place], widths=0.28, showfliers=False, manage_ticks=False, **styles
    )
    panel.plot([place] * len(values), values, ".", color=colour)
    panel.ticklabel_format(axis="y", useOffset=False)
