"""Solves and models on a mesh, through the public functions and the command."""

import shutil
import subprocess
import sys

import filelock
import jax
import numpy as np
import pytest

import latentno

# u = x (L - x) / 2k, which second-order elements hold exactly.
PLATE = """
unknowns = ["u"]
equations = ["-k*laplacian(u) = 1"]
regions = { plate = "box([0, L], [0, 1])" }
boundary = { x_min = ["u = 0"], x_max = ["u = 0"], rest = ["u_n = 0"] }
mesh = { size = 0.4 }
outputs = { total = "integral(u)" }
model = { width = 16, depth = 1, latent = 4 }
training = { validation = 3, batch = 32 }

[inputs]
k = { prior = "uniform", range = [1, 2] }
L = { prior = "uniform", range = [1, 1.5] }
"""
K, L = np.array([1.2, 1.8]), np.array([1.1, 1.4])
INPUTS, STEPS = {"k": K, "L": L}, 640
# Inside both shapes, and on the boundary of only the longer one.
POINTS = np.array([[0.5, 0.5], [1.2, 1]])


def exact(x):
    return np.where(x <= L[:, None] + 1e-9, x * (L[:, None] - x) / (2 * K[:, None]), np.nan)


@pytest.fixture
def plate(tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    return tmp_path / "plate.toml"


@pytest.fixture(scope="module")
def run(common_folder):
    folder, file = common_folder / "plate-run", common_folder / "plate.toml"
    with filelock.FileLock(common_folder / "plate-run.lock"):
        if not folder.exists():
            file.write_text(PLATE)
            latentno.train(file, folder, steps=STEPS, progress=False)
    return folder


@pytest.fixture(scope="module")
def model(run):
    return latentno.load(run)


@pytest.mark.parametrize(("source", "tolerance"), [("solver", 1e-7), ("model", 3e-3)])
def test_results_are_in_each_samples_own_shape(source, tolerance, model, plate):
    def results(**where):
        if source == "model":
            return model.predict(INPUTS, **where)
        return latentno.solve(plate, INPUTS, **where)

    def same(values, truth):
        np.testing.assert_allclose(values.astype(float), truth, atol=tolerance, strict=True)

    found = results()
    assert list(found) == ["u", "total", "points"]
    same(found["points"].max(1), np.stack([L, [1, 1]], 1))
    same(found["u"], exact(found["points"][..., 0]))
    same(found["total"], L**3 / (12 * K))
    with pytest.warns(latentno.LatentnoWarning, match="1 of 2 points is outside the shape of some"):
        same(results(points=POINTS)["u"], exact(POINTS[:, 0]))
    x = np.array([-1, 0.5, 1.2, 2])
    same(results(x=x, y=[0.5])["u"], np.where(x < 0, np.nan, exact(x))[..., None])
    assert list(results(only="total")) == ["total"]
    with pytest.raises(latentno.InputError, match="all points are outside"):
        results(points=[500, 500])
    with pytest.raises(latentno.InputError, match="steady, so it has no times"):
        results(t=0)


def test_a_shape_past_its_range_is_solved_with_a_warning(plate):
    with pytest.warns(latentno.LatentnoWarning, match=r"L = 2 is outside \[1, 1.5\]"):
        latentno.solve(plate, {"k": 1, "L": 2}, only="total")


def test_the_check_counts_the_mesh_and_the_outputs(model):
    assert model.metrics["verdict"] == "good" and model.metrics["samples"] == 3
    assert model.metrics["mesh_error"] < 1e-8
    assert 0 < model.metrics["rel_l2_by_output"]["total"] < 0.01


def test_gradients_with_respect_to_the_shape(model):
    def slopes(**where):
        function = model.as_function(**where)
        return jax.jacrev(lambda length: function({"k": 1.5, "L": length}))(1.3)

    moving, fixed = slopes(), slopes(points=POINTS)
    x, speed = model.predict({"k": 1.5, "L": 1.3})["points"][0, :, 0], moving["points"][:, 0]
    assert (speed.min(), speed.max()) == pytest.approx((0, 1), abs=1e-5)
    np.testing.assert_allclose(moving["u"], (x + speed * (1.3 - 2 * x)) / 3, atol=0.02)
    np.testing.assert_allclose(fixed["u"], POINTS[:, 0] / 3, atol=0.02)
    assert fixed["total"] == pytest.approx(1.3**2 / 6, rel=0.1)


def test_the_fallback_solves_on_the_runs_own_mesh(model):
    with pytest.warns(latentno.LatentnoWarning, match="rests on 3 solver runs"):
        found = model.predict({"k": [0.01, 0.02], "L": L}, fallback=1e-3)
    assert found["solved"].all() and (found["error_bound"] <= 1e-3).all()
    np.testing.assert_allclose(found["total"], L**3 / (12 * np.array([0.01, 0.02])), rtol=1e-5)


def test_a_run_predicts_without_the_mesher_or_the_solver(run, tmp_path):
    script = (
        "import sys; sys.modules.update(ngsolve=None, netgen=None, meshio=None)\n"
        "from latentno.cli.main import main; main(sys.argv[1:])"
    )
    arguments = ["predict", run, "--input", "k=1.2", "--input", "L=1.1", "--point", "0.5,0.5"]
    arguments += ["--only", "u", "--out", tmp_path / "u.npz"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert np.load(tmp_path / "u.npz")["u"] == pytest.approx(np.array([[0.125]]), abs=3e-3)


def test_a_run_resumes_on_its_own_mesh_and_trunk(run, model, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    after = latentno.train(model.problem, copy, steps=STEPS + 32, resume=True, progress=False)
    assert (after.metrics["steps"], after.metrics["verdict"]) == (STEPS + 32, "good")
    assert (copy / "plan.safetensors").read_bytes() == (run / "plan.safetensors").read_bytes()


def test_check_says_what_was_chosen_and_draws_it(command, plate, tmp_path):
    facts = command("check", plate, "--picture", tmp_path / "plate.png", "--json").json
    assert (facts["discretisation"], facts["reason"]) == ("elements", "the domain is a shape")
    assert facts["regions"] == ["plate"] and facts["mesh"]["vertices"] > 4
    assert (tmp_path / "plate.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("check --set model.windows=2", "model.windows would have no effect"),
        ("check --model vanilla", "needs a spectral basis, and finite elements are used because"),
        ("check --set model.discretisation=spectral", "cannot take this problem"),
        ("check --picture plate.gif", "must end in .png"),
        ("solve --out u.npz --input k", "write NAME=VALUE"),
        ("solve --out u.npz --input K=1", 'Did you mean "k"'),
        ("solve --out u.npz --input k=1 --input k=2", "given twice"),
        ("solve --out u.npz --input k=1 --input L=1 --point 1", "write X,Y"),
        ("solve --out u.npz --input k=1 --input L=1 --only totl", 'Did you mean "total"'),
    ],
)
def test_a_bad_command_gets_its_cause(arguments, message, command, plate, monkeypatch):
    monkeypatch.chdir(plate.parent)
    outcome = command(*arguments.split(), plate)
    assert outcome.status == 2 and message in outcome.err, outcome.err
