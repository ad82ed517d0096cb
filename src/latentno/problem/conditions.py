"""The conditions on the faces of a box: gives each to an unknown, and counts them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from latentno.errors import InputError
from latentno.problem.axis import Axis
from latentno.problem.demands import Demands
from latentno.problem.equations import unknown_jets
from latentno.problem.schema import located
from latentno.problem.scope import REST, Scope
from latentno.problem.symbols import Jet, coordinate, expand_fluxes, face_symbols, on_box_face


class Face(NamedTuple):
    """One side of a box."""

    axis: str
    side: int  # 0 at the start of the axis, 1 at its end

    @property
    def outward(self) -> int:
        return 2 * self.side - 1

    def __str__(self) -> str:
        return f"{self.axis}_{('min', 'max')[self.side]}"


@dataclass(frozen=True)
class Condition:
    """`residual` = 0 on a face.

    Where it can be built into a basis it reads Σₙ weights[n] ∂ⁿu = data, with derivatives
    along the face's axis and the last weight 1. Otherwise `weights` is empty.
    """

    face: Face
    unknown: str
    residual: sympy.Expr
    weights: tuple[float, ...] = ()
    data: sympy.Expr = sympy.S.Zero


def read_conditions(
    boundary: Mapping[str, Mapping[str, sympy.Expr]],
    axes: Mapping[str, Axis],
    demands: Mapping[str, Demands],
    states: Sequence[Jet],
    scope: Scope,
) -> list[Condition]:
    """The conditions on the whole faces of a box, from those under each key by their text."""
    conditions = []
    for axis in (axes[name] for name in scope.space if not axes[name].periodic):
        found: list[Condition] = []
        for face in (Face(axis.name, 0), Face(axis.name, 1)):
            key = str(face) if str(face) in boundary else REST
            position = {coordinate(axis.name): sympy.Float((axis.start, axis.stop)[face.side])}
            residuals = {}
            for line, residual in boundary.get(key, {}).items():
                here = on_box_face(
                    expand_fluxes(residual, scope.fields), scope.space, axis.name, face.outward
                )
                # A component of a vector condition may be void on a face along the axes.
                if here != 0 or not face_symbols(residual):
                    residuals[line] = here.xreplace(position)
            with located(f"boundary.{key}"):
                found += _read_face(face, residuals, demands[axis.name], states)
        _check_counts(axis.name, found, demands[axis.name])
        conditions += found
    return conditions


def _read_face(
    face: Face,
    residuals: Mapping[str, sympy.Expr],
    demands: Demands,
    states: Sequence[Jet],
) -> list[Condition]:
    orders, candidates = demands.orders, {}
    for line, residual in residuals.items():
        found = unknown_jets(residual, orders)
        if not found or residual.has(sympy.nan, sympy.zoo):
            raise InputError(f'"{line}" says nothing about an unknown on this face.')
        if stray := [jet for jet in found if jet.state not in states]:
            raise InputError(f'{stray[0]} is not supported in a boundary condition: "{line}".')
        top = max(jet.order(face.axis) for jet in found)
        candidates[line] = [jet for jet in found if jet.order(face.axis) == top]
    conditions: list[Condition] = []
    # A condition that ties unknowns together goes to the one that has the fewest so far.
    for line in sorted(residuals, key=lambda line: len(candidates[line])):
        taken = [condition.unknown for condition in conditions]
        leading = min(
            candidates[line],
            key=lambda jet: (
                jet.name in demands.carried,
                taken.count(jet.name),
                len(jet.subscript),
            ),
        )
        conditions.append(_classify(face, line, residuals[line], leading, orders))
    return conditions


def _classify(
    face: Face, line: str, residual: sympy.Expr, leading: Jet, orders: Mapping[str, int]
) -> Condition:
    name, order = leading.name, leading.order(face.axis)
    if orders[name] == 0:
        raise InputError(
            f"too many conditions: no equation differentiates {name} along {face.axis}, so it "
            f'takes none here. Remove "{line}".'
        )
    if order >= orders[name]:
        raise InputError(
            f'too many conditions, or of too high an order: "{line}" holds {leading}, but the '
            f"equations are of order {orders[name]} in {name} along {face.axis}."
        )
    normal = [Jet(name, face.axis * n) for n in range(order + 1)]
    if set(unknown_jets(residual, orders)) <= set(normal):
        slopes = [residual.diff(jet.symbol) for jet in normal]
        weights = [sympy.factor_terms(slope) / sympy.factor_terms(slopes[-1]) for slope in slopes]
        if all(weight.is_number for weight in weights) and not unknown_jets(slopes[-1], orders):
            rest = residual.xreplace({jet.symbol: sympy.S.Zero for jet in normal})
            return Condition(face, name, residual, tuple(map(float, weights)), -rest / slopes[-1])
    if leading != Jet(name, face.axis) or orders[name] != 2:
        raise InputError(
            f'"{line}" is not supported. A condition that is nonlinear, couples unknowns or has '
            f"a varying coefficient must hold {name}_{face.axis}, in an equation of second order."
        )
    return Condition(face, name, residual)


def _check_counts(axis: str, conditions: list[Condition], demands: Demands) -> None:
    given = [condition.unknown for condition in conditions]
    needed = 0
    for name, order in demands.orders.items():
        if name in demands.carried and name not in given:
            continue
        needed += given.count(name) if name in demands.transported else order
        for face in (Face(axis, 0), Face(axis, 1)):
            here = [c for c in conditions if c.unknown == name and c.face == face]
            if not here and demands.is_degenerate(name, face.side):
                needed -= 1
                continue
            if not order // 2 <= len(here) <= (order + 1) // 2:
                missing = len(here) < order // 2
                raise InputError(
                    f"boundary.{face}: "
                    + (f"a condition for {name} is missing" if missing else "too many conditions")
                    + f". The equations are of order {order} in {name} along {axis}, so it needs "
                    f"{(order + (not missing)) // 2} here, not {len(here)}."
                    + (f' Add e.g. "{name} = 0", or say {axis} = "periodic".' if missing else "")
                )
            rows = [[*c.weights, *[0] * (order - len(c.weights))] for c in here]
            if len(rows) > 1 and sympy.Matrix(rows).rank() < len(rows):
                raise InputError(f"boundary.{face}: two conditions prescribe the same thing.")
    # Unknowns of odd order may trade conditions, as pressure and velocity do at a wall.
    needed += max(0, demands.fewest_for_transport - sum(map(given.count, demands.transported)))
    if len(conditions) != needed:
        raise InputError(
            f"boundary: too {'few' if len(conditions) < needed else 'many'} conditions along "
            f"{axis}. The equations need {needed} on {axis}_min and {axis}_max together, not "
            f"{len(conditions)}. Transport takes its condition where the flow comes in."
        )
