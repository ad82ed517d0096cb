"""The stiff part W of the rates, in a form in which functions of hW are cheap.

The stepper keeps its order whatever W is. W only has to cover the fast decay and oscillation.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.basis import FourierBasis
from latentno.discretisation.spectral.galerkin import Bound, Galerkin, LinearTerm, States
from latentno.discretisation.spectral.projection import spread
from latentno.problem.functions import absolute
from latentno.problem.symbols import coordinate

Linear = Callable[[States], States]
_Blocks = dict[tuple[int, int], NDArray]
# What the functions of one block cost however small it is, in array entries.
_PHI_OVERHEAD = 10_000


class Frozen(NamedTuple):
    """W, and for a step h the maps φ₁(hW), φ₂(hW) and φ₃(hW), where φₖ(z) = Σₙ zⁿ/(n + k)!.

    Each of them gives new arrays.
    """

    apply: Linear
    phis: Callable[[float], list[Linear]]
    # The same for steps [1, time, 1, ...], if `StiffPart.has_dense_output`.
    phis_at: Callable[[NDArray], list[Linear]]
    # For each velocity, how far an error in each of its modes would move the unknown.
    influence: dict[int, NDArray]


class StiffPart:
    """W is diagonal in the modes, with 2 x 2 blocks for states that drive each other. A varying
    coefficient enters with its most damping value. Only an odd derivative of high order on one
    bounded axis makes it a full matrix."""

    def __init__(self, galerkin: Galerkin, budget: Budget) -> None:
        self._galerkin, self._budget = galerkin, budget
        # First derivatives are not stiff; taken explicitly they keep the arithmetic real.
        self._terms = [
            (term, symbol, varies)
            for varies, terms in enumerate((galerkin.linear_terms, galerkin.varying_terms))
            for term in terms
            if len(term.jet.space) != 1 and (symbol := galerkin.symbol(*term[:2])) is not None
            if not varies or term.jet.name == galerkin.states[term.row].name
        ]
        self._terms += [(term, galerkin.symbol(*term[:2]), 1) for term in _radial_terms(galerkin)]
        self._complex = any(np.iscomplexobj(symbol) for _, symbol, _ in self._terms)
        # An odd derivative on a bounded axis has no useful diagonal.
        self._dense = len(galerkin.sizes) == 1 and any(
            len(term.jet.space) >= 3 and galerkin.symbol(term.row, term.jet) is None
            for term in galerkin.linear_terms
        )
        self.has_dense_output = not self._dense
        used = galerkin.linear_terms if self._dense else [term for term, _, _ in self._terms]
        self.is_constant = not any(galerkin.system.varies(term.coefficient, "t") for term in used)

    def at(self, states: States, bound: Bound, time: NDArray) -> Frozen:
        galerkin = self._galerkin
        fields = galerkin.fields(galerkin.extend(states, bound, time), bound, time, galerkin.grid())
        if self._dense:
            return self._as_matrix([fields(term.coefficient) for term in galerkin.linear_terms])
        blocks: _Blocks = {(row, row): np.zeros(()) for row in range(len(states))}
        for (row, jet, coefficient), symbol, varies in self._terms:
            values = fields(coefficient)
            if varies:
                values = _most_damping(np.nan_to_num(values, posinf=0, neginf=0), len(jet.space))
            key = (row, galerkin.states.index(jet.state))
            blocks[key] = blocks.get(key, 0) + values * symbol
        return self._as_blocks(blocks)

    def _as_blocks(self, found: _Blocks) -> Frozen:
        """Keep each state's own terms, and the coupling in pairs that drive each other."""
        states, pairs = self._galerkin.states, []
        # Growth is not stiff, and could overflow.
        blocks = {key: b - np.maximum(b.real, 0) for key, b in found.items() if key[0] == key[1]}
        alone, influence = set(range(len(states))), {}
        neighbours_first = sorted(itertools.combinations(alone, 2), key=lambda p: p[1] - p[0])
        for i, j in neighbours_first:
            if {i, j} <= alone and (i, j) in found and (j, i) in found:
                alone -= {i, j}
                pairs.append([(i, i), (i, j), (j, i), (j, j)])
                blocks[i, j], product = found[i, j], found[i, j] * found[j, i]
                blocks[j, i] = np.where(product.real > 0, 0, found[j, i])
                if states[j] == states[i].along("t"):
                    influence[j] = np.abs(found[i, j]) / np.sqrt(1 + np.abs(product))

        def phis(step: float | NDArray) -> list[Linear]:
            weights = {(row, row): _phis(step * blocks[row, row]) for row in alone}
            for keys in pairs:
                entries = _phis_of_pair(*(step * blocks[key] for key in keys))
                weights |= {
                    k: e if self._complex else e.real for k, e in zip(keys, entries, strict=True)
                }
            self._budget.spend(sum(_PHI_OVERHEAD + w.size for w in weights.values()))
            return [self._linear({key: w[k] for key, w in weights.items()}) for k in range(3)]

        return Frozen(self._linear(blocks), functools.lru_cache(8)(phis), phis, influence)

    def _linear(self, blocks: _Blocks) -> Linear:
        if not self._complex and all(row == column for row, column in blocks):
            weights = [blocks[row, row] for row in range(len(blocks))]
            return lambda values: list(map(np.multiply, weights, values))

        def apply(values: States) -> States:
            values, results = [self._turn(value, -1) for value in values], [0] * len(values)
            for (row, column), weight in blocks.items():
                results[row] = results[row] + weight * values[column]
            return [self._turn(np.asarray(result), 1).real for result in results]

        return apply

    def _turn(self, values: NDArray, direction: int) -> NDArray:
        """From (cosine, sine) pairs to complex modes for direction -1, and back for 1."""
        bases = self._galerkin.bases[0] if self._complex else []
        for index, basis in enumerate(bases):
            if isinstance(basis, FourierBasis):
                sign = spread(np.sign(basis.frequency), index, len(bases))
                other = values.take(basis.partner, index + 2)
                if direction < 0:
                    values = np.where(sign > 0, values - 1j * other, other - 1j * sign * values)
                else:
                    values = np.where(sign >= 0, values + other, 1j * (other - values)) / 2
        return values

    def _as_matrix(self, coefficients: list[NDArray]) -> Frozen:
        galerkin = self._galerkin
        edges = np.cumsum([0, *(shape[0] for shape in galerkin.shapes)])
        whole = np.zeros((max(map(len, coefficients)), edges[-1], edges[-1]))
        for (row, jet, _), coefficient in zip(galerkin.linear_terms, coefficients, strict=True):
            (matrix,), column = galerkin.matrices(row, jet), galerkin.states.index(jet.state)
            block = np.diag(matrix) if matrix.ndim == 1 else matrix[:, : galerkin.shapes[column][0]]
            rows, columns = slice(*edges[row : row + 2]), slice(*edges[column : column + 2])
            whole[:, rows, columns] += coefficient * block

        def linear(matrix: NDArray) -> Linear:
            return lambda values: np.split(np.concatenate(values, 2) @ matrix.mT, edges[1:-1], 2)

        def phis(step: float | NDArray) -> list[Linear]:
            self._budget.spend(whole.size * (10 + len(whole[0])))
            return [linear(matrix) for matrix in _phis_of_matrix(step * whole)]

        return Frozen(linear(whole), functools.lru_cache(8)(phis), phis, {})


def _radial_terms(galerkin: Galerkin) -> list[LinearTerm]:
    """At the start of an axis, u_x/x acts like u_xx, and is as stiff."""
    terms = []
    for row, jet, coefficient in galerkin.varying_terms:
        if len(jet.space) == 1 and jet.name == galerkin.states[row].name:
            position = coordinate(jet.space)
            if any(
                p.exp.is_negative and p.base.has(position) for p in coefficient.atoms(sympy.Pow)
            ):
                reach = absolute(coefficient) * position * (1 - position) ** 9
                terms.append(LinearTerm(row, jet.along(jet.space), reach))
    return terms


def _most_damping(values: NDArray, order: int) -> NDArray:
    """One coefficient for each sample. Too much damping in W is stable; too little is not."""
    reduce = np.mean if order % 2 else np.max if order == 2 else np.min
    return reduce(values, axis=tuple(range(2, values.ndim)), keepdims=True)


def _phis(z: NDArray) -> NDArray:
    """φ₁, φ₂ and φ₃, stacked; by their series where the recurrence would cancel."""
    small = np.abs(z) < 0.02
    inverse, near = 1 / np.where(small, 1, z), np.where(small, z, 0)
    first = np.expm1(z) * inverse
    second = (first - 1) * inverse
    series = 1 / 6 + near * (1 / 24 + near * (1 / 120 + near * (1 / 720 + near / 5040)))
    third = np.where(small, series, (second - 1 / 2) * inverse)
    second = np.where(small, 1 / 2 + near * series, second)
    return np.stack([np.where(small, 1 + near * second, first), second, third])


def _phis_of_pair(a: NDArray, b: NDArray, c: NDArray, d: NDArray) -> list[NDArray]:
    """Of [[a, b], [c, d]], by interpolation at the eigenvalues, which are kept apart."""
    mean, gap = (a + d) / 2, np.sqrt((a - d) ** 2 / 4 + b * c + 0j)
    gap = np.where(np.abs(gap) < 1e-5, 1e-5, gap)
    upper, lower = _phis(mean + gap), _phis(mean - gap)
    level, slope = (upper + lower) / 2, (upper - lower) / (2 * gap)
    return [level + slope * (a - mean), slope * b, slope * c, level + slope * (d - mean)]


def _phis_of_matrix(matrix: NDArray) -> list[NDArray]:
    """By the series of a small multiple, and then the doubling formulas."""
    doublings = max(0, math.ceil(math.log2(4 * np.abs(matrix).sum(-1).max() + 1e-300)))
    small, identity = matrix / 2**doublings, np.eye(matrix.shape[-1])
    third = np.zeros_like(matrix)
    for n in range(12, 2, -1):
        third = identity / math.factorial(n) + small @ third
    second = identity / 2 + small @ third
    first = identity + small @ second
    growth = small @ first  # exp - 1, which keeps its digits for the slow modes
    for _ in range(doublings):
        third = (growth @ third + 2 * third + second + first / 2) / 8
        second = (growth @ second + 2 * second + first) / 4
        first, growth = first + growth @ first / 2, growth @ growth + 2 * growth
    return [first, second, third]
