"""The best, median and worst samples, packed for the viewer in the report."""

import base64
import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.analysis.pictures.skin import skin_of
from latentno.discretisation.where import Where
from latentno.inference.surrogate import Arrays
from latentno.problem.domain.mesh import Mesh

# A field is thinned to about this many values, and to these times and points along an axis.
_VALUES, _MOST_TIMES, _MOST_POINTS, _FEWEST_TIMES = 2**18, 150, 400, 6
_LEVELS = 2**16 - 1


def viewer_data(
    predictions: Arrays, reference: Reference, errors: NDArray, mesh: Mesh | None = None
) -> dict[str, Any]:
    """`errors` ranks the samples. With a `mesh`, the reference is at its vertices."""
    where, order = reference.where, np.argsort(errors)
    chosen = {"median": order[len(order) // 2], "best": order[0], "worst": order[-1]}
    chosen = dict(list(chosen.items())[: 1 if len(order) == 1 else None])
    rows, axes, triangles = _grid(where) if mesh is None else _surface(where, mesh)
    most = np.clip(_VALUES // math.prod(map(len, rows)), _FEWEST_TIMES, _MOST_TIMES)
    times = _thinned(len(where.times), int(most))
    kept, cases, shapes = np.ix_(times, *rows), {}, {}
    for case, sample in chosen.items():
        fields = {}
        for name in where.fields:
            predicted, exact = predictions[name][sample], reference.fields[name][sample]
            error = metrics.sample_errors(predicted[None], exact[None], where.weights)[1, 0]
            fields[name] = {
                "solver": _packed(exact[kept]),
                "error": _packed((predicted - exact)[kept]),
                "summary": f"Error {percent(error)} of the variation of {name}."
                + _scalars(reference.inputs, sample),
            }
        cases[case] = fields
        if mesh is not None:
            shapes[case] = _encoded(shape_of(mesh, reference.inputs, sample).points[rows[0]], "<f4")
    return {
        "axes": {"t": where.times[times].tolist()} | axes,
        "cases": cases,
        "mesh": mesh and {"dimension": mesh.dimension, "triangles": triangles, "points": shapes},
        "colours": {
            key: colormaps[name](np.linspace(0, 1, 255), bytes=True)[:, :3].tolist()
            for key, name in (("field", "viridis"), ("error", "RdBu_r"))
        },
    }


def shape_of(mesh: Mesh, inputs: Arrays, sample: int) -> Mesh:
    """The mesh in one sample's own shape."""
    names = mesh.motion.inputs if mesh.motion else ()
    return mesh.moved({name: float(inputs[name][sample]) for name in names}) if names else mesh


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 1 else f"{100 * share:.3g}%"


def _grid(where: Where) -> tuple[list[NDArray], dict[str, list], str]:
    """The rows that are kept along each space axis, and their coordinates."""
    space = where.problem.space
    most = min(_MOST_POINTS, round((_VALUES / min(len(where.times), 18)) ** (1 / len(space))))
    rows = [_thinned(len(where[axis]), most) for axis in space]
    return rows, {a: where[a][kept].tolist() for a, kept in zip(space, rows, strict=True)}, ""


def _surface(where: Where, mesh: Mesh) -> tuple[list[NDArray], dict[str, list], str]:
    """The vertices that can be seen, and the triangles on them. In 1-D they are in order."""
    if mesh.dimension == 1:
        order = np.argsort(where["points"][:, 0])
        return [order], {"x": where["points"][order, 0].tolist()}, ""
    seen, triangles = np.unique(skin_of(mesh).simplices, return_inverse=True)
    return [seen], {"vertex": list(range(len(seen)))}, _encoded(triangles, "<u4")


def _thinned(count: int, most: int) -> NDArray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _encoded(values: NDArray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _scalars(inputs: Arrays, sample: int) -> str:
    listed = [f"{name} = {v[sample]:.4g}" for name, v in inputs.items() if v.ndim == 1]
    return f" Here {', '.join(listed)}." if listed else ""


def _packed(values: NDArray) -> dict[str, Any]:
    """Two bytes a value. The error is packed apart from the field, so it keeps its digits."""
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    low, high = values.min(), values.max()
    levels = np.round((values - low) / (high - low or 1) * _LEVELS)
    return {"low": low, "high": high, "levels": _encoded(levels, "<u2")}
