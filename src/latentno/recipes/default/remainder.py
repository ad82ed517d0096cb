"""How the surveyed solutions differ from the lift: that is what a network must learn."""

import math

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.lift import Lift
from latentno.discretisation.spectral.projection import spread
from latentno.recipes.default.survey import Survey

# The decoder's outputs are at least this part of what the gates explain.
_GATE_SLACK = 1e-5
# Data are taken this far inside a window, as a share of it.
_NUDGE = 2e-7
_PENETRATIONS = (4.0, 1.0, 1 / 4, 1 / 16, 1 / 64)


class Remainder:
    """c - lift in each window, for the lift and the frame that leave the least to learn.

    Arrays are [sample and window, time, *modes], one for each state.
    """

    def __init__(
        self, survey: Survey, galerkin: Galerkin, nominal: dict[str, float], windows: int
    ) -> None:
        self._survey, self._galerkin, self._windows = survey, galerkin, windows
        self.nominal = nominal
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
        step = steps.reshape(-1, 1, *[1] * len(galerkin.sizes))
        self._duration = step * length if survey.knots else 1 / windows

        def roughness(penetration: float) -> float:
            left = self._left_by(Lift(galerkin, nominal, True, penetration))
            return _size(left) * math.sqrt(10 + _speed(left).mean())

        carries = any(values.faces for values in galerkin.boundaries)
        self.penetration = min(_PENETRATIONS, key=roughness) if carries else 1.0
        moving, still = (Lift(galerkin, nominal, e, self.penetration) for e in (True, False))
        self.evolves = _size(self._left_by(moving)) <= 1.5 * _size(self._left_by(still))
        self.lift = moving if self.evolves else still
        plain, turned = self._left_by(self.lift), self._left_by(self.lift, turned=True)
        self.turns = bool(_speed(turned).sum() < 0.8 * _speed(plain).sum())
        self._whole = turned if self.turns else plain
        frames = self.lift.stiffness(self._bound, np), self.lift.damping(self._bound, np)
        self.has_two_frames = not all(map(np.allclose, *frames))
        self._rates = [np.concatenate([r] * (len(steps) // len(r))) for r in frames[self.turns]]

    @property
    def share(self) -> float:
        """Its size in all windows together, relative to that of the solution."""
        return _size(self._whole) * self._windows / (_size(self._states) or 1)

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
        return self.lift.evolve(states, self._bound, elapsed[None], np, damped=False)

    def _left_by(self, lift: Lift, turned: bool = False) -> States:
        windows = []
        for first, elapsed in self._elapsed.items():
            pairs = zip(self._states, self._along_lift(lift, first, elapsed), strict=True)
            left = [state[:, first : first + len(elapsed)] - part for state, part in pairs]
            windows.append(self._turned(left, -elapsed) if turned else left)
        return _joined(windows)

    def _by_shell(self, row: int, values: NDArray) -> NDArray:
        """Averaged among modes of like wavenumber, since samples are few, and never rising."""
        bases = self._galerkin.bases[row]
        index = sum(spread(np.arange(b.modes) ** 2.0, i, len(bases)) for i, b in enumerate(bases))
        shell = (np.sqrt(index) + 1).astype(int) // 2
        mean = np.bincount(shell.ravel(), values.ravel()) / np.maximum(
            np.bincount(shell.ravel()), 1
        )
        return np.maximum.accumulate(mean[::-1])[::-1][shell]

    def left_over(self, errors: States, windows: int) -> float:
        """The part of it that gates leave, whose errors have these mean squares."""
        left = math.sqrt(sum(power.sum() for power in errors))
        return left / (_size(self._whole) * self._windows / math.sqrt(windows) or 1)

    def mode_sizes(self, errors: States, windows: int, negligible: float) -> dict[str, NDArray]:
        """The expected size of the decoder's outputs in each of so many windows.

        `errors` are the mean squares of what gates leave. Modes with nothing to learn are cut off.
        """
        arrays = {}
        for row, state in enumerate(self._galerkin.states):
            power = (self._whole[row] ** 2).mean((0, 1)) * (self._windows / windows) ** 2
            if errors:
                power = errors[row] / windows + _GATE_SLACK**2 * power
            # Evening out happens in the loss's own norm, so that no stiff mode is made noisy.
            weight = 1 + (self._duration * self._rates[row]).mean((0, 1))
            power = (power * weight + self._by_shell(row, power * weight)) / 2
            size = np.sqrt(np.maximum(power, 1e-8 * power.max() + 1e-16) / weight)
            for axis, basis in enumerate(self._galerkin.bases[row] if errors else ()):
                along = np.moveaxis(errors[row], axis, 0).reshape(basis.modes, -1).sum(1)
                needed = int((np.cumsum(along[::-1]) > negligible**2).sum())
                size = size.take(range(min(max(needed, 5) | basis.periodic, basis.modes)), axis)
            arrays[f"size/{state}"] = size.astype(np.float32)
        return arrays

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


def _joined(windows: list[States]) -> States:
    return [np.concatenate(parts) for parts in zip(*windows, strict=True)]


def _size(states: States) -> float:
    return math.sqrt(sum((state**2).sum() / math.prod(state.shape[:2]) for state in states))


def _speed(states: States) -> NDArray:
    """[time]: how fast they change over a window, squared, relative to their size."""
    flat = np.concatenate([state.reshape(*state.shape[:2], -1) for state in states], 2)
    change = np.diff(flat, axis=1) * (flat.shape[1] - 1)
    return (change**2).sum(2).mean(0) / (_size(states) ** 2 + 1e-30)
