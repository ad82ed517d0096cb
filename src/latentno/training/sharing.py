"""Divides the work between the decoder, stages of gates, and windows in time.

A dense decoder masters a nonlinear map of a few numbers, and is the fastest to evaluate, so it
is preferred. Harder maps get the fewest windows and stages that leave the decoder little to do.
"""

from latentno.models.settings import ModelSettings
from latentno.space.galerkin import Galerkin
from latentno.training.features import input_dimension
from latentno.training.remainder import MOST_PROBES, Remainder
from latentno.training.survey import Survey

MAX_WINDOWS = 256
# A map is hard for the decoder past this many independent inputs, past this product of their
# number and the remainder's share (in 1-D, and in more), or past this growth of errors.
_MANY_NUMBERS, _HARD_1D, _HARD, _SENSITIVE = 20, 5.0, 1.0, 100
# The part of the remainder that a first stage, and each later one, may leave at most.
_FIRST_STAGE, _LATER_STAGE = 0.5, 0.8
# Stages aim to leave the first share of the solution, and are used if they reach the second.
_AIM, _ACCEPTED = 2e-3, 4e-2
_WINDOWS, _MOST_STAGES = (1, 2, 4, 8), 4
# Stages diverge where a diffusion coefficient is twice its mean.
_MOST_CONTRAST = 1.5
# With few inputs, the decoder learns a busy signal sooner than more probes than this do.
_FEW_PROBES = 4
# Undamped waves with more than this share left to learn get this many windows.
_RESONANT_SHARE, _RESONANT_WINDOWS = 0.5, 4


def share_out(
    survey: Survey,
    galerkin: Galerkin,
    nominal: dict[str, float],
    model: ModelSettings,
    amplification: float,
) -> Remainder:
    def staged(windows: int, most: int) -> Remainder:
        remainder = Remainder(survey, galerkin, nominal, windows)
        while remainder.stages < most and (
            model.stages or not remainder.stages or remainder.share > _AIM
        ):
            if not remainder.add_stage(_FIRST_STAGE if most == 1 else _LATER_STAGE):
                break
        return remainder

    problem, numbers = galerkin.problem, input_dimension(survey)
    plain = staged(model.windows or 1, 0 if model.probes == 0 else model.stages or 1)
    if model.stages or model.probes == 0 or not problem.inputs:
        return plain
    choices = [model.windows] if model.windows else _WINDOWS
    choices = [windows for windows in choices if windows * survey.times[-1] <= MAX_WINDOWS]
    is_hard = (
        numbers > _MANY_NUMBERS
        or numbers * plain.share > (_HARD_1D if len(problem.space) == 1 else _HARD)
        or amplification > _SENSITIVE
    )
    if is_hard and survey.contrast(galerkin) <= _MOST_CONTRAST:
        best = plain
        for windows in choices:
            if best.share > _AIM:
                trial = staged(windows, _MOST_STAGES)
                # Long windows that want every probe there is may well need more.
                if trial.probes() < MOST_PROBES or windows >= 4 or model.windows:
                    best = min(best, trial, key=lambda r: r.share * r.windows)
        if best.share <= max(_AIM, min(_ACCEPTED, 0.2 * plain.share)):
            return best
    has_signal = any("t" in field.over for field in problem.inputs.values())
    is_resonant = plain.share > _RESONANT_SHARE and plain.is_undamped() and not has_signal
    if is_resonant and _RESONANT_WINDOWS in choices:
        return staged(_RESONANT_WINDOWS, 0)
    if numbers <= _MANY_NUMBERS and plain.probes() > _FEW_PROBES and not model.probes:
        return staged(plain.windows, 0)
    return plain
