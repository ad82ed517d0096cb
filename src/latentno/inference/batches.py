"""How NumPy arrays of any number of samples pass through programs of fixed shapes."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.system import System
from latentno.models.operator import Operator
from latentno.problem.problem import chunks, sample_count

_KEPT = 32
_VALUES_AT_ONCE = 2**20


class Batch:
    """Every part is padded to `size`, a power of two, so that few shapes are ever compiled."""

    def __init__(
        self, operator: Operator, inputs: Mapping[str, NDArray], at: Mapping[str, NDArray]
    ) -> None:
        self._system, self._inputs, self._count = operator.system, inputs, sample_count(inputs)
        modes = math.prod(operator.plan.settings.model.modes or ())
        in_space = math.prod(len(points) for axis, points in at.items() if axis != "t")
        sensors = sum(values[0].size for values in inputs.values())
        each = (len(at["t"]) + 8) * max(in_space, modes, 256) + sensors
        self.parts = chunks(self._count, each, _VALUES_AT_ONCE)
        self.size = 1 << (self.parts[0].stop - 1).bit_length()

    def scaled(self, part: slice) -> dict[str, NDArray]:
        is_full = part.stop - part.start == self.size
        rows = part if is_full else np.arange(part.start, part.start + self.size) % self._count
        scaled = self._system.scaled_inputs({n: v[rows] for n, v in self._inputs.items()})
        return {name: values.astype(np.float32) for name, values in scaled.items()}


def precision_for(offset: float) -> type[np.floating]:
    """Single, but double where an offset would drown the variation."""
    return np.float64 if offset else np.float32


def empty_fields(system: System, count: int, at: Mapping[str, NDArray]) -> dict[str, NDArray]:
    shape = (count, *(len(at[axis]) for axis in "t" + system.problem.space))
    return {
        name: np.empty(shape, precision_for(system.scale_of(name)[0]))
        for name in system.problem.unknowns
    }


def write_fields(system: System, scaled: Mapping[str, Any], fields: Mapping[str, NDArray]) -> None:
    """Put scaled unknowns, less their padding, into the fields, in the user's units."""
    for name, rows in fields.items():
        offset, scale = system.scale_of(name)
        np.multiply(np.asarray(scaled[name])[: len(rows)], rows.dtype.type(scale), out=rows)
        if offset:
            rows += offset


def points_key(at: Mapping[str, NDArray]) -> tuple[bytes, ...]:
    return tuple(points.tobytes() for points in at.values())


class Recent:
    """Keeps what was made for the last few keys."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        found = self._made.get(key, self)
        if found is self:
            found = make()
            self._made = dict([*self._made.items(), (key, found)][-_KEPT:])
        return found
