"""Counts the operations of the matrix products in a compiled XLA program.

XLA's own estimate counts every elementwise operation too, and a loop's body only once.
"""

import math
import re

import jax

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_ARRAY = re.compile(r"%([\w.-]+) = \w+\[([\d,]*)\]")
_DOT = re.compile(r" dot\([^%]*%([\w.-]+).*lhs_contracting_dims=\{([\d,]*)\}")
_CALL = re.compile(r"\b(?:calls|to_apply|body)=%([\w.-]+)")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


def _numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",") if number]


def product_flops(program: jax.stages.Compiled, trips: int = 1) -> int:
    """`trips` is for an outermost loop of unknown length; an inner one counts once."""
    found = _COMPUTATION.findall(program.as_text())
    bodies = {name: body for _, name, body in found}

    def count(name: str, unknown_trips: int = 1) -> int:
        shapes = {array: _numbers(sizes) for array, sizes in _ARRAY.findall(bodies[name])}
        total = 0
        for line in bodies[name].splitlines():
            if dot := _DOT.search(line):
                summed = math.prod(shapes[dot[1]][axis] for axis in _numbers(dot[2]))
                total += 2 * summed * math.prod(_numbers(_ARRAY.search(line)[2]))
            repeats = 1
            if " while(" in line:
                repeats = int(known[1]) if (known := _TRIPS.search(line)) else unknown_trips
            total += repeats * sum(map(count, _CALL.findall(line)))
        return total

    return count(next(name for is_entry, name, _ in found if is_entry), trips)
