"""Which operator a plan describes."""

from latentno.models.operator import Operator
from latentno.models.plan import Plan
from latentno.models.spectral import SpectralOperator
from latentno.problem.problem import Problem


def operator_for(problem: Problem, plan: Plan) -> Operator:
    return SpectralOperator(problem, plan)
