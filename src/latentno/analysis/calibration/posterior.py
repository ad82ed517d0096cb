"""Recovers a problem's inputs from scattered, noisy measurements of its unknowns and outputs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from latentno.analysis.calibration.forward import Forward
from latentno.analysis.calibration.inversion import Observations, Posterior, invert
from latentno.errors import ComputationError, InputError
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.models.variance import output_size
from latentno.problem.problem import Problem

# Random starts after the first, and the draws among which they are sought.
_RESTARTS, _CANDIDATES = 2, 64
# The confirming solve aims at this share of the noise, within these relative errors.
_SOLVER_SHARE, _FINEST, _COARSEST = 0.1, 1e-4, 3e-3
# How rarely measurements that the model does explain may fail each test.
_FALSE_ALARM = 1e-4
# The share of the measurements' spread above which estimated noise is taken for a misfit.
_LOUD = 0.25
# The fewest degrees of freedom from which a noise level can be told.
_FREEDOM = 5
_NEIGHBOURS = 4
# The relative error assumed of a model or a mesh whose own was never measured.
_UNCHECKED_ERROR = 0.01


@dataclass(frozen=True)
class Calibration:
    """What `Model.calibrate` found. The misfits are root mean squares, in the measured units."""

    # Each input as one sample at its sensors, and its standard deviation in the same shape.
    inputs: dict[str, NDArray]
    std: dict[str, NDArray]
    # By measured result: the model's values for `inputs` at the rows of the measurements.
    fitted: dict[str, NDArray]
    noise: dict[str, float]
    misfit: dict[str, float]
    # The same misfit from a real solve; NaN if the solver failed.
    solver_misfit: dict[str, float]
    # Whether the model accounts for the measurements, and every reason to doubt the result.
    explained: bool
    doubts: list[str]


def calibrate(
    surrogate: Surrogate, table: Arrays, noise: float | None, metrics: Mapping[str, Any]
) -> Calibration:
    """The z that minimises |(measured - y(z)) / deviation|² + |z|², and the spread about it.

    `table` is as `read_measurements` gives it. `noise` serves the results that have no column of
    deviations. `metrics` is what the model's check found.
    """
    problem, forward = surrogate.problem, Forward(surrogate, table)
    size, count, names = forward.whitening.size, forward.points.count, list(forward.measured)
    if noise is not None and not (isinstance(noise, Real) and 0 < noise < math.inf):
        raise InputError(f"the noise must be a positive standard deviation; got {noise}.")
    if noise is not None and all(f"{n}_std" in table for n in names):
        raise InputError(
            "the measurements have their own standard deviations. Leave the noise out."
        )
    if not size:
        raise InputError("the priors of this problem allow one input only: nothing can be fitted.")

    def filled(values: Mapping[str, Any]) -> NDArray:
        return forward.stack({name: np.broadcast_to(values[name], count) for name in names})

    sizes = {n: _sizes(surrogate, metrics, n, table[n][r]) for n, r in forward.measured.items()}
    observations = Observations(
        forward.stack(table),
        filled({name: index for index, name in enumerate(names)}),
        filled({name: table.get(f"{name}_std", noise or math.nan) for name in names}),
        filled({name: error for name, (_, error) in sizes.items()}),
    )
    columns = [axis.unit(table.get(name, math.nan)) for name, axis in problem.axes.items()]
    places = np.nan_to_num(np.stack([filled(dict.fromkeys(names, c)) for c in columns], 1))
    starts = _starts(forward, table, problem)
    best = invert(forward, forward.jacobian, observations, next(starts))
    for _ in range(_RESTARTS):
        is_good = best.converged and not _objection(best, observations, places, names)
        if is_good or (start := next(starts, None)) is None:
            break
        other = invert(forward, forward.jacobian, observations, start)
        best = max(best, other, key=lambda posterior: posterior.log_evidence)

    def by_unknown(values: NDArray) -> dict[str, float]:
        return {name: _rms(values[observations.groups == i]) for i, name in enumerate(names)}

    inputs, objection = (
        forward.whitening.inputs(best.z),
        _objection(best, observations, places, names),
    )
    scales = filled({name: scale for name, (scale, _) in sizes.items()})
    tolerance = np.clip(_SOLVER_SHARE * min(best.deviation / scales), _FINEST, _COARSEST)
    solver_misfit, doubts = _confirm(forward, inputs, observations, best, float(tolerance))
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
        forward.results(best.z),
        by_unknown(np.where(np.isnan(observations.noise), best.deviation, observations.noise)),
        by_unknown(best.misfit),
        by_unknown(solver_misfit),
        not objection,
        doubts,
    )


def _sizes(
    surrogate: Surrogate, metrics: Mapping[str, Any], name: str, measured: NDArray
) -> tuple[float, float]:
    """The scale of a result, and the model's error in it together with the mesh's."""
    scale = of_mesh = surrogate.operator.scale_of(name)[1]
    error = metrics.get("rel_l2_variation")
    if name in surrogate.problem.outputs:
        error, scale = metrics.get("rel_l2_by_output", {}).get(name), _rms(measured) or 1.0
        of_mesh = scale if surrogate.problem.steady else float(output_size(measured))
    own, shared = (
        share if share is not None and math.isfinite(share) else _UNCHECKED_ERROR
        for share in (error, surrogate.discretisation.errors.get(name, 0))
    )
    return scale, math.hypot(max(own, 1e-5) * scale, shared * of_mesh)


def _starts(forward: Forward, table: Arrays, problem: Problem) -> Iterator[NDArray]:
    """The priors' mean, then random points: those whose shape holds every measured point."""
    size, found = forward.whitening.size, False
    for z in [np.zeros(size), *np.random.default_rng(0).standard_normal((_CANDIDATES, size))]:
        results = forward.results(z)
        outside = np.any([np.isnan(results[n]) & rows for n, rows in forward.measured.items()], 0)
        if not outside.any():
            found = True
            yield z
        elif not problem.domain.shape_inputs:
            break
    if found:
        return
    if problem.domain.is_box or not table.keys() >= set(problem.space):
        raise ComputationError("the model's values are not finite at these measurements.")
    place = ", ".join(f"{axis} = {table[axis][outside.argmax()]:g}" for axis in problem.space)
    which = "the shape" + ", and no shape that was tried holds them all" * bool(
        problem.domain.shape_inputs
    )
    raise InputError(
        f"{outside.sum()} of the measurements {'are' if outside.sum() > 1 else 'is'} outside "
        f"{which}. The first is at {place}. Check the units, or remove those rows."
    )


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _confirm(
    forward: Forward,
    inputs: Arrays,
    observations: Observations,
    posterior: Posterior,
    tolerance: float,
) -> tuple[NDArray, list[str]]:
    """The misfit of a real solve, and what it gives reason to doubt."""
    try:
        solved, error = forward.points.solve(inputs, tolerance)
    except ComputationError as failure:
        doubt = f"the misfit is unconfirmed, for with the recovered inputs {failure}"
        return np.full_like(posterior.misfit, math.nan), [doubt]
    misfit = observations.values - forward.stack(solved)
    if not (error < 0.02 and np.isfinite(misfit).all()):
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
