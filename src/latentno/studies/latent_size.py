"""How the error depends on the size of the latent state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from latentno.studies.folder import Outcome, markdown_table
from latentno.studies.trainings import HEADER, Setup, Trainings, summarised, table_cells, values_of

_PANELS = {"r2": "mean R²", "rel_l2": "mean relative L2 error"}


def latent_size(setup: Setup, out: Path, sizes: Sequence[int], seeds: int) -> Outcome:
    variants = {f"latent-{size}": {"model.kind": "latent", "model.latent": size} for size in sizes}
    trainings = Trainings("latent-size", setup, out, variants)
    found = zip(sizes, trainings.run_all(seeds).values(), strict=True)
    groups = [{"latent": size, **summarised(cases)} for size, cases in found]
    table = markdown_table(
        ["latent size", *HEADER], [[g["latent"], *table_cells(g)] for g in groups]
    )
    return trainings.folder.finish({"groups": groups}, table, _draw(groups))


def _draw(groups: Sequence[Mapping[str, Any]]) -> Figure:
    figure, sizes = Figure(figsize=(11, 3.9), layout="constrained"), [g["latent"] for g in groups]
    for panel, (measure, title) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
        panel.plot(sizes, [group[measure]["mean"] for group in groups], "o-", label="mean")
        seeds = [(g["latent"], value) for g in groups for value in values_of(g["cases"], measure)]
        panel.plot(*zip(*seeds, strict=True), "x", color="grey", label="seeds")
        panel.set(title=title, xlabel="latent size", xscale="log")
        panel.set_xticks(sizes, list(map(str, sizes)))
        panel.set_xticks([], minor=True)
    panel.set_yscale("log")
    panel.legend()
    return figure
