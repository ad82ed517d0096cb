"""The keys of a problem file, and the wording of errors in them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from latentno.errors import InputError, suggestion

MAX_UNKNOWNS = 8
MAX_POINTS = 4096
MAX_NAMES = 256

REVERSE_TIME = (
    "Time runs forwards only. For a terminal condition at time T, reverse time: write T - t for "
    "t, change the sign of each first time derivative, and give the condition under initial."
)

T = TypeVar("T")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _plain(value: Any, depth: int = 8) -> Any:
    """Arrays, NumPy's numbers and tuples as the lists and numbers that a file would hold."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if depth and isinstance(value, Mapping):
        return {key: _plain(entry, depth - 1) for key, entry in value.items()}
    if depth and isinstance(value, list | tuple):
        return [_plain(entry, depth - 1) for entry in value]
    return value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _form(value: Any) -> str:
    return "[table]" if isinstance(value, Mapping) else "[one]"


OneOrMore = Annotated[list[T], BeforeValidator(_as_list)]
Integer = Annotated[int, BeforeValidator(_not_boolean)]
# A number, or an expression of numbers and constants such as "2*pi".
Quantity = Annotated[float | str, BeforeValidator(_not_boolean)]
# One quantity, or a table of them by region or face.
QuantityByName = Annotated[
    Annotated[Quantity, Tag("[one]")] | Annotated[dict[str, Quantity], Tag("[table]")],
    Discriminator(_form),
]
Interval = Annotated[list[Quantity], Field(min_length=2, max_length=2)]


class Table(BaseModel):
    """A table of keys in which a misspelt key is an error."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, Mapping) else ():
            if key not in cls.model_fields:
                is_terminal = key in ("terminal", "final") and "initial" in cls.model_fields
                cure = REVERSE_TIME if is_terminal else suggestion(str(key), cls.model_fields)
                raise ValueError(f'unknown key "{key}". {cure}')
        return keys


class InputTable(Table):
    """One entry of [inputs]."""

    prior: str
    over: OneOrMore[Literal["t", "x", "y", "z"]] = []
    points: OneOrMore[Annotated[Integer, Field(ge=2, le=MAX_POINTS)]] = []
    length: OneOrMore[Quantity] | None = None
    std: Quantity | None = None
    mean: Quantity | None = None
    centered: bool | None = None
    nu: Quantity | None = None
    sigma: Quantity | None = None
    tau: Quantity | None = None
    gamma: Quantity | None = None
    range: Interval | None = None
    formulas: Annotated[OneOrMore[str], Field(min_length=1, max_length=64)] | None = None
    parameters: dict[str, Interval] | None = None
    path: Annotated[str, BeforeValidator(str)] | None = None


class MeshTable(Table):
    """[mesh]: a file that holds the shape, and how finely to mesh it."""

    path: Annotated[str, BeforeValidator(_path_as_text)] | None = None
    scale: Quantity | None = None
    size: QuantityByName | None = None
    order: Annotated[Integer, Field(ge=1, le=4)] | None = None


class ProblemTable(Table):
    """A whole problem file. Keys at their defaults are left out of a stored run."""

    unknowns: Annotated[OneOrMore[str], Field(min_length=1, max_length=MAX_UNKNOWNS)]
    equations: Annotated[OneOrMore[str], Field(min_length=1)]
    initial: OneOrMore[str] = []
    domain: dict[str, Interval] = {}
    boundary: dict[str, OneOrMore[str]] = {}
    constants: dict[str, QuantityByName] = {}
    inputs: Annotated[dict[str, InputTable], Field(max_length=32)] = {}
    grid: dict[str, Annotated[Integer, Field(ge=2, le=MAX_POINTS)]] = {}
    model: dict[str, Any] = {}
    training: dict[str, Any] = {}
    lumped: OneOrMore[str] = []
    regions: Annotated[dict[str, str], Field(max_length=MAX_NAMES)] = {}
    faces: Annotated[dict[str, str], Field(max_length=MAX_NAMES)] = {}
    mesh: MeshTable = Field(default_factory=MeshTable)
    definitions: Annotated[dict[str, Quantity], Field(max_length=MAX_NAMES)] = {}
    outputs: Annotated[dict[str, str], Field(max_length=MAX_NAMES)] = {}


TableType = TypeVar("TableType", bound=Table)


def validated(table: type[TableType], keys: Mapping[str, Any]) -> TableType:
    """The checked table, or one InputError that names the first wrong key."""
    try:
        return table.model_validate(_plain(keys))
    except ValidationError as error:
        first = error.errors()[0]
    key = ""
    for part in first["loc"]:
        if isinstance(part, int):
            key += f"[{part}]"
        elif part not in ("float", "str", "int") and "[" not in part:  # members of a union
            key += f".{part}"
    message = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if first["type"] == "missing":
        message = "this key is missing. Add it"
    elif first["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}; got {repr(first['input'])[:60]}"
    message += "" if message.endswith(("?", ".")) else "."
    raise _Located(f"{key.lstrip('.')}: {message}") if key else InputError(message)


class _Located(InputError):
    """An error whose message starts with a key."""


@contextmanager
def located(key: str) -> Iterator[None]:
    """Prefix the errors raised inside with the file or key that they concern."""
    try:
        yield
    except InputError as error:
        if not key:
            raise
        separator = ", " if isinstance(error, _Located) else ": "
        raise _Located(f"{key}{separator}{error}") from None
