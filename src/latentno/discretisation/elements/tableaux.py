"""Two L-stable, stiffly accurate Runge-Kutta methods of order 4 that share their diagonal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

GAMMA = 1 / 4


class Tableau(NamedTuple):
    """Yᵢ = Y₀ + h Σⱼ a[i, j] Kⱼ at the times c. The last stage is the result.

    h Σⱼ error[j] Kⱼ is its difference from a result of order 3.
    """

    a: NDArray
    c: NDArray
    error: NDArray


def _tableau(rows: list[list[float]], embedded: list[float]) -> Tableau:
    """From the rows after the first, which stands for the start of the step."""
    a = np.zeros((6, 6))
    for index, row in enumerate(rows, 1):
        a[index, : index + 1] = [*row, GAMMA]
    return Tableau(a, a.sum(1), a[-1] - embedded)


# SDIRK4 of Hairer and Wanner needs no derivative at the start, so it can follow a jump.
STARTING = _tableau(
    [
        [0],
        [0, 1 / 2],
        [0, 17 / 50, -1 / 25],
        [0, 371 / 1360, -137 / 2720, 15 / 544],
        [0, 25 / 24, -49 / 48, 125 / 16, -85 / 12],
    ],
    [0, 59 / 48, -17 / 96, 225 / 32, -85 / 12, 0],
)

# ESDIRK4(3)6L[2]SA of Kennedy and Carpenter has stages of order 2, as constraints need.
RUNNING = _tableau(
    [
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ],
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ],
)

# The stages through which a cubic gives an unknown that has no time derivative, and another.
_CUBIC, TRIAL = [0, 2, 3, 5], 4


class Step(NamedTuple):
    """The stages Y and slopes K of one step, as [stage, U or U', size]."""

    start: float
    length: float
    stages: NDArray
    slopes: NDArray

    def between(self, share: float, is_algebraic: NDArray) -> NDArray:
        """[derivative, size] within a step, from the cubic with the ends' values and slopes."""
        s, length = share, self.length
        ends = np.stack([self.stages[0], self.stages[-1], *(length * self.slopes[[0, -1]])])
        values = [(1 + 2 * s) * (1 - s) ** 2, s**2 * (3 - 2 * s), s * (1 - s) ** 2, s**2 * (s - 1)]
        slopes = [6 * s * (s - 1), 6 * s * (1 - s), (1 - s) * (1 - 3 * s), s * (3 * s - 2)]
        result = np.concatenate([np.tensordot(values, ends, 1), [slopes @ ends[:, -1] / length]])
        if is_algebraic.any():
            weights = np.linalg.solve(np.vander(RUNNING.c[_CUBIC]).T, s ** np.arange(3, -1, -1))
            np.copyto(result[0], weights @ self.stages[_CUBIC, 0], where=is_algebraic)
        return result
