"""The two ways in which work stops, and the one way in which it warns."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """What the user gave is wrong. The message names the cause and the cure."""


class ComputationError(RuntimeError):
    """The input was acceptable, but the work failed."""


class LatentnoWarning(UserWarning):
    """A result was produced, and there is reason to doubt it."""


def warn(message: str) -> None:
    warnings.warn(message, LatentnoWarning, stacklevel=3)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest of the known names, or else all of them."""
    names = sorted(known)
    close = [other for other in names if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name, names, n=1)
    if close:
        return f'Did you mean "{close[0]}"?'
    return f"Choose from: {', '.join(names)}." if names else "There are none."
