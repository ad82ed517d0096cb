from types import SimpleNamespace

import numpy as np
import pytest
from builders import problem, scalar

import latentno
from latentno import InputError, LatentnoWarning
from latentno.analysis.calibration.inversion import Observations, invert
from latentno.analysis.calibration.scattered import Scattered
from latentno.analysis.calibration.whitening import Whitening
from latentno.api.calibrate import calibrate_file
from latentno.inference.surrogate import Surrogate
from latentno.io.data.measurements import named_measurements
from latentno.io.runs.folder import Position
from latentno.models.settings import merge, nested
from latentno.recipes.factory import operator_for, plan_for

pytestmark = pytest.mark.filterwarnings("error::latentno.LatentnoWarning")

# Both unknowns decay as closed forms, which an untrained model's lift already gives.
DECAY = {
    "unknowns": ["u", "v"],
    "equations": ["u_t = k*laplacian(u)", "v_t = 0.05*laplacian(v)"],
    "initial": ["u = g", "v = a*sin(pi*x)"],
    "domain": {"t": [0, 1], "x": [0, 1], "y": [0, 1]},
    "boundary": {"x_min": ["u = 0", "v = 0"], "x_max": ["u = 0", "v = 0"], "y": "periodic"},
    "inputs": {
        "k": {"prior": "uniform", "range": [0.01, 0.05]},
        "a": {"prior": "uniform", "range": [1, 2]},
        "g": {
            "over": ["x", "y"],
            "points": 16,
            "prior": "formula",
            "formulas": ["sin(pi*x)*(b + c*cos(2*pi*y))"],
            "parameters": {"b": [0.5, 1.5], "c": [-1, 1]},
        },
    },
}


def decay(count, k=0.03, a=1.4):
    random = np.random.default_rng(0)
    t, x, y = random.random((3, count))
    rate = k * np.pi**2 * t
    u = np.sin(np.pi * x) * (1.2 * np.exp(-rate) + 0.5 * np.exp(-5 * rate) * np.cos(2 * np.pi * y))
    v = a * np.sin(np.pi * x) * np.exp(-0.05 * np.pi**2 * t)
    return {"t": t, "x": x, "y": y, "u": u, "v": v}


@pytest.fixture(scope="module")
def decay_model():
    problem = latentno.Problem(**DECAY)
    settings = merge(nested({"model.modes": 11, "model.width": 8, "model.latent": 4}))
    operator = operator_for(problem, plan_for(problem, settings))
    surrogate = Surrogate(operator, operator.new_network(0))
    return latentno.Model(surrogate, Position(), {"rel_l2_variation": 1e-4}, {})


@pytest.fixture(scope="module")
def model(trained_run):
    return latentno.load(trained_run)


@pytest.fixture(scope="module")
def probes(model):
    """A source, 80 measurements of its solution, and their noise level: 1%."""
    source, random = model.problem.sample(1, seed=5), np.random.default_rng(1)
    t, x = random.random((2, 80))
    exact = np.diag(latentno.solve(model.problem, source, t=t, x=x)["u"][0])
    noise = 0.01 * np.sqrt(np.mean(exact**2))
    return source["s"], {"t": t, "x": x, "u": exact + noise * random.standard_normal(80)}, noise


def write_table(path, columns):
    rows = np.stack(list(columns.values()), 1)
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


def test_the_command_recovers_a_source_and_the_noise(command, trained_run, probes, tmp_path):
    source, columns, noise = probes
    table, out = write_table(tmp_path / "probes.csv", columns), tmp_path / "found.npz"
    outcome = command("calibrate", trained_run, table, "--out", out, "--json")
    assert (outcome.status, outcome.err, outcome.json["explained"]) == (0, "", True)
    found = np.load(out)
    assert np.linalg.norm(found["s"] - source) < 0.05 * np.linalg.norm(source)
    assert np.mean(np.abs(found["s"] - source) < 2 * found["s_std"]) > 0.8
    assert np.median(found["s_std"]) < 0.05
    assert outcome.json["noise"]["u"] == pytest.approx(noise, rel=0.25)
    assert outcome.json["solver_misfit"]["u"] == pytest.approx(outcome.json["misfit"]["u"], rel=0.1)
    assert (tmp_path / "found.png").read_bytes().startswith(b"\x89PNG")
    again = command("predict", trained_run, out, "--out", tmp_path / "u.npz")
    assert (again.status, again.err) == (0, "")
    in_python = latentno.load(trained_run).predict(found)["u"]
    np.testing.assert_array_equal(in_python, np.load(tmp_path / "u.npz")["u"])
    assert command("calibrate", trained_run, table, "--out", table).status == 2


def test_a_deviation_never_replaces_an_input(tmp_path):
    stated = problem("u_t = u_xx + a + a_std*x", inputs={"a": scalar(0, 1), "a_std": scalar(0, 1)})
    trust = SimpleNamespace(surrogate=SimpleNamespace(problem=stated))
    table = write_table(tmp_path / "probes.csv", {"t": [1], "x": [0.5], "u": [0.1]})
    with pytest.raises(InputError, match='would replace the input "a_std"'):
        calibrate_file(trust, {}, table, tmp_path / "found.npz", 0.1, ())


@pytest.mark.parametrize("name", ["t", "u", "u_std"])
def test_a_masked_value_is_never_read(name):
    columns = {"t": [1, 1], "x": [0.2, 0.4], "u": [1, 2], "u_std": [0.1, 0.1]}
    columns[name] = np.ma.array(columns[name], mask=[False, True])
    if name == "u":
        np.testing.assert_array_equal(named_measurements(problem(), columns)["u"], [1, np.nan])
    else:
        with pytest.raises(InputError, match=f"{name} (holds NaN|must be)"):
            named_measurements(problem(), columns)


def test_the_band_widens_where_nothing_is_measured(model, probes):
    _, columns, noise = probes
    left = {name: values[columns["x"] < 0.4] for name, values in columns.items()}
    deviation = model.calibrate(left, noise=noise).std["s"][0]
    assert deviation[20] < 0.05
    assert deviation[-1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("spoil", "noise_given", "cause"),
    [
        (lambda c: c["u"] + 0.3 * np.sin(9 * c["t"]), True, "times the noise"),
        (lambda c: c["u"] + np.sin(9 * c["t"]), False, "too large to pass for noise"),
        (lambda c: c["u"] + 0.04 * np.sin(7 * c["t"]), False, "follows a pattern"),
        (lambda c: c["u"] + 0.3 * (np.arange(80) == 7), False, "is off by"),
        (lambda c: c["u"] * 300, False, ""),
    ],
)
def test_what_the_model_cannot_explain_gets_a_warning(model, probes, spoil, noise_given, cause):
    _, columns, noise = probes
    with pytest.warns(LatentnoWarning) as caught:
        result = model.calibrate(
            columns | {"u": spoil(columns)}, noise=noise if noise_given else None
        )
    assert not result.explained
    assert "cannot explain" in str(caught[0].message)
    assert cause in str(caught[0].message)


def test_too_few_measurements_to_tell_the_noise_get_a_warning(model, probes):
    with pytest.warns(LatentnoWarning, match="too few measurements"):
        model.calibrate({name: values[:3] for name, values in probes[1].items()})


def test_scalars_and_a_field_come_back_from_thousands_of_points_in_2d(decay_model):
    columns, random = decay(3000), np.random.default_rng(2)
    columns["u"] += 0.01 * random.standard_normal(3000)
    columns["v"] += 0.05 * random.standard_normal(3000)
    columns["v"][100:] = np.nan
    result = decay_model.calibrate(columns | {"v_std": 0.05})
    assert abs(result.inputs["k"] - 0.03) < 4 * result.std["k"] < 1e-3
    assert abs(result.inputs["a"] - 1.4) < 4 * result.std["a"] < 0.05
    assert result.inputs["g"].max() == pytest.approx(1.7, rel=0.01)
    assert result.noise == pytest.approx({"u": 0.01, "v": 0.05}, rel=0.05)
    assert result.solver_misfit == pytest.approx(result.misfit, rel=0.01)


def test_a_scalar_stays_in_its_range(decay_model):
    with pytest.warns(LatentnoWarning, match="cannot explain"):
        result = decay_model.calibrate(decay(50, a=2.5), noise=0.01)
    assert 1.99 < result.inputs["a"] <= 2


def test_scattered_points_agree_with_the_closed_form(decay_model):
    problem, columns = decay_model.problem, decay(500)
    x, y = np.meshgrid(*problem.inputs["g"].sensors.values(), indexing="ij")
    start = np.sin(np.pi * x) * (1.2 + 0.5 * np.cos(2 * np.pi * y))
    inputs = problem.sensor_values({"k": 0.03, "a": 1.4, "g": start})
    values, _ = Scattered(decay_model.surrogate.operator, columns).solve(inputs, 1e-3)
    np.testing.assert_allclose(values["u"], columns["u"], atol=5e-4)


@pytest.mark.parametrize(
    "prior",
    [
        {"prior": "rbf", "length": 0.2, "mean": 300},
        {"prior": "matern", "length": 0.2},
        {"prior": "spectral", "sigma": 20, "tau": 3, "gamma": 2},
        {"prior": "formula", "formulas": ["exp(-a*x)"], "parameters": {"a": [1, 9]}},
        {"prior": "file", "path": "samples.npz"},
    ],
    ids=lambda prior: prior["prior"],
)
def test_whitened_coordinates_have_the_mean_and_spread_of_the_prior(prior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("samples.npz", g=np.random.default_rng(0).random((400, 24)).cumsum(1))
    problem = latentno.Problem(
        unknowns=["u"],
        equations=["u_t = u_xx"],
        initial=["u = g"],
        domain={"t": [0, 1], "x": [0, 1]},
        boundary={"x_min": ["u_x = 0"], "x_max": ["u_x = 0"]},
        inputs={"g": {"over": ["x"], "points": 24, **prior}},
    )
    whitening, draws = Whitening(problem), problem.sample(4000, seed=1)["g"]
    z, tolerance = np.zeros(whitening.size), 0.12 * draws.std(0).max()
    np.testing.assert_allclose(whitening.inputs(z)["g"][0], draws.mean(0), atol=tolerance)
    deviation = whitening.deviations(z, np.eye(len(z)))["g"][0]
    np.testing.assert_allclose(deviation, draws.std(0), atol=tolerance)


def test_a_linear_problem_has_its_exact_posterior():
    random = np.random.default_rng(0)
    matrix, values = random.standard_normal((20, 5)), random.standard_normal(20)
    observations = Observations(values, np.zeros(20, int), np.full(20, 0.5), np.zeros(20))
    posterior = invert(lambda z: matrix @ z, lambda z: matrix, observations, np.zeros(5))
    covariance = np.linalg.inv(4 * matrix.T @ matrix + np.eye(5))
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(posterior.z, 4 * covariance @ matrix.T @ values)


@pytest.mark.parametrize(
    ("change", "noise", "message"),
    [
        ({"x": None}, None, 'coordinate "x"'),
        ({"u": None}, None, "no unknown is measured"),
        ({"U": 1.0}, None, 'Did you mean "u"'),
        ({"u": np.ones(79)}, None, "equal length"),
        ({"u": np.ones((80, 1))}, None, "equal length"),
        ({"u": np.inf}, None, "NaN or infinity"),
        ({"t": 2.0}, None, "outside the domain"),
        ({"u_std": 0.0}, None, "must be a positive number"),
        ({"u_std": 0.1}, 0.1, "Leave the noise out"),
        ({}, -1, "positive standard deviation"),
    ],
)
def test_bad_measurements_are_refused(model, probes, change, noise, message):
    columns = {name: values for name, values in (probes[1] | change).items() if values is not None}
    with pytest.raises(InputError, match=message):
        model.calibrate(columns, noise=noise)
