"""Recovers a problem's inputs from scattered, noisy measurements of its unknowns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from latentno._xla.compilation import compiled
from latentno.analysis.calibration.inversion import Observations, Posterior, invert
from latentno.analysis.calibration.scattered import Scattered
from latentno.analysis.calibration.whitening import Whitening
from latentno.errors import ComputationError, InputError
from latentno.inference.surrogate import Arrays, Surrogate

# Derivatives are taken along this many coordinates at once.
_DIRECTIONS = 32
_RESTARTS = 2
# How rarely measurements that the model does explain may fail each test.
_FALSE_ALARM = 1e-4
# The share of the measurements' spread above which estimated noise is taken for a misfit.
_LOUD = 0.25
# The fewest degrees of freedom from which a noise level can be told.
_FREEDOM = 5
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Calibration:
    """What `Model.calibrate` found. The misfits are root mean squares, in the unknown's units."""

    # Each input as one sample at its sensors, and its standard deviation in the same shape.
    inputs: dict[str, NDArray]
    std: dict[str, NDArray]
    # By measured unknown: the model's values for `inputs` at the rows of the measurements.
    fitted: dict[str, NDArray]
    noise: dict[str, float]
    misfit: dict[str, float]
    # The same misfit from a real solve; NaN if the solver failed.
    solver_misfit: dict[str, float]
    # Whether the model accounts for the measurements, and every reason to doubt the result.
    explained: bool
    doubts: list[str]


class _Forward:
    """From whitened coordinates to the measured values, one unknown after another."""

    def __init__(self, surrogate: Surrogate, table: Arrays) -> None:
        self._surrogate, problem = surrogate, surrogate.problem
        self.whitening, self.points = Whitening(problem), Scattered(problem, table)
        self.measured = {name: ~np.isnan(table[name]) for name in problem.unknowns if name in table}
        series, self._matrices = self.points.of_model(surrogate.operator)

        def push(network: Any, inputs: Arrays, tangents: Arrays) -> Any:
            def along(tangent: Arrays) -> Any:
                return jax.jvp(lambda values: series(network, values), (inputs,), (tangent,))[1]

            return jax.vmap(along)(tangents)

        self._series, self._push = compiled(series), compiled(push)

    def _scaled(self, z: NDArray) -> dict[str, NDArray]:
        scaled = self._surrogate.system.scaled_inputs(self.whitening.inputs(z))
        return {name: values.astype(np.float32) for name, values in scaled.items()}

    def fields(self, z: NDArray) -> dict[str, NDArray]:
        series, fields = self._series(self._surrogate.network, self._scaled(z)), {}
        for name in self.measured:
            offset, scale = self._surrogate.system.scale_of(name)
            values = self.points.read(np.asarray(series[name]), self._matrices[name])[0]
            fields[name] = offset + scale * values
        return fields

    def stack(self, columns: Arrays) -> NDArray:
        return np.concatenate([columns[n][..., rows] for n, rows in self.measured.items()], -1)

    def __call__(self, z: NDArray) -> NDArray:
        return self.stack(self.fields(z))

    def jacobian(self, z: NDArray) -> NDArray:
        system, inputs, tangents = (
            self._surrogate.system,
            self._scaled(z),
            self.whitening.tangents(z),
        )
        width, blocks = min(len(z), _DIRECTIONS), []
        for start in range(0, len(z), width):
            rows = np.arange(start, start + width) % len(z)
            block = {n: (v[rows] / system.scale_of(n)[1]).astype("f") for n, v in tangents.items()}
            series = self._push(self._surrogate.network, inputs, block)
            slopes = {
                name: system.scale_of(name)[1]
                * self.points.read(np.asarray(series[name])[:, 0], self._matrices[name])
                for name in self.measured
            }
            blocks.append(self.stack(slopes))
        if not all(np.isfinite(block).all() for block in blocks):
            raise ComputationError(
                "the model's derivatives are not finite on the way to these measurements. "
                "Check their units."
            )
        return np.concatenate(blocks)[: len(z)].T


def calibrate(
    surrogate: Surrogate, table: Arrays, noise: float | None, model_error: float
) -> Calibration:
    """`table` is as `read_measurements` gives it. `noise` serves the unknowns that have no column
    of deviations. `model_error` is the model's own, relative to the variation."""
    problem = surrogate.problem
    if noise is not None and not (isinstance(noise, Real) and 0 < noise < math.inf):
        raise InputError(f"the noise must be a positive standard deviation; got {noise}.")
    if noise is not None and all(f"{n}_std" in table for n in problem.unknowns if n in table):
        raise InputError(
            "the measurements have their own standard deviations. Leave the noise out."
        )
    forward = _Forward(surrogate, table)
    size, count, names = forward.whitening.size, len(table["t"]), list(forward.measured)
    if not size:
        raise InputError("the priors of this problem allow one input only: nothing can be fitted.")

    def filled(values: Mapping[str, Any]) -> NDArray:
        return forward.stack({name: np.broadcast_to(values[name], count) for name in names})

    observations = Observations(
        forward.stack(table),
        filled({name: index for index, name in enumerate(names)}),
        filled({name: table.get(f"{name}_std", noise or math.nan) for name in names}),
        filled({n: max(model_error, 1e-5) * surrogate.system.scale_of(n)[1] for n in names}),
    )
    places = np.stack(
        [filled(dict.fromkeys(names, a.unit(table[a.name]))) for a in problem.axes.values()], 1
    )
    starts = [np.zeros(size), *np.random.default_rng(0).standard_normal((_RESTARTS, size))]
    best = invert(forward, forward.jacobian, observations, starts[0])
    for start in starts[1:]:
        if best.converged and not _objection(best, observations, places, names):
            break
        other = invert(forward, forward.jacobian, observations, start)
        best = max(best, other, key=lambda posterior: posterior.log_evidence)

    def by_unknown(values: NDArray) -> dict[str, float]:
        return {name: _rms(values[observations.groups == i]) for i, name in enumerate(names)}

    inputs, objection = (
        forward.whitening.inputs(best.z),
        _objection(best, observations, places, names),
    )
    solver_misfit, doubts = _confirm(forward, inputs, observations, best)
    if objection:
        doubts.insert(
            0,
            f"the model cannot explain these measurements: {objection}. Do not rely on the "
            "result. Check the units, the noise level, the equations and the priors.",
        )
    elif not best.converged:
        doubts.append("the search for the inputs did not settle, so a better fit may exist.")
    for index, name in enumerate(names):
        estimated = (observations.groups == index) & np.isnan(observations.noise)
        if estimated.any() and (1 - best.leverage[estimated]).sum() < _FREEDOM:
            doubts.append(
                f"there are too few measurements of {name} to estimate their noise, so the band "
                "may be far off. Give the noise level."
            )
    return Calibration(
        inputs,
        forward.whitening.deviations(best.z, best.covariance),
        forward.fields(best.z),
        by_unknown(np.where(np.isnan(observations.noise), best.deviation, observations.noise)),
        by_unknown(best.misfit),
        by_unknown(solver_misfit),
        not objection,
        doubts,
    )


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _confirm(
    forward: _Forward, inputs: Arrays, observations: Observations, posterior: Posterior
) -> tuple[NDArray, list[str]]:
    """The misfit of a real solve, and what it gives reason to doubt."""
    try:
        solved, error = forward.points.solve(inputs)
    except ComputationError as failure:
        doubt = f"the misfit is unconfirmed, for with the recovered inputs {failure}"
        return np.full_like(posterior.misfit, math.nan), [doubt]
    misfit = observations.values - forward.stack(solved)
    if not error < 0.02:
        return misfit, ["the misfit is unconfirmed: the solver did not converge."]
    gap = _rms((misfit - posterior.misfit) / posterior.deviation)
    if gap > 2:
        return misfit, [
            f"for the recovered inputs the model differs from the solver by {gap:.2g} times the "
            "noise, so the band is too narrow. Train for longer, or widen the priors."
        ]
    return misfit, []


def _objection(
    posterior: Posterior, observations: Observations, places: NDArray, names: list[str]
) -> str:
    """Why noise and prior do not account for the measurements, or nothing if they do."""
    scores, count = posterior.misfit / posterior.deviation, len(posterior.misfit)
    if chdtrc(count, posterior.cost) < _FALSE_ALARM and _rms(scores) > 1.25:
        return f"the misfit is {_rms(scores):.3g} times the noise"
    # Only the directions that the measurements fix carry z away from zero.
    if chdtrc(posterior.leverage.sum() + 2, posterior.z @ posterior.z) < _FALSE_ALARM**2:
        return "they need inputs that the priors all but rule out"
    if count * chdtrc(1, np.max(scores**2)) < _FALSE_ALARM:
        worst = np.abs(scores).argmax()
        name, value = names[observations.groups[worst]], observations.values[worst]
        return f"the value {name} = {value:.6g} is off by {abs(scores[worst]):.2g} times the noise"
    for index, name in enumerate(names):
        members = observations.groups == index
        if not np.isnan(observations.noise[members]).any() or members.sum() < 2 * _NEIGHBOURS:
            continue
        # Estimated noise swallows any misfit, but true noise is small and has no pattern.
        level, floor = _rms(posterior.deviation[members]), _rms(observations.floor[members])
        if level <= 3 * floor:
            continue
        if level > _LOUD * observations.values[members].std():
            return f"the misfit in {name}, {level:.3g}, is too large to pass for noise"
        if _likeness(scores[members], places[members]) > 3.5:
            return f"the misfit in {name} follows a pattern, as noise would not"
    return ""


def _likeness(scores: NDArray, places: NDArray) -> float:
    """How alike the scores of neighbouring points are, in standard deviations of pure chance."""
    from scipy.spatial import KDTree

    own = np.arange(len(scores))[:, None]
    nearest = KDTree(places).query(places, _NEIGHBOURS + 1)[1]
    pairs = np.stack([np.minimum(own, nearest), np.maximum(own, nearest)], -1)[nearest != own]
    products = scores[np.unique(pairs, axis=0)].prod(1)
    return float(products.sum() / (math.sqrt(len(products)) * np.mean(scores**2) + 1e-300))
