"""The numbers in shapes and tests, which may be expressions of constants and scalar inputs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from latentno.problem.domain.cells import Floats
from latentno.problem.expressions import Scope, parse_expression
from latentno.problem.functions import Evaluator
from latentno.problem.symbols import Jet, jets

Values = Mapping[str, float]
_MOST_CORNERS = 64


class Numbers:
    """Reads expressions, and keeps track of those that hold inputs.

    `scalars` gives the lowest, the nominal and the highest value of each scalar input.
    """

    def __init__(
        self, constants: Values, scalars: Mapping[str, tuple[float, float, float]]
    ) -> None:
        self.constants = constants
        self.scalars = scalars
        self.varying: dict[str, sympy.Expr] = {}

    def read(self, text: str, axes: str = "") -> sympy.Expr:
        scope = Scope(axes=axes, constants=self.constants, fields=dict.fromkeys(self.scalars, ""))
        expression = parse_expression(text, scope)
        if jets(expression):
            self.varying[text] = expression
        return expression

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs that have been read."""
        used = {jet.name for expression in self.varying.values() for jet in jets(expression)}
        return tuple(name for name in self.scalars if name in used)

    @property
    def nominal(self) -> dict[str, float]:
        return {name: float(values[1]) for name, values in self.scalars.items()}

    def at(self, shares: Floats) -> dict[str, float]:
        """The inputs at these shares of their ranges."""
        ranges = [self.scalars[name][::2] for name in self.inputs]
        values = [low + s * (high - low) for s, (low, high) in zip(shares, ranges, strict=True)]
        return self.nominal | dict(zip(self.inputs, map(float, values), strict=True))

    def extremes(self) -> list[dict[str, float]]:
        """Each input alone at either end of its range, and then corners of all the ranges."""
        alone = [
            self.nominal | {name: float(end)}
            for name in self.inputs
            for end in self.scalars[name][::2]
        ]
        count = len(self.inputs)
        if count < 2:
            return alone
        if 2**count <= _MOST_CORNERS:
            corners = np.array(list(itertools.product([0, 1], repeat=count)))
        else:
            corners = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, count))
        return alone + [self.at(corner) for corner in corners]

    def describe(self, values: Values) -> str:
        """The values that are not nominal, as "r = 0.1, h = 2"."""
        changed = [name for name in self.inputs if values[name] != self.nominal[name]]
        return ", ".join(f"{name} = {values[name]:.6g}" for name in changed)


def evaluate(expression: sympy.Expr, values: Values, points: Floats | None = None) -> Any:
    """Its value for these inputs: a number, or an array over points [..., axis]."""
    known: dict[sympy.Symbol, Any] = {Jet(name).symbol: np.float64(v) for name, v in values.items()}
    if points is not None:
        known |= dict(zip(sympy.symbols("x y z"), np.moveaxis(points, -1, 0), strict=False))
    with np.errstate(all="ignore"):
        result = Evaluator(np, known.__getitem__)(expression)
    return float(result) if points is None else np.broadcast_to(result, points.shape[:-1])
