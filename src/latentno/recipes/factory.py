"""Which plan, operator and loss a set of settings asks for."""

import dataclasses

from latentno.models.operator import Operator
from latentno.models.plan import Plan
from latentno.models.settings import Settings
from latentno.problem.problem import Problem
from latentno.recipes.default.loss import ProjectedLoss
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.sizing import make_plan
from latentno.recipes.paper.deeponet import LatentDeepONet, VanillaDeepONet
from latentno.recipes.paper.loss import PenaltyLoss
from latentno.recipes.paper.sizing import make_paper_plan
from latentno.training.labels import Labels, WeightedLoss
from latentno.training.objective import Objective

_DEFAULT_DATA_BATCH = 4


def plan_for(problem: Problem, settings: Settings) -> Plan:
    is_default = settings.model.trunk == "spectral"
    plan = (make_plan if is_default else make_paper_plan)(problem, settings)
    if not (count := settings.training.n_train):
        return plan
    # A whole trajectory costs many steps of the default recipe, which sees few times.
    batch = min(count, _DEFAULT_DATA_BATCH if is_default else plan.settings.training.batch or 1)
    return dataclasses.replace(plan, settings=plan.settings.filled(training={"data_batch": batch}))


def operator_for(problem: Problem, plan: Plan) -> Operator:
    model = plan.settings.model
    if model.trunk == "spectral":
        return SpectralOperator(problem, plan)
    if model.kind == "latent":
        return LatentDeepONet(problem, plan)
    return VanillaDeepONet(problem, plan)


def objective_for(operator: Operator, labels: Labels | None = None) -> Objective:
    physics: Objective
    if isinstance(operator, LatentDeepONet | VanillaDeepONet):
        physics, weight = PenaltyLoss(operator, labels.inputs if labels else None), 1.0
    else:
        assert isinstance(operator, SpectralOperator)
        physics, weight = (
            ProjectedLoss(operator),
            operator.plan.settings.training.weight("residual"),
        )
    return WeightedLoss(physics, weight, operator, labels) if labels or weight != 1 else physics
