"""The default recipe's candidates: their modes, layouts and sizes, from a survey."""

import dataclasses
import math

from latentno.discretisation.spectral.features import SpaceFeatures
from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.discretisation.spectral.solver.levels import allowed_sizes
from latentno.discretisation.spectral.system import System
from latentno.errors import InputError
from latentno.models.candidates import USABLE, Candidate, Goal, Outlook, Shortlist
from latentno.models.plan import Plan
from latentno.models.settings import MAX_WINDOWS, Settings, merge
from latentno.problem.problem import Problem
from latentno.recipes.default.cost import Cost
from latentno.recipes.default.designs import IDLE, USUAL, WIDE, Design, Networks, promising
from latentno.recipes.default.effort import effort_for
from latentno.recipes.default.encoder import Encoder
from latentno.recipes.default.features import fit_encoder, input_components
from latentno.recipes.default.gates import DEGREE
from latentno.recipes.default.ladder import Ladder, Rung
from latentno.recipes.default.survey import Survey
from latentno.recipes.default.window import BREAKS, VANILLA_TERMS
from latentno.training.trainer import SHORTCUT_STEP

MAX_MODES = 2**16
_MOST_VALUES = 2**25
# The growth of errors that the wanted error makes up for. Past it, the tolerated one does too.
_FORGIVEN = 30
# A long training may have this multiple of the most modes, if fewer leave no usable model.
_LAST_RESORT = 8
# Beyond this, late times would get too little weight to be learned at all.
_MOST_CAUSALITY = 6.0
# With more features than this, the wide networks stand in for the usual ones.
_MANY_FEATURES, _IDLE_COMPONENTS = 64, 16
# The step at which the networks begin to learn, if there are no gates.
_ONSET = 16
# After that shortcut, the gates' pace is this multiple of the share that they leave to learn.
_PACE = 10
# Steps of the equation for the error in all windows together, unless that leaves too few in each;
# and the most coefficients that a long march may then have at all its steps.
_ERROR_STEPS, _ERROR_VALUES = 256, 2**22
# For speed, predictions may interpolate in time to this part of the modes' own error.
_SLACK = 0.3
# The most values in the states of a step, unless one sample has more.
_STEP_VALUES = 2**19


def make_shortlist(
    problem: Problem, settings: Settings, steps: float = 0, patient: bool = True
) -> Shortlist:
    """Unless `patient`, this ends within seconds, if need be with a ComputationError."""
    sizing = Sizing(problem, settings, steps, patient)
    designs = promising(sizing.rungs(), sizing.cost, sizing.goal, sizing.floor, steps)
    return Shortlist(sizing.goal, [sizing.candidate(design) for design in designs])


class Sizing:
    """All that the candidates share: the survey, and the modes."""

    def __init__(self, problem: Problem, settings: Settings, steps: float, patient: bool) -> None:
        self._problem, self._settings, model = problem, settings, settings.model
        reach, effort = _reach(problem, settings), effort_for(problem, steps)
        _check_modes(problem, model.modes)
        if reach * (model.windows or 1) > MAX_WINDOWS:
            raise InputError(f"training.horizon: that takes more than {MAX_WINDOWS} windows.")
        self.goal = Goal.of(settings.training, effort.wanted, bool(problem.inputs))
        effort = effort.aiming_at(self.goal.enough)
        self._survey = survey = Survey(problem, reach, effort, patient, model.windows)
        self._amplification = survey.amplification()
        self._wanted = effort.wanted / 2 / min(self._amplification, _FORGIVEN)
        modes = model.modes or self._needed_modes()
        self._modes = allowed_sizes(problem, list(modes) * (len(problem.space) // len(modes)))
        features = SpaceFeatures(System(problem), survey.solution.inputs)
        self._breaks = features.breaks(self._modes, shared=True)
        system = System(problem, survey.scales)
        has_data = any(system.holds_data(t.expression) for t in survey.solution.galerkin.grid_terms)
        padded = has_data or settings.training.prefer != "speed"
        self._galerkin = Galerkin(system, self._modes, survey.robin, self._breaks, padded)
        self._values = len(problem.states) * math.prod(self._modes)
        self.floor, self._cost = survey.truncation(self._modes), Cost(self._galerkin)
        self._numbers = input_components(survey)

    def _needed_modes(self) -> tuple[int, ...]:
        survey, effort = self._survey, self._survey.effort
        tolerated = max(self._wanted, effort.tolerated / max(self._amplification / _FORGIVEN, 1))
        # Modes are cheap where no term needs the grid.
        is_cheap = not survey.solution.galerkin.grid_terms and len(self._problem.space) > 1
        usual, most = ((1 + 2 * is_cheap) * n for n in (effort.usual_modes, effort.most_modes))
        modes = survey.modes(self._wanted, tolerated, usual, most)
        if survey.truncation(modes) > 2 * USABLE and effort.more_work:
            return survey.modes(USABLE, USABLE, usual, min(_LAST_RESORT * most, MAX_MODES))
        return modes

    def rungs(self) -> list[Rung]:
        """Where labels are to win over the equations, the networks must be free to fit them."""
        survey, model, training = self._survey, self._settings.model, self._settings.training
        ladder = Ladder(survey, self._galerkin, model, self.goal, self.floor)
        is_gated = model.probes or (model.stages and model.probes is None)
        if model.probes == 0 or (training.favours_labels and not is_gated):
            return [ladder.ungated()]
        rungs = ladder.climb()
        if training.favours_labels:
            return [min(rungs, key=lambda rung: rung.error)._replace(power=[])]
        return rungs if is_gated else [ladder.ungated(), *rungs]

    def _components(self, design: Design) -> int:
        usual = _IDLE_COMPONENTS if design.networks == IDLE else self._survey.effort.components
        return self._settings.model.components or usual

    def _networks(self, design: Design, features: int) -> Networks:
        sizes = WIDE if design.networks == USUAL and features > _MANY_FEATURES else design.networks
        stated = self._settings.model.model_dump(include=set(sizes._fields), exclude_none=True)
        return sizes._replace(**stated)

    def cost(self, design: Design) -> float:
        """Before any encoder is fitted. A state has about as many components as the inputs."""
        most, rung = self._components(design), design.rung
        features = sum(min(count, most) for count in self._numbers)
        if rung.layout.windows > 1:
            features += min(max(self._numbers, default=0), most) * (len(self._problem.states) - 1)
        return self._cost(design._replace(networks=self._networks(design, features)), features)

    def candidate(self, design: Design) -> Candidate:
        rung, floor = design.rung, self.floor
        onset = SHORTCUT_STEP if rung.power else _ONSET
        settled = math.hypot(rung.error, floor) if design.networks == IDLE else None
        outlook = Outlook(self.cost(design), rung.error, onset, floor, settled)
        return Candidate(self._plan(design), outlook)

    def _plan(self, design: Design) -> Plan:
        survey, rung, settings = self._survey, design.rung, self._settings
        remainder, (windows, stages, probes) = rung.remainder, rung.layout
        pace = _PACE * remainder.left_over(rung.power, windows) if rung.power else None
        plan = Plan(
            merge(settings.model_dump(exclude_none=True), {"model": {"modes": self._modes}}),
            dict(survey.scales),
            survey.robin,
            remainder.nominal,
            evolves=remainder.evolves,
            penetration=remainder.penetration,
            turns=rung.turns,
            warp=remainder.warp(),
            reach=survey.reach_of(windows),
            local_signals=windows > 1,
            degree=DEGREE,
            gate_pace=pace and min(pace, 1.0),
            error_steps=self._error_steps(survey.reach_of(windows), probes),
            slack=_SLACK * self.floor * (settings.training.prefer == "speed"),
            padded=self._galerkin.padded,
            largest=remainder.largest(),
            arrays=remainder.mode_sizes(rung.power, windows, self._wanted)
            | survey.knots
            | {BREAKS + axis: points for axis, points in self._breaks.items()},
        )
        plan = fit_encoder(survey, self._galerkin, plan, self._components(design))
        features = Encoder(self._galerkin, plan).size - plan.reach * (plan.reach > 1)
        settings = plan.settings.filled(
            model={
                "windows": windows,
                "components": self._components(design),
                "frequencies": remainder.frequencies(),
                "probes": probes,
                "stages": max(stages, 1),
                **self._networks(design, features)._asdict(),
            },
            training={
                "causality": min(round(2 * math.log(self._amplification), 1), _MOST_CAUSALITY),
                "learning_rate": 3e-3,
                **self._step_sizes(plan.reach, design.networks == IDLE),
            },
        )
        _check_step_size(settings, self._values)
        return dataclasses.replace(plan, settings=settings)

    def _error_steps(self, windows: int, probes: int) -> int:
        steps = max(_ERROR_STEPS // windows, probes + 2, 4)
        is_long = windows * steps > _ERROR_STEPS
        return 0 if is_long and windows * steps * self._values > _ERROR_VALUES else steps

    def _step_sizes(self, windows: int, idle: bool) -> dict[str, int]:
        effort = self._survey.effort
        rows = max(8, min(effort.rows, _STEP_VALUES // self._values))
        if not self._problem.inputs:
            batch = min(2 * windows - 1, rows // 4)
            return {"batch": batch, "times": max(4, rows // 2 // batch)}
        times = 8 if idle else effort.times
        return {"batch": rows // times, "times": times}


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
