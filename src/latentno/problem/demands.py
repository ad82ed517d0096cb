"""What the equations demand of the two faces of one axis."""

from collections.abc import Mapping

import sympy

from latentno.problem.axis import Axis
from latentno.problem.equations import unknown_jets
from latentno.problem.symbols import Jet, coordinate, expand_fluxes


class Demands:
    """An unknown of order n along the axis takes n conditions, except as the attributes say.

    `carried` unknowns change point by point, and others only feel their slope: they need none.
    `transported` unknowns form a first-order system, and need one for each wave that comes in.
    """

    def __init__(
        self, axis: Axis, rates: Mapping[Jet, sympy.Expr], over: Mapping[str, str]
    ) -> None:
        self._axis = axis
        self._rates = {state: expand_fluxes(rate, over) for state, rate in rates.items()}
        names = list(dict.fromkeys(state.name for state in rates))
        # For each unknown, the derivatives along the axis that its equation holds.
        self._held: dict[str, list[Jet]] = {name: [] for name in names}
        for state, rate in self._rates.items():
            self._held[state.name] += [j for j in unknown_jets(rate, names) if j.order(axis.name)]
        self.orders = {name: max(self._order(name, owner) for owner in names) for name in names}
        self.carried = {
            name
            for name in names
            if not self._held[name]
            and all(self._order(name, owner) <= self._order(owner, owner) for owner in names)
        }
        first = [name for name in names if self.orders[name] == 1 and name not in self.carried]
        slopes = {Jet(name, axis.name) for name in first}
        is_closed = all(
            (jet in slopes) == (owner in first) for owner in names for jet in self._held[owner]
        ) and not any(Jet(name, "t") in rates for name in first)
        self.transported = first if is_closed else []

    def _order(self, name: str, owner: str) -> int:
        held = self._held[owner]
        return max((jet.order(self._axis.name) for jet in held if jet.name == name), default=0)

    @property
    def fewest_for_transport(self) -> int:
        """What can be told without looking at values. A flow that depends on the state may turn
        inwards at any time, and one of constant speed comes in at one end."""
        speeds = [
            self._rates[Jet(name)].diff(jet.symbol)
            for name in self.transported
            for jet in self._held[name]
        ]
        is_constant = bool(speeds) and all(speed.is_number for speed in speeds)
        return int(is_constant or any(unknown_jets(speed, self.orders) for speed in speeds))

    def is_degenerate(self, name: str, side: int) -> bool:
        """Whether the unknown only diffuses and drifts, and its diffusion vanishes at that end."""
        axis = self._axis
        slope, curvature = Jet(name, axis.name), Jet(name, 2 * axis.name)
        if self.orders[name] != 2 or set(self._held[name]) - {slope} != {curvature}:
            return False
        if Jet(name, "t") in self._rates:
            return False
        diffusion = self._rates[Jet(name)].diff(curvature.symbol)
        ends = (axis.start, axis.stop)
        at_end, inside = (
            diffusion.xreplace({coordinate(axis.name): sympy.Float(position)})
            for position in (ends[side], ends[side] + 0.1 * (ends[1 - side] - ends[side]))
        )
        ratio = at_end / inside
        return bool(ratio.is_number and ratio.is_real and abs(ratio) < 1e-12)
