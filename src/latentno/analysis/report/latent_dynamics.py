"""How the latent state z moves in time, and how many directions it really uses."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIMES = 101
_SAMPLES = 64
_CURVES = 20


def latent_dynamics(surrogate: Surrogate, inputs: Arrays) -> dict[str, Any]:
    """The trajectory z(t) of the first sample, and its first two principal components.

    `share` is the part of that trajectory's variance that each component holds, which is the
    paper's measure. `share_all_samples` is what two components hold of all trajectories at once.
    """
    times = surrogate.problem.axes["t"].even(_TIMES)
    latent = surrogate.latent(select(inputs, slice(_SAMPLES)), times).astype(float)
    components, share = leading_pair(latent[0])
    return {
        "times": times.tolist(),
        "z": latent[0].tolist(),
        "components": components.tolist(),
        "share": share.tolist(),
        "share_all_samples": float(leading_pair(latent.reshape(-1, latent.shape[2]))[1].sum()),
        "samples": len(latent),
    }


def leading_pair(points: NDArray) -> tuple[NDArray, NDArray]:
    """[point, 2] coordinates along the first two principal axes, and their shares of variance."""
    centred = np.pad(points - points.mean(0), ((0, 0), (0, max(0, 2 - points.shape[1]))))
    variances, axes = np.linalg.eigh(centred.T @ centred)
    variances, components = np.maximum(variances[::-1], 0), centred @ axes[:, :-3:-1]
    components *= np.where(components[0] > 0, -1, 1)
    return components, variances[:2] / (variances.sum() or 1)


def draw_latent_dynamics(result: dict[str, Any]) -> "Figure":
    from matplotlib.figure import Figure

    times, latent, components = (np.array(result[key]) for key in ("times", "z", "components"))
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    curves, plane = figure.subplots(1, 2)
    curves.plot(times, latent[:, :_CURVES], linewidth=1.2)
    shown = f"the first {_CURVES} of " if latent.shape[1] > _CURVES else ""
    curves.set(title=f"One sample: {shown}{latent.shape[1]} latent values", xlabel="t", ylabel="z")
    figure.colorbar(plane.scatter(*components.T, c=times, s=14), ax=plane, label="t")
    first, second = result["share"]
    plane.set(
        title=f"Two components hold {first + second:.1%} of its variance",
        xlabel=f"first principal component ({first:.1%})",
        ylabel=f"second ({second:.1%})",
    )
    return figure
