"""The norm in which the trunk is orthonormal, and the test functions that go with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.problem import Problem
from latentno.problem.symbols import Functional
from latentno.recipes.reduced.full import FullEquations
from latentno.recipes.reduced.preconditioner import Preconditioner
from latentno.recipes.reduced.projection import unknown_jets
from latentno.recipes.reduced.scales import Scales

# The weight of gradients in the trunk's norm, and the same where outputs read them at points.
_GRADIENTS, _OUTPUT_GRADIENTS = 0.01, 0.1


class InnerProducts:
    """`matrix` is that of the trunk's norm. `steady` is J₀, the nominal Jacobian in the values."""

    def __init__(
        self,
        problem: Problem,
        slices: dict[str, slice],
        full: FullEquations,
        scales: Scales,
        nominal: Preconditioner,
        steady: Any,
    ) -> None:
        self._nominal, diagonal = nominal, nominal.matrix.diagonal()
        pieces = (piece for integral in full.integrals for piece in integral.pieces)
        tests = {piece.test for piece in pieces if piece.state != 1 and piece.test.space}
        smooth = frozenset(jet.name for jet in tests if diagonal[slices[jet.name]].any())
        functionals = sympy.Tuple(*problem.outputs.values()).atoms(Functional)
        local = [own for own in functionals if own.kind not in ("integral", "mean")]
        has_slopes = any(jet.space for jet in unknown_jets(problem, local))
        self.matrix = scales.inner_product(_OUTPUT_GRADIENTS if has_slopes else _GRADIENTS, smooth)
        fields = [name for name in problem.unknowns if name not in problem.lumped]
        self._weights: NDArray | None = None
        # The parts of the state vector that get trunk functions of their own, if any do.
        self.parts: list[slice] = []
        if len(slices) == 1 or nominal.is_definite:
            self._weights = np.ones(len(diagonal))
        elif not problem.steady and all(diagonal[slices[name]].any() for name in fields):
            if not all(problem.time_order[name] for name in fields):
                self.parts = list(slices.values())
            inertia = diagonal - steady.diagonal()
            self._weights = _row_weights(list(slices.values()), scales, inertia, diagonal)
        self._energy = scales.inner_product(1.0, smooth) if self._weights is None else None

    def separated(self, columns: NDArray) -> NDArray:
        """With one column for each of the `parts` of each."""
        pieces = [np.zeros_like(columns) for _ in self.parts]
        for piece, part in zip(pieces, self.parts, strict=True):
            piece[part] = columns[part]
        return np.hstack(pieces or [columns])

    def share_a_part(self, functions: NDArray) -> NDArray:
        """[function, function]: whether two may be combined."""
        if not self.parts:
            return np.ones((functions.shape[1],) * 2, bool)
        weighted = functions * (self.matrix @ functions)
        owners = np.argmax([weighted[part].sum(0) for part in self.parts], 0)
        return owners[:, None] == owners

    def tests(self, trial: NDArray) -> NDArray:
        """W = V (Galerkin) for one unknown, for definite systems and, with each equation scaled
        to a unit mass, for systems in time without a pressure. If an equation among them has no
        time derivative, each unknown has its own functions, so that it is projected by itself.

        All others get W = P⁻ᵀ X V, with X the H¹ product: the nominal projected Jacobian is then
        Vᵀ X V, and a pressure is stable.
        """
        if self._weights is None:
            return self._nominal.correction(self._energy @ trial, transpose=True)
        return self._weights[:, None] * trial


def _row_weights(
    slices: Sequence[slice], scales: Scales, inertia: NDArray, diagonal: NDArray
) -> NDArray:
    weights, masses = np.ones(len(diagonal)), scales.inner_product(0.0, frozenset()).diagonal()
    for own in slices:
        weights[own] = (masses[own].sum() or 1.0) / (
            inertia[own].sum() or diagonal[own].sum() or 1.0
        )
    return weights
