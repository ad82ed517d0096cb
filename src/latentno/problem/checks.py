"""Checks that need the whole statement of a problem."""

from typing import TYPE_CHECKING

import sympy

from latentno.errors import InputError
from latentno.problem.interpolation import MAX_SPLINE_DERIVATIVE
from latentno.problem.schema import located
from latentno.problem.symbols import Functional, Jet, expand_fluxes, jets, show

if TYPE_CHECKING:
    from latentno.problem.problem import Problem


def _stated(problem: "Problem") -> sympy.Tuple:
    return sympy.Tuple(
        *problem.residuals,
        *problem.initial.values(),
        *(residual for lines in problem.boundary.values() for residual in lines),
        *problem.outputs.values(),
    )


def check_points(problem: "Problem") -> None:
    for part in sorted(_stated(problem).atoms(Functional), key=str):
        with located(show(part)):
            for axis, value in zip(problem.space, part.point or (), strict=False):
                if value.is_number:
                    problem.axes[axis].checked(float(value))


def check_input_use(problem: "Problem") -> None:
    stated = _stated(problem)
    everything = sympy.Tuple(
        expand_fluxes(stated, problem.over),
        *(Jet(name).symbol for name in problem.domain.shape_inputs),
        *(v for s, table in problem.by_region.items() if stated.has(s) for v in table.values()),
    )
    used = [jet for jet in jets(everything) if jet.name in problem.inputs]
    for name in problem.inputs:
        if name not in {jet.name for jet in used}:
            raise InputError(f"inputs.{name}: nothing uses this input. Use it or remove it.")
    for jet in used:
        for axis in problem.inputs[jet.name].axes:
            if not axis.periodic and jet.order(axis.name) > MAX_SPLINE_DERIVATIVE:
                raise InputError(
                    f"inputs.{jet.name}: {jet} is not supported. Along a bounded axis an "
                    f"input is a cubic spline, and has {MAX_SPLINE_DERIVATIVE} derivatives."
                )
