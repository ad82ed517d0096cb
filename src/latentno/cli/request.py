"""From the options of predict and solve to inputs, places and names."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, suggestion
from latentno.problem.expressions import normal_name
from latentno.problem.problem import Problem


def parse_inputs(texts: Sequence[str] | None, problem: Problem) -> dict[str, NDArray]:
    """One sample from texts such as "h=40". A field takes the value everywhere."""
    inputs = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        name, numbers = normal_name(name), _numbers(value)
        if len(numbers) != 1:
            raise InputError(f'--input "{text}": write NAME=VALUE, with one number, e.g. h=40.')
        if name not in problem.inputs:
            raise InputError(f'--input: unknown input "{name}". {suggestion(name, problem.inputs)}')
        if name in inputs:
            raise InputError(f"--input: {name} is given twice.")
        inputs[name] = np.full((1, *problem.inputs[name].points), numbers[0])
    return inputs


def parse_only(texts: Sequence[str] | None) -> list[str] | None:
    """The names in texts such as "junction,loss"."""
    if not texts:
        return None
    return [normal_name(name.strip()) for text in texts for name in text.split(",") if name.strip()]


def listed_points(
    problem: Problem, texts: Sequence[str] | None, path: Path | None
) -> dict[str, NDArray]:
    """Under "points", those of texts such as "0.1,0.2", or of a file; nothing if there are none."""
    if texts and path:
        raise InputError("give either --point or --points, not both.")
    if path:
        from latentno.api.files import read_points

        return {"points": read_points(path, problem)}
    rows = [_numbers(text) for text in texts or ()]
    for text, row in zip(texts or (), rows, strict=True):
        if len(row) != len(problem.space):
            raise InputError(f'--point "{text}": write {",".join(problem.space.upper())}.')
    return {"points": np.array(rows)} if rows else {}


def wanted_places(
    problem: Problem, of_file: Mapping[str, Any], asked: Mapping[str, Any]
) -> dict[str, Any]:
    """What the options ask for, and for the rest the coordinates of the file of inputs.

    On a shape, a grid in the file only says where the inputs are sampled.
    """
    space = set(problem.space)
    unused = (
        space if "points" in asked or "points" in of_file or not problem.domain.is_box else set()
    )
    if asked.keys() & space:
        unused = {"points"} | (set() if problem.domain.is_box else space)
    return {key: values for key, values in of_file.items() if key not in unused} | dict(asked)


def _numbers(text: str) -> list[float]:
    """Those that commas separate, or none if any is not a finite number."""
    try:
        numbers = [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []
