"""Taking shapes and tests apart at their brackets. Users' text is walked, and never run."""

import itertools
import re

from latentno.errors import InputError

MAX_LENGTH = 200_000
MAX_DEPTH = 40
_CLOSING = {"(": ")", "[": "]"}


def refusal(cause: str, text: str, cure: str) -> InputError:
    text = " ".join(text.split())
    return InputError(f'{cause} in "{text if len(text) <= 120 else text[:117] + "..."}". {cure}')


def check_brackets(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise refusal(f"more than {MAX_LENGTH:,} characters", text, "Shorten it.")
    expected = []
    for bracket in re.findall(r"[][()]", text):
        if bracket in _CLOSING:
            expected.append(_CLOSING[bracket])
        elif not expected or expected.pop() != bracket:
            raise refusal(f'unexpected "{bracket}"', text, "Check the brackets.")
        if len(expected) > MAX_DEPTH:
            raise refusal(f"nesting deeper than {MAX_DEPTH} levels", text, "Simplify it.")
    if expected:
        raise refusal(f'a missing "{expected[-1]}"', text, "Check the brackets.")


def split(text: str, pattern: str) -> tuple[list[str], list[str]]:
    """The parts between the matches that lie outside all brackets, and those matches."""
    depths = _depths(text)
    found = [match for match in re.finditer(pattern, text) if not depths[match.start()]]
    starts = [0, *(match.end() for match in found)]
    stops = [*(match.start() for match in found), len(text)]
    parts = [text[start:stop].strip() for start, stop in zip(starts, stops, strict=True)]
    return parts, [match[0] for match in found]


def inside(text: str, bracket: str) -> str | None:
    """What one pair of brackets around the whole text holds, if there is such a pair."""
    text = text.strip()
    return text[1:-1] if text.startswith(bracket) and all(_depths(text)[:-1]) else None


def items(text: str) -> list[str]:
    """The parts between commas; the last may have one after it."""
    parts = split(text, ",")[0]
    return parts if parts[-1] else parts[:-1]


def _depths(text: str) -> list[int]:
    return list(itertools.accumulate((letter in "([") - (letter in ")]") for letter in text))
