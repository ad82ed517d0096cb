"""The five studies, at the smallest sizes."""

import json
import statistics
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from latentno.analysis.report.latent_dynamics import latent_dynamics
from latentno.io.problem_files import load_problem
from latentno.studies import scaling, step_cost, trainings

# Decay needs no face conditions and no space derivatives, so it compiles quickly.
PROBLEM = """
unknowns = ["u"]
equations = ["u_t = -u"]
initial = ["u = a*x"]
domain = { t = [0, 1], x = [0, 1] }
grid = { t = 7, x = 5 }
inputs.a = { prior = "uniform", range = [1, 2] }
model = { trunk = "mlp", width = 8, depth = 1, basis = 4 }
training = { batch = 4, validation = 2, optimizer = "adam", learning_rate = 0.02 }
"""


@pytest.fixture
def decay(tmp_path):
    (tmp_path / "decay.toml").write_text(PROBLEM)
    return tmp_path / "decay.toml"


def test_accuracy_reports_its_runs_and_repeats_none(command, decay, tmp_path, monkeypatch):
    out = tmp_path / "study"
    arguments = ["study", "accuracy", decay, "--out", out, "--steps", 64, "--models", "vanilla"]
    arguments += ["--n-train", "3", "--seeds", 2, "--set", "training.data_weight=2"]
    first = command(*arguments, "--json")
    (group,) = first.json["groups"]
    errors = [json.loads(f.read_text())["rel_l2"] for f in out.glob("runs/*/result.json")]
    assert len(set(errors)) == 2 and (group["model"], group["n_train"]) == ("vanilla", 3)
    assert group["rel_l2"] == pytest.approx(
        {"mean": statistics.mean(errors), "std": statistics.stdev(errors)}
    )
    assert "case 2 of 2" in first.err and (out / "figure.png").read_bytes()[1:4] == b"PNG"
    monkeypatch.delattr(trainings, "train")
    assert (out / "table.md").read_text() in command(*arguments).out
    assert json.loads((out / "study.json").read_text()) == first.json
    other = command(*arguments, "--set", "training.batch=2")
    assert other.status == 2 and "differs in its settings" in other.err


def test_a_setting_reaches_only_the_cases_that_use_it(decay, tmp_path):
    variants = {kind: {"model.kind": kind} for kind in ("latent", "vanilla")}
    setup = trainings.Setup(str(decay), settings={"model.latent": 3})
    chosen = trainings.Trainings("accuracy", setup, tmp_path / "study", variants)._variants
    assert [settings.get("model.latent") for settings in chosen.values()] == [3, None]


def test_latent_size_then_the_studies_of_one_model(command, decay, tmp_path):
    options = ("--sizes", 3, "--steps", 300, "--json")
    (group,) = command("study", "latent-size", decay, "--out", tmp_path / "a", *options).json[
        "groups"
    ]
    run = group["cases"][0]["run"]
    dynamics = command("study", "latent-dynamics", run, "--out", tmp_path / "b", "--json").json
    assert np.shape(dynamics["z"]) == (101, 3)
    costs = command("study", "break-even", run, "--out", tmp_path / "c", "--json").json
    assert costs["trajectory"]["error"] == pytest.approx(group["rel_l2"]["mean"], rel=1e-3)
    for case in (costs["trajectory"], costs["single_time"]):
        assert case["matched"] and case["solver_error"] <= case["error"]
        saved = case["solver_seconds"] - case["surrogate_seconds"]
        assert case["break_even"] == (
            np.ceil(costs["training_seconds"] / saved) if saved > 0 else None
        )


def test_latent_dynamics_of_an_ellipse(decay):
    def latent(inputs, times):
        angle = 2 * np.pi * np.arange(len(times)) / len(times)
        return np.stack([5 + np.sin(angle), 0 * angle, 3 * np.cos(angle)], 1)[None]

    result = latent_dynamics(SimpleNamespace(problem=load_problem(decay), latent=latent), {})
    assert result["share"] == pytest.approx([0.9, 0.1])
    assert np.abs(result["components"]).max(0) == pytest.approx([3, 1], rel=1e-3)


def test_scaling_measures_a_step(command, decay, tmp_path):
    options = ("--models", "vanilla", "--sweeps", "square", "--sizes", 4, "--json")
    (case,) = command("study", "scaling", decay, "--out", tmp_path / "study", *options).json[
        "cases"
    ]
    assert (case["status"], case["times"], case["points"]) == ("measured", 4, 4)
    assert case["seconds_per_step"] > 0 and 50 < case["megabytes"] < 4000


def test_no_thread_is_left_to_call_jax_while_python_exits():
    before = set(threading.enumerate())
    with step_cost._ended_beyond(1e9):
        (watcher,) = set(threading.enumerate()) - before
    assert not watcher.is_alive()


def test_running_out_of_memory_is_a_result(command, decay, tmp_path, monkeypatch):
    arguments = ["study", "scaling", decay, "--out", tmp_path / "study", "--gigabytes", 0.01]
    arguments += ["--models", "latent", "--sweeps", "space", "--sizes", "4,8", "--json"]
    cases = command(*arguments).json["cases"]
    assert [case["status"] for case in cases] == ["out of memory", "not tried"]
    monkeypatch.delattr(scaling, "step_cost")
    assert command(*arguments).json["cases"] == cases


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("accuracy --n-train 1,x", "whole numbers"),
        ("accuracy --models latent,deep", "model.kind"),
        ("accuracy --steps 5 --minutes 1", "not both"),
        ("accuracy --n-train 0 --set training.data_weight=2", "no labels"),
        ("latent-size --sizes 0", "model.latent"),
        ("latent-size --set model.latent=3", "set by this study"),
        ("scaling --sweeps time", "square, space"),
        ("latent-dynamics --set model.kind=vanilla", "no latent state"),
    ],
)
def test_bad_requests_leave_no_folder(command, decay, tmp_path, arguments, cause):
    name, *options = arguments.split()
    outcome = command("study", name, decay, "--out", tmp_path / "study", *options)
    assert outcome.status == 2 and cause in outcome.err
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("accuracy", "--models latent"), ("scaling", "on a box"), ("latent-dynamics", "no dynamics")],
)
def test_a_study_that_a_mesh_cannot_serve_says_so(command, tmp_path, name, cause):
    (tmp_path / "rod.toml").write_text(
        'unknowns = ["u"]\nequations = ["u_xx = 1"]\ndomain.x = [0, 1]\nboundary.rest = ["u = 0"]'
    )
    outcome = command("study", name, tmp_path / "rod.toml", "--out", tmp_path / "study")
    assert outcome.status == 2 and cause in outcome.err
    assert not (tmp_path / "study").exists()
