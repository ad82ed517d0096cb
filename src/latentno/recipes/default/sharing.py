"""Divides the work between the decoder, stages of gates, and windows in time.

A dense decoder masters a nonlinear map of a few numbers, and is the fastest to evaluate, so it
is preferred. Harder maps get the fewest windows and stages that leave the decoder little to do.
"""

from collections.abc import Callable, Sequence

from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.models.settings import ModelSettings
from latentno.problem.problem import Problem
from latentno.recipes.default.features import input_dimension
from latentno.recipes.default.remainder import MOST_PROBES, Remainder
from latentno.recipes.default.survey import Survey

# From the number of windows in a span and the most stages, to what they leave.
_Staged = Callable[[int, int], Remainder]
MAX_WINDOWS = 256
# A map is hard for the decoder past this many independent inputs, past this growth of errors,
# or past `Effort.burden`.
_MANY_NUMBERS, _SENSITIVE = 20, 100
# The part of the remainder that a first stage, and each later one, may leave at most.
_FIRST_STAGE, _LATER_STAGE = 0.5, 0.8
# Stages aim to leave the first share of the solution, and are used if they reach the second.
_AIM, _ACCEPTED = 2e-3, 4e-2
_WINDOWS, _MOST_STAGES = (1, 2, 4, 8, 16), 4
# The last number of windows is tried only if the share, times its growth, is still above this.
_STUBBORN = 2e-2
# Stages diverge where a diffusion coefficient is twice its mean.
_MOST_CONTRAST = 1.5
# With few inputs, the decoder learns a busy forcing sooner than more probes than this do.
_FEW_PROBES = 4
# An error that is itself an undamped wave has almost no residual, unless its window is short.
# Past these shares left to learn, waves get many windows, or a few.
_RESONANT_SHARE, _WAVY_SHARE = 0.6, 0.05
_MANY_WINDOWS, _FEW_WINDOWS = 8, 4


def share_out(
    survey: Survey,
    galerkin: Galerkin,
    nominal: dict[str, float],
    model: ModelSettings,
    amplification: float,
) -> Remainder:
    def staged(windows: int, most: int) -> Remainder:
        remainder = Remainder(survey, galerkin, nominal, windows * survey.spans)
        while remainder.stages < most and (
            model.stages or not remainder.stages or remainder.share > _AIM
        ):
            if not remainder.add_stage(_FIRST_STAGE if most == 1 else _LATER_STAGE):
                break
        return remainder

    problem, numbers = galerkin.problem, input_dimension(survey)
    given = (model.windows or 0) // survey.spans
    plain = staged(given or 1, 0 if model.probes == 0 else model.stages or 1)
    if model.stages or model.probes == 0 or not problem.inputs:
        return plain
    choices = [given] if given else [n for n in _WINDOWS if 2 * n <= survey.steps]
    choices = [
        windows for windows in choices if windows * survey.spans * survey.times[-1] <= MAX_WINDOWS
    ]
    burden = numbers * plain.share * amplification
    is_hard = numbers > _MANY_NUMBERS or burden > survey.effort.burden or amplification > _SENSITIVE
    if is_hard and survey.contrast(galerkin) <= _MOST_CONTRAST:
        best = _best_stages(staged, plain, choices, amplification, bool(model.windows))
        if best.share <= max(_AIM, min(_ACCEPTED, 0.2 * plain.share)):
            return best
    is_busy = numbers <= _MANY_NUMBERS and plain.probes() > _FEW_PROBES and not model.probes
    return _for_the_decoder(staged, plain, choices, problem, is_busy)


def _best_stages(
    staged: _Staged, plain: Remainder, choices: Sequence[int], growth: float, is_set: bool
) -> Remainder:
    """`is_set` is whether the user has set the windows."""
    best = plain
    for windows in choices:
        is_last_resort = windows == _WINDOWS[-1] and not is_set
        if best.share > _AIM and (best.share * growth > _STUBBORN or not is_last_resort):
            trial = staged(windows, _MOST_STAGES)
            # Long windows that want every probe there is may well need more.
            if trial.probes() < MOST_PROBES or windows >= 4 or is_set:
                best = min(best, trial, key=lambda r: r.share * r.windows)
    return best


def _for_the_decoder(
    staged: _Staged, plain: Remainder, choices: Sequence[int], problem: Problem, is_busy: bool
) -> Remainder:
    """`is_busy` is whether the one stage of `plain` takes more probes than it is worth."""
    oscillates, lasts = plain.waviness()
    if oscillates and lasts:
        if plain.share > _RESONANT_SHARE and _MANY_WINDOWS in choices:
            return staged(_MANY_WINDOWS, 0)
        # The mere drift of a single state is learned better in one window.
        if plain.share > _WAVY_SHARE and _FEW_WINDOWS in choices and len(problem.states) > 1:
            return staged(_FEW_WINDOWS, 0)
    if not is_busy:
        return plain
    # In a short window a busy signal has few shapes, and the branch sees no more of it.
    has_signal = any("t" in field.over for field in problem.inputs.values())
    is_shaken = has_signal and oscillates and _FEW_WINDOWS in choices
    if is_shaken and (short := staged(_FEW_WINDOWS, 1)).stages:
        return short
    return staged(choices[0], 0)
