"""How NumPy arrays of any number of samples pass through programs of fixed shapes."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.where import Where
from latentno.models.operator import Operator
from latentno.problem.problem import chunks, sample_count, select

_KEPT = 32
_VALUES_AT_ONCE = 2**20
# NumPy is several times faster on so few, for which it need not ask the system for memory.
VALUES_IN_CACHE = 2**15


class Batch:
    """Every part is padded to `size`, a power of two, so that few shapes are ever compiled.

    `each` is how many numbers one sample takes up in the program.
    """

    def __init__(self, operator: Operator, inputs: Mapping[str, NDArray], each: int) -> None:
        self._operator, self._inputs, self._count = operator, inputs, sample_count(inputs)
        sensors = sum(values[0].size for values in inputs.values())
        self.parts = chunks(self._count, each + sensors, _VALUES_AT_ONCE)
        self.size = 1 << (self.parts[0].stop - 1).bit_length()
        self._in_cache = chunks(self.size, max(sensors, 1), VALUES_IN_CACHE)

    def scaled(self, part: slice) -> dict[str, NDArray]:
        is_full = part.stop - part.start == self.size
        rows = part if is_full else np.arange(part.start, part.start + self.size) % self._count
        given = {name: values[rows] for name, values in self._inputs.items()}
        found = {name: _aligned(values.shape) for name, values in given.items()}
        for few in self._in_cache:
            for name, values in self._operator.scaled_inputs(select(given, few)).items():
                found[name][few] = values
        return found


def _aligned(shape: tuple[int, ...]) -> NDArray:
    """An empty array of single precision. XLA copies a large one unless it starts a cache line."""
    size = math.prod(shape)
    if size < VALUES_IN_CACHE:
        return np.empty(shape, np.float32)
    spare = np.empty(size + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:size].reshape(shape)


def empty_results(operator: Operator, count: int, where: Where) -> dict[str, NDArray]:
    return {
        name: np.empty((count, *where.shape_of(name)), operator.precision_of(name))
        for name in where.names
    }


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
