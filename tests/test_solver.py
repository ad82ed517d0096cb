"""The solver against manufactured solutions, closed forms, other people's data and Exponax."""

import re

import numpy as np
import pytest
import scipy.io
import sympy
from builders import FIELD, problem, relative_error, scalar

import latentno
from latentno.discretisation.spectral.solver.resolution import needed_modes
from latentno.discretisation.spectral.system import System

t, x, y, z = sympy.symbols("t x y z")
WAVY = sympy.exp(-t) * sympy.sin(2 * x + 0.4) + t * x**2 + 1
PLATE = WAVY * sympy.cos(y - t) + x * y
RING = sympy.sin(2 * sympy.pi * x / 1.5 - t) + 2


def put_in(expression, exact):
    """One side of an equation with the exact solution for u, differentiated by SymPy."""
    names = {"u": exact, "diff": sympy.diff, "t": t, "x": x, "y": y, "z": z}
    for subscript in re.findall(r"u_([txyz]+)", expression):
        names[f"u_{subscript}"] = exact.diff(*(names[axis] for axis in subscript))
    return str(sympy.sympify(expression, locals=names))


def manufactured(operator, faces, exact, stop):
    axes = sorted({face[0] for face in faces})
    domain = {"t": [0.5, stop], "x": [-0.5, 1], "y": [0, 0.8], "z": [1, 1.5]}
    boundary = {
        face: lines
        if lines == "periodic"
        else [f"{s} = {put_in(s, exact)}" for s in lines.split(";")]
        for face, lines in faces.items()
    }
    states = ["u", "u_t"] if "u_tt" in operator else ["u"]
    return problem(
        f"{operator} = {put_in(operator, exact)}",
        [f"{state} = {put_in(state, exact)}" for state in states],
        boundary,
        domain={axis: domain[axis] for axis in ["t", *axes]},
    )


def ends(first, second=None, axis="x"):
    return {f"{axis}_min": first, f"{axis}_max": second or first}


HEAT_2D = "u_t - u_xx - 0.5*u_yy"
CASES = {
    "Dirichlet": ("u_t - u_xx + u**2", ends("u"), WAVY),
    "Neumann": ("u_t - u_xx + u*u_x", ends("u_x"), WAVY),
    "Robin": ("u_t - 0.3*u_xx", ends("2*u_x - 3*u", "-4*u_x - u"), WAVY),
    "Robin that feeds": ("u_t - 0.3*u_xx", ends("u_x + u/2", "u"), WAVY),
    "varying Robin": ("u_t - u_xx", ends("u", "u_x + (2 + sin(t))*u"), WAVY),
    "radiation": ("u_t - diff((1 + u)*u_x, x)", ends("u_x", "(1 + u)*u_x + u**4"), WAVY),
    "divergence form": ("(2 + x)*u_t - diff(exp(x)*u_x, x)", ends("u_x", "u"), WAVY),
    "inflow": ("u_t + (2 + x)*u_x", {"x_min": "u"}, WAVY),
    "third order": ("u_t + 0.1*u_xxx", ends("u", "u;u_x"), WAVY),
    "clamped": ("u_t + 0.1*u_xxxx - u_xx", ends("u;u_x"), WAVY),
    "cantilever": ("u_tt + 0.1*u_xxxx + u_t", ends("u;u_x", "u_xx;u_xxx"), WAVY),
    "wave": ("u_tt - (2 + x)*u_xx - 0.1*u_xxt", ends("u", "u_x"), WAVY),
    "absorbing": ("u_tt - u_xx", ends("u", "u_t + u_x"), WAVY),
    "no space derivative": ("u_t + x*u", {"x": "periodic"}, RING),
    "periodic": ("u_t + u*u_x + 0.01*u_xxx + 0.001*u_xxxx", {"x": "periodic"}, RING),
    "2-D Dirichlet": (HEAT_2D + " - 0.3*u_xy", ends("u") | ends("u", axis="y"), PLATE),
    "2-D mixed": (HEAT_2D, ends("u_x", "u") | ends("u_y - u", "u_y", "y"), PLATE),
    "2-D penalty": (HEAT_2D, ends("u", "u_x + (1 + y)*u") | ends("u_y", "u_y + u**3", "y"), PLATE),
    "2-D channel": (
        "u_t + y*u_x - diff((1 + y)*u_y, y) - u_xx",
        {"x": "periodic"} | ends("u", "u_y", "y"),
        RING * sympy.cos(y),
    ),
    "3-D": (
        HEAT_2D + " - u_zz",
        ends("u", "u_x") | ends("u_y", "u", "y") | ends("u_z - u", "u", "z"),
        sympy.cos(x + y - z * t),
    ),
}

# These take many steps. In a tenth of the time, a wrong term still errs far past the limit.
BRIEF = ("radiation", "wave", "absorbing", "2-D penalty", "2-D channel")


@pytest.mark.parametrize("case", CASES)
def test_manufactured_solution(case):
    operator, faces, exact = CASES[case]
    stated = manufactured(operator, faces, exact, 0.55 if case in BRIEF else 1)
    at = {name: np.linspace(axis.start, axis.stop, 5) for name, axis in stated.axes.items()}
    truth = sympy.lambdify(sympy.symbols(list(at)), exact)(
        *np.meshgrid(*at.values(), indexing="ij")
    )
    assert relative_error(latentno.solve(stated, **at, tolerance=1e-5)["u"][0], truth) < 2e-5


@pytest.mark.parametrize(
    ("file", "equation", "initial", "boundary", "limit"),
    [
        ("KdV", "u_t + u*u_x + 0.0025*u_xxx = 0", "cos(pi*x)", {"x": "periodic"}, 1e-4),
        ("AC", "u_t = 1e-4*u_xx + 5*u - 5*u^3", "x^2*cos(pi*x)", {"x": "periodic"}, 1e-3),
        ("burgers_shock", "u_t + u*u_x = 0.01/pi*u_xx", "-sin(pi*x)", ends("u = 0"), 1e-4),
    ],
)
def test_published_solutions(shared_data, file, equation, initial, boundary, limit):
    data = scipy.io.loadmat(shared_data / f"{file}.mat")
    times, truth = (data["tt"], data["uu"]) if "uu" in data else (data["t"], data["usol"])
    # The Burgers solution is odd. On one half its shock lies at an end, where few modes resolve it.
    start, points = -1 if "x" in boundary else 0, data["x"].ravel()
    stated = problem(equation, f"u = {initial}", boundary, domain={"t": [0, 1], "x": [start, 1]})
    mirror = np.where(points < start, -1, 1)
    solved = latentno.solve(stated, t=times, x=mirror * points, tolerance=limit)
    assert relative_error(mirror * solved["u"][0], truth.T) < limit


def test_vector_burgers_against_exponax():
    import exponax

    field = FIELD | {"over": ["x", "y"], "std": 0.3, "points": 48}
    stated = problem(
        ["u_t + u*u_x + v*u_y = 0.03*laplacian(u)", "v_t + u*v_x + v*v_y = 0.03*laplacian(v)"],
        ["u = f", "v = g"],
        {"x": "periodic", "y": "periodic"},
        unknowns=["u", "v"],
        domain={"t": [0, 0.5], "x": [0, 1], "y": [0, 1]},
        inputs={"f": field, "g": field},
    )
    inputs = stated.sample(1, seed=3)
    stepper = exponax.stepper.Burgers(2, 1.0, 48, 0.01, diffusivity=0.03, order=4)
    truth = exponax.repeat(stepper, 50)(np.concatenate([inputs["f"], inputs["g"]], dtype="f"))
    solved = latentno.solve(stated, inputs, t=[0.5])
    assert relative_error(np.concatenate([solved["u"][:, 0], solved["v"][:, 0]]), truth) < 1e-4


def test_initial_and_boundary_data_may_disagree():
    times, points, k = np.array([0.01, 0.1]), np.linspace(0, 1, 11), np.arange(1, 200, 2) * np.pi
    truth = (4 / k * np.exp(-np.outer(times, k**2))) @ np.sin(np.outer(k, points))
    solved = latentno.solve(problem(initial="u = 1"), t=[0, *times], x=points)["u"][0]
    assert np.array_equal(solved[0], np.ones(11))
    assert relative_error(solved[1:], truth) < 1e-5


def test_every_kind_of_input_at_once():
    """u = a·exp(x - t), with each ingredient handed over as an input at its own resolution."""
    fields = {"k": ["x"], "h": ["t"], "s": ["x", "t"], "g": ["x"]}
    inputs = {name: FIELD | {"over": over} for name, over in fields.items()} | {"b": scalar(1, 2)}
    stated = problem(
        "u_t = diff(k*u_x, x) + s",
        "u = g",
        ends("u = h", "u_x + b*u = (1 + b)*h*exp(1)"),
        inputs=inputs,
        domain={"t": [0, 0.1], "x": [0, 1]},
    )
    a, times, points = np.array([1.0, -2.0]), np.linspace(0, 0.1, 8), np.linspace(0, 1, 41)
    truth = a[:, None, None] * np.exp(points - times[:, None])
    given = {"k": 1 + points, "h": truth[:, :, 0], "g": truth[:, 0], "b": [1, 2]}
    given["s"] = (-(3 + points) * truth).transpose(0, 2, 1)
    assert relative_error(latentno.solve(stated, given, t=times, x=points)["u"], truth) < 2e-5


def test_coupled_unknowns_with_a_shared_time_derivative():
    stated = problem(
        ["a_t + b_t = a_xx - b_xx", "a_t - b_t = -a_xx - b_xx"],
        ["a = cos(x)", "b = sin(x)"],
        {"x": "periodic"},
        unknowns=["a", "b"],
        domain={"t": [0, 2], "x": [0, "2*pi"]},
    )
    points = np.linspace(0, 6, 7)
    assert relative_error(latentno.solve(stated, t=2, x=points)["a"], np.cos(points - 2)) < 1e-5


def test_a_fine_source_is_not_mistaken_for_none():
    stated = problem("u_t = 1e-4*u_xx + sin(120*pi*x)", "u = 0", {"x": "periodic"})
    rate = 1e-4 * (120 * np.pi) ** 2
    peak = latentno.solve(stated, t=1, x=1 / 240)["u"].item()
    assert peak == pytest.approx((1 - np.exp(-rate)) / rate, rel=1e-5)


def test_a_short_pulse_is_not_stepped_over():
    stated = problem("u_t = exp(-((t - 0.63)/0.004)^2)", "u = 0", {"x": "periodic"})
    total = latentno.solve(stated, t=1, x=0, tolerance=1e-4)["u"].item()
    assert total == pytest.approx(0.004 * np.sqrt(np.pi), rel=1e-4)


# Name: (equations, initial, boundary, the first unknown). The unknowns are u, then v.
CLOSED_FORMS = {
    "velocity that vanishes at the walls": (
        ["u_t + x*(1 - x)*u_x = 0"],
        "u = x",
        {},
        lambda t, x: x / (x + (1 - x) * np.exp(t)),
    ),
    "inflow at both ends": (
        ["u_t = (x - 0.5)*u_x"],
        "u = x - 0.5",
        ends("u = (x - 0.5)*exp(t)"),
        lambda t, x: (x - 0.5) * np.exp(t),
    ),
    "acoustics": (
        ["u_t + v_x = 0", "v_t + u_x = 0"],
        ["u = cos(pi*x)", "v = 0"],
        ends("v = 0"),
        lambda t, x: np.cos(np.pi * x) * np.cos(np.pi * t),
    ),
    "an unknown that is carried along": (
        ["u_t = u_xx/pi^2 + v_x", "v_t = -v"],
        ["u = 0", "v = cos(pi*x)"],
        ends("u = 0"),
        lambda t, x: -np.pi * t * np.exp(-t) * np.sin(np.pi * x),
    ),
    "diffusion that vanishes at an end": (
        ["u_t = 0.02*x^2*u_xx + 0.05*x*u_x"],
        "u = x^2",
        {"x_max": "u = exp(0.14*t)"},
        lambda t, x: x**2 * np.exp(0.14 * t),
    ),
    "a sphere": (
        ["u_t = diff(x^2*u_x, x)/(pi*x)^2"],
        "u = sin(pi*x)/(pi*x)",
        ends("u_x = 0", "u = 0"),
        lambda t, x: np.sinc(x) * np.exp(-t),
    ),
    "unknowns of very different size": (
        ["u_t = 3e-11*x*cos(30*t)", "v_t = -v"],
        ["u = 0", "v = 1e20*x"],
        {},
        lambda t, x: 1e-12 * x * np.sin(30 * t),
    ),
    "growth from a seed": (
        ["u_t = 20*u"],
        "u = 1e-9*x",
        {},
        lambda t, x: 1e-9 * x * np.exp(20 * t),
    ),
    "a source that is switched on": (
        ["u_t = x*step(t - 0.4)"],
        "u = 0",
        {},
        lambda t, x: x * np.maximum(t - 0.4, 0),
    ),
    "a pulse beside a steady source": (
        ["u_t = 100*exp(-((t - 0.63)/0.01)^2) + 150*x*sin(t)"],
        "u = 0",
        {},
        lambda t, x: 150 * x * (1 - np.cos(t)) + np.sqrt(np.pi) * (t > 0.63),
    ),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_closed_form(case):
    equations, initial, boundary, exact = CLOSED_FORMS[case]
    stated = problem(equations, initial, boundary, unknowns=["u", "v"][: len(equations)])
    times, points = np.linspace(0, 1, 5), np.linspace(0, 1, 41)
    solved = latentno.solve(stated, t=times, x=points, tolerance=1e-4)["u"][0]
    assert relative_error(solved, exact(times[:, None], points)) < 3e-4


def test_a_spike_on_a_broad_profile_is_seen():
    stated = problem(
        "u_t = 0", "u = 5 + sin(2*pi*x) + exp(-((x - 0.4)/0.002)^2)", {"x": "periodic"}
    )
    assert needed_modes(System(stated), {})["x"] > 100


def test_an_unknown_that_holds_only_rounding_does_not_stop_the_solver():
    stated = problem(
        ["u_t = 0.1*u_xx", "v_t = u - 2 - exp(-0.4*pi^2*t)*sin(2*pi*x)"],
        ["u = 2 + sin(2*pi*x)", "v = 0"],
        {"x": "periodic"},
        unknowns=["u", "v"],
    )
    assert latentno.solve(stated, t=1, tolerance=1e-3)["v"] == pytest.approx(0, abs=1e-7)


def test_a_system_needs_a_condition_for_each_incoming_wave():
    stated = problem(
        ["u_t + v_x = 0", "v_t + u_x = 0"],
        ["u = x", "v = 0"],
        {"x_min": ["u = 0", "v = 0"]},
        unknowns=["u", "v"],
    )
    with pytest.raises(latentno.InputError, match="belongs on x_max"):
        latentno.solve(stated)


def test_a_constant_solution_converges():
    solved = latentno.solve(problem(initial="u = 293", boundary=ends("u_x = 0")), tolerance=1e-5)
    assert solved["u"] == pytest.approx(293, abs=1e-8)


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-13, 1e-12, 1e-11, 1e-9])
@pytest.mark.parametrize("start", [0, 1])
def test_times_may_all_but_coincide(start, gap):
    times, points = np.array([0, gap, 0.5, 0.5 + gap, 1 - gap, 1]), np.linspace(0, 1, 5)
    heated = problem("u_t = u_xx/pi^2 + 2*sin(pi*x)", f"u = {start}*sin(pi*x)")
    exact = np.outer(2 + (start - 2) * np.exp(-times), np.sin(np.pi * points))
    assert relative_error(latentno.solve(heated, t=times, x=points)["u"], exact) < 1e-5


def test_an_unreachable_tolerance_is_reported():
    stated = problem("u_t = -u", "u = step(x - 0.3)", {"x": "periodic"})
    with pytest.raises(latentno.ComputationError, match="cannot meet the tolerance 1e-06"):
        latentno.solve(stated, t=1, tolerance=1e-6)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("u_t = 0.01*u_xx + u^2", r"blows up.*t = 0\.5"),
        ("u_t = u_xx + log(u - 5)", "not finite at t = 0"),
    ],
)
def test_a_solution_that_ceases_to_exist(equation, message):
    with pytest.raises(latentno.ComputationError, match=message):
        latentno.solve(problem(equation, "u = 2", {"x": "periodic"}))


@pytest.mark.parametrize(
    ("equation", "initial", "boundary", "message"),
    [
        ("u_t = -u_xx", "u = x", ends("u = 0"), "backward diffusion"),
        ("u_t = (x - 0.5)*u_xx", "u = x", ends("u = 0"), "ill-posed"),
        ("u_t = u_xxxx + u_xx", "u = sin(2*pi*x)", {"x": "periodic"}, "ill-posed"),
        ("u_tt = -u_xx", ["u = x", "u_t = 0"], ends("u = 0"), "ill-posed"),
        ("u_t + u_x = 0", "u = x", {"x_max": "u = 0"}, "belongs on x_min"),
        ("u_t + (1 + x)*u_x = 0", "u = x", {}, "belongs on x_min"),
        ("u_t + (x - 0.5)*u_x = 0", "u = x", {"x_min": "u = 0"}, "carries u out"),
        ("u_t = x*u_xx - u_x", "u = x", {"x_max": "u = 1"}, "drift comes in"),
        ("u_t + u*u_x = 0", "u = 0", {}, "too few"),
        ("u_t = -u", "u = x", ends("u = 0"), "takes none here"),
        ("u_t + u_xxx = 0", "u = x", ends(["u = 0", "u_x = 0"], "u = 0"), "belongs on x_max"),
        ("u_t = u_xx", "u = sqrt(x - 2)", ends("u = 0"), "not finite"),
        ("u_t = x*diff(step(x - 0.5)*u_x, x)", "u = x", ends("u = 0"), "jump"),
    ],
)
def test_ill_posed_problems_are_refused(equation, initial, boundary, message):
    with pytest.raises(latentno.InputError, match=message):
        latentno.solve(problem(equation, initial, boundary, model={"discretisation": "spectral"}))


def test_a_condition_at_the_outflow_is_refused_with_finite_elements_too():
    with pytest.raises(latentno.InputError, match=r'"x_min".*u flows in there'):
        latentno.solve(problem("u_t + u_x = 0", "u = x", {"x_max": "u = 0"}))


@pytest.mark.parametrize("power", [3, 6])
@pytest.mark.parametrize(
    ("equations", "initial", "boundary", "truth"),
    [
        ("u_tt = u_xx", ["u = 0", "u_t = 0"], "u = t^{n}", lambda t, x, n: (t - x).clip(0) ** n),
        (
            ["u_t = -v_x", "v_t = -u_x"],
            ["u = 0", "v = 0"],
            "u = t^{n}",
            lambda t, x, n: (t - x).clip(0) ** n,
        ),
        (
            "u_tt = u_xx + ({n}*({n} - 1)*t^({n} - 2) + pi^2*t^{n})*sin(pi*x)",
            ["u = 0", "u_t = 0"],
            "u = 0",
            lambda t, x, n: t**n * np.sin(np.pi * x),
        ),
    ],
)
def test_data_that_set_in_smoothly_from_rest(equations, initial, boundary, truth, power):
    equations = equations if isinstance(equations, list) else [equations.format(n=power)]
    ends = {"x_min": boundary.format(n=power), "x_max": "u = 0"}
    stated = problem(equations, initial, ends, unknowns=["u", "v"][: len(equations)])
    t, x = np.linspace(0, 0.9, 4), np.linspace(0, 1, 11)
    solved = latentno.solve(stated, t=t, x=x, tolerance=1e-4)["u"][0]
    assert relative_error(solved, truth(t[:, None], x, power)) < 3e-4
