"""The explorer's control for each input: a slider, a curve, or a button for a fresh draw."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.calibration.prior_fit import prior_draws
from latentno.errors import InputError
from latentno.problem.priors import LogUniform
from latentno.problem.problem import Problem, whole_number

_DRAWN_VALUES = 2**17


class Controls:
    """The page gives a scalar as a number, a curve as its sensor values, and any other field as
    the seed of its draw."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sample = functools.lru_cache(4)(functools.partial(problem.sample, 1))

    def description(self) -> list[dict[str, Any]]:
        return [{"name": name} | self._describe(name) for name in self._problem.inputs]

    def _describe(self, name: str) -> dict[str, Any]:
        field = self._problem.inputs[name]
        if not field.axes:
            low, value, high = self._problem.scalars[name]
            is_log = isinstance(self._problem.priors[name], LogUniform)
            return {"kind": "slider", "range": [low, high], "value": value, "log": is_log}
        drawn = self.draw({"name": name, "seed": 0})
        sensors = {"over": field.over, "sensors": [s.tolist() for s in field.sensors.values()]}
        if len(field.axes) > 1:
            return {"kind": "draw"} | sensors | drawn
        draws, periodic = prior_draws(self._problem, name, _DRAWN_VALUES), field.axes[0].periodic
        curve = {"kind": "curve", "range": [draws.min(), draws.max()], "periodic": periodic}
        return curve | {"reach": _reach(draws)} | sensors | drawn

    def draw(self, request: dict[str, Any]) -> dict[str, Any]:
        """A fresh `value` for a field's control. Past two axes, its picture is a middle slice."""
        name, seed = request.get("name"), whole_number("seed", request.get("seed"), 0)
        if not isinstance(name, str) or name not in self._problem.inputs:
            raise InputError("name an input to draw.")
        values = self._sample(seed)[name][0]
        if values.ndim < 2:
            return {"value": values.tolist()}
        middle = tuple(count // 2 for count in values.shape[2:])
        return {"value": seed, "picture": values[(..., *middle)].T.tolist()}

    def inputs(self, request: dict[str, Any]) -> dict[str, NDArray]:
        """One sample of checked sensor values."""
        if not isinstance(given := request.get("inputs"), dict):
            raise InputError("give the inputs by name.")
        arrays = dict(given)
        for name, field in self._problem.inputs.items():
            if len(field.axes) > 1:
                arrays[name] = self._sample(whole_number("seed", given.get(name), 0))[name]
            elif name in given:
                arrays[name] = [given[name]]
                arrays |= {f"{name}_{axis}": points for axis, points in field.sensors.items()}
        return self._problem.sensor_values(arrays)


def _reach(draws: NDArray) -> float:
    """The width, in sensors, of a Gaussian brush that bends a curve as much as the prior does.

    For the correlation exp(-d² / 2ℓ²), the slope has the variance of the values over ℓ².
    """
    centred = draws - draws.mean(0)
    return float(np.clip(centred.std() / (np.diff(centred).std() or 1), 0.5, draws.shape[1]))
