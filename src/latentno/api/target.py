"""Trains until the estimated error meets a target, in ever longer cycles of the schedule."""

import math
import time
from collections.abc import Callable
from typing import Any

from latentno.api.estimate import Estimator
from latentno.api.learner import Learner
from latentno.errors import warn
from latentno.training.devices import from_all_processes

_FIRST_STEPS = 128
# A cycle multiplies the steps by what an error of 1 / steps would need, within these bounds.
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 4.0
# Training has stalled if two cycles leave this share of the error, once past so many steps.
_STALLED, _PATIENCE = 0.85, 4000


def pursue(
    learner: Learner,
    target: float,
    estimator: Estimator,
    most_steps: int | None,
    deadline: Callable[[], float],
) -> float:
    """The estimated error, when it meets the target, stalls, or the steps or the time are up."""
    estimates: list[float] = []
    steps, pace = _FIRST_STEPS, 0.0
    while True:
        if step := learner.position.step:
            estimate = learner.keep_the_better(lambda w: estimator.cautious(learner.surrogate(w)))
            is_late = time.monotonic() + pace * _FIRST_STEPS > deadline()
            # All processes follow the first, as their clocks differ.
            estimate, is_late = from_all_processes([estimate, is_late])[0].tolist()
            estimates.append(estimate)
            stalls = step > _PATIENCE and len(estimates) > 2 and estimate > _STALLED * estimates[-3]
            stalls |= learner.operator.starts_solved
            if estimate <= target or stalls or is_late or step >= (most_steps or math.inf):
                learner.finish()
                return estimate
            steps = math.ceil(step * min(max(1.3 * estimate / target, _LEAST_GROWTH), _MOST_GROWTH))
        begun = time.monotonic()
        learner.train_to(min(steps, most_steps or steps), deadline)
        pace = (time.monotonic() - begun) / (learner.position.step - step)


def warn_if_missed(result: dict[str, Any]) -> None:
    target, estimate = result["target"], result["estimated_error"]
    found = max(result.get("rel_l2_variation_by_unknown", {}).values(), default=0)
    found = max(found, result["rel_l2_variation"])
    if not estimate <= target:
        warn(
            f"the target of {100 * target:.3g}% was not met: the estimated error is "
            f"{100 * estimate:.3g}%. Give more minutes, narrow the priors, or raise the target."
        )
    elif not found <= target:
        warn(
            f"the estimated error met the target of {100 * target:.3g}%, but the final check found "
            f"{100 * found:.3g}% on its own inputs. Add --resume with a lower --target."
        )
    elif (result.get("mesh_error") or 0) > target:
        warn(
            f"the target of {100 * target:.3g}% is met against solves on the same mesh, whose own "
            f"error is about {100 * result['mesh_error']:.3g}%. Set a smaller mesh.size."
        )
