"""The commands as a user runs them."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from builders import relative_error

import latentno

NAME = "diffusion-reaction-1d"
TINY = ["--set", "model.width=8", "--set", "model.depth=1", "--set", "training.validation=2"]


@pytest.fixture
def inputs(command, tmp_path):
    assert command("sample", NAME, "--count", 3, "--out", tmp_path / "in.npz").status == 0
    return tmp_path / "in.npz"


def test_a_printed_problem_is_a_problem_file(command, tmp_path):
    assert len(command("problems", "--json").json["problems"]) == 7
    (tmp_path / "mine.toml").write_text(command("problems", NAME).out)
    understood = command("check", tmp_path / "mine.toml", "--json").json
    assert understood["equations"] == ["u_t = s + 0.01*u**2 + 0.01*u_xx"]
    assert understood["parameters"] > 1000 and "decay_rate" in understood["training"]


@pytest.mark.parametrize(
    ("options", "shown", "idle"),
    [
        ("", "terms", "decay_rate"),
        ("--model vanilla", "latent", "terms"),
        ("--preset paper", "decay_rate", "modes"),
    ],
)
def test_check_lists_only_settings_that_have_an_effect(command, options, shown, idle):
    listed = command("check", NAME, *options.split()).out
    assert f" {shown} = " in listed and f" {idle} = " not in listed


def test_help_loads_no_numerical_library():
    script = "import sys, latentno.cli.main; print({'jax', 'numpy', 'sympy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_sample_predict_solve_evaluate(command, trained_run, inputs, tmp_path):
    at = ["--at", "t=0:1:5", "--at", "x=0.1:0.9:7"]
    assert command("predict", trained_run, inputs, "--out", tmp_path / "p.npz", *at).status == 0
    assert command("solve", NAME, inputs, "--out", tmp_path / "s.npz", *at).status == 0
    predicted, solved = np.load(tmp_path / "p.npz"), np.load(tmp_path / "s.npz")
    assert predicted["u"].shape == (3, 5, 7) and predicted["x"] == pytest.approx(
        np.linspace(0.1, 0.9, 7)
    )
    errors = [relative_error(*pair) for pair in zip(predicted["u"], solved["u"], strict=True)]
    r2 = [
        1 - ((p - s) ** 2).mean() / s.var()
        for p, s in zip(predicted["u"], solved["u"], strict=True)
    ]
    result = command("evaluate", trained_run, "--data", tmp_path / "s.npz", "--json").json
    assert result["rel_l2"] == pytest.approx(np.mean(errors), rel=1e-3) and result["rel_l2"] < 1e-3
    assert 1 - result["r2"] == pytest.approx(1 - np.mean(r2), rel=1e-2)


def test_the_file_says_where_inputs_are_and_results_are_wanted(command, trained_run, tmp_path):
    x = np.linspace(0, 1, 37) ** 1.2
    np.savez(tmp_path / "own.npz", s=np.sin(3 * x)[None], x=x, t=[0.5, 1])
    assert (
        command("predict", trained_run, tmp_path / "own.npz", "--out", tmp_path / "p.npz").status
        == 0
    )
    truth = latentno.solve(NAME, {"s": np.sin(3 * np.linspace(0, 1, 100))}, t=[0.5, 1], x=x)["u"]
    assert relative_error(np.load(tmp_path / "p.npz")["u"], truth) < 1e-3


def test_a_run_is_complete_in_itself(command, trained_run, tmp_path):
    moved = shutil.copytree(trained_run, tmp_path / "moved")
    result = command("evaluate", moved, "--json").json
    assert result["rel_l2"] == pytest.approx(latentno.load(trained_run).metrics["rel_l2"], rel=0.01)
    assert (moved / "check.png").read_bytes().startswith(b"\x89PNG")


def test_a_seed_repeats_and_a_poor_model_says_so(command, tmp_path):
    outcomes = [
        command(
            "train", NAME, "--out", tmp_path / name, "--steps", 3, "--seed", seed, "--json", *TINY
        )
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    ]
    first, again, other = (outcome.json for outcome in outcomes)
    assert first["rel_l2"] == again["rel_l2"] != other["rel_l2"]
    assert first["steps"] == 3 and {"r2", "residual", "parameters", "seconds"} <= set(first)
    assert outcomes[0].status == 0 and "warning: this model is poor" in outcomes[0].err
    assert "Train for longer" in outcomes[0].err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--at", "x=0:2:5"], "x = 1.5 is outside the domain"),
        (["--at", "t=-1"], "outside the domain"),
        (["--at", "t=3"], "not trained to march. Train with --set training.horizon=3"),
        (["--at", "y=0"], 'no axis "y"'),
        (["--at", "t=0:1"], "AXIS=START:STOP:COUNT"),
        (["--at", "t=nan"], "AXIS=START:STOP:COUNT"),
        (["--at", "t=0:1:99999999999"], "COUNT must be"),
        (["--at", "t=0:1:900000", "--at", "x=0:1:900000"], "too large"),
    ],
)
def test_wrong_points(command, trained_run, inputs, tmp_path, arguments, message):
    outcome = command("predict", trained_run, inputs, "--out", tmp_path / "p.npz", *arguments)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1) and message in outcome.err
    assert not (tmp_path / "p.npz").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "burger-1d"], 'Did you mean "burgers-1d"'),
        (["train", NAME, "--steps", 5, "--minutes", 1], "not both"),
        (["train", NAME, "--minutes", "nan"], "minutes must be"),
        (["train", NAME, "--steps", 0], "steps must be"),
        (["train", NAME, "--set", "training.bach=3"], 'Did you mean "batch"'),
        (["train", NAME, "--set", "model.width=999999"], "model.width"),
        (["train", NAME, "--set", "model.modes=[20, 20]"], "one for each space axis"),
        (
            ["train", NAME, *["--set", "training.batch=2000", "--set", "training.times=2000"]],
            "too large",
        ),
        (["train", NAME, "--model", "plain"], "model.kind"),
        (["sample", NAME, "--count", 10**12], "count must be"),
        (["solve", NAME], "give a file with the inputs"),
    ],
)
def test_wrong_arguments_leave_nothing_behind(command, tmp_path, arguments, message):
    outcome = command(*arguments, "--out", tmp_path / "out.npz")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1) and message in outcome.err
    assert not list(tmp_path.iterdir())


def test_results_never_replace_their_inputs(command, inputs):
    before = inputs.read_bytes()
    assert command("solve", NAME, inputs, "--out", inputs).status == 2
    assert inputs.read_bytes() == before
