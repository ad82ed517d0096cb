"""Prints results, as JSON or for people."""

import json
import math
from collections.abc import Mapping
from typing import Any

# The indented rows are relative L2 errors too.
_LABELS = {
    "rel_l2": "relative L2 error",
    "rel_l2_worst": "  worst sample",
    "rel_l2_marching": "  past the domain",
    "rel_l2_untrained": "  before training",
    "rel_l2_collocation": "  by collocation alone",
    "rel_l2_by_unknown": "  by unknown",
    "rel_l2_by_output": "  by output",
    "rel_l2_variation": "error of the variation",
    "rel_l2_events": "  with short pulses",
    "rel_l2_variation_by_unknown": "  by unknown",
    "rel_l2_variation_by_output": "  by output",
    "r2": "R2",
    "residual": "mean squared residual",
    "reference_error": "solver's own error",
    "mesh_error": "mesh's own error",
    "mesh_error_by_output": "  by output",
    "verdict": "verdict",
    "verdict_marching": "  past the domain",
}
_SHARES = ("target", "estimated_error", "forecast")
# A recovered scalar may differ from its offset only in its fifth digit, as 293.15 K does.
_FORMATS = {"r2": ".8f", "scalars": ".6g"}


def print_result(result: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_finite(result), default=str))
        return
    keys = [key for key in _LABELS if key in result] + [key for key in result if key not in _LABELS]
    labels = {key: _LABELS.get(key, key.replace("_", " ")) for key in keys}
    width = max(map(len, labels.values()))
    for key, label in labels.items():
        lines = result[key] if isinstance(result[key], list) else [result[key]]
        for index, line in enumerate(lines):
            print(f"{'' if index else label:{width}}  {_format(key, line)}")


def _format(key: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{name} ({_format(key, inner)})"
            if isinstance(inner, Mapping)
            else f"{name} = {_format(name if key == 'trial' else key, inner)}"
            for name, inner in value.items()
        )
    if not isinstance(value, float):
        return "unknown" if value is None else str(value)
    if key.startswith(("rel_l2", "mesh_error", "reference_error")) or key in _SHARES:
        return f"{100 * value:.3g}%"
    return format(value, _FORMATS.get(key, ".4g"))


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, Mapping):
        return {key: _finite(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
