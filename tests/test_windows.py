"""Windows that end on the switches, and a model that learns a short event through them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import problem, scalar

import latentno
from latentno.models.settings import merge
from latentno.recipes.default import survey
from latentno.recipes.default.loss import ProjectedLoss
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.timeline import KNOTS, Timeline, find_knots
from latentno.recipes.factory import plan_for, shortlist_for


def knots(source, values=None, **keys):
    return find_knots(problem(f"u_t = u_xx + {source}", **keys), values or {})


def test_windows_end_on_a_pulse_and_grow_after_it():
    found = knots("step(t - 0.3)*step(0.3001 - t)")
    np.testing.assert_allclose(found[KNOTS], [0, 0.3, 0.3001, 0.3007, 0.3043, 0.3259, 0.4555, 1])
    timeline = Timeline(found, 14, 14)
    np.testing.assert_allclose(timeline.position(np.array([0.15, 0.30005, 1])), [1, 3, 14])
    # In single precision too, each window takes its data on its own side of the jumps.
    times = timeline.time(np.arange(14.0), np.array([0.0, 1.0])).astype("f")
    is_on = (times > np.float32(0.3)) & (times < np.float32(0.3001))
    is_off = (times < np.float32(0.3)) | (times > np.float32(0.3001))
    assert is_on[2:4].all() and is_off[:2].all() and is_off[4:].all()


@pytest.mark.parametrize("source", ["sin(9*t)", "min(t, 0.4)", "step(x - t)", "step(sin(900*t))"])
def test_windows_stay_even_without_a_few_shared_switches(source):
    assert knots(source) == {}


def test_only_what_all_samples_share_gets_a_knot():
    inputs, keys = {"a": np.array([0.2, 0.7])}, {"inputs": {"a": scalar(0, 1)}}
    assert knots("step(t - a)", inputs, **keys) == {}
    assert np.isclose(knots("exp(-((t - 0.5)/(1e-3*a))^2)", inputs, **keys)[KNOTS], 0.5).any()


def test_a_number_of_windows_that_the_spans_do_not_divide_gives_even_ones():
    stated = problem("u_t = u_xx + step(t - 0.3)")
    plans = [plan_for(stated, merge({"model": {"windows": count}})) for count in (3, 4)]
    assert [(KNOTS in p.arrays, p.settings.model.windows) for p in plans] == [(False, 3), (True, 4)]


def test_a_hurried_survey_says_that_training_allows_more(monkeypatch):
    monkeypatch.setattr(survey, "_SECONDS", 0)
    with pytest.raises(latentno.ComputationError, match="Training allows more"):
        shortlist_for(problem(), merge(), patient=False)


def test_a_stored_model_has_learned_a_short_slug(tmp_path):
    boundary = {"x_min": "u = step(t - 0.3)*step(0.302 - t)", "x_max": "u = 0"}
    stated = problem("u_t = k*u_xx", "u = 0", boundary, inputs={"k": scalar(0.5, 1)})
    latentno.train(
        stated, steps=400, settings={"training.validation": 2}, out=tmp_path / "run", progress=False
    )
    times, x, n = np.array([0.301, 0.302, 0.31, 0.4]), 0.05, np.pi * np.arange(1, 200)

    def switched_on(t):
        series = np.exp(-0.7 * np.outer(t.clip(0), n**2)) @ (2 / n * np.sin(n * x))
        return (t > 1e-9) * (1 - x - series)

    truth = switched_on(times - 0.3) - switched_on(times - 0.302)
    predicted = latentno.load(tmp_path / "run").predict({"k": 0.7}, t=times, x=x)["u"][0, :, 0]
    np.testing.assert_allclose(predicted, truth, atol=0.01 * truth.max())


def test_the_loss_has_no_pole_where_a_heat_capacity_vanishes():
    stated = problem("u*u_t = 1 - u", "u = 2", {"x": "periodic"})
    operator = SpectralOperator(stated, plan_for(stated, merge()))
    network, objective = operator.new_network(0), ProjectedLoss(operator)

    @jax.jit
    def weighted(size):
        """The squared rate along a trajectory that falls from 2 at s = 0 by `size` times s."""
        window = operator.open(network, {}, None, jnp.zeros(1))
        s, scale = jnp.array([0.5, 1.0]), operator.system.scale_of("u")[1]
        state = (
            window.transient[0] - size / scale * s[:, None] * np.eye(operator.galerkin.sizes[0])[0]
        )
        rate = operator.galerkin.rates([state], window.bound, s[None], jnp)[0]
        return (rate**2).sum(2) * objective._capacity(0, [state], window, s)

    # At s = 1, u is 0.1 and 0.001: the rate grows a hundredfold, and the weighted one barely.
    assert 1 < weighted(1.999)[0, 1] / weighted(1.9)[0, 1] < 2
