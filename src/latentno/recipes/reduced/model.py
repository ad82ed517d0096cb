"""What is left of a problem once the mesh is left behind: all that a run stores of it.

A state vector is offsets + basis @ c. The columns of the basis are, in this order, the boundary
functions, which carry the Dirichlet data; the trunk; and the functions of the initial state,
whose coefficients are zero after the start.
"""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.functions import Array, Evaluator
from latentno.recipes.reduced.collocation import TimeGrid
from latentno.recipes.reduced.form import (
    Block,
    BoundForm,
    BoundRule,
    Factor,
    Flux,
    Form,
    Rule,
    State,
    amplitudes,
)
from latentno.recipes.reduced.sites import Cases, Sites
from latentno.recipes.reduced.storage import packed, unpacked


class Data(NamedTuple):
    """The coefficients that the inputs fix: `initial` has one entry for each order in time."""

    boundary: Sequence[Factor]
    initial: Sequence[Sequence[Factor]]

    def lift(self, cases: Cases) -> Array:
        """[boundary function, time, sample]."""
        values = amplitudes(self.boundary, cases)
        return cases.spread(values, values.shape[0], cases.times.shape[0])

    def start(self, cases: Cases, before: int) -> list[Array]:
        """For cases at the first time: the initial state, after `before` other functions."""
        parts = [amplitudes(factors, cases) for factors in self.initial]
        zeros = cases.spread(np.zeros((1, 1, 1)), before, 1)
        return [
            cases.xp.concatenate([zeros, *(part * (n == own) for n, part in enumerate(parts))])
            for own in range(len(parts))
        ]


class Functional(NamedTuple):
    """`value` is an expression of the inputs and of "row i", the rows of the form. With a `sign`,
    it is sign · max(sign · e) instead, over the points of the form's rules, whose flux is e."""

    form: Form
    value: sympy.Expr
    sign: int = 0

    def __call__(self, cases: Cases, state: State) -> Array:
        """[1, time, sample]."""
        xp, data = cases.xp, cases.lookup(Sites({}, {}))
        if self.sign:
            values = [BoundRule(rule, cases).fluxes(state)[0] for rule in self.form.rules]
            return self.sign * xp.max(self.sign * xp.concatenate(values), 0, keepdims=True)
        rows = BoundForm(self.form, cases).residual(state)
        known = {f"row {row}": rows[row : row + 1] for row in range(self.form.rows)}
        value = Evaluator(xp, lambda s: known[s.name] if s.name in known else data(s))(self.value)
        return xp.broadcast_to(value, (1, *rows.shape[1:]))


class Outputs(NamedTuple):
    """Expressions of the inputs and of "functional i". Each functional may use earlier ones."""

    expressions: dict[str, sympy.Expr]
    functionals: Sequence[Functional]

    def __call__(self, cases: Cases, state: State) -> dict[str, Array]:
        """[time, sample], in the user's units."""
        for index, functional in enumerate(self.functionals):
            cases.known[f"functional {index}"] = functional(cases, state)
        evaluate, shape = cases.at(Sites({}, {})), (1, *state[0].shape[1:])
        return {
            n: cases.xp.broadcast_to(evaluate(e), shape)[0] for n, e in self.expressions.items()
        }


class Encoding(NamedTuple):
    """Features (v - mean) @ axes of an input's values v, or of their logarithm."""

    is_logarithmic: bool
    mean: NDArray
    axes: NDArray


class Norm(NamedTuple):
    """The squared variation of a solution is Σₜ wₜ cᵀ gram c - ‖Σₜ wₜ means c‖², with each unknown
    in units of its typical variation."""

    gram: NDArray
    means: NDArray

    def variation(self, values: Array, weights: NDArray) -> Array:
        flat = values.reshape(len(values), -1)
        squares = weights @ ((self.gram @ flat) * flat).sum(0).reshape(values.shape[1:])
        mean = self.means @ (values * weights[:, None]).sum(1)
        return (abs(squares - (mean**2).sum(0)) + 1e-4) ** 0.5


class ProjectedModel(NamedTuple):
    grid: TimeGrid
    # The amplitude of each mode of the mesh's motion.
    motion: Sequence[sympy.Expr]
    basis: NDArray
    boundary_functions: int
    data: Data
    equations: Form
    outputs: Outputs
    # [element, ...]: the `marching_matrix` of the mean Jacobian in each element.
    marching: NDArray
    # Whether the problem is steady, and c - λ P⁻¹r(c) nears the solution for all inputs surveyed.
    is_contractive: bool
    # [trunk function, time] and [trunk function]: where the coefficients lie, and how widely.
    mean: NDArray
    spread: NDArray
    norm: Norm
    encodings: dict[str, Encoding]

    def arrays(self) -> dict[str, NDArray]:
        return packed(self)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray]) -> "ProjectedModel":
        parts = (TimeGrid, Data, Functional, Outputs, Encoding, Norm, Sites)
        return unpacked(arrays, (cls, *parts, Factor, Block, Flux, Rule, Form))


def features(
    encodings: Mapping[str, Encoding], sensors: Callable[[str], Array], xp: ModuleType
) -> Array:
    """[feature, sample] from each input's [sensor, sample] values in the user's units; a constant
    if there are none."""
    parts = []
    for name, (is_logarithmic, mean, axes) in encodings.items():
        values, mean = sensors(name), mean[:, None]
        values = xp.log(xp.maximum(values, 1e-3 * np.exp(mean))) if is_logarithmic else values
        parts.append(axes.T @ (values - mean))
    return xp.concatenate(parts) if parts else xp.ones((1, 1))
