"""Jumps, kinks and narrow features are found from the expressions, however small they are."""

import numpy as np
import pytest
from builders import problem, scalar

from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.switches import event_times, features, space_features, switch_times
from latentno.errors import ComputationError

PLATE = {
    "domain": {"t": [0, 1], "x": [0, 1], "y": [0, 1]},
    "boundary": {"x": "periodic", "y": "periodic"},
    "initial": "u = 0",
}


def forced(source, **keys):
    return problem(f"u_t = u_xx + {source}", **keys)


@pytest.mark.parametrize(
    ("source", "times"),
    [
        ("step(t - 0.3)*step(0.3000001 - t)", [0.3, 0.3000001]),
        ("step(1e-7 - abs(t - 0.3))", [0.2999999, 0.3, 0.3000001]),
        ("step(1e-10 - (t - 0.3)^2)", [0.29999, 0.30001]),
        ("step(-t^2 + 0.6*t - 0.08999999)", [0.2999, 0.3001]),
        ("max(0, min(t - 0.2, 0.5 - t))", [0.2, 0.35, 0.5]),
        ("step(1e-6 - mod(t, 0.4))", [1e-6, 0.4, 0.400001, 0.8, 0.800001]),
        ("sign(sin(3*pi*t))*u", [1 / 3, 2 / 3]),
        ("floor(2.5*t)", [0.4, 0.8]),
        ("step(sin(pi*t) - cos(1e-3*pi))", [0.499, 0.501]),
        ("sin(40*t) + exp(-t) + t^2 + sqrt(t) + 1/(1 + t) + step(u - 1)", []),
    ],
)
def test_switches_are_exact(source, times):
    np.testing.assert_allclose(switch_times(forced(source), {}), times, rtol=0, atol=1e-11)


@pytest.mark.parametrize("axis", "tx")
@pytest.mark.parametrize(
    "shape",
    [
        "exp(-(S/1e-5)^2)",
        "exp(-(S/1e-5)^2 - u)",
        "exp(-(S/1e-5)^8)",
        "exp(-abs(S)/1e-5)",
        "tanh(S/1e-5)",
        "erf(S/1e-5)",
        "atan(S/1e-5)",
        "1/(S^2 + 1e-10)",
        "sech(S/1e-5)^2",
        "exp(-1e10*sin(S)^2)",
        "sqrt(1000 + t + exp(-(S/1e-5)^2))",
    ],
)
def test_narrow_features_have_their_place_and_width(shape, axis):
    found = features(forced(shape.replace("S", f"({axis} - 0.123)")), {})
    narrow = [f for f in found if f.width and abs(f.position - 0.123) < 1e-7 and f.axis == axis]
    assert narrow
    assert all(3e-6 < feature.width < 3e-5 and not feature.across for feature in narrow)


@pytest.mark.parametrize("source", ["1/(1 + exp(-(t - 0.25)/1e-3))", "sin(18*pi*t)^100"])
def test_a_logistic_and_a_high_power_are_narrow(source):
    assert any(f.width and abs(f.position - 0.25) < 1e-9 for f in features(forced(source), {}))


def test_places_follow_the_inputs():
    pulse = forced("step(t - a)*step(a + 1e-6 - t)", inputs={"a": scalar(0, 1)})
    times = switch_times(pulse, {"a": np.array([0.25, 0.7])})
    np.testing.assert_allclose(times, [0.25, 0.250001, 0.7, 0.700001], atol=1e-13)
    assert any(0.7 < time < 0.700001 for time in event_times(pulse, {"a": np.array([0.7])}))
    signal = forced("max(s, 0)", inputs={"s": {"over": ["t"], "prior": "rbf", "length": 0.3}})
    values = signal.inputs["s"].sensors["t"][None] - 0.4321
    np.testing.assert_allclose(switch_times(signal, {"s": values}), [0.4321])


def test_conditions_and_initial_values_are_searched():
    stated = problem(
        initial="u = step(x - 0.3 - t)",
        boundary={"x_min": ["u = step(t - x - 0.6)"], "x_max": ["u = 0"]},
    )
    found = [(f.axis, round(f.position, 12), f.place, f.across) for f in features(stated, {})]
    assert found == [("t", 0.6, "boundary", ""), ("x", 0.3, "initial", "")]


def test_a_small_disc_and_a_moving_spot_are_found():
    disc = space_features(forced("step(1e-8 - (x - 0.31)^2 - (y - 0.77)^2)", **PLATE), {})
    for axis, centre in (("x", 0.31), ("y", 0.77)):
        rim = [f.position for f in disc if f.axis == axis]
        np.testing.assert_allclose([min(rim), max(rim)], [centre - 1e-4, centre + 1e-4])
    assert not any(feature.moves for feature in disc)
    spot = features(forced("exp(-((x - 0.5*t)^2 + (y - 0.77)^2)/1e-8)", **PLATE), {})
    assert {(f.axis, f.moves) for f in spot} >= {("t", True), ("x", True), ("y", False)}


def test_too_many_switches_are_refused():
    with pytest.raises(ComputationError, match="repeat thousands of times along t"):
        switch_times(forced("step(sin(1e7*t))"), {})


def test_a_budget_runs_out():
    budget = Budget(10)
    with budget.overdrawn(True):
        budget.spend(15)
    with pytest.raises(OutOfBudget):
        budget.spend()
    with pytest.raises(OutOfBudget):
        Budget.of(seconds=-1).spend()
