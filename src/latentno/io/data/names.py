"""Which of a file's arrays or columns is which of a problem's quantities."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from latentno.errors import InputError, suggestion, warn
from latentno.io.data.units import split_unit

SAMPLE = "sample"
# Scattered points are one array, with these two axes.
POINTS, POINT, AXIS = "points", "point", "axis"

_HABITS = ("{0}{0}", "{0}sol", "{0}_sol", "{0}_star", "{0}_exact", "{0}_ref", "{0}-coordinate")
_SYNONYMS = {
    "t": ("time", "times", "tspan"),
    SAMPLE: ("samples", "sample_id", "sample id"),
}
_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBERED = re.compile(
    rf"(?P<stem>\w*?)[ _]*(?P<stated>(?:[@(\[ ]+\w+)? ?=)?[ (\[]*(?P<number>{_NUMBER})"
    r"(?: ?[(\[]?(?P<unit>[^\W\d_][^=]*?))?[\])]?"
)


def plain(name: str) -> str:
    """A name without its unit and its group: "u" for "results/u" and for "u [m/s]"."""
    return re.split(r"/|\.(?=[^\W\d])", split_unit(name)[0])[-1]


class Numbered(NamedTuple):
    """A heading such as "s_3", "s[3]" or "x=0.25 m". It is `stated` if it has an equals sign."""

    stem: str
    number: str
    stated: bool
    unit: str


def numbered(heading: str) -> Numbered | None:
    for text, unit in (split_unit(heading), (heading, "")):
        if (found := _NUMBERED.fullmatch(text)) and len(re.findall("[.,]", found["number"])) < 2:
            own = found["unit"] or ""
            if found["stated"] or not own:
                return Numbered(found["stem"], found["number"], bool(found["stated"]), own or unit)
    return None


def resembles(stored: str, name: str) -> bool:
    """Whether the stored name is `name` in any case, or one of its customary spellings."""
    spellings = [name, *(habit.format(name) for habit in _HABITS), *_SYNONYMS.get(name, ())]
    return _folded(stored) in map(_folded, spellings)


def _folded(name: str) -> str:
    """A space or a hyphen between two words counts as an underscore, as in "U Std"."""
    return re.sub(r"(?<=\w)[ -]+(?=\w)", "_", plain(name).casefold())


class Names:
    """The names that a reader looks for, and what the `--map` flags say about them."""

    def __init__(self, path: Path, wanted: Iterable[str], mapping: Sequence[str]) -> None:
        self.path = path
        self.wanted = tuple(wanted)
        self.sources: dict[str, str] = {}
        self.orders: dict[str, tuple[str, ...]] = {}
        for flag in mapping:
            self._add(flag)

    def _add(self, flag: str) -> None:
        name, _, value = (part.strip() for part in flag.partition("="))
        source, colon, order = value.rpartition(":") if ":" in value else (value, "", "")
        if not name or not value or (colon and not order.strip()):
            raise InputError(
                f'--map "{flag}": write NAME=ARRAY or NAME=ARRAY:AXIS,AXIS, as in u=uu:x,t.'
            )
        if name not in self.wanted:
            raise InputError(
                f'--map "{flag}": the problem has no "{name}". Its own name goes on the left, '
                f"the file's on the right. {suggestion(name, self.wanted)}"
            )
        if name in self.sources or name in self.orders:
            raise InputError(f'--map "{flag}": "{name}" is mapped twice. Keep one of the flags.')
        if source.strip():
            self.sources[name] = source.strip()
        if colon:
            self.orders[name] = tuple(axis.strip().lower() for axis in order.split(","))

    def spellings(self) -> list[str]:
        return [*self.wanted, *self.sources.values()]

    def match(self, stored: Collection[str]) -> dict[str, str]:
        """The stored name of each wanted name that is there: mapped, else equal, else alike."""
        found = {name: self._mapped(name, stored) for name in self.sources}
        for fits in (str.__eq__, lambda other, name: plain(other) == plain(name), resembles):
            for name in self.wanted:
                if name in found:
                    continue
                free = (other for other in stored if other not in found.values())
                matches = [other for other in free if fits(other, name)]
                if matches:
                    found[name] = self._only(name, matches)
        guesses = [
            f'"{other}" as {name}'
            for name, other in found.items()
            if name not in self.sources and plain(other).casefold() != plain(name).casefold()
        ]
        if guesses:
            warn(f"{self.path}: read {', '.join(guesses)}. Say otherwise with --map NAME=ARRAY.")
        return found

    def _mapped(self, name: str, stored: Collection[str]) -> str:
        source = self.sources[name]
        if source in stored:
            return source
        wanted = plain(source).casefold() if plain(source) == source else None
        matches = [other for other in stored if plain(other).casefold() == wanted]
        if not matches:
            raise InputError(
                f'{self.path}: there is no "{source}" for --map {name}={source}. '
                f"{suggestion(source, stored)}"
            )
        return self._only(name, matches)

    def _only(self, name: str, matches: Sequence[str]) -> str:
        if len(matches) > 1:
            raise InputError(
                f'{self.path}: both "{matches[0]}" and "{matches[1]}" could be {name}. '
                f'Choose one, as in --map "{name}={matches[0]}".'
            )
        return matches[0]

    def missing(self, what: str, name: str, unused: Collection[str]) -> InputError:
        """The error for a name that is needed and was not found."""
        offer = f" {suggestion(name, list(unused)[:20])}" if unused else ""
        cure = f"Name it with --map {name}=ARRAY, or add it" if unused else "Add it"
        return InputError(
            f'{self.path}: the {what} "{name}" is missing.{offer} {cure} to the file.'
        )
