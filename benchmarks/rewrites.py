"""The gain from rewriting traced programs, in a training step and in predict.

Each problem is compiled with and without the rewrites in one process, and the two are timed in
turns. The weights are untrained, which changes no cost.
"""

import argparse
import os
import time
from collections.abc import Callable

import numpy as np
from common import BUILT_IN, REACTION, Rows, chosen, markdown

from latentno._xla.fallback import SWITCH, rewrites_enabled
from latentno.api.configure import choose_settings
from latentno.inference.predictor import Predictor
from latentno.inference.surrogate import Surrogate
from latentno.io.problem_files import load_problem
from latentno.models.plan import Plan
from latentno.problem.problem import Problem
from latentno.recipes.factory import objective_for, operator_for, plan_for
from latentno.training.trainer import Trainer

_DEFAULT = (REACTION, "burgers-2d")
_SAMPLES, _TURNS = 64, 5


def measure(options: argparse.Namespace) -> Rows:
    for name in chosen(BUILT_IN, options) if options.only else _DEFAULT:
        problem = load_problem(name)
        plan = plan_for(problem, choose_settings(problem, {}, None))
        plain, rewritten = (_work(problem, plan, switch) for switch in "01")
        if not rewrites_enabled():
            raise RuntimeError("the rewrites failed with this JAX, so there is nothing to compare")
        for title in plain:
            turns = [[side[title]() for side in (plain, rewritten)] for _ in range(_TURNS)]
            before, after = 1e3 * np.min(turns, 0)
            row = {"plain, ms": before, "rewritten, ms": after, "gain": before / after}
            yield "Rewrites of traced programs", {"problem": name, "work": title, **row}


def _work(problem: Problem, plan: Plan, switch: str) -> dict[str, Callable[[], float]]:
    """Functions that time one piece of work each, compiled with the switch set like this."""
    os.environ[SWITCH] = switch
    operator = operator_for(problem, plan)
    trainer = Trainer(objective_for(operator), plan.settings.training)
    state = trainer.devices.replicate(trainer.new_state(operator.new_network(0)))
    trainer.compile(state)
    rates = np.full(trainer.objective.steps, 1e-4, np.float32)
    surrogate = Surrogate(operator, state["network"])
    predictor, inputs, at = (
        Predictor(surrogate),
        problem.sample(_SAMPLES),
        surrogate.where(),
    )
    return {
        "a training step": _timer(lambda: trainer.round(state, 0, 0, rates), len(rates)),
        f"predict, each of {_SAMPLES} trajectories": _timer(
            lambda: predictor(inputs, at), _SAMPLES
        ),
    }


def _timer(work: Callable[[], object], count: int) -> Callable[[], float]:
    """The first call, which compiles, is made here."""
    work()

    def seconds_each() -> float:
        begun = time.perf_counter()
        work()
        return (time.perf_counter() - begun) / count

    return seconds_each


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=list(BUILT_IN), help="may be repeated")
    titles, rows = zip(*measure(parser.parse_args()), strict=True)
    print(markdown({titles[0]: rows}))
