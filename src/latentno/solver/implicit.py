"""The stiff part W of the rates, in a form in which (1 - hW)⁻¹ is cheap.

The stepper keeps its order whatever W is. W only has to cover the fast decay and dispersion.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from latentno.space.galerkin import Bound, Galerkin, States
from latentno.space.projection import spread

Solve = Callable[[States], States]


class StiffPart:
    def __init__(self, galerkin: Galerkin) -> None:
        self._galerkin = galerkin
        space = galerkin.problem.space
        # First derivatives are not stiff; taken explicitly they keep the arithmetic real.
        terms = [*galerkin.linear_terms, *galerkin.varying_terms]
        symbols = [galerkin.symbol(term.row, term.jet) for term in terms]
        self._terms = [
            (term, symbol, index >= len(galerkin.linear_terms))
            for index, (term, symbol) in enumerate(zip(terms, symbols, strict=True))
            if symbol is not None and len(term.jet.space) != 1
            if index < len(galerkin.linear_terms) or term.jet.space or not term.jet.subscript
        ]
        self._complex = any(np.iscomplexobj(symbol) for _, symbol, _ in self._terms)
        self._dense = len(space) == 1 and any(
            len(term.jet.space) >= 3 and galerkin.symbol(term.row, term.jet) is None
            for term in galerkin.linear_terms
        )

    def at(self, states: States, bound: Bound, time: NDArray) -> Callable[[float], Solve]:
        """Freeze W at this state. The result makes the solve for a given step."""
        galerkin = self._galerkin
        fields = galerkin.fields(galerkin.extend(states, bound, time), bound, time, galerkin.grid())
        if self._dense:
            return self._dense_solves([fields(c) for _, _, c in galerkin.linear_terms])
        blocks: dict[tuple[int, int], NDArray] = {}
        for (row, jet, coefficient), symbol, varies in self._terms:
            values = fields(coefficient)
            if varies:
                values = _most_damping(np.nan_to_num(values, posinf=0, neginf=0), len(jet.space))
            key = (row, galerkin.states.index(jet.state))
            blocks[key] = blocks.get(key, 0) + values * symbol
        for (row, column), block in blocks.items():
            if row == column:  # growth is not stiff, and would make 1 - hW singular
                blocks[row, row] = block - np.maximum(block.real, 0)
        return lambda step: self._block_solve(blocks, step)

    def _block_solve(self, blocks: dict[tuple[int, int], NDArray], step: float) -> Solve:
        """Gauss-Jordan elimination between the states, for all modes at once."""
        count = len(self._galerkin.states)
        matrix = {key: -step * block for key, block in blocks.items()}
        for row in range(count):
            matrix[row, row] = 1 + matrix.get((row, row), np.zeros(()))
        moves = []
        for pivot in range(count):
            for row in range(count):
                if row != pivot and (row, pivot) in matrix:
                    factor = matrix.pop((row, pivot)) / matrix[pivot, pivot]
                    moves.append((row, pivot, factor))
                    for column in range(pivot + 1, count):
                        if (pivot, column) in matrix:
                            removed = factor * matrix[pivot, column]
                            matrix[row, column] = matrix.get((row, column), 0) - removed
        inverse = [1 / matrix[row, row] for row in range(count)]

        def solve(values: States) -> States:
            values = [self._turn(value, -1) for value in values]
            for row, pivot, factor in moves:
                values[row] = values[row] - factor * values[pivot]
            return [self._turn(v * d, 1).real for v, d in zip(values, inverse, strict=True)]

        return solve

    def _turn(self, values: NDArray, direction: int) -> NDArray:
        """From (cosine, sine) pairs to complex modes for direction -1, and back for 1."""
        bases = self._galerkin.bases[0] if self._complex else []
        for index, basis in enumerate(bases):
            if hasattr(basis, "partner"):
                sign = spread(np.sign(basis.frequency), index, len(bases))
                other = values.take(basis.partner, index + 2)
                if direction < 0:
                    values = np.where(sign > 0, values - 1j * other, other - 1j * sign * values)
                else:
                    values = np.where(sign >= 0, values + other, 1j * (other - values)) / 2
        return values

    def _dense_solves(self, coefficients: list[NDArray]) -> Callable[[float], Solve]:
        """An odd derivative on a bounded axis has no useful diagonal."""
        galerkin = self._galerkin
        edges = np.cumsum([0, *(shape[0] for shape in galerkin.shapes)])
        whole = np.zeros((max(map(len, coefficients)), edges[-1], edges[-1]))
        for (row, jet, _), coefficient in zip(galerkin.linear_terms, coefficients, strict=True):
            (matrix,), column = galerkin.matrices(row, jet), galerkin.states.index(jet.state)
            matrix = np.diag(matrix) if matrix.ndim == 1 else matrix[:, : galerkin.shapes[column][0]]
            whole[:, slice(*edges[row : row + 2]), slice(*edges[column : column + 2])] += (
                coefficient * matrix
            )

        def make(step: float) -> Solve:
            inverse = np.linalg.inv(np.eye(edges[-1]) - step * whole).swapaxes(1, 2)
            return lambda values: np.split(np.concatenate(values, 2) @ inverse, edges[1:-1], 2)

        return make


def _most_damping(values: NDArray, order: int) -> NDArray:
    """One coefficient for each sample. Too much damping in W is stable; too little is not."""
    reduce = np.mean if order % 2 else np.max if order == 2 else np.min
    return reduce(values, axis=tuple(range(2, values.ndim)), keepdims=True)
