"""Writes the report of a run, measured on inputs that neither training nor its check has seen."""

import warnings
from pathlib import Path
from typing import Any

from latentno.analysis.check import validation
from latentno.analysis.report.document import report_page
from latentno.api.describe import describe
from latentno.api.model import load
from latentno.errors import InputError, LatentnoWarning, warn
from latentno.io.runs.folder import REPORT
from latentno.io.runs.tensors import check_writable, write_atomically

_REPORT_STREAM = 110


def write_report(folder: Path, out: Path | None = None) -> dict[str, Any]:
    out = out or folder / REPORT
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the name of the file must end in .html.")
    model = load(folder)
    check_writable(out)
    surrogate = model.surrogate
    reference = validation.reference_for(surrogate, stream=_REPORT_STREAM)
    fresh = validation.examine(surrogate, reference, calibrates=False).result
    result = model.metrics or fresh
    with warnings.catch_warnings(record=True, action="always", category=LatentnoWarning) as caught:
        validation.warn_of(result)
    doubts = [str(warning.message) for warning in caught]
    for doubt in () if model.metrics else doubts:
        warn(doubt)
    facts = {
        "title": folder.resolve().name,
        "description": describe(model.problem, surrogate.operator.plan),
        "result": result,
        "fresh": fresh,
        "doubts": doubts,
    }
    page = report_page(surrogate, model.position, model.check_arrays, reference, facts)
    write_atomically(out, page.encode(errors="replace"))
    return {"rel_l2": result["rel_l2"], "verdict": result["verdict"], "out": out}
