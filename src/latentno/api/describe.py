"""How a problem was understood, and the sizes chosen for it."""

from pathlib import Path
from typing import Any

from latentno.api.configure import usual_minutes
from latentno.discretisation.base import Discretisation
from latentno.discretisation.factory import choice, discretise, uses_mesh
from latentno.errors import InputError
from latentno.io.runs.tensors import check_writable, write_atomically
from latentno.models.candidates import STEPS_PER_MINUTE
from latentno.models.networks import parameter_count
from latentno.models.plan import Plan
from latentno.models.settings import Settings
from latentno.problem.conditions import Condition
from latentno.problem.problem import Problem
from latentno.problem.symbols import show
from latentno.recipes.factory import operator_for, recipe_of, shortlist_for
from latentno.recipes.relevance import idle_settings


def check(
    problem: Problem, settings: Settings, picture: Path | None, with_idle: bool
) -> dict[str, Any]:
    """What can be said at once. On a mesh nothing is solved, so the model has no sizes yet."""
    if picture:
        if picture.suffix.lower() != ".png":
            raise InputError(f"--picture {picture}: the name of the file must end in .png.")
        check_writable(picture)
    setting, mesh = settings.model.discretisation, None
    if uses_mesh(problem, setting):
        discretisation = discretise(problem, setting, estimates=False)
        facts, mesh = _of_problem(problem, settings, discretisation), discretisation.mesh
        if not problem.domain.prescribed:
            facts["refinement"] = "solve and train refine this mesh until its error is small"
        facts |= _tables(problem, settings, with_idle)
    else:
        steps = settings.training.steps or STEPS_PER_MINUTE * usual_minutes(problem)
        candidates = shortlist_for(problem, settings, steps, patient=False).candidates
        facts = describe(problem, candidates[0].plan, with_idle)
        if len(candidates) > 1:
            facts["candidates"] = list(map(str, candidates))
    if picture:
        from latentno.analysis.check.pictures import as_png
        from latentno.analysis.pictures.shape import shape_picture

        title = "The mesh, at the nominal inputs" if mesh else "The box"
        figure = shape_picture(mesh or problem.domain.mesh(), title, list(problem.boundary))
        write_atomically(picture, as_png(figure))
        facts["picture"] = picture
    return facts


def describe(problem: Problem, plan: Plan, with_idle: bool = False) -> dict[str, Any]:
    """`with_idle` keeps the settings that have a value, and no effect."""
    operator = operator_for(problem, plan)
    facts = _of_problem(problem, plan.settings, operator.discretisation)
    facts["scales"] = [
        f"{name}: about " + (f"{offset:.6g} +- " if offset else "") + f"{scale:.3g}"
        for name, (offset, scale) in plan.scales.items()
    ]
    facts |= _tables(problem, plan.settings, with_idle)
    return facts | {"parameters": parameter_count(operator.new_network(0))}


def _tables(problem: Problem, settings: Settings, with_idle: bool) -> dict[str, Any]:
    tables = settings.model_dump(exclude_none=True)
    for dotted in () if with_idle else idle_settings(problem, settings, False):
        table, key = dotted.split(".")
        tables[table].pop(key, None)
    if not with_idle and uses_mesh(problem, settings.model.discretisation):
        del tables["model"]["trunk"]  # it chooses between the recipes for a spectral basis
    return tables


def _of_problem(
    problem: Problem, settings: Settings, discretisation: Discretisation
) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "domain": [
            f"{name} in [{axis.start:g}, {axis.stop:g}]" + ", periodic" * axis.periodic
            for name, axis in problem.axes.items()
        ]
    }
    if discretisation.mesh is None:
        equations = [
            f"{state.along('t')} = {show(rate)}"
            for state, rate in problem.rates.items()
            if state.along("t") not in problem.states
        ]
        has_penalties = recipe_of(problem, settings) == "paper" and not settings.model.multiplier
        boundary = [
            f"{c.face}: {show(c.residual)} = 0 ({_kind(c, has_penalties)})"
            for c in problem.conditions
        ]
    else:
        facts |= {"regions": list(problem.domain.regions), "faces": list(problem.domain.faces)}
        equations = [f"{show(residual)} = 0" for residual in problem.residuals]
        boundary = [f"{face}: {show(c)} = 0" for face, cs in problem.boundary.items() for c in cs]
    facts |= {
        "equations": equations,
        "initial": [f"{state} = {show(value)}" for state, value in problem.initial.items()],
        "boundary": boundary,
        "inputs": [_input(problem, name) for name in problem.inputs],
    }
    if outputs := problem.outputs:
        facts["outputs"] = [f"{name} = {show(value)}" for name, value in outputs.items()]
    # A plan on a mesh states the setting, whether or not the user did.
    name, reason = choice(problem)
    if name != discretisation.name:
        name, reason = choice(problem, discretisation.name)
    facts |= {"discretisation": name, "reason": reason}
    if sizes := discretisation.describe():
        facts["mesh"] = sizes
    is_box = discretisation.mesh is None or problem.domain.is_box
    shown = {axis: len(points) for axis, points in problem.grid.items() if is_box or axis == "t"}
    return facts | ({"grid": shown} if shown else {})


def _input(problem: Problem, name: str) -> str:
    field, prior = problem.inputs[name], problem.table.inputs[name].prior
    if field.axes:
        sensors = " x ".join(map(str, field.points))
        return f"{name}: {prior} prior, over {', '.join(field.over)} at {sensors} sensors"
    moves = name in problem.domain.shape_inputs
    return f"{name}: {prior} prior, a scalar" + " that changes the shape" * moves


def _kind(condition: Condition, has_penalties: bool) -> str:
    if not condition.weights or has_penalties:
        return "a penalty"
    if len(condition.weights) > 2:
        return "built in"
    if len(condition.weights) == 1:
        return "Dirichlet, built in"
    return f"{'Robin' if condition.weights[0] else 'Neumann'}, built in"
