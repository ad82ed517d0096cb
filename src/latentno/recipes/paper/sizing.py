"""Fills in what the settings of the paper's recipe leave open."""

from latentno.discretisation.spectral.posedness import check_well_posed
from latentno.discretisation.spectral.system import System
from latentno.errors import InputError
from latentno.models.plan import Plan
from latentno.models.settings import Settings
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet
from latentno.recipes.default.effort import effort_for
from latentno.recipes.default.survey import SURVEY_STREAM, Survey

# Collocation points along one space axis. Each further axis quarters them, down to the fewest.
_POINTS, _FEWEST_POINTS = 64, 8
# Points are cut into chunks along one axis only, and a whole plane of them must fit.
_MOST_POINTS_3D = 256


def make_paper_plan(problem: Problem, settings: Settings) -> Plan:
    for key in ("points", "initial_points") if len(problem.space) == 3 else ():
        if (getattr(settings.training, key) or 0) > _MOST_POINTS_3D:
            raise InputError(
                f"training.{key} counts along each axis; in 3-D the limit is {_MOST_POINTS_3D}."
            )
    model = settings.model
    width, depth, activation = model.width or 64, model.depth or 3, model.activation or "silu"
    settings = settings.filled(
        model={
            "width": width,
            "depth": depth,
            "activation": activation,
            "branch_width": width,
            "branch_depth": depth,
            "branch_activation": activation,
            "basis": 128,
            "scaled": True,
        }
        | ({"latent": 16, "terms": 8} if model.kind == "latent" else {}),
        training={
            "batch": 32 if problem.inputs else 1,
            "times": 16 if problem.inputs else 64,
            "points": max(_POINTS // 4 ** (len(problem.space) - 1), _FEWEST_POINTS),
            "learning_rate": 3e-3,
        },
    )
    scales = {}
    if settings.model.scaled:
        scales = dict(Survey(problem, 1.0, effort_for(problem), windows=1).scales)
    else:
        check_well_posed(System(problem), problem.draw(NumpyRandom(0, SURVEY_STREAM), 16))
    # The network gives the unknowns alone: a velocity is their slope, and has that slope's scale.
    for name in problem.unknowns:
        if Jet(name, "t") in problem.states:
            scale = scales.get(name, (0.0, 1.0))[1] / problem.axes["t"].length
            scales[str(Jet(name, "t"))] = (0.0, scale)
    return Plan(settings, scales)
