"""What an operator knows of its own error, before any comparison with a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays
from latentno.discretisation.where import Where

# run(build, inputs, where) is build(where)(network, scaled inputs), compiled, as NumPy arrays.
Run = Callable[[Callable[[Where], Callable[..., Any]], Arrays, Where], Any]
# The relative error of a model's single-precision arithmetic.
ROUNDING = 1e-6


def output_size(values: NDArray) -> NDArray:
    """What a mesh's error in an output is relative to: its range along the last axis, which is
    time, or its magnitude if it hardly changes."""
    change, size = np.ptp(values, axis=-1), np.abs(values).max(-1)
    return np.where(change > 1e-2 * size, change, size)


class Variance(NamedTuple):
    """The expected squared error of one result: scale² Σⱼ wⱼ termsⱼ + shared².

    The weights w are fitted to solver runs, and are 1 if those show no error at all.
    """

    # [term, sample, time, *space], none negative.
    terms: NDArray
    # The error that the model shares with those runs, and that they therefore cannot show. It is
    # in the user's units, and broadcasts against a term.
    shared: NDArray | float = 0.0


class VarianceTerms(Protocol):
    """A recipe's estimate of the variance. Inputs are sensor values, and no solver runs."""

    # The most samples that one call takes.
    batch: int

    def prepare(self, run: Run, draw: Callable[[int], Arrays]) -> dict[str, NDArray]:
        """What the terms need to know of the trained weights. `draw` samples the priors."""

    def __call__(
        self, run: Run, prepared: Arrays, inputs: Arrays, where: Where
    ) -> dict[str, Variance]:
        """For each of `where.names`. Terms may be NaN at points outside the shape."""
