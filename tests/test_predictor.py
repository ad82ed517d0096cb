"""The tuned path of predict against the plain evaluation that checks and exports use."""

import numpy as np
import pytest
from random_models import PROBLEMS, store_random_run

import latentno
from latentno.inference import batches
from latentno.inference.predictor import Predictor
from latentno.recipes.default.time_interpolant import fit_time_interpolant

pytestmark = pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")


def assert_same(surrogate, inputs, at, tolerance):
    results, expected = Predictor(surrogate)(inputs, at), surrogate.fields(inputs, at)
    assert list(results) == list(expected)
    for name, values in expected.items():
        assert (results[name].shape, results[name].dtype) == (values.shape, values.dtype)
        assert results[name].flags.writeable
        assert np.abs(results[name] - values).max() < tolerance * np.ptp(values)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_model_in_several_padded_parts(name, tmp_path, monkeypatch):
    surrogate = latentno.load(store_random_run(tmp_path, PROBLEMS[name])).surrogate
    problem = surrogate.problem
    start = problem.axes["t"].start
    times = start + (surrogate.horizon - start) * np.array([0.7, 0, 1, 0.1, 0])
    # Few points on the last axis and many on the first change the order of the products.
    at = {"t": times} | {axis: problem.grid[axis][:3] for axis in problem.space}
    at["x"] = problem.axes["x"].even(13)
    monkeypatch.setattr(batches, "_VALUES_AT_ONCE", 2**15)
    inputs = problem.sample(19) if problem.inputs else {}
    each = surrogate.operator.values_in_program(surrogate.where(at))
    assert len(batches.Batch(surrogate.operator, inputs, each).parts) == (3 if inputs else 1)
    assert_same(surrogate, inputs, at, 1e-5)


def test_few_times_stand_for_many_on_unseen_inputs(trained_run):
    surrogate = latentno.load(trained_run).surrogate
    at = surrogate.problem.grid | {"t": np.random.default_rng(0).random(150)}
    operator = surrogate.operator
    interpolant = fit_time_interpolant(
        operator, surrogate.network, lambda *given: [operator.series(*given, at["t"])["u"]], 150
    )
    assert len(interpolant.rows) < 30
    assert_same(surrogate, surrogate.problem.sample(16, seed=5), at, 2e-5)


def test_a_stated_value_that_is_not_finite_leaves_the_series(tmp_path):
    keys = {
        "unknowns": ["u"],
        "equations": ["u_t = u_xx"],
        "initial": ["u = sin(pi*x)/x"],
        "domain": {"t": [0, 1], "x": [0, 1]},
        "boundary": {"x_min": ["u_x = 0"], "x_max": ["u = 0"]},
    }
    start = latentno.load(store_random_run(tmp_path, keys)).predict(t=0, x=[0, 0.5])["u"][0, 0]
    assert start[0] == pytest.approx(np.pi, rel=1e-3)
    assert start[1] == pytest.approx(2, rel=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("size", [1e39, 1e300])
def test_an_overflow_gives_one_message(trained_run, size):
    model = latentno.load(trained_run)
    with pytest.raises(latentno.ComputationError, match="not finite"):
        model.predict({"s": size * model.problem.sample(1)["s"]})


def test_a_horizon_of_zero_is_a_horizon(tmp_path):
    keys = PROBLEMS["marching"] | {"domain": {"t": [-2, -1], "x": [0, 1]}}
    model = latentno.load(store_random_run(tmp_path, keys | {"training": {"horizon": 0}}))
    assert model.surrogate.where({"t": [-0.5, 0]})["t"].tolist() == [-0.5, 0]
