"""Puts the projected model together, from a compressed trunk and its survey."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.recipes.reduced.collocation import marching_matrix
from latentno.recipes.reduced.compression import (
    Compressed,
    Instant,
    instants,
    projected,
)
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import BoundForm, Form
from latentno.recipes.reduced.model import Encoding, ProjectedModel
from latentno.recipes.reduced.outputs import OutputProjector
from latentno.recipes.reduced.poles import without_poles
from latentno.recipes.reduced.trunk import Snapshot, Trunk

# The samples over which the Jacobian is averaged, if steady and in time.
_STEADY, _IN_TIME = 64, 8
_LEAST_COSINE = 0.3


def projected_model(
    elements: Any,
    trunk: Trunk,
    draws: Draws,
    compressed: Compressed,
    surveyed: int,
    encodings: dict[str, Encoding],
    tolerance: float,
) -> ProjectedModel:
    """The last `surveyed` snapshots are on the final grid. `tolerance` is for the quadrature."""
    spaces, grid, latest = compressed.spaces, trunk.grid, compressed.snapshots[-surveyed:]
    states = instants(draws, compressed)
    nominal = np.linalg.pinv(
        spaces.test.T @ (trunk.nominal.matrix @ spaces.trial[:, compressed.trunk])
    )

    def weighting(instant: Instant) -> NDArray:
        return nominal / instant.size

    known = trunk.full.blocks(spaces)
    equations, _ = projected(draws, trunk.full.rest, known, spaces, states, weighting, tolerance)
    near = [(draws.cases(s.inputs, s.grid.times), s.state) for s in latest]
    equations = equations._replace(rules=[without_poles(rule, near) for rule in equations.rules])
    outputs = OutputProjector(elements, trunk, draws, spaces, states).outputs()
    some = latest[: _STEADY if grid.is_steady else _IN_TIME]
    nodes, count = grid.shape
    jacobians = np.array(
        [
            [_jacobians(draws, equations, s, nodes // 2 * count + e) for e in range(count)]
            for s in some
        ]
    )[..., compressed.trunk]
    means = jacobians.mean(0)
    marching = np.array(
        [marching_matrix(list(m), h) for m, h in zip(means, grid.lengths, strict=True)], np.float32
    )
    values = np.array([snapshot.state[0][compressed.trunk, :, 0] for snapshot in latest])
    spread = np.sqrt(np.mean((values - values.mean(0)) ** 2, 0) @ grid.weights)
    return ProjectedModel(
        grid,
        draws.motion,
        spaces.trial.astype(np.float32),
        compressed.trunk.start,
        trunk.span.data,
        equations,
        outputs,
        marching,
        grid.is_steady and _is_contractive(marching[0] @ jacobians[:, 0, 0]),
        values.mean(0),
        np.maximum(spread, 0.05 * compressed.spread),
        trunk.scales.norm(spaces.trial),
        encodings,
    )


def _is_contractive(ratios: NDArray) -> bool:
    """Whether the eigenvalues of every P⁻¹J lie well inside the right half of the plane."""
    eigenvalues = np.linalg.eigvals(np.nan_to_num(ratios))
    return bool((eigenvalues.real > _LEAST_COSINE * np.abs(eigenvalues)).all())


def _jacobians(draws: Draws, equations: Form, snapshot: Snapshot, node: int) -> NDArray:
    cases = draws.cases(snapshot.inputs, snapshot.grid.times[[node]])
    with np.errstate(all="ignore"):
        found = BoundForm(equations, cases).jacobians([part[:, [node]] for part in snapshot.state])
    return np.nan_to_num(found, posinf=0, neginf=0)
