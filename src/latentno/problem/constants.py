"""Reads the named values of a problem: constants, constants by region, and definitions."""

import dataclasses
import re
from collections.abc import Collection, Mapping

import sympy

from latentno.errors import InputError, suggestion
from latentno.problem.declarations import quantity
from latentno.problem.equations import unknown_jets
from latentno.problem.expressions import (
    MAX_LENGTH,
    names_in,
    normal_name,
    number,
    parse_expression,
    parse_value,
)
from latentno.problem.schema import ProblemTable, located
from latentno.problem.scope import REST, Scope
from latentno.problem.symbols import depends_on, expand_fluxes, region_constant

ByRegion = dict[sympy.Symbol, dict[str, sympy.Expr]]
_VALUE_NAME = re.compile(r"\b[^\W\d][^\W⁰¹²³⁴⁵⁶⁷⁸⁹]*+(?!\s*\()")


def read_numbers(table: ProblemTable) -> dict[str, float]:
    """The constants that are plain numbers: the same in each region and for each sample."""
    numbers: dict[str, float] = {}
    defined: set[str] = set()
    for name, value in table.constants.items():
        with located(f"constants.{name}"):
            texts = value.values() if isinstance(value, dict) else [value]
            used = [word for text in texts if isinstance(text, str) for word in names_in(text)]
            _check_order(used, table.constants, defined)
            varying = {*table.inputs, *defined} - set(numbers)
            if not isinstance(value, dict) and not varying.intersection(used):
                numbers[name] = quantity(value, numbers)
            defined.add(name)
    return numbers


def _check_order(used: list[str], declared: Collection[str], defined: Collection[str]) -> None:
    for word in used:
        if word in declared and word not in defined:
            raise InputError(f'"{word}" is not defined yet. Define it above this line.')


def shape_written_out(table: ProblemTable, numbers: Mapping[str, float]) -> ProblemTable:
    """The table with [regions] and [faces] free of the constants that depend on inputs.

    A run stores the motion of its mesh as text, which may name only inputs and plain numbers.
    """
    texts: dict[str, str] = {}

    def written_out(text: str) -> str:
        if not texts.keys() & names_in(text):
            return text
        text = _VALUE_NAME.sub(lambda word: texts.get(normal_name(word[0]), word[0]), text)
        if len(text) > MAX_LENGTH:
            raise InputError(f"constants: written out, they take over {MAX_LENGTH} characters.")
        return text

    if not (table.regions or table.faces):
        return table
    for name, value in table.constants.items():
        is_text = isinstance(value, str) and name not in numbers
        if is_text and set(names_in(str(value))) & set(table.constants) <= {*numbers, *texts}:
            texts[name] = f"({written_out(str(value))})"
    regions, faces = (
        {name: written_out(text) for name, text in entries.items()}
        for entries in (table.regions, table.faces)
    )
    return table.model_copy(update={"regions": regions, "faces": faces})


def read_definitions(table: ProblemTable, scope: Scope) -> tuple[Scope, ByRegion]:
    """The scope with the other constants and the definitions in it, and the values by region."""
    definitions = dict(scope.definitions)
    scope = dataclasses.replace(scope, definitions=definitions)
    without_faces = dataclasses.replace(scope, faces=())
    by_region: ByRegion = {}
    for name, value in table.constants.items():
        with located(f"constants.{name}"):
            if isinstance(value, dict):
                definitions[name] = _by_region(name, value, without_faces, by_region)
            elif name not in scope.constants:
                definitions[name] = parse_expression(str(value), without_faces)
    for name, text in table.definitions.items():
        with located(f"definitions.{name}"):
            _check_order(names_in(str(text)), table.definitions, definitions)
            definitions[name] = parse_value(str(text), scope)
    return scope, by_region


def _by_region(
    name: str, entries: Mapping[str, float | str], scope: Scope, by_region: ByRegion
) -> sympy.Expr:
    """The constant as an expression, whose new symbols are entered in `by_region`.

    Those symbols must be constant under differentiation. So values vᵣ that vary in time or
    space are written Σᵣ χᵣ vᵣ, where the symbol χᵣ is 1 in region r and 0 in the others.
    """
    given = {}
    for region, entry in entries.items():
        if region not in (*scope.regions, REST):
            known = suggestion(region, {*scope.regions, REST})
            raise InputError(f'there is no region "{region}". {known}')
        with located(region):
            value = parse_expression(entry, scope) if isinstance(entry, str) else number(entry)
            given[region] = expand_fluxes(value, scope.fields)
    values = {}
    for region in scope.regions:
        if region not in given and REST not in given:
            raise InputError(f'the region "{region}" has no value. Add it, or rest = ....')
        here = {symbol: table[region] for symbol, table in by_region.items()}
        values[region] = given[region if region in given else REST].xreplace(here)
        if values[region].has(sympy.nan, sympy.zoo, sympy.I):
            raise InputError(f'its value in "{region}" is not a finite real number.')
    distinct = list(dict.fromkeys(values.values()))
    if len(distinct) == 1:
        return distinct[0]
    if not any(depends_on(v, scope.fields) or unknown_jets(v, scope.unknowns) for v in distinct):
        by_region[region_constant(name)] = values
        return region_constant(name)
    total = sympy.S.Zero
    for index, value in enumerate(distinct):
        indicator = region_constant(f"{name}[{index}]")
        by_region[indicator] = {r: sympy.Integer(int(v == value)) for r, v in values.items()}
        total += indicator * value
    return total
