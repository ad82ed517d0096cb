"""Which candidates, operator and loss a set of settings asks for."""

import dataclasses
import math
from typing import Literal

from latentno.discretisation.base import Report
from latentno.discretisation.factory import choice, discretise, uses_mesh
from latentno.models.candidates import Candidate, Goal, Outlook, Shortlist
from latentno.models.operator import Operator
from latentno.models.plan import Plan
from latentno.models.settings import Settings
from latentno.problem.problem import Problem
from latentno.recipes.default.loss import ProjectedLoss
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.sizing import make_shortlist
from latentno.recipes.paper.latent import LatentDeepONet
from latentno.recipes.paper.loss import PenaltyLoss
from latentno.recipes.paper.sizing import make_paper_plan
from latentno.recipes.paper.vanilla import VanillaDeepONet
from latentno.training.labels import Labels, WeightedLoss
from latentno.training.objective import Objective

_DEFAULT_DATA_BATCH = 4


def recipe_of(problem: Problem, settings: Settings) -> Literal["default", "paper", "reduced"]:
    """Which of the packages in `recipes` makes the model."""
    if uses_mesh(problem, settings.model.discretisation):
        return "reduced"
    return "default" if settings.model.trunk == "spectral" else "paper"


def shortlist_for(
    problem: Problem,
    settings: Settings,
    steps: float = 0,
    report: Report = lambda share, text: None,
    deadline: float = math.inf,
    patient: bool = True,
) -> Shortlist:
    """For a training of about so many `steps`.

    On a mesh this grows the trunk, in a share of the time until the `deadline`. Unless `patient`,
    the solves that size a model on a box end within seconds.
    """
    recipe = recipe_of(problem, settings)
    # The run stores the choice, so that it opens alike whatever a later version would choose.
    name = choice(problem, settings.model.discretisation)[0]
    settings = settings.filled(model={"discretisation": name})
    if recipe == "reduced":
        from latentno.recipes.reduced.sizing import make_shortlist as make_reduced_shortlist

        discretisation = discretise(problem, name, report=report)
        goal, found = make_reduced_shortlist(problem, settings, discretisation, report, deadline)
    elif recipe == "default":
        goal, found = make_shortlist(problem, settings, steps, patient)
    else:
        goal = Goal.of(settings.training, 0, bool(problem.inputs))
        found = [Candidate(make_paper_plan(problem, settings), Outlook(1, 1, 1, 0))]
    return Shortlist(goal, [c._replace(plan=_with_data_batch(c.plan, recipe)) for c in found])


def plan_for(problem: Problem, settings: Settings) -> Plan:
    """The one that a short training takes."""
    return shortlist_for(problem, settings).candidates[0].plan


def _with_data_batch(plan: Plan, recipe: str) -> Plan:
    if not (count := plan.settings.training.n_train):
        return plan
    # A whole trajectory costs many steps of the other recipes, which see few times.
    batch = (plan.settings.training.batch or 1) if recipe == "paper" else _DEFAULT_DATA_BATCH
    filled = plan.settings.filled(training={"data_batch": min(count, batch)})
    return dataclasses.replace(plan, settings=filled)


def operator_for(problem: Problem, plan: Plan) -> Operator:
    model = plan.settings.model
    if model.discretisation == "elements":
        from latentno.recipes.reduced.operator import ReducedOperator

        return ReducedOperator(problem, plan)
    if model.trunk == "spectral":
        return SpectralOperator(problem, plan)
    if model.kind == "latent":
        return LatentDeepONet(problem, plan)
    return VanillaDeepONet(problem, plan)


def objective_for(operator: Operator, labels: Labels | None = None) -> Objective:
    physics: Objective
    weight = operator.plan.settings.training.weight("residual")
    if isinstance(operator, LatentDeepONet | VanillaDeepONet):
        physics, weight = PenaltyLoss(operator, labels.inputs if labels else None), 1.0
    elif isinstance(operator, SpectralOperator):
        physics = ProjectedLoss(operator)
    else:
        from latentno.recipes.reduced.loss import ReducedLoss
        from latentno.recipes.reduced.operator import ReducedOperator

        assert isinstance(operator, ReducedOperator)
        physics = ReducedLoss(operator)
    return WeightedLoss(physics, weight, operator, labels) if labels or weight != 1 else physics
