"""Units that a file states. A problem states none, so nothing is ever converted."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from latentno.errors import warn

# The SI units with no prefix, and the words for having no unit.
_SYMBOLS = "m s kg K A mol cd rad sr Hz N Pa J W C V F Ω ohm S Wb T H lm lx"
_WORDS = "sec second metre meter kilogram kelvin pascal watt joule newton volt ampere mole radian"
_NO_UNIT = "per null none dimensionless nondimensional unitless arb unit"
_COHERENT = {*_SYMBOLS.split(), *_WORDS.split(), *_NO_UNIT.split()}
# Others, which are only needed to tell a row of units from a row of failed measurements.
_OTHERS = (
    "g l L M min minute h hr hrs hour a d day week month y yr year in inch ft feet foot mile "
    "lb lbf psi bar atm torr cal Btu eV Wh deg degC degF degree "
    "celsius fahrenheit ppm ppb percent rpm dB"
)
_PREFIX = "[pnμumcdhkMG]|nano|micro|milli|centi|kilo|mega"
_KNOWN = re.compile(rf"({_PREFIX})?({'|'.join([*_COHERENT, *_OTHERS.split()])})|°[CFK]?|[%‰]")
_BRACKETS = re.compile(r"(?<=\S)\s*(\(.*\)|\[.*\])$")


def split_unit(name: str) -> tuple[str, str]:
    """("u", "m/s") for "u [m/s]"."""
    name = unicodedata.normalize("NFKC", name).strip()
    found = _BRACKETS.search(name)
    return (name[: found.start()], found[1][1:-1]) if found else (name, "")


def _factors(unit: str) -> list[str]:
    """["W", "m", "K"] for "W/(m^2*K)". Spelt-out names come in the singular and lower case."""
    words = re.findall(r"°?[^\W\d_]+|[%‰°]", unicodedata.normalize("NFKC", unit))
    is_spelt_out = re.compile(r"[A-Za-z][a-z]{3,}").fullmatch
    return [
        re.sub("(?<![su])s$", "", word.lower()) if is_spelt_out(word) else word for word in words
    ]


def is_unit(text: str) -> bool:
    """Whether it stands in brackets, or is made of the names of units."""
    factors = _factors(text)
    bracketed = text[:1] + text[-1:] in ("()", "[]")
    return bracketed or (bool(factors) and all(map(_KNOWN.fullmatch, factors)))


def is_coherent(unit: str) -> bool:
    """Whether it is SI with no prefix or factor. The "x" of a heading "s(x)" is no unit."""
    scaled = re.search(r"(?<![\w^*.-])(10\b|\d+(\.\d+)?[eE]|\d*\.\d|1000)", unit)
    return not scaled and _COHERENT.union("txyz").issuperset(_factors(unit))


def warn_of_units(path: Path, units: Mapping[str, str]) -> None:
    """`units` are by the problem's names. Most problems are in SI, so others are pointed out."""
    stated = [f'{name} in "{unit}"' for name, unit in units.items() if not is_coherent(unit)]
    if stated:
        warn(
            f"{path} gives {', '.join(stated)}, and units are not converted: the numbers were "
            "taken as they stand. If the problem is in other units, such as seconds and metres, "
            "convert the file to those."
        )
