"""The part of a solution that is written down, not learned.

It carries the boundary data, and lets the starting state decay, drift and oscillate under
each unknown's own constant-coefficient linear terms. It never solves for a source.
"""

import itertools
from collections.abc import Mapping
from types import ModuleType

import numpy as np

from latentno.problem.functions import Array
from latentno.problem.symbols import Jet
from latentno.space.basis import FourierBasis
from latentno.space.galerkin import Bound, Galerkin, LinearTerm, States
from latentno.space.projection import spread

_Blocks = dict[tuple[int, int], Array]


def rotate(values: Array, angle: Array, basis: FourierBasis, axis: int, xp: ModuleType) -> Array:
    """Turn each (cosine, sine) pair along one axis; `angle` is signed like `basis.frequency`."""
    return xp.cos(angle) * values + xp.sin(angle) * values[(slice(None),) * axis + (basis.partner,)]


def unsettled_terms(galerkin: Galerkin) -> dict[str, LinearTerm]:
    """The linear terms whose coefficient varies in space or time, by a name that runs store."""
    timed = [t for t in galerkin.linear_terms if galerkin.system.varies(t.coefficient, "t")]
    return {
        f"{galerkin.states[term.row]}: {term.jet} {kind}": term
        for kind, terms in (("in time", timed), ("in space", galerkin.varying_terms))
        for term in terms
    }


class Lift:
    """`nominal` has the mean of each unsettled coefficient. Times are on the unit scale."""

    def __init__(self, galerkin: Galerkin, nominal: Mapping[str, float], evolves: bool) -> None:
        self.galerkin, self._evolves = galerkin, evolves
        system = galerkin.system
        self._steady = [t for t in galerkin.linear_terms if not system.varies(t.coefficient, "t")]
        self._nominal = [
            (term.row, term.jet, nominal[name])
            for name, term in unsettled_terms(galerkin).items()
            if nominal.get(name)
        ]

    def _terms(self, bound: Bound, xp: ModuleType) -> list[tuple[int, Jet, Array]]:
        fields = self.galerkin.grid().evaluator(xp, bound, None)
        return [(row, jet, fields(value)) for row, jet, value in self._steady] + self._nominal

    def stiffness(self, bound: Bound, xp: ModuleType) -> States:
        """|L|: for each mode of each state, the rate at which the linear terms act on it."""
        galerkin, count = self.galerkin, len(self.galerkin.sizes)
        blocks: _Blocks = {}
        for row, jet, coefficient in self._terms(bound, xp):
            column = galerkin.states.index(jet.state)
            if galerkin.shapes[row] != galerkin.shapes[column]:
                continue
            size = abs(coefficient)
            for index, basis in enumerate(galerkin.bases[row]):
                wavenumber = spread(np.sqrt(-basis.symbol(2)), index, count)
                size = size * wavenumber ** jet.order(galerkin.problem.space[index])
            if jet.space or row != column:
                blocks[row, column] = blocks.get((row, column), 0) + size
            else:
                blocks[row, row] = blocks.get((row, row), 0) + (size - coefficient) / 2
        rates = [np.zeros((1, 1, *shape)) for shape in galerkin.shapes]
        for row, column in itertools.product(range(len(rates)), repeat=2):
            if row == column and (row, row) in blocks:
                rates[row] = rates[row] + blocks[row, row]
            elif (row, column) in blocks and (column, row) in blocks:
                rates[row] = rates[row] + (blocks[row, column] * blocks[column, row] + 1e-20) ** 0.5
        return rates

    def boundary(self, bound: Bound, time: Array, xp: ModuleType) -> States:
        galerkin, parts = self.galerkin, []
        for state, lift in zip(galerkin.states, galerkin.lifts, strict=True):
            weights = [0.0] * len(galerkin.sizes)
            for row, jet, coefficient in self._terms(bound, xp) if lift.faces else ():
                for index, axis in enumerate(galerkin.problem.space):
                    order = galerkin.problem.orders[axis][state.name] or 2
                    own = galerkin.states[row].name == state.name
                    if own and jet == Jet(state.name, axis * order):
                        weights[index] = weights[index] + abs(coefficient)
            parts.append(lift.smooth(weights, bound, time, xp))
        return parts

    def _symbols(self, bound: Bound, xp: ModuleType) -> tuple[_Blocks, _Blocks]:
        """The even terms by (row, column), and the odd ones by (row, space axis)."""
        galerkin, count = self.galerkin, len(self.galerkin.sizes)
        even: _Blocks = {}
        drift: _Blocks = {}
        for row, jet, coefficient in self._terms(bound, xp):
            symbol = galerkin.symbol(row, jet)
            if symbol is None or jet.name != galerkin.states[row].name:
                continue
            column, axes = galerkin.states.index(jet.state), set(jet.space)
            if all(jet.order(axis) % 2 == 0 for axis in axes):
                even[row, column] = even.get((row, column), 0) + coefficient * symbol
            elif len(axes) == 1:
                index = galerkin.problem.space.index(jet.space[0])
                speed = spread(galerkin.bases[row][index].symbol(len(jet.space)).imag, index, count)
                drift[row, index] = drift.get((row, index), 0) + coefficient * speed
        return even, drift

    def damping(self, bound: Bound, xp: ModuleType) -> States:
        """The part of `stiffness` that makes a mode decay, and not turn."""
        galerkin, even, rates = self.galerkin, self._symbols(bound, xp)[0], []
        for row, state in enumerate(galerkin.states):
            last = row + (state.along("t") in galerkin.states)
            rates.append(np.zeros((1, 1, *galerkin.shapes[row])) - _not_growing(even.get((last, last), 0.0)))
        return rates

    def evolve(
        self, start: States, bound: Bound, elapsed: Array, xp: ModuleType, damped: bool = True
    ) -> States:
        """The states after `elapsed`, [1, time], with zero boundary data.

        Without `damped` they only drift and oscillate, which can be undone.
        """
        galerkin = self.galerkin
        elapsed = elapsed.reshape(*elapsed.shape, *[1] * len(galerkin.sizes))
        if not self._evolves:
            return [state + 0 * elapsed for state in start]
        even, drift = self._symbols(bound, xp)
        even = {key: block for key, block in even.items() if damped or key[0] != key[1]}
        result = list(start)
        for row, state in enumerate(galerkin.states):
            if state.along("t") in galerkin.states:
                blocks = [even.get(key, 0.0) for key in ((row, row + 1), (row + 1, row), (row + 1,) * 2)]
                result[row : row + 2] = _oscillate(start[row], start[row + 1], blocks, elapsed, xp)
            elif not state.subscript:
                result[row] = start[row] * xp.exp(_not_growing(even.get((row, row), 0.0)) * elapsed)
                for index, basis in enumerate(galerkin.bases[row]):
                    if (row, index) in drift and isinstance(basis, FourierBasis):
                        angle = drift[row, index] * elapsed
                        result[row] = rotate(result[row], angle, basis, index + 2, xp)
        return result


def _not_growing(rate: Array) -> Array:
    return (rate - abs(rate)) / 2


def _oscillate(
    position: Array, velocity: Array, blocks: list[Array], elapsed: Array, xp: ModuleType
) -> States:
    """The exponential of [[0, gain], [spring, friction]], over- or underdamped."""
    gain, spring, decay = blocks[0], _not_growing(blocks[1]), _not_growing(blocks[2]) / 2
    squared = -gain * spring - decay**2
    root = xp.sqrt(xp.abs(squared) + 1e-4)
    # The slow root as a quotient: as a difference it would cancel to noise.
    slow = xp.exp((gain * spring + 1e-4) / (root - decay) * elapsed)
    fast, envelope = xp.exp((decay - root) * elapsed), xp.exp(decay * elapsed)
    cosine = xp.where(squared > 0, envelope * xp.cos(root * elapsed), (slow + fast) / 2)
    sine = xp.where(squared > 0, envelope * xp.sin(root * elapsed), (slow - fast) / 2) / root
    return [
        cosine * position + sine * (gain * velocity - decay * position),
        cosine * velocity + sine * (spring * position + decay * velocity),
    ]
