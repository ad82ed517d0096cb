"""Keeps of a grown trunk what the priors use, and projects the equations on that for good."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentno.errors import warn
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import Block, Form, Rule
from latentno.recipes.reduced.full import Pointwise
from latentno.recipes.reduced.pieces import Integral
from latentno.recipes.reduced.projection import Spaces, merged, tensors
from latentno.recipes.reduced.quadrature import Example, fitted_rules
from latentno.recipes.reduced.sites import Cases
from latentno.recipes.reduced.trunk import Snapshot, Trunk, Unsolved

# Projected solves in the survey, (fewest, most), of a steady problem and of one in time.
_STEADY, _IN_TIME = (16, 400), (6, 32)
# The survey may work out this many values at quadrature points, once for each iteration.
_SURVEY_VALUES = 5e7
# Every so-manieth solution takes no part in choosing the functions, and shows how many it takes.
_HELD_OUT = 5
# Products of two coefficients are left out if both are below this share of the solution.
_SMALL_FACTOR = 6e-3
_EXAMPLES, _MOST_POINTS = 320, 1200
# The states on which a rule is fitted are disturbed by this share of each coefficient's spread.
_DISTURBANCE = 0.03


def survey(trunk: Trunk, tolerance: float, deadline: float) -> list[Snapshot]:
    """Solutions of the projected equations for fresh draws, on the final grid in time."""
    fewest, most = _STEADY if trunk.grid.is_steady else _IN_TIME
    work = (1 + trunk.full.pointwise.values * (1 + trunk.span.linear.rows / 50)) * len(
        trunk.grid.times
    )
    # A steady solution shows one direction only, so it takes about one for each function.
    wanted = max(_SURVEY_VALUES / work, trunk.span.linear.rows * trunk.grid.is_steady)
    count = int(np.clip(wanted, fewest, most)) if trunk.problem.inputs else 1
    found: list[Snapshot] = []
    failed: list[Snapshot] = []
    for _ in range(count):
        if len(found) >= fewest and time.monotonic() > deadline:
            break
        snapshot, converged = trunk.solve(trunk.fresh(), tolerance / 10)
        (found if converged else failed).append(snapshot)
        if len(failed) >= len(found) + fewest:
            break
    if len(failed) > len(found):
        raise Unsolved(trunk.failure([snapshot.inputs for snapshot in failed]))
    if len(failed) > 0.02 * count:
        warn(f"in the projected equations, {trunk.failure([s.inputs for s in failed])}")
    return found


class Compressed(NamedTuple):
    """The final spaces, the snapshots in them, and the relative error of leaving out the rest."""

    spaces: Spaces
    trunk: slice
    snapshots: list[Snapshot]
    error: float
    # [function]: the root-mean-square deviation of each coefficient from its mean.
    spread: NDArray


def compress(
    trunk: Trunk, snapshots: Sequence[Snapshot], count: Callable[[NDArray], int]
) -> Compressed:
    """By proper orthogonal decomposition. `count` takes the errors of keeping 0, 1, 2, ...
    functions, on solutions that had no say in them, and says how many to keep."""
    span = trunk.span

    def weighted(snapshot: Snapshot) -> NDArray:
        weights = snapshot.grid.weights
        # An unknown that is a derivative of the others magnifies what the first state loses.
        weights[0] += bool(trunk.products.parts)
        return trunk.padded(snapshot.state[0])[span.trunk, :, 0] * np.sqrt(weights) / snapshot.size

    columns = list(map(weighted, snapshots))
    # Directions that too few solutions show are ranked as they were when the trunk took them in.
    prior = np.diag(np.minimum(trunk.sizes_when_added, 1e-2) ** 2) * 1e-4
    allowed = trunk.products.share_a_part(span.functions)

    def directions(parts: Sequence[NDArray]) -> NDArray:
        joined = np.hstack(parts)
        return np.linalg.eigh((allowed * (joined @ joined.T) + prior) / len(parts))[1][:, ::-1]

    held = columns[_HELD_OUT - 1 :: _HELD_OUT] or columns
    fitted = directions([c for i, c in enumerate(columns) if i % _HELD_OUT != _HELD_OUT - 1])
    tails = [np.cumsum(((fitted.T @ part) ** 2).sum(1)[::-1])[::-1] for part in held]
    errors = np.append(np.sqrt(tails).mean(0), 0)
    size = int(np.clip(count(errors), 1, len(fitted)))
    rotation, (before, after) = directions(columns)[:, :size], (span.trunk.start, span.trunk.stop)

    def rotated(values: NDArray) -> NDArray:
        return np.concatenate(
            [values[:before], np.tensordot(rotation, values[span.trunk], (0, 0)), values[after:]]
        )

    leading = before + max(1, min(size, int((errors > _SMALL_FACTOR).sum())))
    spaces = Spaces(
        np.ascontiguousarray(rotated(span.spaces.trial.T).T), span.spaces.test @ rotation, leading
    )
    kept = [s._replace(state=[rotated(trunk.padded(part)) for part in s.state]) for s in snapshots]
    own = slice(before, before + size)
    values = np.hstack([s.state[0][own, :, 0] for s in kept])
    spread = np.sqrt(
        np.average(
            (values - values.mean(1, keepdims=True)) ** 2,
            1,
            np.hstack([s.grid.weights for s in kept]),
        )
    )
    return Compressed(
        spaces, own, kept, float(errors[size]), np.maximum(spread, 1e-4 * spread.max() + 1e-7)
    )


class Instant(NamedTuple):
    """One sample at one time."""

    cases: Cases
    state: list[NDArray]
    size: float


def instants(draws: Draws, compressed: Compressed) -> list[Instant]:
    """States near the snapshots, from which quadrature points are chosen."""
    found, random = [], draws.random
    each = -(-_EXAMPLES // len(compressed.snapshots))
    for inputs, grid, state, size in compressed.snapshots[-_EXAMPLES:]:
        for node in np.resize(random.permutation(len(grid.times)), each):
            own = [part[:, [node]].copy() for part in state]
            noise = random.standard_normal(len(compressed.spread)) * compressed.spread
            own[0][compressed.trunk, 0, 0] += _DISTURBANCE * noise
            found.append(Instant(draws.cases(inputs, grid.times[[node]]), own, size))
    return found


def projected(
    draws: Draws,
    integrals: Sequence[Integral],
    known: Sequence[Block],
    spaces: Spaces,
    states: Sequence[Instant],
    weighting: Callable[[Instant], NDArray],
    tolerance: float,
) -> tuple[Form, float]:
    """The `known` blocks and the integrals as one form, and the error of its quadrature."""
    blocks, rest = list(known), []
    for integral in integrals:
        own, left = tensors(draws, integral, spaces)
        blocks += own
        rest += [left] if left.pieces else []
    rules: list[Rule] = []
    error = 0.0
    if rest:
        exact = Pointwise(draws.problem, rest, *spaces.test.shape)
        restricted = exact.restricted(spaces)
        with np.errstate(all="ignore"):
            sums = [exact.projected(exact.bind(s.cases), restricted, s.state) for s in states]
        examples = [
            Example(s.cases, s.state, total[:, 0, 0], weighting(s))
            for s, total in zip(states, sums, strict=True)
        ]
        rules, error = fitted_rules(draws.problem, rest, spaces, examples, tolerance, _MOST_POINTS)
    blocks = [b._replace(tensor=b.tensor.astype(np.float32)) for b in merged(blocks)]
    return Form(spaces.test.shape[1], blocks, rules), error
