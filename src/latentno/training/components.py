"""Principal components, by a randomised singular value decomposition."""

import math

import numpy as np
from numpy.typing import NDArray


def principal_components(centred: NDArray, most: int) -> tuple[NDArray, NDArray]:
    """The standard deviations and the [value, component] directions, the largest first."""
    sketch = np.random.default_rng(0).standard_normal((centred.shape[1], most + 16))
    frame = np.linalg.qr(centred @ (centred.T @ np.linalg.qr(centred @ sketch)[0]))[0]
    _, sizes, axes = np.linalg.svd(frame.T @ centred, full_matrices=False)
    return sizes[:most] / math.sqrt(len(centred)), axes[:most].T
