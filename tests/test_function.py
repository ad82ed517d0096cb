import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_models import PROBLEMS, store_random_run

import latentno

pytestmark = pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")
POINTS = {"t": [0, 0.3, 1], "x": [0.1, 0.45, 0.8]}


@pytest.fixture(scope="module", params=["trained", "marching"])
def model(request, tmp_path_factory):
    if request.param == "trained":
        return latentno.load(request.getfixturevalue("trained_run"))
    return latentno.load(store_random_run(tmp_path_factory.mktemp("run"), PROBLEMS["marching"]))


@pytest.mark.parametrize("double", [False, True])
def test_jit_vmap_and_grad(model, double):
    ((name, values),) = model.problem.sample(3, seed=1).items()
    direction = model.problem.sample(1, seed=2)[name][0]
    expected = model.predict({name: values}, **POINTS)["u"]
    step = 2e-2
    with jax.enable_x64(double):
        function = model.as_function(**POINTS)

        def energy(one):
            field = function({name: one})["u"]
            return jnp.sum(field**2), field

        around = values[0] + step * np.array([[1], [-1]]) * direction
        together = np.asarray(function({name: np.concatenate([values, around])})["u"])
        transformed = jax.jit(jax.vmap(jax.grad(energy, has_aux=True)))
        gradients, mapped = map(np.asarray, transformed(np.vstack([values, 0 * direction])))
    assert together.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(together[:3], expected, atol=1e-5)
    np.testing.assert_allclose(mapped[:3], expected, atol=1e-5)
    slope = (np.sum(together[3] ** 2) - np.sum(together[4] ** 2)) / (2 * step)
    assert gradients[0] @ direction == pytest.approx(slope, rel=5e-3)
    assert np.isfinite(gradients[3]).all()  # a zero input has no phase


def test_another_resolution_is_interpolated_as_predict_does(trained_run):
    model, s = latentno.load(trained_run), np.sin(np.linspace(0, 4, 31))
    result = jax.jit(model.as_function(**POINTS))({"s": s})["u"]
    np.testing.assert_allclose(result, model.predict({"s": s}, **POINTS)["u"][0], atol=1e-5)


def test_double_precision_keeps_the_variation_beside_an_offset(tmp_path):
    model = latentno.load(store_random_run(tmp_path, PROBLEMS["kelvin"]))
    inputs = model.problem.sample(2)
    with jax.enable_x64(True):
        expected = model.predict(inputs)["T"]
        result = np.asarray(jax.jit(model.as_function())(inputs)["T"])
    assert np.abs(result - expected).max() < 1e-5 * np.ptp(expected)


def test_wrong_inputs_are_named(trained_run):
    function = latentno.load(trained_run).as_function(**POINTS)
    with pytest.raises(latentno.InputError, match="exactly these inputs: s"):
        function({"g": np.zeros(100)})
    with pytest.raises(latentno.InputError, match=r"must be \[sample, x\]"):
        function({"s": np.zeros((2, 3, 100))})
    assert function(inputs={"s": np.zeros((1, 100))})["u"].shape == (1, 3, 3)
