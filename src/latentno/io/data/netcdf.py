"""NetCDF's conventions for missing and packed values, and its classic format."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.io.data.stored import Index, Stored

# What NetCDF puts where nothing was written. By its rules, single bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
ATTRIBUTES = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("scale_factor", "add_offset", "_Unsigned", "units", "unit", "Units", "Unit"),
)


def text_of(value: Any) -> str:
    """An attribute that holds text, in whichever way the library gives it."""
    first = next(iter(np.ravel(value)), "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def variable(
    name: str,
    raw: Any,
    fetch: Callable[[Index], Any],
    labels: tuple[str, ...],
    attributes: Mapping[str, Any],
    *,
    is_netcdf: bool,
) -> Stored:
    """The array that `fetch` gives, unpacked, and NaN where it is missing."""
    if is_netcdf and raw.dtype.str[1:] in _DEFAULT_FILLS:
        attributes = {"_FillValue": _DEFAULT_FILLS[raw.dtype.str[1:]], **attributes}
    units = (text_of(value) for key, value in attributes.items() if key.lower().startswith("unit"))

    def decoded(index: Index) -> NDArray[Any]:
        return _decode(np.asarray(fetch(index)), attributes)

    reader = decoded if raw.dtype.kind in "iuf" and attributes else fetch
    return Stored(name, raw.shape, raw.dtype, reader, labels, next(units, ""))


def _decode(raw: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """value = scale_factor · raw + add_offset, as the CF conventions have it."""
    numbers = {
        key: np.ravel(value)
        for key, value in attributes.items()
        if np.size(value) and np.asarray(value).dtype.kind in "iuf"
    }
    missing = np.zeros(raw.shape, bool)
    for mark in (*numbers.get("_FillValue", ()), *numbers.get("missing_value", ())):
        missing |= raw == (mark.astype(raw.dtype) if raw.dtype.kind == "f" else mark)
    if text_of(attributes.get("_Unsigned", "")).lower() == "true" and raw.dtype.kind == "i":
        raw = raw.astype(f"u{raw.itemsize}")
        numbers |= {
            key: value.astype(raw.dtype)
            for key, value in numbers.items()
            if key.startswith("valid") and value.dtype.kind == "i"
        }
    values = raw.astype(float) * numbers.get("scale_factor", [1])[0]
    values += numbers.get("add_offset", [0])[0]
    for key, end, is_beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
        if (limits := numbers.get(key, numbers.get("valid_range"))) is None:
            continue
        if raw.dtype.kind == "f":
            missing |= is_beyond(raw, limits[end].astype(raw.dtype))
        else:
            # Whole-numbered limits are for the packed values, others for the unpacked.
            missing |= is_beyond(values if limits.dtype.kind == "f" else raw, limits[end])
    return np.where(missing, np.nan, values)


def read_classic(path: Path, resources: ExitStack) -> Iterator[Stored]:
    from scipy.io import netcdf_file

    file = resources.enter_context(netcdf_file(resources.enter_context(path.open("rb")), mmap=True))

    # The file cannot be closed while a view of it is held, so only names and copies are.
    def described(name: str) -> Stored:
        own = file.variables[name]
        attributes = {key: getattr(own, key) for key in ATTRIBUTES if hasattr(own, key)}
        return variable(
            name,
            own.data,
            lambda index: np.array(file.variables[name].data[index]),
            own.dimensions,
            attributes,
            is_netcdf=True,
        )

    yield from map(described, file.variables)
