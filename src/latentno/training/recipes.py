"""Which plan and which loss a set of settings asks for."""

from latentno.models.operator import Operator
from latentno.models.plan import Plan
from latentno.models.settings import Settings
from latentno.models.spectral import SpectralOperator
from latentno.problem.problem import Problem
from latentno.training.objective import Objective
from latentno.training.projected_loss import ProjectedLoss
from latentno.training.sizing import make_plan


def plan_for(problem: Problem, settings: Settings) -> Plan:
    return make_plan(problem, settings)


def objective_for(operator: Operator) -> Objective:
    assert isinstance(operator, SpectralOperator)
    return ProjectedLoss(operator)
