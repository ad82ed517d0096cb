"""Writes a model as ONNX, once ONNX Runtime has been seen to agree with `predict`."""

import importlib.util
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from latentno.analysis.check.metrics import sample_errors
from latentno.api.places import Places, vertices
from latentno.discretisation.where import Where
from latentno.errors import ComputationError, InputError, warn
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.runs.tensors import check_writable, write_atomically
from latentno.problem.problem import chunks

# Differences relative to the variation: what is promised, and what rounding cannot explain.
_MATCHING, _WRONG = 1e-5, 1e-3
_SAMPLES, _TIMES = 4, 7
_MOST_WINDOWS = 256


def export(
    surrogate: Surrogate, out: Path, at: Arrays, only: Sequence[str] | None = None
) -> dict[str, Any]:
    """`at` holds "points", or a grid along any of the space axes. `only` names the results."""
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise InputError(
            'exporting needs the extra "onnx". Add it with: pip install onnx onnxruntime'
        )
    if "t" in at:
        raise InputError("--at: times are an input of the exported model. Give only space axes.")
    if out.suffix.lower() != ".onnx":
        raise InputError(f"{out}: the name of the file must end in .onnx.")
    if (windows := surrogate.operator.plan.reach) > _MOST_WINDOWS:
        raise InputError(
            f"this model has {windows:,} windows, and an ONNX file writes each of them out, so it "
            f"takes {_MOST_WINDOWS} at most. Train with --set model.windows={_MOST_WINDOWS}."
        )
    check_writable(out)
    from latentno.io.onnx.file import Session, as_onnx

    where = _where(surrogate, at, only)
    content = as_onnx(
        surrogate, where, lambda inputs: vertices(surrogate.discretisation, where, inputs, jnp)
    )
    session = Session(content)
    inputs = surrogate.problem.sample(chunks(_SAMPLES, len(where.times) * where.size)[0].stop)
    places = Places(surrogate.discretisation, where)
    expected = places(surrogate.fields(inputs, where), inputs)
    places.finish()
    difference = _difference(session({**inputs, "t": where.times}), expected, where)
    if not difference <= _WRONG:
        raise ComputationError(
            f"{out} was not written: in ONNX Runtime it differs from predict by {difference:.1e}."
        )
    if difference > _MATCHING:
        warn(
            f"this model amplifies rounding errors: in ONNX Runtime it differs from predict by "
            f"{difference:.1e} of the solution's variation."
        )
    write_atomically(out, content)
    signatures = {
        side: [f"{name}: {dtype} [{', '.join(map(str, shape))}]" for name, (dtype, shape) in values]
        for side, values in (
            ("inputs", session.inputs.items()),
            ("outputs", session.outputs.items()),
        )
    }
    return signatures | {"difference": difference, "bytes": len(content), "out": out}


def _where(surrogate: Surrogate, at: Arrays, only: Sequence[str] | None) -> Where:
    """With times that span the trained range."""
    problem, where = surrogate.problem, surrogate.where(at, only)
    if (movers := problem.domain.shape_inputs) and where.fields and not where.at_vertices:
        raise InputError(
            f"the shape varies with {', '.join(movers)}, and an ONNX file cannot find fixed points "
            "in each sample's shape. Export at the vertices, which move with it, or give --only "
            "with outputs."
        )
    if where.steady:
        return where
    return where.with_times(np.linspace(problem.axes["t"].start, surrogate.horizon, _TIMES))


def _difference(found: Arrays, expected: Arrays, where: Where) -> float:
    """The largest of any field relative to its variation, or of another result to its size."""
    differences = []
    for name, values in expected.items():
        if found[name].shape != values.shape or (np.isnan(found[name]) != np.isnan(values)).any():
            return math.inf
        errors = sample_errors(found[name][None], values[None])[0]
        if name in where.fields and values[0].size > 1:
            errors = sample_errors(found[name], values)[1]
        differences.append(errors.max())
    return float(np.max(differences))
