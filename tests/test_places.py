"""Outputs, scattered points and `only` on a box, against closed forms."""

import jax
import numpy as np
import pytest
from builders import problem, scalar
from random_models import store_random_run

import latentno
from latentno.analysis.check import metrics, validation
from latentno.analysis.check.reference import solve_unseen
from latentno.inference.surrogate import Surrogate
from latentno.models.settings import merge, nested
from latentno.recipes.factory import operator_for, plan_for

pytestmark = pytest.mark.filterwarnings("ignore:.*its error was never measured")

# u = 1 + x + e^(-2π²at) sin(πx/2) sin(πy), with a rate in x of a quarter of that in y.
PLATE = {
    "unknowns": ["u"],
    "equations": ["u_t = a*(4*u_xx + u_yy)"],
    "initial": ["u = 1 + x + sin(pi*x/2)*sin(pi*y)"],
    "domain": {"t": [0, 1], "x": [0, 2], "y": [0, 1]},
    "boundary": {"rest": ["u = 1 + x"]},
    "inputs": {"a": scalar(0.02, 0.1)},
    "outputs": {
        "total": "integral(u)",
        "flux": "integral(u_n, y_min)",
        "peak": "maximum(u - x)",
        "spread": "mean((u - x - mean(u - x))^2)",
        "rate": "at(u_t, [1, 0.5])",
        "moving": "a*t + at(u, [10*a, 0.5])",
    },
}
A, TIMES = np.array([0.03, 0.08]), np.array([0, 0.4, 1])
POINTS = np.array([[0.3, 0.2], [2, 0.7], [1.1, 0]])


def test_the_solver_gives_outputs_and_values_at_points():
    found = latentno.solve(latentno.Problem(**PLATE), {"a": A}, t=TIMES, points=POINTS)
    a, (x, y) = A[:, None], POINTS.T
    decay = np.exp(-2 * np.pi**2 * a * TIMES)
    exact = {
        "u": 1 + x + decay[..., None] * np.sin(np.pi * x / 2) * np.sin(np.pi * y),
        "total": 4 + 8 / np.pi**2 * decay,
        "flux": -4 * decay,
        "peak": 1 + decay,
        "spread": (1 / 4 - 16 / np.pi**4) * decay**2,
        "rate": -2 * np.pi**2 * a * decay,
        "moving": a * TIMES + 1 + 10 * a + decay * np.sin(5 * np.pi * a),
    }
    assert list(found) == list(exact)
    for name, values in exact.items():
        np.testing.assert_allclose(found[name], values, atol=1e-4, err_msg=name, strict=True)


@pytest.mark.parametrize("trunk", ["spectral", "mlp"])
def test_a_model_agrees_with_itself_on_grids_at_points_and_as_a_function(trunk, tmp_path):
    keys = PLATE | {"outputs": {"slope": "at(u_x, [0.3, 0.2])", "here": "at(u, [0.3, 0.2])"}}
    sizes = {"model.width": 4, "model.depth": 1, "model.trunk": trunk}
    sizes |= {"model.modes": 6, "model.probes": 0} if trunk == "spectral" else {"model.basis": 4}
    model = latentno.load(store_random_run(tmp_path, keys, sizes))
    x, y = np.append(POINTS[:, 0], [0.29, 0.31]), POINTS[:, 1]
    grid = model.predict({"a": A}, t=TIMES, x=x, y=y, only=["u"])
    assert list(grid) == ["u"]
    with pytest.warns(latentno.LatentnoWarning, match=r"1 of 4 points is outside.*\(3, 0\)"):
        found = model.predict({"a": A}, t=TIMES, points=[*POINTS, [3, 0]])
    assert np.isnan(found["u"][..., 3]).all()
    np.testing.assert_allclose(
        found["u"][..., :3], np.einsum("stii->sti", grid["u"][:, :, :3]), 1e-5
    )
    np.testing.assert_allclose(found["here"], found["u"][..., 0], 1e-5)
    slope = (grid["u"][:, 1:, 4, 0] - grid["u"][:, 1:, 3, 0]) / 0.02
    np.testing.assert_allclose(found["slope"][:, 1:], slope, atol=2e-3)
    for name, values in model.as_function(t=TIMES, points=[*POINTS, [3, 0]])({"a": A}).items():
        assert isinstance(values, jax.Array)
        np.testing.assert_allclose(values, found[name], 1e-4, 1e-5)


def test_a_stated_field_is_read_at_scattered_points():
    field = {"over": ["y", "x"], "prior": "rbf", "length": 0.5, "points": [5, 7]}
    keys = PLATE | {"initial": ["u = g"], "inputs": {"g": field}, "constants": {"a": 1}}
    plate = latentno.Problem(**keys | {"outputs": {}, "boundary": {"rest": ["u_n = 0"]}})
    g = np.outer(np.linspace(0, 1, 5) ** 2, np.linspace(0, 2, 7))
    found = latentno.solve(plate, {"g": g}, t=0, points=POINTS, tolerance=0.01)["u"]
    np.testing.assert_allclose(found[0, 0], POINTS[:, 0] * POINTS[:, 1] ** 2, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": [2, 3]}, r"all points are outside the shape, which lies within x in \[0, 1\]"),
        ({"points": [[0.1, 0.2]]}, r"points must be \[point, axis\]"),
        ({"points": []}, r"points must be \[point, axis\]"),
        ({"points": [np.nan]}, "points holds NaN"),
        ({"points": [0.5], "x": [0.5]}, "either points or a grid"),
        ({"only": ["U"]}, 'Did you mean "u"'),
        ({"only": []}, "name at least one result"),
        ({"only": 3}, 'no unknown or output "3"'),
        ({"time_limit": 0}, "time limit must be"),
    ],
)
def test_a_bad_request_gets_its_cause(arguments, message):
    with pytest.raises(latentno.InputError, match=message):
        latentno.solve(problem(), **arguments)


def test_norms_take_weights_and_leave_out_what_is_outside():
    x = np.linspace(0, 1, 2001) ** 3
    weights, exact = np.gradient(x), np.append(x, np.nan)[None]
    errors = metrics.sample_errors(exact + exact**2, exact, np.append(weights, 1))
    assert errors[:, 0] == pytest.approx(np.sqrt([3 / 5, 12 / 5]), rel=2e-3)


@pytest.mark.parametrize(
    ("error", "doubt", "verdict"),
    [
        (0.005, 0.001, "good"),
        (0.005, 0.02, "unknown"),
        (0.5, 0.1, "poor"),
        (0.5, np.inf, "unknown"),
    ],
)
def test_a_reference_that_has_not_converged_gives_no_verdict(error, doubt, verdict):
    assert metrics.verdict(error, doubt) == verdict


def test_a_model_that_misses_a_pulse_between_the_even_times_is_poor():
    """The solution is zero at every even time, and so is the model: it was made for no source."""
    pulse = "step(t - 0.503)*step(0.504 - t)*sin(pi*x)"
    sizes = {"model.modes": 6, "model.width": 4, "model.depth": 1, "model.probes": 0}
    quiet, pulsed = (problem(f"u_t = 1000*u_xx + {source}", "u = 0") for source in ("0", pulse))
    operator = operator_for(quiet, plan_for(quiet, merge(nested(sizes))))
    surrogate, reference = Surrogate(operator, operator.new_network(0)), solve_unseen(pulsed)
    result = validation.examine(surrogate, reference, calibrates=False).result
    assert np.abs(reference.fields["u"]).max() < 1e-3 * reference.events.fields["u"].max()
    assert result["verdict"] == "poor" and result["rel_l2_events"] > 0.9
