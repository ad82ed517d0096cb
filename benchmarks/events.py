"""Pulses, layers, fronts and lumped unknowns on a box: as stated, and with a constant varied."""

import re
from argparse import Namespace
from pathlib import Path

from common import Failed, Percent, Rows, chosen, source_of, train_for

import latentno

# For each problem, the constant that becomes an input, uniform within a quarter of its value.
VARIED = {
    "dose": "rate",
    "switch-off": "D",
    "slug-2d": "D",
    "two-layers": "k",
    "wet-wall": "D",
    "phase-separation": "K",
    "epidemic": "beta",
    "gold-film": "G",
    "light-guide": "W",
}
# Long or sensitive problems, which are trained as stated alone, and their minutes.
LONG = {"kuramoto": 3.0, "gray-scott": 5.0, "heat-long": 5.0, "infiltration": 3.0}
MINUTES = 3.0


def measure(options: Namespace) -> Rows:
    for name in chosen(VARIED | LONG, options):
        path = Path(source_of(name))
        varied = [with_input(path, VARIED[name], options.out)] if name in VARIED else []
        for source in (path, *varied):
            label = {"problem": source.stem}
            try:
                training = train_for(source, LONG.get(name, MINUTES), options)
            except Failed as failure:
                yield "Events", label | {"failed": str(failure)}
                continue
            result = training.result
            by_unknown = result.get("rel_l2_variation_by_unknown", {}).values()
            worst = max(result["rel_l2_variation"], result.get("rel_l2_events", 0), *by_unknown)
            label["discretisation"] = latentno.load(training.folder).surrogate.discretisation.name
            row = {"worst unknown": Percent(worst), "mesh": Percent(result.get("mesh_error", 0))}
            row["verdict"] = result["verdict"]
            yield "Events", label | training.summary() | row


def with_input(path: Path, constant: str, folder: Path) -> Path:
    text, copy = path.read_text(), folder / f"{path.stem}+{constant}.toml"
    line, value = re.findall(rf"^({constant} = (.*)\n)", text, re.MULTILINE)[0]
    ends = [0.75 * float(value), 1.25 * float(value)]
    prior = f'[inputs]\n{constant} = {{ prior = "uniform", range = {ends} }}\n'
    copy.write_text(text.replace(line, "") + prior)
    return copy
