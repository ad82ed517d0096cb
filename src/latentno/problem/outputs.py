"""Reads [outputs]: numbers for each sample and time."""

import dataclasses
from collections.abc import Mapping

import sympy

from latentno.errors import InputError
from latentno.problem.equations import held_jets
from latentno.problem.expressions import parse_expression
from latentno.problem.schema import located
from latentno.problem.scope import Scope
from latentno.problem.symbols import expand_fluxes, varies_in_space


def read_outputs(
    table: Mapping[str, str], time_order: Mapping[str, int], scope: Scope
) -> dict[str, sympy.Expr]:
    """Each output as an expression of functionals. It may use the outputs above it."""
    outputs: dict[str, sympy.Expr] = {}
    for name, text in table.items():
        with located(f"outputs.{name}"):
            known = dataclasses.replace(scope, definitions={**scope.definitions, **outputs})
            outputs[name] = expand_fluxes(parse_expression(text, known), scope.fields)
            if varies_in_space(outputs[name], scope.fields):
                raise InputError(
                    f'"{text}" varies in space, but an output is one number. Put what varies '
                    "inside integral, mean, maximum, minimum or at."
                )
            for jet in held_jets(outputs[name], scope):
                if jet.order("t") > time_order[jet.name]:
                    raise InputError(
                        f"{jet} is not supported: the equations are of order "
                        f"{time_order[jet.name]} in time in {jet.name}."
                    )
    return outputs
