"""Builds the projected model of a problem on its mesh, and chooses the networks' sizes."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.base import Report
from latentno.discretisation.switches import switch_times
from latentno.errors import InputError
from latentno.models.candidates import Candidate, Goal, Outlook, Shortlist
from latentno.models.plan import Plan
from latentno.models.settings import ModelSettings, Settings, merge
from latentno.problem.problem import Problem
from latentno.problem.symbols import Functional, show
from latentno.recipes.reduced.assembly import projected_model
from latentno.recipes.reduced.collocation import TimeGrid
from latentno.recipes.reduced.compression import (
    compress,
    survey,
)
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.model import Encoding, ProjectedModel, features
from latentno.recipes.reduced.outputs import movers_of
from latentno.recipes.reduced.stepped_start import stepped_trunk
from latentno.recipes.reduced.time_refinement import TOLERATED
from latentno.recipes.reduced.trunk import MOST_FUNCTIONS, Snapshot, Trunk, Unsolved
from latentno.training.components import principal_components

Tables = dict[str, dict[str, Any]]
# The relative error that the trunk, the elements in time and the quadrature each aim at.
TOLERANCE = 1e-4
# The model's error is about this multiple of that.
_MARGIN = 4
# The error of the mean solution, from which the networks start, and the step at which they do.
_START, _ONSET = 0.5, 16
# The usual number of functions: in time; if steady; and if the inputs are also so few numbers that
# a network can make use of more. Functions beyond it are kept only to get down to `TOLERATED`.
_IN_TIME, _STEADY, _STEADY_AND_FEW, _FEW_NUMBERS = 32, 48, 128, 16
# So many cost next to nothing, and the equations may need some that the solutions hardly show.
_FEWEST = 16
# The trunk grows to this multiple of what is to be kept.
_SURPLUS = 1.75
# The shares of the time left by which the trunk, and then the survey, are to end.
_TRUNK_SHARE, _SURVEY_SHARE = 0.3, 0.38
_FIRST_ELEMENTS, _MOST_SWITCHES = 6, 60
_COMPONENTS, _SMALLEST_COMPONENT = 64, 1e-3


def make_shortlist(
    problem: Problem,
    settings: Settings,
    elements: Any,
    report: Report | None = None,
    deadline: float = math.inf,
) -> Shortlist:
    """`deadline` is when the whole training must end, on the monotonic clock."""
    begun, model = time.monotonic(), settings.model

    def say(text: str) -> None:
        if report:
            report(0, text)

    _check(problem, elements, model.modes)
    goal = Goal.of(settings.training, _MARGIN * TOLERANCE, bool(problem.inputs))
    tolerance = goal.enough / _MARGIN
    grid = _first_grid(problem)
    draws = Draws(problem, elements.mesh.motion.amplitudes if elements.mesh.motion else (), grid)
    encodings = _encodings(draws, model.components or _COMPONENTS)
    scalars = {name: e for name, e in encodings.items() if not problem.inputs[name].axes}
    say("learning the trunk")
    nominal = elements.nominal
    if nominal is None:
        nominal = elements.solve_one(
            draws.nominal, None if grid.is_steady else grid.edges[1:], 3e-3
        )
    nominal = nominal.T

    def place(inputs: dict[str, NDArray]) -> NDArray:
        return features(scalars, lambda name: inputs[name][None], np)[:, 0]

    def new_trunk(on: Any, grid: TimeGrid) -> Trunk:
        return Trunk(problem, on, draws, grid, nominal, place)

    def survey_of(trunk: Trunk, since: float) -> list[Snapshot]:
        trunk.grow(tolerance, most, since + _TRUNK_SHARE * (deadline - since), say)
        say("surveying the projected equations")
        return survey(trunk, tolerance, since + _SURVEY_SHARE * (deadline - since))

    trunk = new_trunk(elements, grid)
    is_few = sum(encoding.axes.shape[1] for encoding in encodings.values()) <= _FEW_NUMBERS
    usual = _IN_TIME if not grid.is_steady else _STEADY_AND_FEW if is_few else _STEADY
    usual *= min(2, len(trunk.products.parts)) or 1
    usual += usual // 2 * (tolerance < TOLERANCE)
    most = round(_SURPLUS * (model.modes or [usual])[0]) + 4
    try:
        surveyed = survey_of(trunk, begun)
    except Unsolved:
        if grid.is_steady or model.modes:
            raise
        say("learning the trunk from full solves")
        now = time.monotonic()
        trunk = stepped_trunk(elements, draws, grid, new_trunk, now + (deadline - now) / 8)
        most = (trunk.needed + 2) // 3
        surveyed = survey_of(trunk, now)
    tolerated = max(TOLERATED * min(tolerance / TOLERANCE, 1), tolerance)
    tolerated = tolerance if settings.training.target else tolerated

    def count(errors: NDArray) -> int:
        needed, least = (
            int((errors > max(e, trunk.error / 2)).sum()) for e in (tolerance, tolerated)
        )
        kept = max(min(needed, usual), min(least, 3 * usual), _FEWEST, trunk.needed)
        return model.modes[0] if model.modes else kept

    compressed = compress(trunk, [*trunk.snapshots, *surveyed], count)
    truncation = math.hypot(compressed.error, trunk.error, trunk.time_error)
    say("projecting the equations")
    built = projected_model(
        elements, trunk, draws, compressed, len(surveyed), encodings, max(tolerance, truncation) / 2
    )
    scales = _scales(draws, trunk, built, compressed.snapshots[-len(surveyed) :])
    arrays = built.arrays() | {f"elements/{key}": v for key, v in elements.arrays().items()}
    arrays |= {f"truncation/{name}": np.array(truncation) for name in problem.unknowns}
    sized = merge(settings.model_dump(exclude_none=True), {"model": {"modes": [len(built.mean)]}})
    candidates = []
    for tables in _variants(_sizes(built, problem, truncation), settings):
        plan = Plan(sized.filled(**tables), scales, arrays=arrays)
        outlook = Outlook(_cost(built, plan.settings.model), _START, _ONSET, truncation)
        candidates.append(Candidate(plan, outlook))
    return Shortlist(goal, candidates)


def _variants(usual: Tables, settings: Settings) -> list[Tables]:
    """With a preference or a target, a trial decides between fewer stages and more."""
    training, stages = settings.training, usual["model"]["stages"]
    changes = {"speed": [-stages], "accuracy": [1]}.get(training.prefer or "", [])
    changes = [-stages, 1] if training.target else changes
    if settings.model.stages is not None or settings.model.probes == 0:
        changes = []
    counts = dict.fromkeys(stages + change for change in (0, *changes))
    return [usual | {"model": usual["model"] | {"stages": count}} for count in counts]


def _cost(model: ProjectedModel, sizes: ModelSettings) -> float:
    """The multiply-adds for the coefficients of one sample."""
    assert sizes.latent and sizes.width and sizes.depth
    functions = len(model.mean)
    decoder = (sizes.latent + (sizes.depth - 1) * sizes.width + functions) * sizes.width
    stages = (sizes.stages or 0) * (model.equations.cost + functions**2)
    return len(model.grid.times) * (decoder + stages)


def _check(problem: Problem, elements: Any, modes: Sequence[int] | None) -> None:
    if modes and (len(modes) > 1 or modes[0] > MOST_FUNCTIONS):
        raise InputError(
            f"model.modes: on a mesh, give one number of trunk functions, up to {MOST_FUNCTIONS}."
        )
    stated = sympy.Tuple(*problem.residuals, *(e for own in problem.boundary.values() for e in own))
    for functional in stated.atoms(Functional):
        if functional.kind == "at" and (movers := movers_of(elements, functional)):
            raise InputError(
                f"equations: the place of {show(functional)} in the mesh varies with {movers[0]}, "
                "which a model can follow in [outputs] only. Take a mean over a small region."
            )


def _first_grid(problem: Problem) -> TimeGrid:
    """Elements end on the switches that all samples share."""
    if problem.steady:
        return TimeGrid.steady()
    axis, shared = problem.axes["t"], switch_times(problem, problem.nominal_inputs())
    for seed in range(2 * bool(problem.inputs)):
        own = switch_times(problem, problem.sample(1, 2**40 + seed))
        shared = shared[np.isclose(shared[:, None], own, 0, 1e-9 * axis.length).any(1)]
    if len(shared) > _MOST_SWITCHES:
        raise InputError(
            f"domain.t: the data switch {len(shared)} times, and a model on a mesh follows "
            f"{_MOST_SWITCHES} switches at most. Shorten the time domain, or average the data."
        )
    return TimeGrid.between(np.array([axis.start, *shared, axis.stop]), _FIRST_ELEMENTS)


def _encodings(draws: Draws, most: int) -> dict[str, Encoding]:
    """Scalars that span a factor of three are seen by their logarithm, and fields by their
    principal components, half whitened: small ones stay visible, and still look smaller."""
    found = {}
    for name, values in draws.inputs.items():
        is_logarithmic = bool(values.ndim == 1 and 0 < 3 * values.min() < values.max())
        flat = (np.log(values) if is_logarithmic else values).reshape(len(values), -1)
        sizes, axes = principal_components(flat - flat.mean(0), most)
        if sizes[0] > 1e-12 * np.abs(flat).max():
            kept = sizes > _SMALLEST_COMPONENT * sizes[0]
            found[name] = Encoding(
                is_logarithmic, flat.mean(0), axes[:, kept] / np.sqrt(sizes[kept] * sizes[0])
            )
    return found


def _scales(
    draws: Draws, trunk: Trunk, model: ProjectedModel, snapshots: Sequence[Snapshot]
) -> dict[str, tuple[float, float]]:
    scales = {
        n: (trunk.scales.offsets[n], trunk.scales.variations[n]) for n in draws.problem.unknowns
    }
    for name, values in draws.inputs.items():
        mean, spread = float(values.mean()), float(values.std())
        # Single precision must not lose the small end of a range that spans decades.
        offset = mean if abs(mean) > 3 * spread else 0.0
        scales[name] = (offset, spread if spread > 1e-12 * abs(mean) else abs(mean) or 1.0)
    with np.errstate(all="ignore"):
        found = [
            model.outputs(draws.cases(s.inputs, s.grid.times), s.state) for s in snapshots[:16]
        ]
    for name in draws.problem.outputs:
        values = np.nan_to_num([outputs[name] for outputs in found], posinf=0, neginf=0)
        scales[name] = (0.0, float(values.std() or np.abs(values).max() or 1.0))
    return scales


def _sizes(model: ProjectedModel, problem: Problem, error: float) -> Tables:
    """A dense decoder masters a map of a few numbers, and is the fastest. More get stages, each of
    which gains a factor of three or so, until the networks are as good as the trunk's `error`."""
    numbers = sum(encoding.axes.shape[1] for encoding in model.encodings.values())
    if model.grid.is_steady:
        stages = 0 if numbers <= 6 else 1 + (error < 1.5e-3) + (error < 5e-4)
        is_wide = not stages and len(model.mean) > 64
        latent, width = (64, 160) if is_wide else (32 if numbers <= 32 else 96, 96)
        sizes = {"latent": latent, "terms": 1, "width": width, "depth": 2}
        batch = 32 if model.equations.cost > 100_000 and not is_wide else 64
        return {
            "model": sizes | {"stages": stages, "components": _COMPONENTS},
            "training": {"batch": batch, "learning_rate": 3e-3 if is_wide else 6e-3},
        }
    sizes = {"latent": 16, "terms": 8, "width": 32, "depth": 1, "stages": 1 + (numbers > 24)}
    return {
        "model": sizes | {"components": _COMPONENTS},
        "training": {"batch": 16 if problem.inputs else 1, "learning_rate": 6e-3},
    }
