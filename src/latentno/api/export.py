"""Writes a model as ONNX, once ONNX Runtime has been seen to agree with `predict`."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from latentno.analysis.check.metrics import errors_by_unknown
from latentno.errors import ComputationError, InputError, warn
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.runs.tensors import check_writable, write_atomically
from latentno.problem.problem import chunks

# Differences relative to the variation: what is promised, and what rounding cannot explain.
_MATCHING, _WRONG = 1e-5, 1e-3
_SAMPLES, _TIMES = 4, 7


def export(surrogate: Surrogate, out: Path, at: Arrays) -> dict[str, Any]:
    """`at` holds output points for any of the space axes."""
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise InputError(
            'exporting needs the extra "onnx". Add it with: pip install onnx onnxruntime'
        )
    if "t" in at:
        raise InputError("--at: times are an input of the exported model. Give only space axes.")
    if out.suffix.lower() != ".onnx":
        raise InputError(f"{out}: the name of the file must end in .onnx.")
    check_writable(out)
    from latentno.io.onnx.file import Session, as_onnx

    problem = surrogate.problem
    times = np.linspace(problem.axes["t"].start, surrogate.horizon, _TIMES)
    points = surrogate.where({**at, "t": times})
    content = as_onnx(surrogate, {axis: points[axis] for axis in problem.space})
    session = Session(content)
    size = int(np.prod([len(values) for values in points.values()]))
    inputs = problem.sample(chunks(_SAMPLES, size)[0].stop)
    errors = errors_by_unknown(session({**inputs, "t": times}), surrogate.fields(inputs, points))
    difference = float(np.max([error[1] for error in errors.values()]))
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
