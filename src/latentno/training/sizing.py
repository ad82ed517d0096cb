"""Chooses the default recipe's sizes and scales from the problem."""

import dataclasses
import math

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.models.encoder import Encoder
from latentno.models.plan import Plan
from latentno.models.settings import Settings
from latentno.models.spectral import X
from latentno.problem.problem import Problem, select
from latentno.problem.symbols import coordinate, expand_fluxes, jets
from latentno.solver.refinement import allowed_sizes
from latentno.space.galerkin import Galerkin, States
from latentno.space.lift import Lift
from latentno.space.projection import spread
from latentno.space.system import System
from latentno.training.survey import Survey

# By the number of space axes: the arguments of `Survey.modes`.
_MODES = {1: (X("MW",2e-5), 1e-3, 96, 600), 2: (X("MW2",3e-4), 3e-3, 36, 64**2), 3: (1e-3, 4e-3, 16, 6000)}
MAX_MODES = 2**16
MAX_WINDOWS = 256
# The share of a field's variance that its lowest wave must hold to anchor the phase.
_ANCHOR_SHARE = X("ANCH",0.2)


def make_plan(problem: Problem, settings: Settings) -> Plan:
    count, reach = len(problem.space), _reach(problem, settings)
    _check_modes(problem, settings.model.modes)
    survey = Survey(problem, reach)
    growth = math.log(survey.amplification())
    modes = settings.model.modes or survey.modes(*_MODES[count])
    modes = allowed_sizes(problem, list(modes) * (count // len(modes)))
    windows = settings.model.windows or 1
    settings = settings.model_copy(update={"model": settings.model.model_copy(update={"modes": list(modes)})})
    settings = settings.filled(model={"windows": windows}, training={"causality": round(max(2 * growth,0), 1)})
    galerkin = Galerkin(System(problem, survey.scales), modes, survey.robin)
    plan = Plan(
        settings,
        dict(survey.scales),
        survey.robin,
        survey.nominal(galerkin),
        reach=math.ceil(reach * windows - 1e-9),
    )
    if plan.reach > MAX_WINDOWS:
        raise InputError(f"training.horizon: that takes {plan.reach} windows; the limit is {MAX_WINDOWS}.")
    trial = _Trial(survey, galerkin, plan)
    plan = dataclasses.replace(plan, evolves=trial.evolves, warp=X("WARP",trial.warp()), anchors=trial.anchors())
    plan = dataclasses.replace(plan, arrays=trial.mode_sizes() | trial.components(plan))
    features = Encoder(galerkin, plan).size
    wide = features > 48
    alone = not problem.inputs
    settings = settings.filled(
        model={
            "latent": 96 if wide else 32,
            "terms": 2 if wide else 4,
            "width": 192 if wide else 96,
            "depth": 2 if wide else 3,
            "frequencies": trial.frequencies(),
            "probes": trial.probes(),
        },
        training={
            "batch": (2 * windows if windows > 1 else 1) if alone else 64 if count == 1 else 32,
            "times": max(8,128 // (2 * windows if windows > 1 else 1)) if alone else 4 if count == 1 else 2,
            "learning_rate": 3e-3,
        },
    )
    return dataclasses.replace(plan, settings=settings)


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


class _Trial:
    """How the surveyed solutions differ from the lift: that is what the network must learn."""

    def __init__(self, survey: Survey, galerkin: Galerkin, plan: Plan) -> None:
        self._survey, self._galerkin, self._plan = survey, galerkin, plan
        self._states = survey.states(galerkin)
        self._inputs = galerkin.system.scaled_inputs(survey.solution.inputs)
        self._bound = galerkin.bind(self._inputs)
        self._duration = 1 / (plan.settings.model.windows or 1)
        # Stretches of surveyed times that are about one window long.
        self._length = max(1, round(self._duration / survey.times[1]))
        self._starts = range(0, len(survey.times) - self._length, self._length)
        lifts = {evolves: Lift(galerkin, plan.nominal, evolves) for evolves in (True, False)}
        remainders = {evolves: self._remainder(lift) for evolves, lift in lifts.items()}
        sizes = {evolves: sum((r**2).sum() for r in rest) for evolves, rest in remainders.items()}
        self.evolves = bool(sizes[True] <= 2 * sizes[False])
        self._lift, self._remainders = lifts[self.evolves], remainders[self.evolves]

    def _lifted(self, lift: Lift, first: int, elapsed: NDArray) -> States:
        time = self._survey.times[None, first : first + 1]
        carried = lift.boundary(self._bound, time, np)
        start = [s[:, first : first + 1] - part for s, part in zip(self._states, carried, strict=True)]
        evolved = lift.evolve(start, self._bound, elapsed[None], np)
        return [a + b for a, b in zip(evolved, lift.boundary(self._bound, time + elapsed, np), strict=True)]

    def _remainder(self, lift: Lift) -> States:
        """[sample and window, time, *modes]."""
        elapsed = self._survey.times[: self._length + 1]
        parts = [
            [
                state[:, first : first + len(elapsed)] - lifted
                for state, lifted in zip(self._states, self._lifted(lift, first, elapsed), strict=True)
            ]
            for first in self._starts
        ]
        return [np.concatenate(windows) for windows in zip(*parts, strict=True)]

    def _smoothed(self, row: int, values: NDArray) -> NDArray:
        """The size of each mode, evened out among modes of like wavenumber: samples are few."""
        bases, power = self._galerkin.bases[row], (values**2).mean((0, 1))
        index = sum(spread(np.arange(b.modes) ** 2.0, i, len(bases)) for i, b in enumerate(bases))
        shell = (np.sqrt(index) + 1).astype(int) // 2
        mean = np.bincount(shell.ravel(), power.ravel()) / np.maximum(np.bincount(shell.ravel()), 1)
        return np.sqrt((power + np.maximum.accumulate(mean[::-1])[::-1][shell]) / 2)

    def mode_sizes(self) -> dict[str, NDArray]:
        arrays = {}
        for row, state in enumerate(self._galerkin.states):
            size = self._smoothed(row, self._remainders[row])
            size = size.max() * (size / (size.max() + 1e-30)) ** X("SP",1.0)
            arrays[f"size/{state}"] = np.maximum(size, 1e-4 * size.max() + 1e-7).astype(np.float32)
        return arrays

    def _speed(self) -> NDArray:
        """[time]: how fast the remainder changes, squared, relative to its size."""
        flat = np.concatenate([r.reshape(*r.shape[:2], -1) for r in self._remainders], 2)
        return (np.diff(flat, axis=1) ** 2).sum(2).mean(0) * self._length**2 / ((flat**2).sum(2).mean() + 1e-30)

    def warp(self) -> float:
        """Sample early times more densely if most of the change happens there."""
        speed = self._speed()
        return 2.0 if speed[: len(speed) // 4].sum() > 0.5 * speed.sum() else 1.0

    def frequencies(self) -> int:
        speed = self._speed()
        return int(np.clip(2.5 * np.sqrt(speed[len(speed) // 4 :].mean()) / np.pi + 3, 4, 48))

    def probes(self) -> int:
        """As many as the lift's residual has independent shapes in time."""
        s = (np.arange(12) + 0.5) / 12 * self._duration
        step = 1e-6 * self._duration
        early, late = (self._lifted(self._lift, 0, s + shift) for shift in (0, step))
        rates = self._galerkin.rates(early, self._bound, s[None])
        defects = [
            (rate - (b - a) / step) / (1 + stiffness * self._duration)
            for rate, a, b, stiffness in zip(rates, early, late, self._lift.stiffness(self._bound, np), strict=True)
        ]
        flat = np.nan_to_num(np.concatenate([np.moveaxis(d, 1, 0).reshape(12, -1) for d in defects], 1))
        power = np.linalg.eigvalsh(flat @ flat.T)
        return int(np.clip((power > X("PT",1e-5) * power.max()).sum(), 1, 8))

    def _encoded(self) -> list[str]:
        """The inputs and states that the branch sees."""
        problem = self._galerkin.problem
        if self._plan.reach == 1:
            return list(problem.inputs)
        lasting = sympy.Tuple(*problem.rates.values(), *(c.residual for c in problem.conditions))
        names = {jet.name for jet in jets(lasting)}
        return [name for name in problem.inputs if name in names] + list(map(str, problem.states))

    def _waves(self, encoder: Encoder) -> list[dict[str, NDArray]]:
        """Two sets of samples: of the inputs with their initial states, and of later states."""
        galerkin = self._galerkin
        inputs = galerkin.system.scaled_inputs(self._survey.draws)
        if self._plan.reach == 1:
            return [encoder.waves(inputs, [], np)]
        inputs = select(inputs, slice(256))
        first = encoder.waves(inputs, galerkin.initial(galerkin.bind(inputs), 256), np)
        times = len(self._survey.times)
        later = [s.reshape(-1, 1, *s.shape[2:]) for s in self._states]
        rows = np.repeat(np.arange(self._survey.count), times)
        return [first, encoder.waves(select(self._inputs, rows), later, np)]

    def anchors(self) -> dict[str, str]:
        problem = self._galerkin.problem
        stated = sympy.Tuple(
            *problem.rates.values(), *problem.initial.values(), *(c.residual for c in problem.conditions)
        )
        stated = expand_fluxes(stated, problem.over)
        free = [a for a in problem.space if problem.axes[a].periodic and not stated.has(coordinate(a))]
        free = [a for a in free if all(n >= 3 for f in problem.inputs.values() for o, n in zip(f.over, f.points, strict=True) if o == a)]
        anchors = {}
        for axis in free:
            encoder = Encoder(self._galerkin, dataclasses.replace(self._plan, anchors=dict.fromkeys(free, "")))
            waves, shares = self._waves(encoder)[0], {}
            for name in self._encoded():
                if axis in problem.over.get(name, problem.space):
                    values = waves[name].reshape(len(waves[name]), -1)
                    lowest = encoder.lowest_wave(waves, name, axis).var(0).sum()
                    shares[name] = lowest / (values.var(0).sum() + 1e-30)
            if shares and max(shares.values()) >= _ANCHOR_SHARE:
                anchors[axis] = max(shares, key=shares.__getitem__)
        return anchors

    def components(self, plan: Plan) -> dict[str, NDArray]:
        encoder, arrays = Encoder(self._galerkin, plan), {}
        sets = [(waves, encoder.phases(waves, np)) for waves in self._waves(encoder)]
        most = plan.settings.model.components or (48 if len(plan.settings.model.modes or ()) == 1 else 128)
        for name in self._encoded():
            values = np.concatenate([encoder.aligned(waves, name, phases, np) for waves, phases in sets])
            mean = values.mean(0)
            sizes, axes = principal_components(values - mean, most)
            kept = sizes > X("CUT",3e-4) * sizes[0]
            if sizes[0] > 1e-6:
                arrays[f"mean/{name}"] = mean.astype(np.float32)
                whitened = axes[:, kept] / (sizes[kept] ** X("WH",0.5) * sizes[0] ** (1-X("WH",0.5)))
                arrays[f"axes/{name}"] = np.ascontiguousarray(whitened * X("FS",1.0), np.float32)
        return arrays


def principal_components(centred: NDArray, most: int) -> tuple[NDArray, NDArray]:
    """The standard deviations and the [value, component] directions, the largest first."""
    sketch = np.random.default_rng(0).standard_normal((centred.shape[1], most + 16))
    frame = np.linalg.qr(centred @ (centred.T @ np.linalg.qr(centred @ sketch)[0]))[0]
    _, sizes, axes = np.linalg.svd(frame.T @ centred, full_matrices=False)
    return sizes[:most] / math.sqrt(len(centred)), axes[:most].T
