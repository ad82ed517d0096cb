"""The studies of one trained model: its latent dynamics, and when it pays for its training."""

import sys
from pathlib import Path

from latentno.analysis.check import validation
from latentno.analysis.check.reference import VALIDATION_STREAM
from latentno.analysis.report import break_even as costs
from latentno.analysis.report import latent_dynamics as dynamics
from latentno.api.model import Model, load
from latentno.errors import InputError
from latentno.io.problem_files import load_problem
from latentno.problem.priors import NumpyRandom
from latentno.studies.folder import Outcome, StudyFolder, markdown_table
from latentno.studies.trainings import Setup, Trainings

_SAMPLES = 64
# How long the search for the solver's cheapest level may take.
_SEARCH_SECONDS = 60


def _model(study: str, setup: Setup, out: Path) -> tuple[Model, StudyFolder]:
    """The run that `setup.problem` names, or else a new one of that problem."""
    source = Path(setup.problem)
    if not source.is_dir():
        trainings = Trainings(study, setup, out, {"model": {}})
        return load(trainings.trained("model", 0).folder), trainings.folder
    if setup != Setup(setup.problem):
        raise InputError(
            f"{source} is trained already. Leave out the options that say how to train."
        )
    return load(source), StudyFolder(out, study, {"run": source.resolve()})


def latent_dynamics(setup: Setup, out: Path) -> Outcome:
    refusal = InputError("the vanilla model has no latent state. Give a latent one.")
    if setup.settings.get("model.kind") == "vanilla":
        raise refusal
    source = Path(setup.problem)
    if (load(source).problem if source.is_dir() else load_problem(setup.problem)).steady:
        raise InputError("a steady problem has no dynamics. Give one that depends on time.")
    model, folder = _model("latent-dynamics", setup, out)
    if model.surrogate.operator.plan.settings.model.kind == "vanilla":
        raise refusal
    inputs = model.problem.draw(NumpyRandom(0, VALIDATION_STREAM, held_out=True), _SAMPLES)
    result = dynamics.latent_dynamics(model.surrogate, inputs)
    first, second = result["share"]
    shares = {
        "one trajectory, first component": first,
        "one trajectory, second component": second,
        "one trajectory, both": first + second,
        f"{result['samples']} trajectories at once, both": result["share_all_samples"],
    }
    table = markdown_table(
        ["of z", "share of variance"], [[k, f"{v:.2%}"] for k, v in shares.items()]
    )
    return folder.finish(result, table, dynamics.draw_latent_dynamics(result))


def break_even(setup: Setup, out: Path) -> Outcome:
    model, folder = _model("break-even", setup, out)
    surrogate = model.surrogate
    print("solving the test inputs", file=sys.stderr)
    reference = validation.reference_for(surrogate)
    error = validation.examine(surrogate, reference, calibrates=False).result["rel_l2"]
    print("looking for the solver's cheapest level", file=sys.stderr)
    seconds = model.metrics.get("seconds", model.position.seconds)
    result = costs.break_even(surrogate, reference, error, seconds, _SEARCH_SECONDS)
    rows = []
    for key, title in costs.cases_in(result).items():
        case = result[key]
        solver, point, matched = case["solver_seconds"], case["break_even"], case["matched"]
        rows.append(
            [
                title,
                f"{100 * case['error']:.3g}%",
                f"{1e3 * case['surrogate_seconds']:.3g}",
                f"{'' if matched else 'over '}{1e3 * solver:.3g}" if solver else "unknown",
                f"{'' if matched else 'under '}{point:,}"
                if point
                else "never"
                if matched
                else "unknown",
            ]
        )
    header = ["wanted", "error", "surrogate, ms", "solver, ms", f"samples to repay {seconds:.0f} s"]
    return folder.finish(result, markdown_table(header, rows), costs.draw_break_even(result))
