"""The best, median and worst samples, packed for the viewer in the report."""

import base64
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.inference.surrogate import Arrays

# The most times, and points along a space axis, by the number of space axes.
_SHOWN = {1: (150, 400), 2: (36, 64), 3: (16, 24)}
_LEVELS = 2**16 - 1


def viewer_data(predictions: Arrays, reference: Reference, errors: NDArray) -> dict[str, Any]:
    """`errors` ranks the samples."""
    order = np.argsort(errors)
    chosen = {"median": order[len(order) // 2], "best": order[0], "worst": order[-1]}
    chosen = dict(list(chosen.items())[: 1 if len(order) == 1 else None])
    times, points = _SHOWN[len(reference.coordinates) - 1]
    rows = {
        axis: _thinned(len(values), times if axis == "t" else points)
        for axis, values in reference.coordinates.items()
    }
    kept, cases = np.ix_(*rows.values()), {}
    for case, sample in chosen.items():
        fields = {}
        for name, exact in reference.fields.items():
            predicted, exact = predictions[name][sample], exact[sample]
            error = metrics.sample_errors(predicted[None], exact[None])[1, 0]
            fields[name] = {
                "solver": _packed(exact[kept]),
                "error": _packed((predicted - exact)[kept]),
                "summary": f"Error {percent(error)} of the variation of {name}."
                + _scalars(reference.inputs, sample),
            }
        cases[case] = fields
    return {
        "axes": {axis: reference.coordinates[axis][rows[axis]].tolist() for axis in rows},
        "cases": cases,
        "colours": {
            key: colormaps[name](np.linspace(0, 1, 255), bytes=True)[:, :3].tolist()
            for key, name in (("field", "viridis"), ("error", "RdBu_r"))
        },
    }


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 1 else f"{100 * share:.3g}%"


def _thinned(count: int, most: int) -> NDArray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _scalars(inputs: Arrays, sample: int) -> str:
    listed = [f"{name} = {v[sample]:.4g}" for name, v in inputs.items() if v.ndim == 1]
    return f" Here {', '.join(listed)}." if listed else ""


def _packed(values: NDArray) -> dict[str, Any]:
    """Two bytes a value. The error is packed apart from the field, so it keeps its digits."""
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    low, high = values.min(), values.max()
    levels = np.round((values - low) / (high - low or 1) * _LEVELS).astype("<u2")
    return {"low": low, "high": high, "levels": base64.b64encode(levels.tobytes()).decode()}
