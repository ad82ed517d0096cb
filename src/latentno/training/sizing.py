"""Chooses the default recipe's sizes and scales from the problem."""

import dataclasses
import math
from typing import Any

from latentno.errors import InputError
from latentno.models.encoder import Encoder
from latentno.models.plan import Plan
from latentno.models.settings import ModelSettings, Settings, merge
from latentno.models.spectral import X
from latentno.problem.problem import Problem
from latentno.solver.refinement import allowed_sizes
from latentno.space.galerkin import Galerkin
from latentno.space.system import System
from latentno.training.features import fit_encoder, input_dimension, principal_components  # noqa: F401
from latentno.training.remainder import Remainder
from latentno.training.survey import Survey

# By the number of space axes: the arguments of `Survey.modes`.
_MODES = {1: (X("MW",1e-5), 1e-3, 96, 600), 2: (X("MW2",2e-4), 2e-3, 36, 64**2), 3: (5e-4, 3e-3, 16, 6000)}
MAX_MODES = 2**16
MAX_WINDOWS = 256
# Below this share of the solution, the decoder has only the gates' slack to take up.
_IDLE_DECODER = 3e-4
# One stage of gates is used where it leaves at most this part of the remainder.
_WORTHWHILE = 0.5
_FEW_NUMBERS = X("FEW",20)
_LEFT_BY_STAGES = X("LEFT",2e-3)
_WINDOWS, _MOST_STAGES = (1, 2, 4, 8), 4


def make_plan(problem: Problem, settings: Settings) -> Plan:
    count, reach = len(problem.space), _reach(problem, settings)
    _check_modes(problem, settings.model.modes)
    if reach * (settings.model.windows or 1) > MAX_WINDOWS:
        raise InputError(f"training.horizon: that takes more than {MAX_WINDOWS} windows.")
    survey = Survey(problem, reach)
    wanted, tolerated, usual, most = _MODES[count]
    # Modes are cheap where no term needs the grid.
    usual *= 1 if survey.solution.galerkin.grid_terms or count == 1 else 2
    modes = settings.model.modes or survey.modes(wanted, tolerated, usual, most)
    modes = allowed_sizes(problem, list(modes) * (count // len(modes)))
    galerkin = Galerkin(System(problem, survey.scales), modes, survey.robin)
    nominal = survey.nominal(galerkin)
    remainder = _share_out(survey, galerkin, nominal, settings.model)
    windows = remainder.windows
    plan = Plan(
        merge(settings.model_dump(exclude_none=True), {"model": {"modes": modes}}),
        dict(survey.scales),
        survey.robin,
        nominal,
        evolves=remainder.evolves,
        turns=remainder.turns,
        warp=X("WARP",remainder.warp()),
        reach=math.ceil(reach * windows - 1e-9),
        arrays=remainder.mode_sizes(negligible=wanted / 2),
    )
    idle = remainder.share < _IDLE_DECODER or remainder.stages > 1
    components = settings.model.components or (16 if idle else 48 if count == 1 else 128)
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
            "causality": round(2 * math.log(survey.amplification()), 1),
            "learning_rate": 3e-3,
            **_step_sizes(problem, plan.reach, idle),
        },
    )
    return dataclasses.replace(plan, settings=settings)


def _share_out(
    survey: Survey, galerkin: Galerkin, nominal: dict[str, float], model: ModelSettings
) -> Remainder:
    """Divide the work between the decoder and the gates.

    A dense decoder masters a nonlinear map of a few numbers, and is the faster to evaluate.
    Inputs with many independent numbers get the fewest windows and stages that leave it little.
    """

    def staged(windows: int, most: int) -> Remainder:
        remainder = Remainder(survey, galerkin, nominal, windows)
        while remainder.stages < (most if model.probes != 0 else 0):
            enough = remainder.stages and not model.stages and remainder.share <= _LEFT_BY_STAGES
            if enough or not remainder.add_stage(_WORTHWHILE if most == 1 else 0.8):
                break
        if X("V",0): print('  w',windows,'stages',remainder.stages,'share',remainder.share)
        return remainder

    best = plain = staged(model.windows or 1, model.stages or 1)
    if X("V",0): print('  dim',input_dimension(survey))
    if model.stages or model.probes == 0 or input_dimension(survey) <= _FEW_NUMBERS:
        return plain
    for windows in [model.windows] if model.windows else _WINDOWS:
        if best.share > _LEFT_BY_STAGES and windows * survey.times[-1] <= MAX_WINDOWS:
            best = min(best, staged(windows, _MOST_STAGES), key=lambda r: r.share * r.windows**0.5)
    return best if best.share < 0.2 * plain.share or best.share <= _LEFT_BY_STAGES else plain


def _network_sizes(features: int, idle: bool) -> dict[str, Any]:
    if idle:
        return {"latent": 16, "terms": 2, "width": 16, "depth": 1}
    if features > 64:
        return {"latent": 96, "terms": 2, "width": 192, "depth": 2}
    return {"latent": 32, "terms": 4, "width": 96, "depth": 3}


def _step_sizes(problem: Problem, windows: int, idle: bool) -> dict[str, Any]:
    rows = 256 if len(problem.space) == 1 else 64
    if not problem.inputs:
        batch = min(2 * windows - 1, rows // 4)
        return {"batch": batch, "times": max(4, rows // 2 // batch)}
    times = 8 if idle else 4 if len(problem.space) == 1 else 2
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
