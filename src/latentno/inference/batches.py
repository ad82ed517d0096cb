"""How NumPy arrays of any number of samples pass through programs of fixed shapes."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.where import Where
from latentno.models.operator import Operator
from latentno.problem.problem import chunks, sample_count

_KEPT = 32
_VALUES_AT_ONCE = 2**20


class Batch:
    """Every part is padded to `size`, a power of two, so that few shapes are ever compiled.

    `each` is how many numbers one sample takes up in the program.
    """

    def __init__(self, operator: Operator, inputs: Mapping[str, NDArray], each: int) -> None:
        self._operator, self._inputs, self._count = operator, inputs, sample_count(inputs)
        sensors = sum(values[0].size for values in inputs.values())
        self.parts = chunks(self._count, each + sensors, _VALUES_AT_ONCE)
        self.size = 1 << (self.parts[0].stop - 1).bit_length()

    def scaled(self, part: slice) -> dict[str, NDArray]:
        is_full = part.stop - part.start == self.size
        rows = part if is_full else np.arange(part.start, part.start + self.size) % self._count
        scaled = self._operator.scaled_inputs({n: v[rows] for n, v in self._inputs.items()})
        return {name: values.astype(np.float32) for name, values in scaled.items()}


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
