"""Fits the encoder: which phases to anchor, and the principal components that the branch sees."""

import dataclasses
import math

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.models.plan import Plan
from latentno.problem.problem import Problem, sample_count, select
from latentno.problem.symbols import coordinate, expand_fluxes, jets
from latentno.recipes.default.encoder import Encoder
from latentno.recipes.default.survey import Survey
from latentno.training.components import principal_components

# The share of a field's variance that its lowest wave must hold to anchor the phase.
_ANCHOR_SHARE = 0.2
# Components smaller than this share of the first are left out.
_SMALLEST = 3e-4
_INITIAL_STATES = 256


def fit_encoder(survey: Survey, galerkin: Galerkin, plan: Plan, most: int) -> Plan:
    """The plan with its anchors, and at most `most` components of each input and state."""
    names = _encoded(galerkin, plan)
    plan = dataclasses.replace(plan, anchors=_anchors(survey, galerkin, plan, names))
    encoder, arrays = Encoder(galerkin, plan), dict(plan.arrays)
    sets = [(waves, encoder.phases(waves, np)) for waves in _samples(survey, galerkin, plan)]
    for name in names:
        values = np.concatenate([encoder.aligned(w, name, phases, np) for w, phases in sets])
        mean = values.mean(0)
        sizes, axes = principal_components(values - mean, most)
        if sizes[0] > 1e-6:
            kept = sizes > _SMALLEST * sizes[0]
            # Half whitened: small components stay visible, and still look smaller.
            whitened = axes[:, kept] / np.sqrt(sizes[kept] * sizes[0])
            arrays[f"mean/{name}"] = mean.astype(np.float32)
            arrays[f"axes/{name}"] = np.ascontiguousarray(whitened, np.float32)
    return dataclasses.replace(plan, arrays=arrays)


def input_components(survey: Survey) -> list[int]:
    """For each input, how many principal components the branch could see."""
    counts = []
    for values in select(survey.draws, slice(_INITIAL_STATES)).values():
        flat = values.reshape(len(values), -1)
        sizes = principal_components(flat - flat.mean(0), survey.effort.components)[0]
        counts.append(int((sizes > _SMALLEST * sizes[0]).sum()))
    return counts


def _lasting(problem: Problem) -> sympy.Tuple:
    """What still acts after the start."""
    rates = (expand_fluxes(rate, problem.over) for rate in problem.rates.values())
    return sympy.Tuple(*rates, *(condition.residual for condition in problem.conditions))


def _encoded(galerkin: Galerkin, plan: Plan) -> list[str]:
    """The state stands in for the inputs that only set it off: with several windows, or if it is
    far fewer numbers."""
    problem = galerkin.problem
    acting = {jet.name for jet in jets(_lasting(problem))}
    sensors = sum(math.prod(f.points) for n, f in problem.inputs.items() if n not in acting)
    if plan.reach == 1 and sensors < 2 * len(problem.states) * math.prod(galerkin.sizes):
        return list(problem.inputs)
    return [name for name in problem.inputs if name in acting] + list(map(str, problem.states))


def _samples(survey: Survey, galerkin: Galerkin, plan: Plan) -> list[dict[str, NDArray]]:
    """Inputs with their initial states and, if there are windows, with their later states."""
    encoder, inputs = Encoder(galerkin, plan), galerkin.system.scaled_inputs(survey.draws)
    if plan.reach == 1 and _encoded(galerkin, plan) == list(inputs):
        return [encoder.waves(inputs, [], np.zeros(1), np)]
    if plan.reach == 1:
        initial = galerkin.initial(galerkin.bind(inputs), sample_count(inputs))
        return [encoder.waves(inputs, initial, np.zeros(1), np)]
    inputs = select(inputs, slice(_INITIAL_STATES))
    initial = galerkin.initial(galerkin.bind(inputs), _INITIAL_STATES)
    later = [state.reshape(-1, 1, *state.shape[2:]) for state in survey.states(galerkin)]
    solved = select(inputs, np.repeat(np.arange(survey.count), len(survey.times)))
    return [
        encoder.waves(given, states, np.arange(len(states[0])) % plan.reach, np)
        for given, states in ((inputs, initial), (solved, later))
    ]


def _anchors(survey: Survey, galerkin: Galerkin, plan: Plan, names: list[str]) -> dict[str, str]:
    problem = galerkin.problem
    stated = sympy.Tuple(_lasting(problem), *problem.initial.values())
    free = [
        axis
        for axis in problem.space
        if problem.axes[axis].periodic
        and not stated.has(coordinate(axis))
        and all(len(f.sensors[axis]) > 2 for f in problem.inputs.values() if axis in f.over)
    ]
    if not free:
        return {}
    plan = dataclasses.replace(plan, anchors=dict.fromkeys(free, ""))
    encoder, waves, anchors = Encoder(galerkin, plan), _samples(survey, galerkin, plan)[0], {}
    for axis in free:
        shares = {
            name: encoder.lowest_wave(waves, name, axis).var(0).sum()
            / (waves[name].var(0).sum() + 1e-30)
            for name in names
            if axis in problem.over.get(name, problem.space)
        }
        if max(shares.values(), default=0) >= _ANCHOR_SHARE:
            anchors[axis] = max(shares, key=shares.__getitem__)
    return anchors
