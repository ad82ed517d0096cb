"""One coordinate, and checks on the numbers that users give."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError

# Coordinates stored in single precision overshoot an end by about this share of their size.
_ROUNDING = 2e-7
# An end printed with few digits may miss by this share of the length.
_PRINTED = 2e-3


@dataclass(frozen=True)
class Axis:
    """A coordinate and its range. A periodic one returns to `start` at `stop`."""

    name: str
    start: float
    stop: float
    periodic: bool = False

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def slack(self) -> float:
        """How far past an end a point still counts as that end."""
        return _ROUNDING * max(abs(self.start), abs(self.stop), self.length)

    def until(self, stop: float) -> "Axis":
        return Axis(self.name, self.start, stop, self.periodic)

    def even(self, count: int) -> NDArray[np.float64]:
        """Evenly spaced points: both ends if bounded, the far end left out if periodic."""
        return np.linspace(self.start, self.stop, count, endpoint=not self.periodic)

    def unit(self, points: ArrayLike) -> NDArray[np.float64]:
        """The points on the scale on which this axis runs from 0 to 1."""
        return (np.asarray(points, float) - self.start) / self.length

    def checked(self, points: ArrayLike) -> NDArray[np.float64]:
        """The points as a vector, refused unless they are all on this axis."""
        values = np.atleast_1d(np.squeeze(real_array(points, f"coordinate {self.name}")))
        if values.ndim != 1 or values.size == 0:
            raise InputError(
                f"coordinate {self.name} must be a list of one or more points, "
                f"not an array of shape {np.shape(points)}."
            )
        outside = (values < self.start - self.slack) | (values > self.stop + self.slack)
        outside[outside] = ~self.is_rounded_end(values[outside])
        if outside.any():
            point, start, stop = distinct_texts(values[outside][0], self.start, self.stop)
            raise InputError(
                f"{self.name} = {point} is outside the domain, {self.name} in [{start}, {stop}]."
            )
        return np.clip(values, self.start, self.stop)

    def is_rounded_end(self, points: NDArray) -> NDArray[np.bool_]:
        """Whether each point is an end as a file with few digits gives it: 6.2832 for 2π."""
        found = np.zeros(np.shape(points), bool)
        coarsest = -math.floor(math.log10(self.length))
        for end in (self.start, self.stop):
            for text in {round(end, decimals) for decimals in range(coarsest, coarsest + 9)}:
                if abs(text - end) <= _PRINTED * self.length:
                    found |= np.abs(points - text) <= self.slack
        return found


def distinct_texts(*values: float) -> list[str]:
    """The numbers with six digits, or as many more as it takes to tell different ones apart."""
    for digits in range(6, 18):
        texts = [f"{value:.{digits}g}" for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def is_real(value: Any) -> bool:
    """Whether it is one real number: Python's, NumPy's or JAX's."""
    return (
        not isinstance(value, list | tuple)
        and np.ndim(value) == 0
        and np.asarray(value).dtype.kind in "iuf"
    )


def real_array(values: ArrayLike, what: str) -> NDArray[np.float64]:
    """The values in double precision, refused unless they are all real and finite."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{what} has rows of unequal length.") from None
    if array.dtype.kind not in "biuf" and array.dtype.name != "bfloat16":
        raise InputError(f"{what} must hold real numbers, not {array.dtype.name}.")
    array = array.astype(float, copy=False)
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        bad = np.argwhere(np.atleast_1d(np.ma.getmask(values) | ~np.isfinite(array)))[0]
        raise InputError(f"{what} holds NaN or infinity, first at index {bad.tolist()}.")
    return array
