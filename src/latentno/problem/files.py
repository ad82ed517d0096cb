"""Finds and reads problem files, the built-in ones too."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from latentno.errors import InputError, suggestion
from latentno.problem.text import read_text

_BUILT_IN = Path(__file__).parents[1] / "problems"
_MAX_BYTES = 1_000_000
# What a word processor or a PDF makes of the characters that TOML needs.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "\u00a0": " "})
# TOML wants quotes around a key with a Greek letter; people leave them out.
_BARE_KEY = re.compile(r"""(?x) "(?:\\.|[^"\\\n])*" | '[^'\n]*' | \#.* | (\w*[^\W\x00-\x7f]\w*)""")


def built_in_problems() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}


def find_problem(name: str | os.PathLike[str]) -> Path:
    path, built_in = Path(name), built_in_problems()
    if path.is_file():
        return path
    if str(name) in built_in:
        return built_in[str(name)]
    raise InputError(
        f'"{name}" is neither a file nor a built-in problem. {suggestion(str(name), built_in)}'
    )


def read_problem_keys(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path}: a problem file may hold at most {_MAX_BYTES:,} bytes.")
    text = read_text(path)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = text.translate(_TYPOGRAPHY)
            return tomllib.loads(
                _BARE_KEY.sub(lambda key: f'"{key[1]}"' if key[1] else key[0], text)
            )
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None
