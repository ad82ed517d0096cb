"""An array in a file, which is read only as far as it is asked for."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, LatentnoWarning
from latentno.problem.problem import MAX_VALUES

# The name of the array in a file that holds one array and no names.
UNNAMED = "array"

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Stored:
    """An array in a file. `labels` name its dimensions, with "" where the file does not.

    `unit` is the one that the file states. `obstacle` says why the values cannot be read, and
    the cure; that matters only if they are wanted, unless it `is_link`, which may hide others.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Index], Any]
    labels: tuple[str, ...] = ()
    unit: str = ""
    obstacle: str = ""
    is_link: bool = False

    @classmethod
    def unreadable(cls, name: str, obstacle: str, *, is_link: bool = False) -> "Stored":
        return cls(name, (), np.dtype(object), lambda _: None, obstacle=obstacle, is_link=is_link)

    @classmethod
    def of(cls, name: str, values: NDArray[Any], labels: tuple[str, ...] = ()) -> "Stored":
        return cls(name, values.shape, values.dtype, values.__getitem__, labels)

    @property
    def is_vector(self) -> bool:
        return sum(length != 1 for length in self.shape) <= 1

    def check(self, path: Path) -> None:
        """Refuse anything but a non-empty array of numbers."""
        if self.obstacle:
            raise InputError(f'{path}: "{self.name}" {self.obstacle}')
        if self.dtype.kind not in "biufc":
            kinds = {"O": "objects (pickles, cells or text)", "U": "text", "S": "text"}
            raise InputError(
                f'{path}: array "{self.name}" holds {kinds.get(self.dtype.kind, self.dtype)}. '
                "Save it as a plain rectangular array of real numbers."
            )
        if 0 in self.shape:
            raise InputError(f'{path}: array "{self.name}" is empty. Save it with its values.')

    def read(self, path: Path, index: Index = (), *, gaps: bool = False) -> NDArray[np.float64]:
        """A block in double precision, refused unless finite; with `gaps`, NaN is let through."""
        self.check(path)
        parts = zip(self.shape, index or [slice(None)] * len(self.shape), strict=True)
        size = math.prod(len(range(length)[part]) for length, part in parts)
        if size > MAX_VALUES:
            raise InputError(
                f'{path}: array "{self.name}" of shape {self.shape} is too large: {size:,} values '
                f"at once, where the limit is {MAX_VALUES:,}. Save it with fewer points."
            )
        with naming_damage(path):
            values = np.asarray(self.fetch(index))
        if values.dtype.kind == "c":
            # An inverse Fourier transform leaves an imaginary part of the size of rounding.
            rounding = 100 * np.finfo(values.dtype).eps * np.abs(values.real).max(initial=0)
            if not (np.abs(values.imag) <= rounding).all():
                raise InputError(
                    f'{path}: array "{self.name}" holds complex numbers. Save its real and '
                    "imaginary parts as two arrays."
                )
        values = np.array(values.real, dtype=float)
        bad = np.isinf(values) if gaps else ~np.isfinite(values)
        if bad.any():
            first = np.argwhere(bad)[0] + [part.start or 0 for part in index or [slice(0)]]
            raise InputError(
                f'{path}: array "{self.name}" holds NaN, infinity or a missing value, first '
                f"at index {first.tolist()} (counted from 0). Fill it in or remove its sample."
            )
        return values


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """On a damaged file the libraries raise nearly every kind of exception."""
    try:
        yield
    except (InputError, LatentnoWarning):
        raise
    except MemoryError:
        raise InputError(
            f"{path}: an array does not fit in memory. Save the file as HDF5 or NetCDF, "
            "which are read a few samples at a time."
        ) from None
    except Exception as error:
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{path}: the file is damaged, cut short or still being written ({detail}). "
            "Save or copy it again."
        ) from None
