"""The part of a solution that is written down, not learned.

It carries the boundary data, and lets the starting state decay, drift and oscillate under
the constant-coefficient linear terms. It never solves for a source.
"""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from latentno.discretisation.spectral.basis import Basis, FourierBasis
from latentno.discretisation.spectral.galerkin import Bound, Galerkin, LinearTerm, States
from latentno.discretisation.spectral.projection import spread
from latentno.problem.functions import Array
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet

_Blocks = dict[tuple[int, int], Array]


def rotate(values: Array, angle: Array, basis: FourierBasis, axis: int, xp: ModuleType) -> Array:
    """Turn each (cosine, sine) pair along one axis; `angle` is signed like `basis.frequency`."""
    cosine, sine = _cosine_and_sine(angle, xp)
    # A product swaps the pairs: the gradient of indexing is a slow scatter.
    return cosine * values + sine * along(np.eye(basis.size)[basis.partner], values, axis, xp)


def _cosine_and_sine(angle: Array, xp: ModuleType) -> tuple[Array, Array]:
    """XLA calls the C library for each element, and again for each sample that shares it.
    A polynomial is vectorised, many times faster, and as exact in single precision."""
    if xp is np:
        return np.cos(angle), np.sin(angle)
    half = (angle - 2 * np.pi * xp.floor(angle / (2 * np.pi) + 0.5)) / 2
    cosine, sine, square = 1.0, 1.0, half * half
    for n in range(12, 0, -2):
        cosine = 1 - square * cosine * (1 / (n * (n - 1)))
        sine = 1 - square * sine * (1 / (n * (n + 1)))
    sine = sine * half
    return 1 - 2 * sine * sine, 2 * sine * cosine


def unsettled_terms(galerkin: Galerkin) -> dict[str, LinearTerm]:
    """The linear terms whose coefficient varies in space or time, by a name that runs store."""
    timed = [t for t in galerkin.linear_terms if galerkin.system.varies(t.coefficient, "t")]
    return {
        f"{galerkin.states[term.row]}: {term.jet} {kind}": term
        for kind, terms in (("in time", timed), ("in space", galerkin.varying_terms))
        for term in terms
    }


class Lift:
    """g(t) + exp((t - t₀)L) (c(t₀) - g(t₀)), where g carries the boundary data inwards and L holds
    the linear terms that are diagonal in the modes. Its formulas are part of the stored format.

    `nominal` has the mean of each unsettled coefficient. Boundary data reaches as far inwards
    as it would spread in the time `penetration`. Times are on the unit scale.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        nominal: Mapping[str, float],
        evolves: bool,
        penetration: float = 1.0,
    ) -> None:
        self.galerkin, self._evolves, self._penetration = galerkin, evolves, penetration
        system = galerkin.system
        self._steady = [t for t in galerkin.linear_terms if not system.varies(t.coefficient, "t")]
        self._nominal = [
            (term.row, term.jet, nominal[name])
            for name, term in unsettled_terms(galerkin).items()
            if nominal.get(name)
        ]
        self._pairs = self._find_pairs()
        # A march in NumPy asks for the symbols of the same samples thousands of times.
        self._recent: tuple[Bound | None, tuple[_Blocks, _Blocks]] = None, ({}, {})

    def _find_pairs(self) -> list[tuple[int, int]]:
        """States that oscillate together: an unknown and its velocity, or two unknowns that
        drive each other through even derivatives, as in Schrödinger's equation."""
        states = self.galerkin.states
        pairs = [(row - 1, row) for row, state in enumerate(states) if state.subscript]
        drives = {
            (row, states.index(jet.state))
            for row, jet, _ in self._steady
            if jet.space and all(jet.order(axis) % 2 == 0 for axis in jet.space)
            if self.galerkin.symbol(row, jet) is not None
        }
        for pair in sorted(drives):
            if pair[0] < pair[1] and pair[::-1] in drives and set(pair).isdisjoint(sum(pairs, ())):
                pairs.append(pair)
        return pairs

    def _terms(self, bound: Bound, xp: ModuleType) -> list[tuple[int, Jet, Array]]:
        fields = self.galerkin.grid().evaluator(xp, bound, None)
        return [(row, jet, fields(value)) for row, jet, value in self._steady] + self._nominal

    def stiffness(self, bound: Bound, xp: ModuleType) -> States:
        """|L|: for each mode of each state, the rate at which the linear terms act on it."""
        galerkin, terms = self.galerkin, self._terms(bound, xp)

        def size(row: int, column: int, bases: list[Basis]) -> Array:
            total: Array = 0.0
            for term_row, jet, coefficient in terms:
                if (term_row, jet.state) == (row, galerkin.states[column]):
                    value = (
                        abs(coefficient)
                        if jet.space or row != column
                        else -_not_growing(coefficient)
                    )
                    for index, (axis, basis) in enumerate(
                        zip(galerkin.problem.space, bases, strict=True)
                    ):
                        wavenumber = spread(np.sqrt(-basis.symbol(2)), index, len(bases))
                        value = value * wavenumber ** jet.order(axis)
                    total = total + value
            return total

        rates = []
        for row, bases in enumerate(galerkin.bases):
            rate = np.zeros((1, 1, *galerkin.shapes[row])) + size(row, row, bases)
            for other in set(range(len(galerkin.states))) - {row}:
                rate = rate + (size(row, other, bases) * size(other, row, bases) + 1e-20) ** 0.5
            rates.append(rate)
        return rates

    def boundary(self, bound: Bound, time: Array, xp: ModuleType) -> States:
        galerkin, parts = self.galerkin, []
        for state, values in zip(galerkin.states, galerkin.boundaries, strict=True):
            weights = [0.0] * len(galerkin.sizes)
            for row, jet, coefficient in self._terms(bound, xp) if values.faces else ():
                for index, axis in enumerate(galerkin.problem.space):
                    order = galerkin.problem.orders[axis][state.name] or 2
                    own = galerkin.states[row].name == state.name
                    if own and jet == Jet(state.name, axis * order):
                        weights[index] = weights[index] + self._penetration * abs(coefficient)
            parts.append(values.smooth(weights, bound, time, xp))
        return parts

    def _symbols(self, bound: Bound, xp: ModuleType) -> tuple[_Blocks, _Blocks]:
        """The even terms by (row, column), and the odd ones by (row, space axis)."""
        if (recent := self._recent)[0] is bound and xp is np:
            return recent[1]
        galerkin, count = self.galerkin, len(self.galerkin.sizes)
        even: _Blocks = {}
        drift: _Blocks = {}
        for row, jet, coefficient in self._terms(bound, xp):
            symbol = galerkin.symbol(row, jet)
            column, axes = galerkin.states.index(jet.state), set(jet.space)
            if symbol is None:
                continue
            if all(jet.order(axis) % 2 == 0 for axis in axes):
                even[row, column] = even.get((row, column), 0) + coefficient * symbol
            elif len(axes) == 1 and row == column:
                index = galerkin.problem.space.index(jet.space[0])
                speed = spread(galerkin.bases[row][index].symbol(len(jet.space)).imag, index, count)
                drift[row, index] = drift.get((row, index), 0) + coefficient * speed
        if xp is np:
            self._recent = bound, (even, drift)
        return even, drift

    def damping(self, bound: Bound, xp: ModuleType) -> States:
        """The part of `stiffness` that makes a mode decay, and not turn."""
        galerkin, even, rates = self.galerkin, self._symbols(bound, xp)[0], []
        for row, state in enumerate(galerkin.states):
            last = row + (state.along("t") in galerkin.states)
            rates.append(
                np.zeros((1, 1, *galerkin.shapes[row])) - _not_growing(even.get((last, last), 0.0))
            )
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
        for first, second in self._pairs:
            blocks = [even.get((i, j), 0.0) for i in (first, second) for j in (first, second)]
            result[first], result[second] = _oscillate(
                start[first], start[second], blocks, elapsed, xp
            )
        for row in range(len(start)):
            if not any(row in pair for pair in self._pairs):
                result[row] = start[row] * xp.exp(_not_growing(even.get((row, row), 0.0)) * elapsed)
                for index, basis in enumerate(galerkin.bases[row]):
                    if (row, index) in drift and isinstance(basis, FourierBasis):
                        angle = drift[row, index] * elapsed
                        result[row] = rotate(result[row], angle, basis, index + 2, xp)
        return result


def _not_growing(rate: Array) -> Array:
    return (rate - abs(rate)) / 2


def _oscillate(
    first: Array, second: Array, blocks: list[Array], elapsed: Array, xp: ModuleType
) -> States:
    """Apply the exponential of a 2 x 2 matrix, over- or underdamped, leaving out any growth."""
    own, other = _not_growing(blocks[0]), _not_growing(blocks[3])
    gain, spring = blocks[1], blocks[2] * (blocks[1] * blocks[2] <= 0)
    decay, skew = (own + other) / 2, (own - other) / 2
    squared = -gain * spring - skew**2
    root = xp.sqrt(xp.abs(squared) + 1e-4)
    real_root = xp.where(squared > 0, 1e-2, root)  # keeps the branch that is not taken finite
    # The slow root as a quotient: as a difference it would cancel to noise.
    product = xp.where(squared > 0, 0, gain * spring - own * other + 1e-4)
    slow = xp.exp(product / (real_root - decay) * elapsed)
    fast, envelope = xp.exp((decay - real_root) * elapsed), xp.exp(decay * elapsed)
    cosine, sine = _cosine_and_sine(root * elapsed, xp)
    cosine, sine = envelope * cosine, envelope * sine
    if not (isinstance(squared, np.ndarray) and (squared > 0).all()):
        cosine = xp.where(squared > 0, cosine, (slow + fast) / 2)
        sine = xp.where(squared > 0, sine, (slow - fast) / 2)
    sine = sine * (1 / root)
    return [
        cosine * first + sine * (gain * second + skew * first),
        cosine * second + sine * (spring * first - skew * second),
    ]
