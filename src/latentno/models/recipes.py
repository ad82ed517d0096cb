"""Which operator a plan describes."""

from latentno.models.deeponet import LatentDeepONet, VanillaDeepONet
from latentno.models.operator import Operator
from latentno.models.plan import Plan
from latentno.models.spectral import SpectralOperator
from latentno.problem.problem import Problem


def operator_for(problem: Problem, plan: Plan) -> Operator:
    model = plan.settings.model
    if model.trunk == "spectral":
        return SpectralOperator(problem, plan)
    if model.kind == "latent":
        return LatentDeepONet(problem, plan)
    return VanillaDeepONet(problem, plan)
