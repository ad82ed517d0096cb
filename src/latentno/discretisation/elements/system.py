"""The discrete equations R(t, U, U', U'') = 0 of one sample, and their Jacobian."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.elements import assembly
from latentno.discretisation.elements.assembly import Coefficients, Values
from latentno.discretisation.elements.discretisation import Elements, Term
from latentno.discretisation.elements.norms import Norms
from latentno.discretisation.elements.points import PointSet
from latentno.discretisation.elements.powers import cusps, rounded
from latentno.discretisation.elements.sample import TIME, Program, Sample, States, varies
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, as_jet, jets, split_terms

Integrands = tuple[tuple[Jet, sympy.Expr], ...]


class _Parts(NamedTuple):
    """Integrands sorted by how they depend on time and on the unknowns."""

    # Coefficients, constant in time, by (test jet, trial jet).
    linear: dict[tuple[Jet, Jet], sympy.Expr]
    # For each function of time alone, the integrands that it multiplies.
    loads: dict[sympy.Expr, dict[Jet, sympy.Expr]]
    rest: Integrands


class _Pointwise:
    """Integrands that must be evaluated at the points each time."""

    def __init__(self, sample: Sample, points: PointSet, integrands: Integrands) -> None:
        self.points, self._sample = points, sample
        self.tests = [test for test, _ in integrands]
        self.values = Program(sample, points, [integrand for _, integrand in integrands])
        self.slopes = _slopes(integrands, sample.problem)

    @functools.cached_property
    def _program(self) -> Program:
        return Program(self._sample, self.points, list(self.slopes.values()))

    def coefficients(self, t: float, states: States, factors: Sequence[float]) -> Coefficients:
        found: dict[tuple[Jet, Jet], Values] = defaultdict(float)
        for (test, trial), values in zip(self.slopes, self._program(t, states), strict=True):
            if factor := factors[trial.order("t")]:
                values = np.where(np.isfinite(values), values, 0.0)[()]
                found[test, Jet(trial.name, trial.space)] += factor * values
        return found


class System:
    """R = Σₖ Aₖ U⁽ᵏ⁾ + Σⱼ gⱼ(t) bⱼ + N(t, U, U', U''), in all rows, Dirichlet ones included.

    The matrices Aₖ and vectors bⱼ are assembled once, so only N costs quadrature at each call. If
    it is not `assembled`, no matrix is ever formed unless `jacobian` is called.
    """

    def __init__(
        self,
        elements: Elements,
        inputs: Mapping[str, ArrayLike],
        budget: Budget | None = None,
        assembled: bool = True,
    ) -> None:
        self.elements = elements = elements.moved(inputs)
        self.problem, self.size, self.free = elements.problem, elements.size, elements.free
        self.sample, self.budget = Sample(self.problem, inputs), budget or Budget()
        self.norms = Norms(elements)
        # The work done so far, and the entries of the largest factorisation.
        self.work, self.entries = 0.0, elements.entries
        self._pointwise: list[_Pointwise] = []
        linear: dict[int, list[tuple[PointSet, Coefficients]]] = defaultdict(list)
        loads: dict[sympy.Expr, NDArray] = defaultdict(lambda: np.zeros(self.size))
        self._held = [(dofs, Program(self.sample, at, [g])) for dofs, at, g in elements.dirichlet]
        self.terms = [self._rounded(term) for term in elements.terms]
        for term in self.terms:
            parts = _sorted(tuple(term.integrands.items()), self.problem, assembled)
            by_order: dict[int, dict[tuple[Jet, Jet], Values]] = defaultdict(dict)
            for (test, trial), values in self._constants(term.points, parts.linear).items():
                by_order[trial.order("t")][test, Jet(trial.name, trial.space)] = values
            for order, coefficients in by_order.items():
                linear[order].append((term.points, coefficients))
            for factor, integrands in parts.loads.items():
                assembly.integrate(
                    term.points, self._constants(term.points, integrands), loads[factor]
                )
            if parts.rest:
                self._pointwise.append(_Pointwise(self.sample, term.points, parts.rest))
        self._matrices = {k: assembly.assemble_all(self.size, own) for k, own in linear.items()}
        self._loads = np.reshape(list(loads.values()), (len(loads), self.size))
        self._amplitudes = Program(self.sample, elements.space.anywhere(), list(loads))
        # Whether the Jacobian is the same at all times and states.
        self.is_linear = not any(part.slopes for part in self._pointwise)
        self.inertia_varies = any(
            trial.order("t") and _unknowns(slope, self.problem)
            for part in self._pointwise
            for (_, trial), slope in part.slopes.items()
        )
        self._work = sum(matrix.nnz for matrix in self._matrices.values()) + 30 * self.size + 5e4
        self._work += sum(100 * part.points.size + 5e4 for part in self._pointwise)

    def _rounded(self, term: Term) -> Term:
        share = 0 if self.problem.steady else self.elements.rounding
        found = cusps(sympy.Tuple(*term.integrands.values())) if share else {}
        if not found:
            return term
        start, (state, rate) = self.problem.axes["t"].start, self.initial()
        program = Program(self.sample, term.points, list(found.values()))
        bases = program(start, [self.held(start, state), rate, 0 * rate])
        # Powers of two, so that other meshes and samples share the symbolic work.
        sizes = np.exp2(np.floor(np.log2([share * np.abs(base).max() + 1e-300 for base in bases])))
        widths = {
            power: size * (size > 1e-100) for power, size in zip(found, sizes.tolist(), strict=True)
        }
        return Term(term.points, {test: rounded(e, widths) for test, e in term.integrands.items()})

    def spend(self, work: float) -> None:
        self.work += work
        self.budget.spend(work)

    def _constants(self, points: PointSet, expressions: Mapping) -> dict:
        values = Program(self.sample, points, list(expressions.values()))(0.0)
        return dict(zip(expressions, values, strict=True))

    def residual(self, t: float, states: States) -> NDArray:
        self.spend(self._work)
        result = np.dot(np.asarray(self._amplitudes(t)), self._loads)
        for order, matrix in self._matrices.items():
            result += matrix @ states[order]
        for part in self._pointwise:
            values = dict(zip(part.tests, part.values(t, states), strict=True))
            assembly.integrate(part.points, values, result)
        return result

    def coefficients(
        self, t: float, states: States, factors: Sequence[float]
    ) -> list[tuple[PointSet, Coefficients]]:
        """The part of the Jacobian that no stored matrix holds, at the points."""
        parts = (part for part in self._pointwise if part.slopes)
        return [(part.points, part.coefficients(t, states, factors)) for part in parts]

    def jacobian(self, t: float, states: States, factors: Sequence[float]) -> sp.csr_matrix:
        """Σₖ factors[k] ∂R/∂U⁽ᵏ⁾."""
        self.spend(5 * self._work + 1e6)
        parts = [factors[k] * matrix for k, matrix in self._matrices.items() if factors[k]]
        varying = assembly.assemble_all(self.size, self.coefficients(t, states, factors))
        return sum(parts[1:], parts[0]) + varying if parts else varying

    def linearised(
        self, t: float, states: States, factors: Sequence[float]
    ) -> tuple[Callable[[NDArray], NDArray], NDArray]:
        """The product of the Jacobian with a vector, and its diagonal."""
        if self._matrices:
            matrix = self.jacobian(t, states, factors)

            def stored_product(vector: NDArray) -> NDArray:
                self.spend(matrix.nnz)
                return matrix @ vector

            return stored_product, matrix.diagonal()
        parts, zero = self.coefficients(t, states, factors), np.zeros(self.size)

        def product(vector: NDArray) -> NDArray:
            self.spend(self._work)
            return sum((assembly.apply(points, own, vector) for points, own in parts), zero)

        return product, sum((assembly.diagonal(points, own) for points, own in parts), zero)

    def held(self, t: float, state: NDArray) -> NDArray:
        """The state with the Dirichlet values of this time."""
        state = state.copy()
        for dofs, program in self._held:
            (state[dofs],) = program(t)
        return state

    def initial(self) -> NDArray:
        """[2, size]: U and U' as the initial conditions give them, and zero where they do not."""
        states = np.zeros((2, self.size))
        for state, (dofs, points, value) in self.elements.initial.items():
            program = Program(self.sample, points, [value])
            (states[state.order("t"), dofs],) = program(self.problem.axes["t"].start)
        return states


def _unknowns(expression: sympy.Expr, problem: Problem) -> list[Jet]:
    return [jet for jet in jets(expression) if jet.name not in problem.inputs]


@functools.lru_cache(256)
def _slopes(integrands: Integrands, problem: Problem) -> dict[tuple[Jet, Jet], sympy.Expr]:
    return {
        (test, trial): slope
        for test, integrand in integrands
        for trial in _unknowns(integrand, problem)
        if (slope := integrand.diff(trial.symbol)) != 0
    }


@functools.lru_cache(256)
def _sorted(integrands: Integrands, problem: Problem, has_matrices: bool) -> _Parts:
    def is_signal(factor: sympy.Expr) -> bool:
        axes = (problem.over[j.name] if (j := as_jet(s)) else s.name for s in factor.free_symbols)
        return set(axes) <= {TIME.name, ""}

    linear: dict[tuple[Jet, Jet], sympy.Expr] = defaultdict(int)
    loads: dict[sympy.Expr, dict[Jet, sympy.Expr]] = defaultdict(lambda: defaultdict(int))
    rest: dict[Jet, sympy.Expr] = defaultdict(int)
    for test, integrand in integrands:
        for term in split_terms(integrand, lambda node: varies(node, problem)):
            factors = sympy.Mul.make_args(term)
            fixed = sympy.Mul(*(f for f in factors if not varies(f, problem)))
            varying = sympy.Mul(*(f for f in factors if varies(f, problem)))
            unknowns = _unknowns(varying, problem)
            if not unknowns and is_signal(varying):
                loads[varying][test] += fixed
            elif unknowns and varying.is_Symbol and has_matrices:
                linear[test, unknowns[0]] += fixed
            else:
                rest[test] += term
    return _Parts(dict(linear), dict(loads), tuple(rest.items()))
