"""Our spectral solver beside Exponax, on a chaotic and a pattern-forming problem, to 1e-3.

    python benchmarks/solver_race.py [kuramoto] [gray-scott]

Errors are relative to the variation, against Exponax on a finer grid with far shorter steps. All
is in double precision, and times are CPU seconds. Exponax is given the cheapest of a few settings
that meets the error, and the search for it is not counted. So the like-for-like figure of ours is
the cheapest pass of its refinement that meets the error; `solve` also finds that setting, and
confirms it with a finer one. Exponax compiles in its first call; later calls are taken in turns.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

import latentno
from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.readout import Readout
from latentno.discretisation.spectral.solver.levels import finer, first_level
from latentno.discretisation.spectral.solver.refinement import distance, integrate
from latentno.discretisation.spectral.system import System

TARGET, TIMES, POINTS = 1e-3, 10, 32
_TURNS = 5
Row = dict[str, Any]
# Gives the fields of the first sample.
Run = Callable[[], NDArray]


class Race(NamedTuple):
    keys: dict[str, Any]
    # From Exponax, the points on an axis and the step, to a stepper; and the initial fields.
    stepper: Callable[..., Any]
    initial: Callable[..., list[NDArray]]
    # Settings of Exponax: points on an axis, and steps in all. The last of each gives the truth.
    points: tuple[int, ...]
    steps: tuple[int, ...]
    # The numbers of samples that are solved at once.
    batches: tuple[int, ...] = (1,)


RACES = {
    "kuramoto": Race(
        {
            "unknowns": ["u"],
            "equations": ["u_t + 100/16*u*u_x + 100/16^2*u_xx + 100/16^4*u_xxxx = 0"],
            "initial": ["u = cos(x)*(1 + sin(x))"],
            "domain": {"t": [0, 1], "x": [0, "2*pi"]},
            "boundary": {"x": "periodic"},
        },
        lambda exponax, points, step: exponax.stepper.KuramotoSivashinskyConservative(
            1,
            2 * np.pi,
            points,
            step,
            convection_scale=100 / 16,
            second_order_scale=100 / 16**2,
            fourth_order_scale=100 / 16**4,
            order=4,
        ),
        lambda x: [np.cos(x) * (1 + np.sin(x))],
        (160, 192, 256, 384),
        (500, 1000, 2000, 16000),
        (1, 64),
    ),
    "gray-scott": Race(
        {
            "unknowns": ["u", "v"],
            "equations": [
                "u_t = 1e-5*laplacian(u) + 0.04*(1 - u) - u*v^2",
                "v_t = 5e-6*laplacian(v) - 0.1*v + u*v^2",
            ],
            "initial": [
                "u = 1 - exp(-80*((x + 0.05)^2 + (y + 0.02)^2))",
                "v = exp(-80*((x - 0.05)^2 + (y - 0.02)^2))",
            ],
            "domain": {"t": [0, 200], "x": [-1, 1], "y": [-1, 1]},
            "boundary": {"x": "periodic", "y": "periodic"},
        },
        lambda exponax, points, step: exponax.stepper.reaction.GrayScott(
            2,
            2.0,
            points,
            step,
            diffusivity_1=1e-5,
            diffusivity_2=5e-6,
            feed_rate=0.04,
            kill_rate=0.06,
            order=4,
            dealiasing_fraction=1.0,
        ),
        lambda x, y: [
            1 - np.exp(-80 * ((x + 0.05) ** 2 + (y + 0.02) ** 2)),
            np.exp(-80 * ((x - 0.05) ** 2 + (y - 0.02) ** 2)),
        ],
        (192, 256, 320, 512),
        (100, 200, 400),
    ),
}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    begun = time.process_time()
    return work(), time.process_time() - begun


def error(fields: NDArray, truth: NDArray) -> float:
    """The larger of the unknowns', from [unknown, time, *space]."""
    pairs = zip(fields, truth, strict=True)
    return max(float(np.sqrt(np.mean((a - b) ** 2)) / b.std()) for a, b in pairs)


def exponax_run(race: Race, problem: latentno.Problem, points: int, steps: int, count: int) -> Run:
    import exponax

    axes = [problem.axes[name].even(points) for name in problem.space]
    starts = np.array([race.initial(*np.meshgrid(*axes, indexing="ij"))] * count)
    stepper = race.stepper(exponax, points, problem.axes["t"].length / steps)
    rollout = exponax.rollout(exponax.RepeatedStepper(stepper, steps // TIMES), TIMES)
    run = jax.jit(jax.vmap(rollout))
    every = (..., *[slice(None, None, points // POINTS)] * len(axes))
    return lambda: np.asarray(run(starts))[0].swapaxes(0, 1)[every]


def theirs(race: Race, problem: latentno.Problem, truth: NDArray, count: int) -> tuple[Run, Row]:
    settings = itertools.product(race.points[:-1], race.steps[:-1])
    for points, steps in sorted(settings, key=lambda s: s[0] ** len(problem.space) * s[1]):
        run = exponax_run(race, problem, points, steps, count)
        fields, first = timed(run)
        if (reached := error(fields, truth)) <= TARGET:
            return run, {"points": points, "steps": steps, "error": reached, "first call": first}
    raise AssertionError("no setting of Exponax meets the error")


def one_pass(problem: latentno.Problem, at: Row, truth: NDArray, count: int) -> tuple[Run, Row]:
    """The first pass of the solver's own refinement that is accurate enough."""
    system, times = System(problem), problem.axes["t"].unit(at["t"])
    inputs = dict.fromkeys(problem.inputs, np.ones(count))
    level, solutions = first_level(system, inputs), [None]

    def run() -> NDArray:
        solutions[1:] = [found := integrate(system, inputs, times, level, Budget(), solutions[0])]
        fields = Readout(found.galerkin, at)(found.extended, inputs, times[None])
        return np.array([values[0] for values in fields.values()])

    while True:
        fields, first = timed(run)
        if (reached := error(fields, truth)) <= TARGET:
            return run, {"modes": level.sizes, "error": reached, "first call": first}
        before, solution = solutions
        tails = [solution.tails(axis) for axis in range(len(level.sizes))]
        estimate = distance(solution, before) if before else np.inf
        level, solutions[0] = finer(problem, level, tails, estimate, TARGET), solution


def stated(race: Race, count: int) -> latentno.Problem:
    """For a batch, an input that is 1 in every sample multiplies the initial values."""
    if count == 1:
        return latentno.Problem(**race.keys)
    initial = [f"{line.replace('= ', '= one*(')})" for line in race.keys["initial"]]
    inputs = {"one": {"prior": "uniform", "range": [0.9, 1.1]}}
    return latentno.Problem(**race.keys | {"initial": initial, "inputs": inputs})


def measure(race: Race) -> Iterator[Row]:
    problem = stated(race, 1)
    at = {"t": problem.axes["t"].even(TIMES + 1)[1:]}
    at |= {axis: problem.axes[axis].even(POINTS) for axis in problem.space}
    truth = exponax_run(race, problem, race.points[-1], race.steps[-1], 1)()
    solved, seconds = timed(lambda: latentno.solve(problem, **at, tolerance=TARGET))
    fields = np.stack([solved[name][0] for name in problem.unknowns])
    yield {"solve": {"error": error(fields, truth), "seconds": seconds}}
    for count in race.batches:
        ours, own = one_pass(stated(race, count), at, truth, count)
        peer, other = theirs(race, problem, truth, count)
        turns = [(timed(ours)[1], timed(peer)[1]) for _ in range(_TURNS)]
        own["later calls"], other["later calls"] = np.median(turns, 0)
        yield {"samples": count, "one pass": own, "Exponax": other}


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    for name in names or RACES:
        for row in measure(RACES[name]):
            print(json.dumps({"problem": name} | row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
