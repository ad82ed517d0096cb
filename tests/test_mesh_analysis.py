"""Uncertainty, calibration and export of models on meshes, and of outputs on a box."""

import numpy as np
import pytest
from builders import DIRICHLET, problem
from mesh_runs import MESH_PROBLEMS
from random_models import TINY, store_random_run

import latentno
from latentno.analysis.calibration.whitening import Whitening
from latentno.analysis.check.metrics import sample_errors
from latentno.analysis.uncertainty.training_range import TrainingRange

pytestmark = pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")
ON_THE_PLATE = np.array([[0.3, 0.2], [1.7, 0.9], [1, 0.9], [2, 0.4]])


@pytest.fixture(scope="module")
def plate(mesh_run):
    return latentno.load(mesh_run("plate"))


@pytest.fixture(scope="module")
def wall(mesh_run):
    return latentno.load(mesh_run("wall"))


def on_its_mesh(model, inputs, **given):
    where = model.surrogate.where(given)
    return where.public(model.surrogate.discretisation.solver(where, 1e-4, refines=False)(inputs))


def relative_errors(values, exact, weights=None):
    return sample_errors(values.reshape(len(values), -1), exact.reshape(len(exact), -1), weights)[0]


def test_the_bound_covers_full_solves_and_is_sharp(plate):
    inputs, weights = plate.problem.sample(24, seed=5), plate.surrogate.where().weights
    results, exact = plate.predict(inputs, uncertainty=True), on_its_mesh(plate, inputs)
    errors = relative_errors(results["T"], exact["T"], weights)
    assert np.mean(errors <= results["error_bound"]) >= 0.9
    assert np.median(results["error_bound"] / errors) < 5
    for name, values in exact.items():
        assert results[f"{name}_std"].shape == values.shape
        assert np.mean(np.abs(results[name] - values) <= 2 * results[f"{name}_std"]) > 0.85
    alone = plate.predict(inputs, only=["loss"], uncertainty=True)
    assert list(alone) == ["loss", "loss_std", "error_bound"]
    assert np.mean(relative_errors(alone["loss"], exact["loss"]) <= alone["error_bound"]) >= 0.9


def test_a_point_outside_the_shape_has_no_deviation_and_spoils_no_bound(plate):
    inputs = plate.problem.sample(3, seed=6)
    results = plate.predict(inputs, points=[*ON_THE_PLATE, [1, 0.5]], uncertainty=True)
    assert (np.isnan(results["T_std"]) == [0, 0, 0, 0, 1]).all()
    inside = plate.predict(inputs, points=ON_THE_PLATE, uncertainty=True)
    np.testing.assert_allclose(results["error_bound"], inside["error_bound"], 1e-5)
    exact = on_its_mesh(plate, inputs, points=ON_THE_PLATE)["T"]
    assert (relative_errors(inside["T"], exact) <= inside["error_bound"]).all()


def test_the_bound_counts_the_error_of_the_mesh(tmp_path):
    """The model is all but exact on its three linear cells, and those are not."""
    stated = latentno.Problem(
        unknowns=["u"],
        equations=["-u_xx + 20*u = a*(pi^2 + 20)*sin(pi*x)"],
        regions={"rod": "box([0, 1])"},
        mesh={"size": 0.34, "order": 1},
        boundary={"rest": ["u = 0"]},
        inputs={"a": {"prior": "uniform", "range": [1, 3]}},
        outputs={"total": "integral(u)"},
    )
    settings = {"model.width": 8, "model.depth": 1, "training.validation": 20}
    model = latentno.train(stated, tmp_path, steps=300, settings=settings, progress=False)
    a, x = np.array([1.1, 2, 2.9]), np.linspace(0, 1, 41)
    results = model.predict({"a": a}, x=x, uncertainty=True)
    errors = relative_errors(results["u"], a[:, None] * np.sin(np.pi * x))
    assert errors.min() > 5 * model.metrics["rel_l2"]
    assert (errors < results["error_bound"]).all() and (results["error_bound"] < 4 * errors).all()
    assert np.abs(results["total"] - 2 * a / np.pi) == pytest.approx(results["total_std"], rel=0.3)
    assert results["u_std"][:, [0, -1]].max() < 1e-9


def test_a_transient_with_a_lumped_unknown_gets_a_bound(wall):
    inputs = wall.problem.sample(2, seed=5)
    results, exact = wall.predict(inputs, uncertainty=True), on_its_mesh(wall, inputs)
    for name, values in exact.items():
        assert results[f"{name}_std"].shape == values.shape
    for name in wall.problem.unknowns:
        assert (relative_errors(results[name], exact[name]) <= results["error_bound"]).all()
    assert results["error_bound"].max() < 0.2


def test_a_coefficient_and_the_shape_come_back_from_points_and_an_output(
    command, mesh_run, plate, tmp_path
):
    truth = {"k": np.array([1.2]), "h": np.array([3.0]), "r": np.array([0.27])}
    random = np.random.default_rng(0)
    points = random.random((60, 2)) * [2, 1]
    points = points[np.hypot(*(points - [1, 0.5]).T) > 0.31]
    exact = on_its_mesh(plate, truth, points=points)
    readings = exact["T"][0] + 0.05 * random.standard_normal(len(points))
    rows = [f"{x},{y},{value}," for (x, y), value in zip(points, readings, strict=True)]
    table, out = tmp_path / "readings.csv", tmp_path / "found.npz"
    table.write_text("\n".join(["x,y,T,loss", *rows, f",,,{exact['loss'][0]}"]))
    outcome = command(
        "calibrate", mesh_run("plate"), table, "--out", out, "--noise", 0.05, "--json"
    )
    assert (outcome.status, outcome.json["measurements"]) == (0, len(points) + 1)
    assert outcome.json["explained"]
    for name, value in truth.items():
        assert outcome.json["scalars"][name] == pytest.approx(value[0], rel=0.1)
    assert outcome.json["scalars"]["r_std"] < 0.015


def test_a_measurement_outside_the_shape_is_named(plate):
    with pytest.raises(latentno.InputError, match="1 of the .* outside .* x = 1, y = 0.5"):
        plate.calibrate({"x": [0.3, 1], "y": [0.2, 0.5], "T": [301, 302]}, noise=0.1)


def test_measured_outputs_need_no_place(wall):
    truth, t = {"c": np.array([0.8]), "h": np.array([2.5])}, np.linspace(0.1, 1, 10)
    exact = on_its_mesh(wall, truth, t=t)
    result = wall.calibrate(
        {"t": t, "tank": exact["tank"][0], "heat": exact["heat"][0]}, noise=1e-3
    )
    for name, value in truth.items():
        assert abs(result.inputs[name] - value) < 3 * result.std[name] < 0.5 * value
    assert result.solver_misfit["heat"] < 2e-3


@pytest.mark.parametrize("name", MESH_PROBLEMS)
def test_the_onnx_file_gives_what_predict_does(command, mesh_run, tmp_path, name):
    session = pytest.importorskip("latentno.io.onnx.file").Session
    model, out = latentno.load(mesh_run(name)), tmp_path / "model.onnx"
    assert command("export", mesh_run(name), "--out", out).status == 0
    inputs, times = model.problem.sample(3, seed=2), {"t": [0.77, 0]} if name == "wall" else {}
    results, expected = session(out.read_bytes())(inputs | times), model.predict(inputs, **times)
    assert set(results) == set(expected) >= {"points", *model.problem.outputs}
    for key, values in expected.items():
        np.testing.assert_allclose(results[key], values, 1e-5, 1e-6)


def test_fixed_points_of_a_shape_that_varies_are_not_exported(command, mesh_run, tmp_path):
    pytest.importorskip("onnxruntime")
    arguments = "export", mesh_run("plate"), "--out", tmp_path / "model.onnx", "--point", "0.3,0.2"
    outcome = command(*arguments)
    assert outcome.status == 2 and "the shape varies with r" in outcome.err
    outcome = command(*arguments, "--only", "loss", "--json")
    assert outcome.json["outputs"] == ["loss: float32 [samples]"]


def test_outputs_and_decades_on_a_box(command, tmp_path):
    keys = {
        "unknowns": ["u"],
        "equations": ["u_t = k*u_xx"],
        "initial": ["u = sin(pi*x)"],
        "domain": {"t": [0, 1], "x": [0, 1]},
        "boundary": DIRICHLET,
        "inputs": {"k": {"prior": "loguniform", "range": [0.01, 1]}},
        "outputs": {"tiny": "1e-9*integral(u)", "peak": "maximum(u)"},
        "grid": {"t": 9, "x": 17},
    }
    settings = TINY | {"model.probes": 0, "training.validation": 20}
    model = latentno.load(store_random_run(tmp_path / "run", keys, settings))
    stated, inputs = model.problem, model.problem.sample(12, seed=3)
    results = model.predict(inputs, only=["tiny"], uncertainty=True)
    exact = 2e-9 / np.pi * np.exp(-(np.pi**2) * inputs["k"][:, None] * stated.grid["t"])
    errors = relative_errors(results["tiny"], exact)
    assert np.mean(errors <= results["error_bound"]) >= 0.9
    assert np.median(results["error_bound"] / errors) < 10

    measured = model.predict({"k": 0.03})["tiny"][0]
    found = model.calibrate({"t": stated.grid["t"], "tiny": measured}, noise=1e-12)
    assert found.inputs["k"] == pytest.approx(0.03, rel=0.1)

    pytest.importorskip("onnxruntime")
    outcome = command("export", tmp_path / "run", "--out", tmp_path / "m.onnx", "--point", "0.4")
    assert outcome.status == 0 and "peak: float32 [samples, times]" in outcome.out


def test_a_loguniform_input_is_whitened_and_limited_in_its_logarithm():
    stated = problem("u_t = k*u_xx", inputs={"k": {"prior": "loguniform", "range": [1e-8, 1]}})
    whitening, z = Whitening(stated), np.array([0.3])
    assert whitening.inputs(0 * z)["k"] == pytest.approx(1e-4)
    slope = (whitening.inputs(z + 1e-6)["k"] - whitening.inputs(z - 1e-6)["k"]) / 2e-6
    assert whitening.tangents(z)["k"][0] == pytest.approx(slope)
    strays = TrainingRange(stated, {}).strays({"k": np.array([1e-8, 5e-9, 1])})
    assert list(strays.values()) == [[1]]
