"""The arrays that a problem's data files can hold, and their axes."""

from collections.abc import Collection

from latentno.io.data.names import POINT, POINTS, SAMPLE
from latentno.problem.problem import Problem

Axes = dict[str, tuple[str, ...]]


def result_axes(problem: Problem, *, scattered: bool) -> Axes:
    """Of each unknown and output, after the sample axis."""
    time = () if problem.steady else ("t",)
    space = (POINT,) if scattered else tuple(problem.space)
    axes = {name: time if name in problem.lumped else (*time, *space) for name in problem.unknowns}
    return axes | dict.fromkeys(problem.outputs, time)


def field_names(problem: Problem) -> list[str]:
    """The unknowns that vary in space."""
    return [name for name in problem.unknowns if name not in problem.lumped]


def own_coordinates(problem: Problem) -> list[str]:
    """Such as "s_x", for the points of the input s alone."""
    return [f"{name}_{axis}" for name, entry in problem.inputs.items() for axis in entry.over]


def declared(problem: Problem) -> list[str]:
    return [*problem.inputs, *problem.unknowns, *problem.outputs]


def points_name(problem: Problem) -> str:
    """What a file calls the scattered points. The problem's own use of the word comes first."""
    name = POINTS
    while name in declared(problem):
        name += "_"
    return name


def wanted_names(problem: Problem) -> list[str]:
    names = [*problem.axes, *declared(problem), *own_coordinates(problem)]
    return [*names, points_name(problem), SAMPLE]


def by_products(problem: Problem) -> list[str]:
    """What the package writes beside those, and the inputs that are not asked for just now."""
    deviations = [f"{name}_std" for name in declared(problem)]
    return [*deviations, "error_bound", "solved", *problem.table.inputs]


def inputs_use_space(problem: Problem, present: Collection[str]) -> bool:
    """Whether x, y or z in a file with these names give the points of an input."""
    return any(
        axis != "t" and f"{name}_{axis}" not in present
        for name, entry in problem.inputs.items()
        for axis in entry.over
    )
