"""A mesh's motion for many samples at once, in NumPy or in JAX."""

import functools
import math
from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np
import sympy

from latentno.problem.domain.mesh import Mesh
from latentno.problem.expressions import Scope, parse_expression
from latentno.problem.functions import Array, Evaluator
from latentno.problem.symbols import Jet

# From the scalar inputs by their symbols, and the array module, to values.
_Function = Callable[[Mapping[sympy.Symbol, Array], ModuleType], Array]


class Moving:
    """x = X + Σₘ aₘ dₘ(X), where aₘ = Σₖ Cₘₖ ∏ⱼ sⱼ^pₖⱼ and the sⱼ depend on the inputs.

    It takes a few array operations, where walking each aₘ's expression would take milliseconds.
    """

    def __init__(self, mesh: Mesh) -> None:
        assert (motion := mesh.motion)
        scope = Scope(constants=motion.constants, fields=dict.fromkeys(motion.inputs, ""))
        self._symbols = {name: Jet(name).symbol for name in motion.inputs}
        self._variables = [_prepared(parse_expression(text, scope)) for text in motion.variables]
        # For each sⱼ, [power, monomial]: which of its powers stands in each monomial.
        self._picks = [np.eye(p.max() + 1)[:, p] for p in motion.powers.T.astype(int)]
        self._coefficients, self._mesh = motion.coefficients.T, mesh
        self._modes = motion.displacements

    def amplitudes(self, inputs: Mapping[str, Array], xp: ModuleType = np) -> Array:
        """a as [sample, mode], for inputs in the user's units."""
        scalars = {symbol: inputs[name].reshape(-1) for name, symbol in self._symbols.items()}
        monomials = 1.0
        for variable, picks in zip(self._variables, self._picks, strict=True):
            s = variable(scalars, xp)
            monomials *= xp.stack([s**power for power in range(len(picks))], 1) @ picks
        return monomials @ self._coefficients

    @functools.cached_property
    def _at_vertices(self) -> Array:
        """[1 + mode, vertex × axis]: X, and then each dₘ."""
        rows = np.concatenate([self._mesh.points[None], self._modes])
        return rows[:, : self._mesh.vertex_count].reshape(len(rows), -1)

    def vertices(self, inputs: Mapping[str, Array], xp: ModuleType = np) -> Array:
        """[sample, vertex, axis]."""
        amplitudes = self.amplitudes(inputs, xp)
        moved = xp.concatenate([xp.ones_like(amplitudes[:, :1]), amplitudes], 1) @ self._at_vertices
        return moved.reshape(-1, self._mesh.vertex_count, self._mesh.dimension)


def _prepared(expression: sympy.Expr) -> _Function:
    """Sums and products are taken apart once, and their numbers converted once."""
    if expression.is_number:
        number = float(expression)
        return lambda scalars, xp: number
    if expression.is_Symbol:
        return lambda scalars, xp: scalars[expression]
    if expression.is_Add or expression.is_Mul:
        parts, combine = [*map(_prepared, expression.args)], sum if expression.is_Add else math.prod
        return lambda scalars, xp: combine(part(scalars, xp) for part in parts)
    return lambda scalars, xp: Evaluator(xp, scalars.__getitem__)(expression)
