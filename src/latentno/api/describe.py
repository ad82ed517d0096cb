"""How a problem was understood, and the sizes chosen for it."""

from typing import Any

from latentno.models.networks import parameter_count
from latentno.models.plan import Plan
from latentno.models.relevance import idle_settings
from latentno.problem.conditions import Condition
from latentno.problem.problem import Problem
from latentno.problem.symbols import show
from latentno.recipes.factory import operator_for


def describe(problem: Problem, plan: Plan, with_idle: bool = False) -> dict[str, Any]:
    """`with_idle` keeps the settings that have a value, and no effect."""
    settings = plan.settings.model_dump(exclude_none=True)
    for dotted in () if with_idle else idle_settings(problem, plan.settings, False):
        table, key = dotted.split(".")
        settings[table].pop(key, None)
    return {
        "domain": [
            f"{name} in [{axis.start:g}, {axis.stop:g}]" + ", periodic" * axis.periodic
            for name, axis in problem.axes.items()
        ],
        "equations": [
            f"{state.along('t')} = {show(rate)}"
            for state, rate in problem.rates.items()
            if state.along("t") not in problem.states
        ],
        "initial": [f"{state} = {show(value)}" for state, value in problem.initial.items()],
        "boundary": [
            f"{c.face}: {show(c.residual)} = 0 ({_kind(c, plan)})" for c in problem.conditions
        ],
        "inputs": [
            f"{name}: {problem.table.inputs[name].prior} prior, "
            + (
                f"over {', '.join(field.over)} at {' x '.join(map(str, field.points))} sensors"
                if field.axes
                else "a scalar"
            )
            for name, field in problem.inputs.items()
        ],
        "scales": [
            f"{name}: about " + (f"{offset:.6g} +- " if offset else "") + f"{scale:.3g}"
            for name, (offset, scale) in plan.scales.items()
        ],
        "grid": {axis: len(points) for axis, points in problem.grid.items()},
        **settings,
        "parameters": parameter_count(operator_for(problem, plan).new_network(0)),
    }


def _kind(condition: Condition, plan: Plan) -> str:
    model = plan.settings.model
    if not condition.weights or (model.trunk == "mlp" and not model.multiplier):
        return "a penalty"
    if len(condition.weights) > 2:
        return "built in"
    kind = (
        "Dirichlet"
        if len(condition.weights) == 1
        else "Robin"
        if condition.weights[0]
        else "Neumann"
    )
    return f"{kind}, built in"
