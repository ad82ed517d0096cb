"""Reads the problem's outputs from the coefficients, with no part of the mesh but a few points."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.problem import symbols
from latentno.problem.symbols import Jet, jets
from latentno.recipes.reduced.compression import Instant, projected
from latentno.recipes.reduced.draws import Draws
from latentno.recipes.reduced.form import Block, BoundForm, BoundRule, Factor, Form, Rule
from latentno.recipes.reduced.model import Functional, Outputs
from latentno.recipes.reduced.pieces import Integral
from latentno.recipes.reduced.projection import Spaces, dense_rule, rule_of, unit_test, unknown_jets
from latentno.recipes.reduced.quadrature import sampled
from latentno.recipes.reduced.sites import apply
from latentno.recipes.reduced.trunk import Trunk

_TOLERANCE = 1e-4
# An extremum is looked for on this many points in all, then on the highest of them, and is kept
# on the few where it came within a share of its value.
_FIRST_LOOK, _SECOND_LOOK, _MOST_KEPT, _NEAR = 4e6, 12_000, 384, 2e-3
# A point that moves is followed by this many polynomials in the inputs, of this degree at most.
_POLYNOMIALS, _DEGREE = 36, 10


class OutputProjector:
    """Builds the `Outputs` of a model whose final spaces and example states are these."""

    def __init__(
        self, elements: Any, trunk: Trunk, draws: Draws, spaces: Spaces, states: Sequence[Instant]
    ) -> None:
        self._elements, self._trunk, self._draws, self._spaces = elements, trunk, draws, spaces
        self._problem, self._states = draws.problem, states
        self._names: dict[Any, sympy.Symbol] = {}

    def outputs(self) -> Outputs:
        found = []
        for stated, quantity in self._elements.functionals.items():
            if quantity.kind in ("maximum", "minimum"):
                found.append(self._extremum(quantity))
            elif quantity.kind == "at" and (movers := movers_of(self._elements, stated)):
                found.append(self._moving_point(stated, quantity, movers))
            else:
                found.append(self._sum(quantity))
            self._names[stated] = symbol = sympy.Symbol(f"functional {len(self._names)}")
            for cases, state, _ in self._states:
                with np.errstate(all="ignore"):
                    cases.known[symbol.name] = found[-1](cases, state)
        expressions = {
            n: sympy.S(e).xreplace(self._names) for n, e in self._problem.outputs.items()
        }
        return Outputs(expressions, found)

    def _integral(
        self, points: Any, row: int, integrand: sympy.Expr, is_whole: bool = False
    ) -> Integral:
        """One that holds another functional stays whole, and so gets a quadrature rule."""
        named, splitter = sympy.S(integrand).xreplace(self._names), self._trunk.splitter
        build = splitter.whole if is_whole or named != integrand else splitter.integral
        return build(points, {unit_test(row): named})

    def _sum(self, quantity: Any) -> Functional:
        """A reaction w · R(U) is the same for every w with the given Dirichlet values. The one
        that solves the nominal adjoint problem is the least sensitive to an error in U."""
        reactions, full = quantity.reaction or [], self._trunk.full
        count = len(reactions)
        test = np.zeros((self._elements.size, count + 1 + (quantity.kind == "mean")))
        for row, (_, vector) in enumerate(reactions):
            test[:, [row]] = self._trunk.nominal.extended(vector[:, None], transpose=True)
        rows = sympy.symbols([f"row\\ {row}" for row in range(test.shape[1])])
        value = sum((factor * rows[n] for n, (factor, _) in enumerate(reactions)), rows[count])
        integrals = [
            self._integral(points, count, integrand) for points, integrand in quantity.parts
        ]
        if quantity.kind == "mean":
            integrals += [
                self._integral(points, count + 1, sympy.S.One) for points in quantity.measure
            ]
            value /= rows[-1]
        spaces = Spaces(self._spaces.trial, test, self._spaces.trial.shape[1])
        known = full.blocks(spaces) if reactions else []
        integrals += full.rest if reactions else []
        # A rough first pass shows how large each row is, and so how well it must be integrated.
        sizes = self._row_sizes(integrals, known, spaces)
        form = projected(
            self._draws,
            integrals,
            known,
            spaces,
            self._states,
            lambda _: np.diag(1 / np.where(sizes > 0, sizes, np.inf)),
            _TOLERANCE,
        )[0]
        return Functional(form, value)

    def _row_sizes(
        self, integrals: Sequence[Integral], known: Sequence[Block], spaces: Spaces
    ) -> NDArray:
        random = self._draws.random
        rules = [
            dense_rule(self._problem, *sampled(self._problem, part, spaces, 2000, random), spaces)
            for part in integrals
            if part.pieces
        ]
        form = Form(spaces.test.shape[1], known, rules)
        with np.errstate(all="ignore"):
            values = [
                BoundForm(form, s.cases).residual(s.state)[:, 0, 0]
                for s in self._states[:: -(-len(self._states) // 24)]
            ]
        finite = np.nan_to_num(values)
        return finite.std(0) + 0.02 * np.abs(finite.mean(0))

    def _extremum(self, quantity: Any) -> Functional:
        sign = 1 if quantity.kind == "maximum" else -1
        parts = [self._integral(points, 0, integrand, True) for points, integrand in quantity.parts]
        looks = max(8, int(_FIRST_LOOK / sum(part.points.size for part in parts)))
        some = self._states[:: -(-len(self._states) // looks)]
        parts = self._highest(parts, sign, some, _SECOND_LOOK, math.inf)
        parts = self._highest(parts, sign, self._states, _MOST_KEPT, _NEAR)
        spaces = self._spaces._replace(test=np.zeros((len(self._spaces.trial), 1)))
        rules = [dense_rule(self._problem, part, part.points.weights, spaces) for part in parts]
        return Functional(Form(1, [], rules), sympy.S.Zero, sign)

    def _highest(
        self,
        parts: Sequence[Integral],
        sign: int,
        states: Sequence[Instant],
        most: int,
        near: float,
    ) -> list[Integral]:
        """The points that come nearest to the extremum in any of the states, the most often first.

        A node has one point in each of its cells; those that never differ are kept once.
        """
        rules = [self._nodal_rule(part) for part in parts]
        count = sum(part.points.size for part in parts)
        gaps, votes, marks = np.full(count, np.inf), np.zeros(count), np.zeros(count)
        for cases, state, _ in states:
            nodal = [apply(self._spaces.trial, part) for part in state]
            with np.errstate(all="ignore"):
                found = [BoundRule(rule, cases).fluxes(nodal)[0][:, 0, 0] for rule in rules]
            values = np.nan_to_num(sign * np.concatenate(found), nan=-1e300)
            gap = (values.max() - values) / (values.max() - np.median(values) + 1e-300)
            gaps, votes, marks = (
                np.minimum(gaps, gap),
                votes + (gap < 1e-9),
                marks + gap.clip(0, 10),
            )
        distinct = np.unique(np.round(marks, 8), return_index=True)[1]
        order = distinct[np.lexsort((gaps[distinct], -votes[distinct]))][:most]
        chosen, edges = (
            np.sort(order[gaps[order] <= near]),
            np.cumsum([0, *(p.points.size for p in parts)]),
        )
        own = (
            chosen[(chosen >= start) & (chosen < stop)] - start
            for start, stop in itertools.pairwise(edges)
        )
        return [
            Integral(p.points.take(kept), p.pieces)
            for p, kept in zip(parts, own, strict=True)
            if len(kept)
        ]

    def _nodal_rule(self, part: Integral) -> Rule:
        """For states on the whole mesh, and with no test functions."""

        def trial(jet: Jet) -> Any:
            return part.points.matrix(Jet(jet.name, jet.space))

        return rule_of(self._problem, part, trial, lambda _: np.zeros((0, part.points.size)))

    def _moving_point(self, stated: Any, quantity: Any, movers: Sequence[str]) -> Functional:
        """The basis at a point that moves through the mesh, as polynomials in the inputs."""
        problem, integrand = self._problem, sympy.S(quantity.parts[0][1]).xreplace(self._names)
        if any(
            set(problem.over.get(j.name, "")) - {"t"}
            for j in jets(integrand)
            if j.name in problem.inputs
        ):
            raise InputError(
                f"outputs: {symbols.show(stated)} reads an input field at a point that moves, "
                "which a model cannot do. Take a mean over a small region."
            )
        wanted = unknown_jets(problem, [integrand])
        polynomials = _polynomials({name: problem.scalars[name][::2] for name in movers})
        rows = np.arange(2 * len(polynomials) + 8)
        tables = []
        for row in range(len(rows)):
            moved = self._elements.moved(self._draws.one(row))
            points = moved.functionals[stated].parts[0][0]
            tables.append([self._spaces.trial_at(points, jet)[0] for jet in wanted])
        cases = self._draws.scattered(rows)
        design = np.stack([cases.spread(cases.uniform(p), 1, 1)[0, 0] for p in polynomials], 1)
        fit = np.tensordot(
            np.linalg.pinv(design), np.reshape(tables, (len(rows), len(wanted), -1)), 1
        )
        blocks, rules = [], dict(zip(sympy.symbols(list(problem.space)), stated.point, strict=True))
        for row, jet in enumerate(wanted):
            tensor = fit.swapaxes(0, 1) * (np.arange(len(wanted)) == row)[:, None, None]
            blocks.append(
                Block((jet.order("t"),), list(map(Factor, polynomials)), tensor.astype(np.float32))
            )
            offset = 0 if jet.subscript else self._trunk.scales.offsets[jet.name]
            rules[jet.symbol] = sympy.Symbol(f"row {row}") + offset
        return Functional(Form(len(wanted), blocks, []), integrand.xreplace(rules))


def movers_of(elements: Any, stated: Any) -> list[str]:
    """The inputs on which it depends where in the mesh the point of an `at` lies."""
    own = {jet.name for jet in jets(sympy.Tuple(*stated.point))}
    return sorted(own | set(elements.problem.domain.shape_inputs))


def _polynomials(ranges: Mapping[str, Sequence[float]]) -> list[sympy.Expr]:
    """Products of Chebyshev polynomials on the ranges, up to the highest total degree that fits."""
    count = len(ranges)
    degree = max(
        d for d in range(1, _DEGREE + 1) if d == 1 or math.comb(d + count, d) <= _POLYNOMIALS
    )
    series = []
    for name, (low, high) in ranges.items():
        unit = (2 * Jet(name).symbol - low - high) / (high - low)
        series.append([sympy.S.One, unit])
        for _ in range(degree - 1):
            series[-1].append(2 * unit * series[-1][-1] - series[-1][-2])
    powers = (p for p in itertools.product(range(degree + 1), repeat=count) if sum(p) <= degree)
    return [sympy.Mul(*(own[n] for own, n in zip(series, p, strict=True))) for p in powers]
