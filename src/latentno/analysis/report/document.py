"""One self-contained HTML page about a model."""

import base64
import hashlib
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from latentno import __version__
from latentno.analysis.check import metrics
from latentno.analysis.check.pictures import as_png
from latentno.analysis.check.reference import Reference
from latentno.analysis.pictures.shape import shape_picture
from latentno.analysis.report.break_even import break_even, draw_break_even
from latentno.analysis.report.cases import percent, viewer_data
from latentno.analysis.report.figures import draw_error_map, draw_errors, draw_loss, draw_residual
from latentno.analysis.report.latent_dynamics import draw_latent_dynamics, latent_dynamics
from latentno.analysis.report.outputs import draw_outputs
from latentno.analysis.uncertainty.picture import draw_uncertainty
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.runs.folder import Position
from latentno.problem.problem import select

_STYLE: dict[str, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.edgecolor": "#8a94a3",
    "axes.formatter.limits": (-3, 5),
    "legend.edgecolor": "white",
}


def report_page(
    surrogate: Surrogate,
    position: Position,
    check_arrays: Arrays,
    reference: Reference,
    facts: Mapping[str, Any],
) -> str:
    """`facts` holds what the page says in words: title, description, result, fresh and doubts."""
    problem, where, mesh = surrogate.problem, reference.where, surrogate.discretisation.mesh
    predictions = surrogate.fields(reference.inputs, where)
    inside = np.s_[:, : 1 if where.steady else len(problem.grid["t"])]
    by_unknown = metrics.errors_by_unknown(
        select(predictions, inside), select(reference.fields, inside), where
    )
    errors = np.mean([error[1] for error in by_unknown.values()], 0)
    # The user's own Matplotlib settings are not to change the page.
    with matplotlib.style.context(["default", _STYLE]):
        figures = {
            "errors": draw_errors(predictions, reference, errors),
            "outputs": draw_outputs(predictions, reference),
            "loss": draw_loss(position.history) if position.history else None,
            "uncertainty": draw_uncertainty(surrogate, check_arrays, reference),
        }
        if mesh is None:
            figures["residual"] = draw_residual(surrogate, reference.inputs)
        else:
            figures["mesh"] = shape_picture(mesh, "At the nominal inputs", list(problem.boundary))
            figures["error_map"] = draw_error_map(predictions, reference, mesh)
        if surrogate.operator.plan.settings.model.kind == "latent" and not where.steady:
            figures["latent"] = draw_latent_dynamics(latent_dynamics(surrogate, reference.inputs))
        if problem.inputs and position.step and np.isfinite(errors).all():
            seconds = facts["result"].get("seconds", position.seconds)
            costs = break_even(surrogate, reference, facts["fresh"]["rel_l2"], seconds)
            figures["break_even"] = draw_break_even(costs)
        pictures = {name: _embedded(figure) for name, figure in figures.items() if figure}
    return _render(
        **facts,
        problem=problem,
        position=position,
        pictures=pictures,
        viewer=viewer_data(predictions, reference, errors, mesh),
        fields=where.fields,
    )


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(figure, dpi=140)).decode()


def _render(**content: Any) -> str:
    folder = resources.files("latentno.analysis.report") / "page"
    names = ("report.html", "report.css", "viewer.js", "surface.js")
    template, style, *scripts = ((folder / name).read_text("utf-8") for name in names)
    script = "\n".join(scripts)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["percent"] = percent
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(template).render(
        **content,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        good=metrics.GOOD,
        poor=metrics.POOR,
        version=__version__,
    )
