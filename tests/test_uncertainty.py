import warnings

import numpy as np
import pytest
from random_models import PROBLEMS, TINY, store_random_run

import latentno
from latentno import LatentnoWarning
from latentno.analysis.check.reference import Reference
from latentno.analysis.uncertainty.picture import draw_uncertainty
from latentno.analysis.uncertainty.training_range import TrainingRange
from latentno.api import files
from latentno.io.presets import preset_tables
from latentno.problem.problem import chunks

X = np.linspace(0, 1, 100)


@pytest.fixture(scope="module")
def model(trained_run):
    return latentno.load(trained_run)


@pytest.fixture(scope="module")
def fresh(model):
    inputs = model.problem.sample(64, seed=11)
    return inputs, latentno.solve(model.problem, inputs)["u"]


def relative_errors(values, exact):
    axes = tuple(range(1, exact.ndim))
    return np.sqrt(((values - exact) ** 2).sum(axes) / (exact**2).sum(axes))


def test_the_bound_covers_fresh_inputs_and_is_sharp(model, fresh):
    inputs, exact = fresh
    results = model.predict(inputs, uncertainty=True)
    errors = relative_errors(results["u"], exact)
    assert list(results) == ["u", "u_std", "error_bound"]
    assert np.mean(errors <= results["error_bound"]) >= 0.9
    assert np.median(results["error_bound"] / errors) < 2
    assert np.corrcoef(errors, results["error_bound"])[0, 1] > 0.9


def test_the_bound_holds_at_twice_the_amplitude(model, fresh):
    inputs = {"s": 2 * fresh[0]["s"]}
    with pytest.warns(LatentnoWarning, match="outside what the model was trained on"):
        results = model.predict(inputs, uncertainty=True)
    errors = relative_errors(results["u"], latentno.solve(model.problem, inputs)["u"])
    assert np.mean(errors <= results["error_bound"]) >= 0.8


@pytest.mark.parametrize("cut", [np.s_[:, 3:4, :], np.s_[:, -1:, 40:41]])
def test_the_bound_is_for_the_points_asked_for(model, fresh, cut):
    inputs, exact = fresh
    grid = model.problem.grid
    results = model.predict(inputs, t=grid["t"][cut[1]], x=grid["x"][cut[2]], uncertainty=True)
    errors = relative_errors(results["u"], exact[cut])
    assert np.mean(errors <= results["error_bound"]) >= 0.9
    assert np.median(results["error_bound"] / errors) < 5


def test_the_deviation_is_calibrated_and_vanishes_where_values_are_stated(model, fresh):
    inputs, exact = fresh
    results = model.predict(inputs, uncertainty=True)
    deviation, error = results["u_std"], np.abs(results["u"] - exact)
    scores = error[:, 1:, 1:-1] / deviation[:, 1:, 1:-1]
    assert np.mean(scores < 1) > 0.6
    assert np.median(scores) > 0.4
    assert np.mean(scores < 2) > 0.9
    assert deviation[:, 0].max() == 0
    assert deviation[:, :, [0, -1]].max() < 1e-9
    assert not model.predict(inputs, x=0, uncertainty=True)["error_bound"].any()


def test_a_sample_has_the_same_bound_alone_and_among_others(model, fresh):
    together = model.predict(fresh[0], uncertainty=True)["error_bound"]
    alone = model.predict({"s": fresh[0]["s"][5]}, uncertainty=True)["error_bound"]
    assert alone == pytest.approx(together[5:6], rel=0.02)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_problem_gets_a_bound_from_few_runs(tmp_path, name):
    store_random_run(tmp_path, PROBLEMS[name], TINY | {"model.modes": 10})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = latentno.load(tmp_path)
        problem, inputs = model.problem, model.problem.sample(3, seed=4)
        times = np.array([1.2, 1.5]) if name == "marching" else problem.grid["t"]
        results = model.predict(inputs, t=times, uncertainty=True)
    said = " ".join(str(warning.message) for warning in caught)
    assert "no calibrated uncertainty" in said
    assert ("rests on 3 solver runs" in said) == bool(problem.inputs)
    longer = PROBLEMS[name] | {"domain": PROBLEMS[name]["domain"] | {"t": [0, 1.5]}}
    problem = latentno.Problem(**longer) if name == "marching" else problem
    exact = latentno.solve(problem, inputs, t=times, tolerance=5e-3)
    errors = np.max([relative_errors(results[n], values) for n, values in exact.items()], 0)
    assert (errors <= results["error_bound"]).all()
    assert np.isfinite(results["error_bound"]).all()
    assert all(results[f"{n}_std"].shape == values.shape for n, values in exact.items())


def test_fallback_solves_the_samples_above_the_tolerance(command, trained_run, model, tmp_path):
    sources = model.problem.sample(4, seed=3)["s"]
    sources[2] = 3 * np.sin(40 * X)
    np.savez(tmp_path / "s.npz", s=sources)
    out = tmp_path / "u.npz"
    outcome = command(
        "predict", trained_run, tmp_path / "s.npz", "--out", out, "--fallback", 0.03, "--json"
    )
    results = np.load(out)
    assert (outcome.status, outcome.err, outcome.json["solved"]) == (0, "", 1)
    assert results["solved"].tolist() == [0, 0, 1, 0]
    errors = relative_errors(results["u"], latentno.solve(model.problem, {"s": sources})["u"])
    assert errors[2] < 1e-3
    assert (errors <= results["error_bound"]).all()
    assert results["error_bound"].max() <= 0.03


@pytest.mark.parametrize("tolerance", [0, -1, 5, float("nan"), "1%"])
def test_a_senseless_fallback_is_refused(model, tolerance):
    with pytest.raises(latentno.InputError, match="between 0 and 1"):
        model.predict({"s": X}, fallback=tolerance)


def test_one_warning_names_the_strays_of_a_whole_file(
    command, trained_run, model, tmp_path, monkeypatch
):
    monkeypatch.setattr(files, "chunks", lambda count, each: chunks(count, 1, 4))
    sources = model.problem.sample(12, seed=3)["s"]
    sources[[1, 9]] *= 20
    sources[6] = np.sin(60 * X)
    np.savez(tmp_path / "s.npz", s=sources)
    outcome = command("predict", trained_run, tmp_path / "s.npz", "--out", tmp_path / "u.npz")
    assert outcome.status == 0
    assert outcome.err.count("warning:") == 1
    assert "too large in amplitude in samples 1, 9" in outcome.err
    assert "than its prior allows in sample 6" in outcome.err


@pytest.mark.parametrize("name", ["diffusion-reaction-1d", "burgers-1d", "stove-2d", "burgers-2d"])
def test_draws_from_the_prior_are_in_range_and_large_ones_are_not(name):
    problem = latentno.load_problem(name)
    limits, draws = TrainingRange(problem, {}), problem.sample(1000, seed=8)
    assert limits.strays(draws) == {}
    strays = limits.strays({key: 10 * values for key, values in draws.items()})
    assert sum(map(len, strays.values())) > 980


def test_smoother_sources_are_in_range(shared_data):
    sources = np.unique(np.load(shared_data / "dr_train_ls_0.5_1e5.npz")["X_train0"], axis=0)
    problem = latentno.load_problem("diffusion-reaction-1d")
    strays = TrainingRange(problem, {}).strays(problem.sensor_values({"s": sources}))
    assert sum(map(len, strays.values())) <= 3
    assert all((np.abs(sources[rows]).max(1) > 3).all() for rows in strays.values())


def test_a_scalar_is_in_range_up_to_its_ends():
    problem = latentno.Problem(**PROBLEMS["kelvin"])
    inputs = problem.sample(4) | {"κ": np.array([1e-4, 3e-4, 3.1e-4, 0])}
    assert TrainingRange(problem, {}).strays(inputs) == {'"κ" is outside [0.0001, 0.0003]': [2, 3]}


def test_the_picture_counts_what_the_bound_covers(model, fresh):
    reference = Reference(fresh[0], model.surrogate.where(), {"u": fresh[1]}, 1e-5)
    figure = draw_uncertainty(model.surrogate, model.check_arrays, reference)
    results = model.predict(fresh[0], uncertainty=True)
    covered = (relative_errors(results["u"], fresh[1]) <= results["error_bound"]).sum()
    assert f"covers {covered} of 64" in figure.axes[0].get_title()
    assert draw_uncertainty(model.surrogate, {}, reference) is None


@pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")
def test_the_paper_recipe_gets_a_bound_and_is_read_at_scattered_points(tmp_path, model, fresh):
    tables = preset_tables("paper", model.problem)
    settings = {f"{t}.{key}": v for t, table in tables.items() for key, v in table.items()}
    store_random_run(tmp_path, "diffusion-reaction-1d", settings | {"training.validation": 40})
    paper, (inputs, exact) = latentno.load(tmp_path), fresh
    results = paper.predict(inputs, uncertainty=True)
    assert np.mean(relative_errors(results["u"], exact) <= results["error_bound"]) >= 0.9
    assert np.isfinite(results["error_bound"]).all()

    t, x = np.random.default_rng(0).random((2, 12))
    found = paper.calibrate({"t": t, "x": x, "u": t * np.sin(np.pi * x)}, noise=1)
    expected = np.diag(paper.predict(found.inputs, t=t, x=x)["u"][0])
    np.testing.assert_allclose(found.fitted["u"], expected, atol=1e-3)
