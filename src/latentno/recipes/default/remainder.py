"""How the surveyed solutions differ from the lift: that is what a network must learn."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.lift import Lift
from latentno.discretisation.spectral.projection import spread
from latentno.recipes.default.survey import Survey

# What the network is left to mend, of the part that the gates should explain.
_GATE_SLACK = 0.01
MOST_PROBES = 8
# The step of finite differences in time, as a share of a window.
_NUDGE = 2e-7
_PENETRATIONS = (4.0, 1.0, 1 / 4, 1 / 16, 1 / 64)


class Remainder:
    """c - lift in each window, and what is left of it after stages of ideal gates.

    Arrays are [sample and window, time, *modes], one for each state.
    """

    def __init__(
        self, survey: Survey, galerkin: Galerkin, nominal: dict[str, float], windows: int
    ) -> None:
        self._survey, self._galerkin, self.windows = survey, galerkin, windows
        self._states = survey.states(galerkin)
        self._bound = galerkin.bind(galerkin.system.scaled_inputs(survey.solution.inputs))
        # Stretches of surveyed times that are about one window long.
        times = survey.times
        length = max(1, round((len(times) - 1) / (times[-1] * windows)))
        self._starts = range(0, len(times) - length, length)
        self._elapsed = {
            first: times[first : first + length + 1] - times[first] for first in self._starts
        }
        # [sample and window, 1, ...]: the time between surveyed times, and the window's length.
        steps = np.repeat([elapsed[1] for elapsed in self._elapsed.values()], survey.count)
        self._step = steps.reshape(-1, *[1] * len(galerkin.sizes))
        self._duration = self._step[:, None] * length if survey.knots else 1 / windows

        def roughness(penetration: float) -> float:
            left = self._left_by(Lift(galerkin, nominal, True, penetration))
            return _size(left) * math.sqrt(10 + _speed(left).mean())

        carries = any(values.faces for values in galerkin.boundaries)
        self.penetration = min(_PENETRATIONS, key=roughness) if carries else 1.0
        moving, still = (Lift(galerkin, nominal, e, self.penetration) for e in (True, False))
        self.evolves = _size(self._left_by(moving)) <= 1.5 * _size(self._left_by(still))
        self._lift = moving if self.evolves else still
        plain, turned = self._left_by(self._lift), self._left_by(self._lift, turned=True)
        self.turns = bool(_speed(turned).sum() < 0.8 * _speed(plain).sum())
        self._whole = turned if self.turns else plain
        rates = (self._lift.damping if self.turns else self._lift.stiffness)(self._bound, np)
        self._rates = [np.concatenate([r] * (len(steps) // len(r))) for r in rates]
        # What each number of stages would leave to the decoder, and what its last probes see.
        self.stages, self._learned = 0, self._whole
        self._response: States = [np.zeros_like(part) for part in self._whole]
        self._forcings: States = []

    @property
    def share(self) -> float:
        """The size of what is left to the decoder, relative to the solution, in all windows."""
        return _size(self._learned) * self.windows / (_size(self._states) or 1)

    def add_stage(self, worthwhile: float) -> bool:
        """Add a stage of ideal gates, if that leaves less than this part of what was left."""
        responses = zip(*(np.split(r, len(self._starts)) for r in self._response), strict=True)
        with np.errstate(all="ignore"):
            forcings = _joined(
                [self._forcing(*pair) for pair in zip(self._starts, responses, strict=True)]
            )
            forcings = [
                p + r * c for p, r, c in zip(forcings, self._rates, self._response, strict=True)
            ]
            response = [
                self._relaxed(forcing, rate)
                for forcing, rate in zip(forcings, self._rates, strict=True)
            ]
            left = [self._unexplained(row, part) for row, part in enumerate(response)]
            if not _size(left) < worthwhile * _size(self._learned):
                return False
        self.stages, self._learned, self._response, self._forcings = (
            self.stages + 1,
            left,
            response,
            forcings,
        )
        return True

    def _time(self, first: int, elapsed: NDArray) -> NDArray:
        """[1, time] at which to take the data: between knots, on the window's side of a jump."""
        if self._survey.knots:
            elapsed = _NUDGE * self._elapsed[first][-1] + (1 - 4 * _NUDGE) * elapsed
        return self._survey.times[first] + elapsed[None]

    def _along_lift(self, lift: Lift, first: int, elapsed: NDArray) -> States:
        carried = lift.boundary(self._bound, self._time(first, np.zeros(1)), np)
        start = [s[:, first, None] - part for s, part in zip(self._states, carried, strict=True)]
        evolved = lift.evolve(start, self._bound, elapsed[None], np)
        carried = lift.boundary(self._bound, self._time(first, elapsed), np)
        return [a + b for a, b in zip(evolved, carried, strict=True)]

    def _turned(self, states: States, elapsed: NDArray) -> States:
        return self._lift.evolve(states, self._bound, elapsed[None], np, damped=False)

    def _left_by(self, lift: Lift, turned: bool = False) -> States:
        windows = []
        for first, elapsed in self._elapsed.items():
            pairs = zip(self._states, self._along_lift(lift, first, elapsed), strict=True)
            left = [state[:, first : first + len(elapsed)] - part for state, part in pairs]
            windows.append(self._turned(left, -elapsed) if turned else left)
        return _joined(windows)

    def _forcing(self, first: int, response: Sequence[NDArray]) -> States:
        """The rates along the lift plus the response, less what those two do by themselves."""
        own, paths = self._elapsed[first], []
        step = _NUDGE * own[-1]
        for elapsed in (own, own + step):
            turned = self._turned(list(response), elapsed) if self.turns else response
            along = self._along_lift(self._lift, first, elapsed)
            paths.append([a + b for a, b in zip(along, turned, strict=True)])
        rates = self._galerkin.rates(paths[0], self._bound, self._time(first, own))
        forcings = [rate - (b - a) / step for rate, a, b in zip(rates, *paths, strict=True)]
        return self._turned(forcings, -own) if self.turns else forcings

    def _relaxed(self, forcing: NDArray, rate: NDArray) -> NDArray:
        """Solves c' = forcing - rate·c from zero, with the forcing linear between the times."""
        decay = np.maximum(rate[:, 0] * self._step, 1e-5)
        mean = -np.expm1(-decay) / decay
        late, response = (1 - mean) / decay, np.zeros_like(forcing)
        for index in range(1, forcing.shape[1]):
            driven = (mean - late) * forcing[:, index - 1] + late * forcing[:, index]
            response[:, index] = np.exp(-decay) * response[:, index - 1] + self._step * driven
        return response

    def _unexplained(self, row: int, response: NDArray) -> NDArray:
        """Gates can also learn to take less, or a little more, of the response."""
        whole = self._whole[row]
        overlap, power = (
            self._by_shell(row, (response * v).mean((0, 1))) for v in (whole, response)
        )
        return whole - response * np.clip(overlap / (power + 1e-300), 0, 1.2)

    def _by_shell(self, row: int, values: NDArray, falling: bool = False) -> NDArray:
        """Averaged among modes of like wavenumber, since samples are few."""
        bases = self._galerkin.bases[row]
        index = sum(spread(np.arange(b.modes) ** 2.0, i, len(bases)) for i, b in enumerate(bases))
        shell = (np.sqrt(index) + 1).astype(int) // 2
        mean = np.bincount(shell.ravel(), values.ravel()) / np.maximum(
            np.bincount(shell.ravel()), 1
        )
        return (np.maximum.accumulate(mean[::-1])[::-1] if falling else mean)[shell]

    def mode_sizes(self, negligible: float) -> dict[str, NDArray]:
        """The expected size of the decoder's outputs; modes with nothing to learn are cut off."""
        arrays = {}
        for row, state in enumerate(self._galerkin.states):
            learned = (self._learned[row] ** 2).mean((0, 1))
            power = learned + _GATE_SLACK**2 * (self._whole[row] ** 2).mean((0, 1))
            # Evening out happens in the loss's own norm, so that no stiff mode is made noisy.
            weight = 1 + (self._duration * self._rates[row]).mean((0, 1))
            power = (power * weight + self._by_shell(row, power * weight, falling=True)) / 2
            size = np.sqrt(np.maximum(power, 1e-8 * power.max() + 1e-12) / weight)
            for axis, basis in enumerate(self._galerkin.bases[row] if self.stages else ()):
                along = np.moveaxis(learned, axis, 0).reshape(basis.modes, -1).sum(1)
                needed = int((np.cumsum(along[::-1]) > negligible**2).sum())
                size = size.take(range(min(max(needed, 5) | basis.periodic, basis.modes)), axis)
            arrays[f"size/{state}"] = size.astype(np.float32)
        return arrays

    def waviness(self) -> tuple[bool, bool]:
        """Whether the modes that hold the remainder oscillate, and outlast the time domain."""
        rates = (self._lift.damping(self._bound, np), self._lift.stiffness(self._bound, np))
        decay, speed = (
            _size(
                [part * np.sqrt(rate.mean(0)) for part, rate in zip(self._whole, of, strict=True)]
            )
            for of in rates
        )
        return 2 * decay < speed, decay < _size(self._whole)

    def largest(self) -> list[float]:
        flat = [state.reshape(*state.shape[:2], -1) for state in self._states]
        return [max(float(np.linalg.norm(state, axis=2).max()), 1.0) for state in flat]

    def warp(self) -> float:
        """Sample early times more densely if most of the change happens there."""
        speed = _speed(self._whole)
        return 2.0 if speed[: len(speed) // 4].sum() > 0.5 * speed.sum() else 1.0

    def frequencies(self) -> int:
        speed = _speed(self._whole)
        return int(np.clip(0.8 * math.sqrt(speed[len(speed) // 4 :].mean()) + 3, 4, 48))

    def probes(self) -> int:
        """As many as the forcing on the modes has independent shapes in time."""
        if not self.stages:
            return 0
        damped = [
            d * self._duration / (1 + r * self._duration)
            for d, r in zip(self._forcings, self._rates, strict=True)
        ]
        flat = np.concatenate([np.moveaxis(d, 1, 0).reshape(d.shape[1], -1) for d in damped], 1)
        power = np.linalg.eigvalsh(np.nan_to_num(flat[1:] @ flat[1:].T))
        # There is no use in probing far more finely than the decoder's share of the work.
        coarsest = max(0.05 * _size(self._learned) / _size(self._whole), 3e-4)
        return int(np.clip((power > coarsest**2 * power.max()).sum(), 1, MOST_PROBES))


def _joined(windows: list[States]) -> States:
    return [np.concatenate(parts) for parts in zip(*windows, strict=True)]


def _size(states: States) -> float:
    return math.sqrt(sum((state**2).sum() / math.prod(state.shape[:2]) for state in states))


def _speed(states: States) -> NDArray:
    """[time]: how fast they change over a window, squared, relative to their size."""
    flat = np.concatenate([state.reshape(*state.shape[:2], -1) for state in states], 2)
    change = np.diff(flat, axis=1) * (flat.shape[1] - 1)
    return (change**2).sum(2).mean(0) / (_size(states) ** 2 + 1e-30)
