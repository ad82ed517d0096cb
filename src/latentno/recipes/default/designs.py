"""Pairs layouts with networks, and picks the few pairs that are worth a trial.

How much the networks will learn is not known in advance. They are supposed to gain a share θ of
the digits between the error that they start from and a least one, so that

    error = start^(1 - θ) · least^θ.

The shortlist has the best design for each of a few θ, a middling one first, and for θ = 0. For
speed it also has small networks alone: if they do, nothing is cheaper.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from latentno.models.candidates import USABLE, Goal
from latentno.recipes.default.ladder import Rung


class Networks(NamedTuple):
    latent: int
    terms: int
    width: int
    depth: int


# The idle networks take up the little that stages leave. The wide ones see many features.
IDLE, SMALL = Networks(16, 2, 16, 1), Networks(16, 2, 32, 2)
USUAL, WIDE = Networks(32, 4, 96, 3), Networks(96, 2, 192, 2)
# θ for the usual networks after `_STEPS`, and the part of it for the others.
_SHARES, _STEPS, _LEAST = (0.5, 0.9, 0.7), 30_000, 1e-5
_CAPACITY = {IDLE: 0.3, SMALL: 0.75, USUAL: 1.0}
# Designs are alike if their costs and their first errors differ by less than these factors.
_LIKE_COST, _LIKE_ERROR = 2.0, 10.0


class Design(NamedTuple):
    rung: Rung
    networks: Networks

    def expected(self, share: float, floor: float) -> float:
        start, gained = self.rung.error, share * _CAPACITY[self.networks]
        return math.hypot(floor, start * min(_LEAST / start, 1) ** gained)


def promising(
    rungs: Sequence[Rung], cost: Callable[[Design], float], goal: Goal, floor: float, steps: float
) -> list[Design]:
    """For a training of so many steps, on modes that leave the error `floor`."""
    # Small networks do not get far, so they serve only where that is far enough.
    is_loose = goal.enough > USABLE / 10
    helpful = [rung for rung in rungs if rung.power or not rung.layout.stages] or rungs[:1]
    designs = [
        Design(rung, networks)
        for rung in helpful
        for networks in _CAPACITY
        if (networks != IDLE or rung.power) and (networks != SMALL or is_loose)
    ]
    costs, chosen = [cost(design) for design in designs], list[int]()
    progress = min(math.log(max(steps, 2)) / math.log(_STEPS), 1) ** 2

    def are_alike(first: int, second: int) -> bool:
        starts = designs[first].rung.error / designs[second].rung.error
        ratios = ((costs[first] / costs[second], _LIKE_COST), (starts, _LIKE_ERROR))
        return all(1 / limit < ratio < limit for ratio, limit in ratios)

    def best(share: float) -> int:
        errors = [design.expected(share * progress, floor) for design in designs]
        scores = list(map(goal.score, errors, costs))
        return scores.index(min(scores))

    # The design that needs no learning needs no trial either, so it stands in for any like it.
    sure = best(0)
    for row in map(best, _SHARES):
        row = sure if are_alike(row, sure) else row
        if not any(are_alike(row, other) for other in chosen):
            chosen.append(row)
    plain = [r for r, d in enumerate(designs) if not d.rung.layout.stages and d.networks == SMALL]
    return [designs[row] for row in dict.fromkeys([*chosen, *plain * goal.is_for_speed, sure])]
