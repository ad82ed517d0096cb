"""The spectral solver on short pulses, narrow features and solutions that cease to exist."""

import numpy as np
import pytest
from builders import FIELD, problem, relative_error, scalar
from scipy.special import erfc

import latentno
from latentno.discretisation import budget
from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.discretisation.spectral.solver.galerkin import SolverGalerkin
from latentno.discretisation.spectral.solver.solve import Solver
from latentno.discretisation.spectral.system import System

INSULATED = {"x_min": "u_x = 0", "x_max": "u_x = 0"}
PERIODIC = {"x": "periodic"}
DAY = {"t": [0, 86400], "x": [0, 1]}


def solved(stated, inputs=None, tolerance=1e-4, **at):
    solver = Solver(stated, stated.coordinates(at), tolerance)
    result = solver(inputs or {})["u"]
    solver.report_shortfall()
    return result


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("step(t - 28800)*step(28820 - t)/20", 1),
        ("step(1e-3 - abs(t - 43200))", 2e-3),
        ("max(0, 1 - abs(t - 5000)/2)", 2),
        ("step(5 - mod(t, 21600))", 20),
        ("exp(-((t - 777)/0.01)^2)", 0.01 * np.sqrt(np.pi)),
        ("1/(1 + (t - 43200)^2)", 2 * np.arctan(43200)),
        ("tanh(10*(t - 900)) - tanh(10*(t - 903))", 6),
        ("step(t - 50000)*exp(-(t - 50000)/0.5)", 0.5),
        ("(1 - u)*step(t - 100)*step(102 - t)", 1 - np.exp(-2)),
    ],
)
def test_a_dose_in_a_day_arrives_whole(source, total):
    stated = problem(f"u_t = 1e-5*u_xx + {source}", "u = 0", INSULATED, domain=DAY)
    assert solved(stated, t=86400, x=0.5).item() == pytest.approx(total, rel=1e-4)


def test_each_sample_has_its_own_switches():
    stated = problem(
        "u_t = step(t - a)*step(a + 1e-6 - t)*1e6*a", "u = 0", PERIODIC, inputs={"a": scalar(0, 1)}
    )
    result = solved(stated, {"a": np.array([0.2, 0.7])}, t=[0.5, 1], x=0)
    np.testing.assert_allclose(result[:, :, 0], [[0.2, 0.2], [0, 0.7]], atol=1e-6)


def test_a_switch_on_an_output_time_gives_the_state_just_before_it():
    boundary = {"x_min": "u = step(0.3 - t)", "x_max": "u_x = 0"}
    stated = problem("u_t = 0.01*u_xx", "u = 0", boundary)
    times, points = np.linspace(0, 1, 11)[1:], np.linspace(0, 0.5, 11)

    def front(t):
        return (t[:, None] > 1e-9) * erfc(points / np.sqrt(0.04 * np.abs(t[:, None]) + 1e-30))

    assert (
        relative_error(solved(stated, t=times, x=points), front(times) - front(times - 0.3)) < 1e-4
    )


def test_dense_output_is_as_accurate_as_the_steps():
    stated = problem(
        "u_t = u_xx + u*(1 - u)", "u = 0.1", PERIODIC, domain={"t": [0, 5], "x": [0, 1]}
    )
    times = np.linspace(0, 5, 4001)
    truth = 1 / (1 + 9 * np.exp(-times))
    assert relative_error(solved(stated, tolerance=1e-6, t=times, x=0)[0, :, 0], truth) < 1e-6


@pytest.mark.parametrize(
    "source", ["exp(-((x - 0.37)/1e-6)^2)/(1e-6*sqrt(pi))", "step(x - 0.37)*step(0.370001 - x)*1e6"]
)
def test_a_point_source_heats_a_rod(source):
    stated = problem(f"u_t = 10*u_xx + 10*{source}", "u = 0")
    with pytest.warns(latentno.LatentnoWarning, match="x = 0.37 .* narrower than the modes"):
        result = solved(stated, tolerance=3e-3, t=1, x=[0.1, 0.8])
    np.testing.assert_allclose(result[0, 0], [0.1 * 0.63, 0.2 * 0.37], rtol=3e-3)


def test_close_zeros_of_a_field_input_are_no_pulse():
    stated = problem("u_t = u_xx - max(g, 0)*u", inputs={"g": FIELD})
    g = 1e-12 - (stated.inputs["g"].sensors["x"][None] - 0.4) ** 2
    assert solved(stated, {"g": g}, t=0.1, x=0.5).item() == pytest.approx(np.exp(-0.1 * np.pi**2))


def test_a_small_disc_gives_its_heat():
    stated = problem(
        "u_t = laplacian(u) + step(1e-8 - (x - 0.31)^2 - (y - 0.77)^2)/(pi*1e-8)",
        "u = 0",
        PERIODIC | {"y": "periodic"},
        domain={"t": [0, 1], "x": [0, 1], "y": [0, 1]},
    )
    with pytest.warns(latentno.LatentnoWarning, match="narrower than the modes"):
        assert solved(stated, tolerance=0.05, t=1).mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("equation", "initial"),
    [
        ("u_t = u_xx - 1e6*exp(-((x - 0.37)/1e-6)^2)*u", "u = 1"),
        ("u_t = u_xx + step(x - t/2)*step(t/2 + 1e-6 - x)", "u = 0"),
        ("u_t = -u_x", "u = sin(2*pi*x) + exp(-((x - 0.37)/1e-6)^2)"),
    ],
)
def test_a_pulse_that_no_grid_would_see_is_refused(equation, initial):
    with pytest.raises(latentno.ComputationError, match="too narrow for the spectral method"):
        solved(problem(equation, initial, PERIODIC))


@pytest.mark.parametrize(
    ("equation", "initial", "boundary", "message"),
    [
        ("u_t = exp(u)", "u = 1", PERIODIC, r"blows up near t = 0\.3679"),
        ("u_t = u_xx + u^2", "u = 40*sin(pi*x)", {"x_min": "u = 0", "x_max": "u = 0"}, "blows up"),
        ("u_t = 400*u", "u = 1", PERIODIC, r"grows past 1e\+100"),
        ("u_t = -1/u", "u = 1", PERIODIC, r"not finite at t = 0\.5"),
        ("u_t = -4*sqrt(u) - 1", "u = 1", PERIODIC, r"not finite at t = 0\.29"),
        (
            "u_t = diff(sqrt(u)*u_x, x)",
            "u = 1e-6",
            {"x_min": "u = 1", "x_max": "u_x = 0"},
            "spectral method failed near t = 0;",
        ),
    ],
)
def test_a_breakdown_is_given_its_true_cause(equation, initial, boundary, message):
    with pytest.raises(latentno.ComputationError, match=message):
        solved(problem(equation, initial, boundary))


def test_a_solve_reports_progress_and_ends_at_its_time_limit(monkeypatch):
    monkeypatch.setattr(budget, "_SECONDS_BETWEEN_REPORTS", -1)
    stated, lines = problem(), []
    Solver(stated, stated.grid, report=lambda share, text: lines.append((share, text)))({})
    assert all(0 <= share <= 1 and "modes" in text for share, text in lines) and lines
    with pytest.raises(latentno.ComputationError, match=r"limit of time.*--time-limit"):
        Solver(stated, stated.grid, seconds=1e-9)({})


@pytest.mark.parametrize("sizes", [(161, 9), (161, 201)])
def test_the_fft_gives_the_rates_that_matrices_give(sizes):
    boundary = PERIODIC | (
        {"y": "periodic"} if sizes[1] > 9 else {"y_min": "u = 1", "y_max": "u_y = 0"}
    )
    stated = problem(
        "u_t = u_yy + u*u_x + u_x*u_y + diff(u*u_y, y)",
        "u = 0",
        boundary,
        domain={"t": [0, 1], "x": [0, 1], "y": [0, 1]},
    )
    both = [kind(System(stated), sizes) for kind in (Galerkin, SolverGalerkin)]
    states = [np.random.default_rng(0).standard_normal((2, 1, *both[0].shapes[0]))]
    plain, fast = (galerkin.rates(states, {}, np.zeros((1, 1)))[0] for galerkin in both)
    assert relative_error(fast, plain) < 1e-10


@pytest.mark.parametrize(
    ("term", "is_padded"),
    [("u^3", False), ("u*u_x", True), ("u_x^2", True), ("sin(2*pi*x)*u^2", True)],
)
def test_only_a_reaction_goes_without_padding(term, is_padded):
    stated = problem(f"u_t = 1e-4*u_xx + u - {term}", "u = 0", PERIODIC)
    both = [kind(System(stated), [161]) for kind in (Galerkin, SolverGalerkin)]
    assert (both[1].grid().shape[0] >= 1.5 * 161) == is_padded
    states = [np.random.default_rng(0).standard_normal((2, 1, 161)) * 0.9 ** np.arange(161)]
    plain, fast = (galerkin.rates(states, {}, np.zeros((1, 1)))[0] for galerkin in both)
    assert relative_error(fast, plain) < 1e-5
