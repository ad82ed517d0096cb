"""A weak form whose trial and test functions are fixed, for NumPy and JAX alike.

    r(c) = Σ α₀(ξ, t) f + Σ α₁(ξ, t) A c + Σ α₂(ξ, t) T(c, c) + Σ_q w_q W(x_q)ᵀ g(ξ, t, x_q, c)

The first three sums are tensors, and the last is a quadrature rule. A state is a list of
[function, time, sample] coefficients: of the values, then of each derivative in time.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.functions import Array, Evaluator
from latentno.problem.symbols import Jet, as_jet, jets
from latentno.recipes.reduced.sites import Cases, Sites, apply

State = Sequence[Array]
_CACHED_VALUES = 2**14


class Factor(NamedTuple):
    """Amplitudes α = scalar · matrix @ (the fields at the sites), or the scalar alone."""

    scalar: sympy.Expr
    sites: Sites | None = None
    fields: Sequence[sympy.Expr] = ()
    matrix: NDArray | None = None

    def __call__(self, cases: Cases) -> Array:
        scalar = cases.uniform(self.scalar)
        if self.sites is None or self.matrix is None:
            return scalar
        values = list(map(cases.at(self.sites), self.fields))
        return scalar * apply(
            self.matrix, _joined(cases, values, self.matrix.shape[1] // len(values))
        )


def amplitudes(factors: Sequence[Factor], cases: Cases) -> Array:
    """[amplitude, time or 1, sample]."""
    if not factors:
        return cases.spread(np.zeros((0, 1, 1)), 0, 1)
    return _joined(cases, [factor(cases) for factor in factors])


def _joined(cases: Cases, parts: Sequence[Array], points: int | None = None) -> Array:
    times = next((part.shape[1] for part in parts if part.shape[1] != 1), 1)
    return cases.xp.concatenate([cases.spread(p, points or p.shape[0], times) for p in parts])


class Block(NamedTuple):
    """A tensor [row, amplitude, function, ...], with one axis of functions for each of `orders`,
    the time derivative that it acts on. Of two such axes, the first has the leading functions."""

    orders: Sequence[int]
    factors: Sequence[Factor]
    tensor: NDArray


class Flux(NamedTuple):
    """Σ coefficient · state, and the weighted [row, point] values of the test functions."""

    test: Any
    terms: Sequence[tuple[sympy.Expr, sympy.Expr]]


class Rule(NamedTuple):
    """Fluxes at points. `trial` has [point, function] tables, by the symbol of their jet."""

    sites: Sites
    trial: dict[str, Any]
    fluxes: Sequence[Flux]


class BoundRule:
    """A rule with all that does not hold the state worked out for some cases."""

    def __init__(self, rule: Rule, cases: Cases) -> None:
        self._rule, self._xp, data = rule, cases.xp, cases.at(rule.sites)
        self._data = functools.cache(cases.lookup(rule.sites))
        self._coefficients = [[data(value) for value, _ in flux.terms] for flux in rule.fluxes]

    def _evaluators(self, state: State) -> Iterator[tuple[slice, Callable[[sympy.Expr], Array]]]:
        """For runs of points. NumPy is several times faster on arrays that stay in the cache."""
        trial, size = self._rule.trial, self._rule.fluxes[0].test.shape[1]

        @functools.cache
        def values(symbol: sympy.Symbol) -> Array:
            jet = as_jet(symbol)
            if jet is None or symbol.name not in trial:
                return self._data(symbol)
            table = trial[symbol.name]
            return apply(table, state[jet.order("t")][: table.shape[1]])

        step = max(1, _CACHED_VALUES // state[0][0].size) if self._xp is np else size
        for start in range(0, size, step):
            part = slice(start, min(start + step, size))
            yield part, Evaluator(self._xp, lambda s, part=part: _cut(values(s), part))  # type: ignore[misc]

    def fluxes(self, state: State) -> list[Array]:
        found: list[list[Array]] = [[] for _ in self._coefficients]
        for part, evaluate in self._evaluators(state):
            for own, flux, coefficients in zip(
                found, self._rule.fluxes, self._coefficients, strict=True
            ):
                terms = zip(coefficients, flux.terms, strict=True)
                first, *others = (_cut(factor, part) * evaluate(term[1]) for factor, term in terms)
                shape = (part.stop - part.start, *state[0].shape[1:])
                own.append(self._xp.broadcast_to(sum(others, first), shape))
        return [own[0] if len(own) == 1 else self._xp.concatenate(own) for own in found]

    def residual(self, state: State) -> Array:
        pairs = zip(self._rule.fluxes, self.fluxes(state), strict=True)
        first, *others = (apply(flux.test, values) for flux, values in pairs)
        return sum(others, first)

    def slopes(self, state: State) -> list[dict[Jet, NDArray]]:
        """For one case, the [point] derivative of each flux in each jet of the unknowns."""
        size = self._rule.fluxes[0].test.shape[1]
        found: list[dict[Jet, NDArray]] = [
            defaultdict(lambda: np.zeros(size)) for _ in self._coefficients
        ]
        for part, evaluate in self._evaluators(state):
            for own, flux, coefficients in zip(
                found, self._rule.fluxes, self._coefficients, strict=True
            ):
                for coefficient, (_, term) in zip(coefficients, flux.terms, strict=True):
                    for jet, slope in _slopes(term):
                        if jet.symbol.name in self._rule.trial:
                            own[jet][part] += (_cut(coefficient, part) * evaluate(slope))[:, 0, 0]
        return found

    def add_jacobians(self, state: State, jacobians: Sequence[NDArray]) -> None:
        """For one case and dense tables: add ∂r/∂c for each derivative in time."""
        for flux, slopes in zip(self._rule.fluxes, self.slopes(state), strict=True):
            for order in {jet.order("t") for jet in slopes}:
                jacobians[order][...] += flux.test @ sum(
                    np.nan_to_num(slope, posinf=0, neginf=0)[:, None].astype(flux.test.dtype)
                    * self._rule.trial[jet.symbol.name]
                    for jet, slope in slopes.items()
                    if jet.order("t") == order
                )


def _cut(values: Array, points: slice) -> Array:
    return values if values.shape[0] <= max(1, points.stop - points.start) else values[points]


@functools.lru_cache(4096)
def _slopes(term: sympy.Expr) -> list[tuple[Jet, sympy.Expr]]:
    return [(jet, term.diff(jet.symbol)) for jet in jets(term)]


class Form(NamedTuple):
    """`rows` residuals, as tensors and quadrature rules."""

    rows: int
    blocks: Sequence[Block]
    rules: Sequence[Rule]

    def for_values_in(self, count: int) -> "Form":
        """For the residual of states whose values, unlike their rates, have no later functions."""

        def block(own: Block) -> Block:
            parts = (slice(None if order else count) for order in own.orders)
            return own._replace(tensor=own.tensor[:, :, *parts])

        def rule(own: Rule) -> Rule:
            is_rate = {name: jets(sympy.Symbol(name))[0].order("t") for name in own.trial}
            trial = {n: t if is_rate[n] else t[:, :count] for n, t in own.trial.items()}
            return own._replace(trial=trial)

        return Form(self.rows, list(map(block, self.blocks)), list(map(rule, self.rules)))

    @property
    def cost(self) -> int:
        """The multiplications of one evaluation, for one sample at one time."""
        tables = [t for r in self.rules for t in (*r.trial.values(), *(f.test for f in r.fluxes))]
        return sum(block.tensor.size for block in self.blocks) + sum(t.size for t in tables)


def _contracted(block: Block, operand: Array, state: State) -> Array:
    """The tensor meets the outer product of its factors; with few rows, the last factor first."""
    rows, *_, last = block.tensor.shape
    sizes = zip(block.orders, block.tensor.shape[2:], strict=True)
    factors = [state[order][:size] for order, size in sizes]
    first = factors.pop() if factors and 4 * rows <= last else None
    for factor in factors:
        operand = operand[:, None] * factor[None]
        operand = operand.reshape(-1, *operand.shape[2:])
    if first is None:
        return apply(block.tensor.reshape(rows, -1), operand)
    partial = apply(block.tensor.reshape(-1, last), first)
    return (partial.reshape(rows, -1, *partial.shape[1:]) * operand).sum(1)


class BoundForm:
    """A form with all that does not hold the state worked out for some cases."""

    def __init__(self, form: Form, cases: Cases) -> None:
        self._form, self._xp = form, cases.xp
        self._amplitudes = [amplitudes(block.factors, cases) for block in form.blocks]
        self._rules = [BoundRule(rule, cases) for rule in form.rules]

    def residual(self, state: State) -> Array:
        total = self._xp.zeros((self._form.rows, *state[0].shape[1:]))
        for block, amplitude in zip(self._form.blocks, self._amplitudes, strict=True):
            total = total + _contracted(block, amplitude, state)
        return total + self.rule_residual(state) if self._rules else total

    def tensor_jacobians(self, state: State) -> list[Array]:
        """At one time: the tensors' [sample, row, function] derivatives, for each order in time."""
        xp, size = self._xp, state[0].shape[0]
        found = [xp.zeros((part.shape[2], self._form.rows, size)) for part in state]
        for (orders, _, tensor), amplitude in zip(self._form.blocks, self._amplitudes, strict=True):
            if len(orders) == 1:
                found[orders[0]] += xp.tensordot(amplitude[:, 0], tensor, (0, 1))
            elif orders:
                leading, pairs = tensor.shape[2], amplitude * state[orders[0]][None, :, 0]
                first = xp.tensordot(pairs, tensor, ((0, 1), (1, 3)))
                found[orders[0]] += xp.pad(first, ((0, 0), (0, 0), (0, size - leading)))
                found[orders[0]] += xp.tensordot(pairs[:, :leading], tensor, ((0, 1), (1, 2)))
        return found

    def rule_residual(self, state: State) -> Array:
        return sum(rule.residual(state) for rule in self._rules)

    def jacobians(self, state: State) -> list[NDArray]:
        """For one case: [row, function] derivatives in the values and each time derivative."""
        found = [part[0] for part in self.tensor_jacobians(state)]
        for rule in self._rules:
            rule.add_jacobians(state, found)
        return found
