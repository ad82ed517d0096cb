"""Presets: settings kept as data, each file for the built-in problem of the same name."""

import tomllib
from pathlib import Path
from typing import Any

from latentno.errors import InputError, suggestion
from latentno.problem.files import built_in_problems, read_problem_keys
from latentno.problem.problem import Problem
from latentno.problem.schema import ProblemTable, validated

_FOLDER = Path(__file__).parents[1] / "problems" / "presets"


def preset_tables(name: str, problem: Problem) -> dict[str, Any]:
    """The preset for the built-in problem with the same equations, axes and inputs.

    Constants, conditions and priors may differ, so that a variant keeps the settings.
    """
    known = [folder.name for folder in _FOLDER.iterdir()]
    if name not in known:
        raise InputError(f'there is no preset "{name}". {suggestion(name, known)}')
    files, built_in = sorted((_FOLDER / name).glob("*.toml")), built_in_problems()
    for file in files:
        table = validated(ProblemTable, read_problem_keys(built_in[file.stem]))
        if _outline(table) == _outline(problem.table):
            return tomllib.loads(file.read_text("utf-8"))
    raise InputError(
        f'the preset "{name}" has no settings for these equations and inputs, only for those of '
        f"{', '.join(file.stem for file in files)}. To train this problem with the paper's "
        "networks and loss, use --set model.trunk=mlp instead."
    )


def _outline(table: ProblemTable) -> tuple:
    equations = ["".join(line.split()) for line in table.equations]
    return equations, set(table.domain), {name: entry.over for name, entry in table.inputs.items()}
