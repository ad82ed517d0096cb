"""Chooses the default recipe's sizes and scales from the problem."""

import dataclasses
import math
from typing import Any

from latentno.discretisation.spectral.features import SpaceFeatures
from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.discretisation.spectral.solver.levels import allowed_sizes
from latentno.discretisation.spectral.system import System
from latentno.errors import InputError
from latentno.models.plan import Plan
from latentno.models.settings import Settings, merge
from latentno.problem.problem import Problem
from latentno.recipes.default.effort import effort_for
from latentno.recipes.default.encoder import Encoder
from latentno.recipes.default.features import fit_encoder
from latentno.recipes.default.sharing import MAX_WINDOWS, share_out
from latentno.recipes.default.survey import Survey
from latentno.recipes.default.window import BREAKS, VANILLA_TERMS

MAX_MODES = 2**16
_MOST_VALUES = 2**25
# Below this share of the solution, the decoder has only the gates' slack to take up.
_IDLE_DECODER = 3e-4
# Beyond this, late times would get too little weight to be learned at all.
_MOST_CAUSALITY = 6.0


def make_plan(problem: Problem, settings: Settings, patient: bool = True) -> Plan:
    """Unless `patient`, this ends within seconds, if need be with a ComputationError."""
    count, reach = len(problem.space), _reach(problem, settings)
    _check_modes(problem, settings.model.modes)
    if reach * (settings.model.windows or 1) > MAX_WINDOWS:
        raise InputError(f"training.horizon: that takes more than {MAX_WINDOWS} windows.")
    survey = Survey(problem, reach, patient, settings.model.windows)
    effort, amplification = survey.effort, survey.amplification()
    wanted = effort.wanted / min(amplification, 30)
    # Modes are cheap where no term needs the grid.
    usual = effort.usual_modes * (1 if survey.solution.galerkin.grid_terms or count == 1 else 2)
    modes = settings.model.modes or survey.modes(wanted, effort.tolerated, usual, effort.most_modes)
    modes = allowed_sizes(problem, list(modes) * (count // len(modes)))
    breaks = SpaceFeatures(System(problem), survey.solution.inputs).breaks(modes, shared=True)
    galerkin = Galerkin(System(problem, survey.scales), modes, survey.robin, breaks)
    nominal = survey.nominal(galerkin)
    remainder = share_out(survey, galerkin, nominal, settings.model, amplification)
    windows = remainder.windows
    plan = Plan(
        merge(settings.model_dump(exclude_none=True), {"model": {"modes": modes}}),
        dict(survey.scales),
        survey.robin,
        nominal,
        evolves=remainder.evolves,
        penetration=remainder.penetration,
        turns=remainder.turns,
        warp=remainder.warp(),
        reach=math.ceil(reach * windows - 1e-9),
        local_signals=windows > 1,
        largest=remainder.largest(),
        arrays=remainder.mode_sizes(negligible=wanted / 2)
        | survey.knots
        | {BREAKS + axis: points for axis, points in breaks.items()},
    )
    idle = remainder.share < _IDLE_DECODER or remainder.stages > 1
    components = settings.model.components or (16 if idle else effort.components)
    plan = fit_encoder(survey, galerkin, plan, components)
    settings = plan.settings.filled(
        model={
            "windows": windows,
            "components": components,
            "frequencies": remainder.frequencies(),
            "probes": remainder.probes(),
            "stages": max(remainder.stages, 1),
            **_network_sizes(Encoder(galerkin, plan).size, idle),
        },
        training={
            "causality": min(round(2 * math.log(amplification), 1), _MOST_CAUSALITY),
            "learning_rate": 3e-3,
            **_step_sizes(problem, plan.reach, idle),
        },
    )
    _check_step_size(settings, len(problem.states) * math.prod(modes))
    return dataclasses.replace(plan, settings=settings)


def _check_step_size(settings: Settings, modes: int) -> None:
    model, training = settings.model, settings.training
    assert training.batch and training.times and model.width and model.latent and model.terms
    products = model.latent * (model.terms if model.kind == "latent" else VANILLA_TERMS)
    values = training.batch * (training.times + 32) * max(modes, model.width, model.latent)
    if max(values, (model.width + 128) * max(products, modes)) > _MOST_VALUES:
        raise InputError(
            "these sizes are too large to train with. Lower training.batch, training.times, "
            "model.modes, model.width or model.latent."
        )


def _network_sizes(features: int, idle: bool) -> dict[str, Any]:
    if idle:
        return {"latent": 16, "terms": 2, "width": 16, "depth": 1}
    if features > 64:
        return {"latent": 96, "terms": 2, "width": 192, "depth": 2}
    return {"latent": 32, "terms": 4, "width": 96, "depth": 3}


def _step_sizes(problem: Problem, windows: int, idle: bool) -> dict[str, Any]:
    effort = effort_for(problem)
    rows = effort.rows
    if not problem.inputs:
        batch = min(2 * windows - 1, rows // 4)
        return {"batch": batch, "times": max(4, rows // 2 // batch)}
    times = 8 if idle else effort.times
    return {"batch": rows // times, "times": times}


def _reach(problem: Problem, settings: Settings) -> float:
    """The horizon in lengths of the time domain."""
    horizon, time = settings.training.horizon, problem.axes["t"]
    if horizon is None or horizon == time.stop:
        return 1.0
    if not time.stop < horizon <= time.start + MAX_WINDOWS * time.length:
        raise InputError(
            f"training.horizon: {horizon:g} must be a time after the end of the domain, "
            f"{time.stop:g}, and within {MAX_WINDOWS} times its length."
        )
    for name, field in problem.inputs.items():
        if "t" in field.over:
            raise InputError(
                f'training.horizon: the time signal "{name}" ends at t = {time.stop:g}, so '
                "nothing can march past that. Lengthen domain.t instead."
            )
    return float(time.unit(horizon))


def _check_modes(problem: Problem, modes: list[int] | None) -> None:
    count = len(problem.space)
    if modes is not None and len(modes) not in (1, count):
        raise InputError(f"model.modes: give one number, or {count}: one for each space axis.")
    if modes and math.prod(modes) ** (count // len(modes)) > MAX_MODES:
        raise InputError(f"model.modes: the limit is {MAX_MODES:,} modes in all.")
