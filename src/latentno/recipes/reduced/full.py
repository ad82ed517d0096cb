"""The residual R(U) on the whole mesh, and the same between trial and test functions.

Separable linear terms are sparse matrices, assembled once. The rest is evaluated at all points.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import NDArray

from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import Block, BoundRule, Factor, State
from latentno.recipes.reduced.pieces import Integral, Splitter
from latentno.recipes.reduced.projection import Spaces, rule_of, unit_row, unknown_jets
from latentno.recipes.reduced.separation import values_at
from latentno.recipes.reduced.sites import Cases, apply


class _Tests:
    """Acts as the sparse [degree of freedom, point] matrix Bᵀ diag(w), with no copy of B."""

    def __init__(self, matrix: sp.csr_matrix, weights: NDArray) -> None:
        self._transposed, self._weights, self.shape = matrix.T, weights[:, None], matrix.shape[::-1]

    def __matmul__(self, values: NDArray) -> NDArray:
        return self._transposed @ (self._weights * values)


class Pointwise:
    """Integrals at all their points, as functions of the degrees of freedom in `support`.

    Each of the `units`, the unit test functions, counts as one more after the `size` true ones.
    """

    def __init__(
        self, problem: Problem, integrals: Sequence[Integral], size: int, units: int = 0
    ) -> None:
        self.integrals, tables, is_used = integrals, [], np.zeros(size + units, bool)
        self._size, self._units = size, units
        for points, pieces in integrals:
            wanted = {*unknown_jets(problem, (p.state for p in pieces)), *(p.test for p in pieces)}
            plain = {Jet(jet.name, jet.space) for jet in wanted}
            tables.append({jet: self._table(points, jet) for jet in plain})
            for matrix in tables[-1].values():
                is_used[matrix.indices] = True
        self.support = np.flatnonzero(is_used)
        self.rules = []
        for integral, own in zip(integrals, tables, strict=True):
            for jet in own if not is_used.all() else ():
                own[jet] = own[jet][:, self.support]
            trial = functools.partial(_plain_table, own)
            tests = {jet: _Tests(matrix, integral.points.weights) for jet, matrix in own.items()}
            self.rules.append(rule_of(problem, integral, trial, tests.__getitem__))
        names = (name for rule in self.rules for name in rule.trial)
        self.orders = {jet.order("t") for jet in unknown_jets(problem, map(sympy.Symbol, names))}
        # About how many values an evaluation works out.
        self.values = sum(
            r.fluxes[0].test.shape[1] * (len(r.trial) + len(r.fluxes)) for r in self.rules
        )

    def _table(self, points: Any, jet: Jet) -> sp.csr_matrix:
        shape = (points.size, self._size + self._units)
        if (row := unit_row(jet)) is None:
            matrix = points.matrix(jet)
            return sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), shape)
        columns = np.full(points.size, self._size + row)
        return sp.csr_matrix((np.ones(points.size), columns, np.arange(points.size + 1)), shape)

    def bind(self, cases: Cases) -> list[BoundRule]:
        return [BoundRule(rule, cases) for rule in self.rules]

    def restricted(self, spaces: Spaces, dtype: type = float) -> Spaces:
        true, units = np.split(self.support, [np.searchsorted(self.support, self._size)])
        trial = np.pad(spaces.trial[true], ((0, len(units)), (0, 0)))
        test = np.vstack([spaces.test[true], np.eye(spaces.test.shape[1])[units - self._size]])
        return Spaces(
            trial.astype(dtype, copy=False), test.astype(dtype, copy=False), spaces.leading
        )

    def projected(self, rules: Sequence[BoundRule], restricted: Spaces, state: State) -> Any:
        """Wᵀ R(V c), or 0 if there are no integrals."""
        dtype = restricted.trial.dtype
        nodal = [
            apply(restricted.trial, part.astype(dtype)).astype(float)
            if order in self.orders | {0}
            else None
            for order, part in enumerate(state)
        ]
        total: Any = sum(rule.residual(nodal) for rule in rules)
        return apply(restricted.test.T, total.astype(dtype)) if rules else 0.0


def _plain_table(tables: dict[Jet, Any], jet: Jet) -> Any:
    return tables[Jet(jet.name, jet.space)]


class FullEquations:
    """R = Σ α (A U + f) + the rest, where U is the state less its offsets."""

    def __init__(self, elements: Any, splitter: Splitter, draws: Draws) -> None:
        self._elements, problem, first = elements, draws.problem, draws.scattered(np.arange(1))
        terms = elements.rounded_terms(draws.one(0))
        self.integrals = [splitter.integral(t.points, t.integrands) for t in terms]
        # By (order in time, α), and by α.
        self.matrices: dict[tuple[int, sympy.Expr], Any] = {}
        self.loads: dict[sympy.Expr, NDArray] = defaultdict(lambda: np.zeros(elements.size))
        self.rest, exact = [], []
        for term, (points, pieces) in zip(terms, self.integrals, strict=True):
            coefficients: dict[Any, dict] = defaultdict(lambda: defaultdict(float))
            left = []
            for piece in pieces:
                if not piece.is_separable or (factors := piece.factors) is None or len(factors) > 1:
                    left.append(piece)
                    continue
                values: Any = piece.number
                if piece.field != 1:
                    values = values * values_at(first, points, [piece.field])[0, :, 0]
                if factors:
                    pair = piece.test, Jet(factors[0].name, factors[0].space)
                    coefficients[factors[0].order("t"), piece.scalar][pair] += values
                else:
                    self.loads[piece.scalar] += points.matrix(piece.test).T @ (
                        points.weights * values
                    )
            for key, pairs in coefficients.items():
                matrix = elements.assemble(points, pairs)
                self.matrices[key] = self.matrices[key] + matrix if key in self.matrices else matrix
            if left:
                self.rest.append(Integral(points, left))
                is_whole = problem.domain.shape_inputs and len(left) == len(pieces)
                exact.append(splitter.whole(points, term.integrands) if is_whole else self.rest[-1])
        self.pointwise = Pointwise(problem, exact, elements.size)

    @functools.cached_property
    def is_linear(self) -> bool:
        degrees = (piece.factors for integral in self.rest for piece in integral.pieces)
        return all(factors is not None and len(factors) < 2 for factors in degrees)

    def residual(self, cases: Cases, state: State) -> NDArray:
        """[degree of freedom, time] for one sample, whose state is [degree of freedom, time, 1]."""
        total, support = np.zeros(state[0].shape), self.pointwise.support
        for (order, scalar), matrix in self.matrices.items():
            total += cases.uniform(scalar) * apply(matrix, state[order])
        for scalar, load in self.loads.items():
            total += cases.uniform(scalar) * load[:, None, None]
        for rule in self.pointwise.bind(cases):
            total[support] += rule.residual([part[support] for part in state])
        return total[:, :, 0]

    def jacobians(self, cases: Cases, state: State) -> tuple[list[Any], list[Any]]:
        """For one case, ∂R/∂U for each derivative in time: of all terms, and of the rest."""
        rest = [sp.csr_matrix((self._elements.size,) * 2) for _ in state]
        local = [part[self.pointwise.support] for part in state]
        for integral, rule in zip(
            self.pointwise.integrals, self.pointwise.bind(cases), strict=True
        ):
            tests = dict.fromkeys(piece.test for piece in integral.pieces)
            pairs: dict[int, dict] = defaultdict(dict)
            for test, slopes in zip(tests, rule.slopes(local), strict=True):
                for jet, slope in slopes.items():
                    values = np.nan_to_num(slope, posinf=0, neginf=0)
                    pairs[jet.order("t")][test, Jet(jet.name, jet.space)] = values
            for order, own in pairs.items():
                rest[order] = rest[order] + self._elements.assemble(integral.points, own)
        whole = list(rest)
        for (order, scalar), matrix in self.matrices.items():
            whole[order] = whole[order] + float(cases.uniform(scalar).item()) * matrix
        return whole, rest

    def blocks(self, spaces: Spaces, linear: dict[Any, NDArray] | None = None) -> list[Block]:
        """The separable terms as tensors. `linear` has Wᵀ A V for each matrix, if that is known."""
        linear = linear or {k: spaces.test.T @ (m @ spaces.trial) for k, m in self.matrices.items()}
        return [
            *(
                Block((), [Factor(s)], (load @ spaces.test)[:, None])
                for s, load in self.loads.items()
            ),
            *(Block((order,), [Factor(s)], part[:, None]) for (order, s), part in linear.items()),
        ]
