"""The finite-element solver as users call it: right values, honest estimates, and messages."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfc
from test_elements import ELASTICITY, PLANE_STRESS, SQUARE, STOKES, errors, unit_mesh

import latentno
from latentno import ComputationError, InputError, LatentnoWarning, Problem
from latentno.analysis.check.metrics import errors_by_unknown
from latentno.discretisation.elements import enrichment
from latentno.discretisation.elements.adaptation import choose_mesh
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.estimate import estimate
from latentno.discretisation.elements.solution import solve

ROD = {"t": [0, 1], "x": [0, 1]}
FLOW = {"unknowns": ["u", "v", "p"], "equations": STOKES, "domain": SQUARE}
PLATE = {"unknowns": ["u", "v"], "equations": ELASTICITY, "definitions": PLANE_STRESS}
FREE = ["dot([sxx, sxy], normal) = 0", "dot([sxy, syy], normal) = 0"]
HEAT = {"unknowns": ["T"], "equations": ["laplacian(T) = -1"], "domain": SQUARE}
CARRIED = {"unknowns": ["u"], "equations": ["u_t + u_x = 0"], "initial": ["u = 0"], "domain": ROD}


def by_elements(problem, tolerance=None, **at):
    elements = Elements.first(problem)
    return elements.solver(elements.where(at), tolerance)(problem.nominal_inputs())


def test_nafems_t4():
    problem = Problem(
        unknowns=["T"],
        equations=["52*laplacian(T) = 0"],
        domain={"x": [0, 0.6], "y": [0, 1]},
        boundary={"y_min": ["T = 100"], "x_min": ["T_n = 0"], "rest": ["-52*T_n = 750*T"]},
    )
    found = latentno.solve(problem, points=[[0.6, 0.2]])["T"]
    assert found.item() == pytest.approx(18.25, 2e-3)


def test_nafems_le1():
    problem = Problem(
        **PLATE,
        regions={
            "plate": "(ellipse([0, 0], 3.25, 2.75) - ellipse([0, 0], 2, 1))*box([0, 4], [0, 4])"
        },
        faces={"outer": "(x/3.25)^2 + (y/2.75)^2 > 0.999"},
        boundary={
            "x_min": ["u = 0"],
            "y_min": ["v = 0"],
            "outer": [
                f"{free[:-1]} 1e7*normal_{axis}" for free, axis in zip(FREE, "xy", strict=True)
            ],
            "rest": FREE,
        },
        outputs={"stress": "at(syy, [2, 0])"},
    )
    found = latentno.solve(problem, only=["stress"], tolerance=0.01)
    assert found["stress"].item() == pytest.approx(92.7e6, 5e-3)


def test_continuation_reaches_the_cavity_at_reynolds_1000():
    problem = Problem(
        unknowns=["u", "v", "p"],
        equations=[f"u*{n}_x + v*{n}_y + p_{a} = laplacian({n})/1000" for n, a in ("ux", "vy")]
        + STOKES[2:],
        domain=SQUARE,
        boundary={"y_max": ["u = 1", "v = 0"], "rest": ["u = 0", "v = 0"]},
        mesh={"size": 1 / 18},
        outputs={"least": "at(u, [0.5, 0.1717])"},
    )
    found = solve(Elements.first(problem), {}, None, 0).outputs["least"]
    assert found == pytest.approx(-0.38857, 0.03)


def test_layers_and_nonlinear_diffusion_from_data_that_disagree():
    layers = Problem(
        unknowns=["T"],
        equations=["(1 + step(x - 0.5))*T_t = diff((1 + 4*step(x - 0.5))*T_x, x)"],
        initial=["T = 0"],
        domain=ROD,
        boundary={"x_min": ["T = 1"], "x_max": ["T = 0"]},
    )
    found = latentno.solve(layers, t=[0, 0.1, 1], x=[0.01, 0.5])["T"][0]
    np.testing.assert_allclose(found[:, 1], [0, 0.11859, 1 / 6], 2e-3)
    assert found[0, 0] == 0
    wall = Problem(
        unknowns=["u"],
        equations=["u_t = diff(sqrt(u)*u_x, x)"],
        initial=["u = 0.1"],
        domain=ROD,
        boundary={"x_min": ["u = 1"], "x_max": ["u_x = 0"]},
    )
    assert by_elements(wall, t=[0.1], x=[0.5])["u"].item() == pytest.approx(0.28472, 2e-3)


def test_an_inflow_that_holds_an_integral():
    """Nothing reaches the far end in time, so the totals follow the ordinary SIR equations."""
    problem = Problem(
        unknowns=["S", "I"],
        lumped=["S"],
        equations=["S_t = -2*S*integral(I)", "I_t + I_x = -0.5*I"],
        initial=["S = 0.9", "I = 0.18*exp(-1.8*x)"],
        domain={"t": [0, 3], "x": [0, 10]},
        boundary={"x_min": ["I = 2*S*integral(I)"]},
    )
    rates = lambda t, y: [-2 * y[0] * y[1], (2 * y[0] - 0.5) * y[1]]  # noqa: E731
    exact = solve_ivp(rates, (0, 3), [0.9, 0.1], rtol=1e-9).y[0, -1]
    found = latentno.solve(problem, t=[3], only=["S"], tolerance=0.01)["S"]
    assert found.item() == pytest.approx(exact, 2e-3)


def test_a_carried_jump_leaves_no_wiggles_behind():
    problem = Problem(**CARRIED, boundary={"x_min": ["u = 1"]})
    x = np.r_[0:0.4:20j, 0.6:1:20j]
    found = by_elements(problem, 0.05, t=[0.5], x=x)["u"]
    np.testing.assert_allclose(found.ravel(), x < 0.5, atol=2e-3)


def test_a_thin_outflow_layer_is_stabilised_and_then_resolved():
    problem = Problem(
        unknowns=["u"],
        equations=["u_x = 1e-5*u_xx + 1"],
        domain={"x": [0, 1]},
        boundary={"rest": ["u = 0"]},
    )
    x = np.array([0.3, 0.9, 0.999, 1 - 1e-5])
    found = latentno.solve(problem, x=x, tolerance=1e-4)["u"]
    np.testing.assert_allclose(found[0], x - np.exp((x - 1) / 1e-5), atol=0.01)


def test_an_early_time_is_resolved():
    problem = Problem(
        unknowns=["u"],
        equations=["u_t = u_xx"],
        initial=["u = 0"],
        domain=ROD,
        boundary={"x_min": ["u = 1"], "x_max": ["u = 0"]},
    )
    x = np.linspace(0, 0.005, 9)
    found = by_elements(problem, t=[1e-6], x=x)["u"]
    np.testing.assert_allclose(found.ravel(), erfc(x / 2e-3), atol=1e-3)


def test_a_narrow_source_is_found():
    problem = Problem(
        **HEAT | {"equations": ["-laplacian(T) = 1e8/pi*exp(-1e8*((x - 0.37)^2 + (y - 0.61)^2))"]},
        boundary={"rest": ["T = 0"]},
        outputs={"heat": "integral(-T_n, rest)"},
    )
    found = solve(Elements.first(problem), {}, None, 0).outputs["heat"]
    assert found == pytest.approx(1, 1e-3)


@pytest.mark.parametrize("by_defect", [False, True])
@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_the_estimate_is_close_to_the_true_error(kind, by_defect, monkeypatch):
    monkeypatch.setattr(enrichment, "_CHEAP", 0 if by_defect else np.inf)
    exact = {"u": "sin(3*x)*cos(3*y)", "v": "-cos(3*x)*sin(3*y)"}
    forces = [f"{eq} + 18*({exact[n]}) + {f}" for eq, n, f in zip(STOKES, "uv", "yx", strict=False)]
    problem = Problem(
        **FLOW | {"equations": forces + STOKES[2:]},
        boundary={"rest": [f"{name} = {value}" for name, value in exact.items()]},
        outputs=errors(exact),
    )
    solution = solve(Elements(problem, unit_mesh(kind, 8)), {}, None, 0)
    found = estimate(solution, 0).unknowns["u"] * solution.scale[0]
    assert found == pytest.approx(solution.outputs["eu"][0], 0.4)


def test_a_mesh_is_graded_to_a_corner_and_chosen_for_the_hardest_inputs():
    exact = "hypot(x, y)^(2/3)*sin(2/3*(atan2(x - y, -x - y) + 3*pi/4))"
    problem = Problem(
        unknowns=["u"],
        equations=["laplacian(u) = 0"],
        regions={"L": "polygon([[0, 0], [0, 1], [-1, 1], [-1, -1], [1, -1], [1, 0]])"},
        boundary={"rest": [f"u = {exact}"]},
    )
    elements, error, _, states = choose_mesh(problem, 1e-3)
    dofs, nodes = elements.space.nodes("u")
    x, y = nodes.coordinates.T
    truth = np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * (np.arctan2(x - y, -x - y) + 3 * np.pi / 4))
    assert error <= 1e-3 and elements.size < 3000
    assert np.sqrt(elements.weights[dofs] @ (states[0, dofs] - truth) ** 2) < 2e-3 * truth.std()

    problem = Problem(
        unknowns=["u"],
        equations=["u_xx = k^2*u"],
        domain={"x": [0, 1]},
        boundary={"x_min": ["u = 1"], "x_max": ["u = 0"]},
        inputs={"k": {"prior": "loguniform", "range": [0.01, 1000]}},
        outputs={"flux": "integral(u_n, x_min)"},
    )
    found = solve(choose_mesh(problem)[0], {"k": 1000}, None, 0).outputs["flux"]
    assert found == pytest.approx(1000, 5e-3)


def test_a_prescribed_mesh_is_kept_and_its_error_is_told():
    problem = Problem(**HEAT, boundary={"rest": ["T = 0"]}, mesh={"size": 0.25, "order": 1})
    with pytest.warns(LatentnoWarning, match="estimated error is about"):
        coarse = latentno.solve(problem, points=[[0.5, 0.5]])["T"].item()
    assert abs(coarse / 0.0736714 - 1) > 0.02
    fine = latentno.solve(problem, points=[[0.5, 0.5]], tolerance=0.01)["T"].item()
    assert fine == pytest.approx(0.0736714, 0.01)


TWO_PARTS = {"a": "box([0, 1], [0, 1])", "b": "box([2, 3], [0, 1])"}
WALL = ["u = 0", "v = 0"]


@pytest.mark.parametrize(
    ("keys", "boundary", "message"),
    [
        (HEAT, {"x_min": ["T = 0"], "y_min": ["T = 0"], "y_max": ["T = 0"]}, "x_max.*no condition"),
        (HEAT, {"rest": ["T = 0", "T_n = 0"]}, "boundary.rest.*too many"),
        (HEAT, {"x_min": ["T_y = 0"], "rest": ["T = 0"]}, "x_min.*across the face"),
        (HEAT, {"rest": ["T_n = 0"]}, "insulated"),
        (
            HEAT | {"equations": ["div((1 + T^2)*grad(T)) = T_x"]},
            {"rest": ["T_n = 0"]},
            "insulated",
        ),
        (
            HEAT | {"domain": {}, "regions": TWO_PARTS},
            {"x_min": ["T = 0"], "rest": ["T_n = 0"]},
            r"part about \(2.5, 0.5\)",
        ),
        (HEAT | {"equations": ["T_xx*T_yy = 1"]}, {"rest": ["T = 0"]}, "by parts"),
        (HEAT | {"outputs": {"far": "at(T, [2, 0])"}}, {"rest": ["T = 0"]}, "outside"),
        (PLATE | {"domain": SQUARE}, {"x_min": ["u = 0"], "rest": FREE}, "rigid body"),
        (
            PLATE | {"domain": SQUARE},
            {"x_min": ["v = 0"], "y_min": ["u = 0"], "rest": FREE},
            "rigid",
        ),
        (FLOW, {"x_min": ["u = 1"], "rest": WALL}, "x_min.*no condition for v"),
        (FLOW, {"x_max": [*WALL, "p = 0"], "rest": WALL}, "x_max.*normal velocity is given"),
        (FLOW, {"x_min": ["u = y*(1 - y)", "v = 0"], "rest": WALL}, "no outlet"),
        (FLOW | {"mesh": {"order": 1}}, {"rest": WALL}, "mesh.order"),
        (CARRIED | {"domain": {"t": [0, 1]}, "regions": {"a": "box([0, 1])"}}, {}, "flows in"),
        (
            CARRIED | {"domain": {"t": [0, 1]}, "regions": {"a": "box([0, 1])"}},
            {"x_min": ["u = 1"], "x_max": ["u = 0"]},
            "x_max.*flows out",
        ),
    ],
)
def test_a_problem_that_determines_no_solution_is_refused(keys, boundary, message):
    with pytest.raises(InputError, match=message):
        latentno.solve(Problem(**keys, boundary=boundary), tolerance=0.5)


def test_failures_are_named_for_what_they_are():
    line = {"unknowns": ["u"], "domain": {"x": [0, 1]}, "mesh": {"size": 0.25}}
    heat = {"heat": {"prior": "uniform", "range": [1, 9]}}
    bratu = Problem(
        **line, equations=["-u_xx = heat*exp(u)"], boundary={"rest": ["u = 0"]}, inputs=heat
    )
    with pytest.raises(ComputationError, match=r"no steady solution was found for heat = 7\."):
        Elements.first(bratu).solve_one({"heat": 7})
    root = Problem(**line, equations=["u_xx = sqrt(u)"], boundary={"rest": ["u = -1"]})
    with pytest.raises(ComputationError, match="becomes negative"):
        latentno.solve(root)
    growth = Problem(
        **line | {"domain": {"t": [0, 2], "x": [0, 1]}},
        equations=["u_t = u_xx + u^2"],
        initial=["u = 1"],
        boundary={"rest": ["u_x = 0"]},
    )
    with pytest.raises(ComputationError, match=r"blows up near t = (1|0\.99)"):
        Elements.first(growth).solve_one({}, [2], 1e-2)
    with pytest.raises(ComputationError, match="time limit"):
        latentno.solve(bratu, {"heat": 1}, time_limit=1e-9)


def test_heat_is_conserved_under_a_heat_capacity_that_grows_tenfold():
    problem = Problem(
        unknowns=["a", "b"],
        equations=[
            "a*a_t = 0.1*a_xx - 40*(a - b) + 3e4*exp(-(t/1e-3 - 4)^2)",
            "100*b_t = 40*(a - b)",
        ],
        initial=["a = 1", "b = 1"],
        domain=ROD,
        boundary={"rest": ["a_n = 0"]},
    )
    elements = Elements.first(problem)
    a, b = (solve(elements, {}, [1.0], 3e-3).states[0, elements.slices[n]].mean() for n in "ab")
    assert (a**2 - 1) / 2 + 100 * (b - 1) == pytest.approx(30 * np.sqrt(np.pi), rel=5e-3)


def test_two_threads_may_factorise_at_once():
    """In a process of its own, as NGSolve's threads would spin for ever."""
    program = """if True:
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np, scipy.sparse as sp
        from latentno.discretisation.elements.factorisation import Factorisation
        line = sp.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (24, 24))
        matrix = sp.kronsum(sp.kronsum(line, line), line).tocsr()
        def error(_):
            return abs(Factorisation(matrix, 10**9).solve(matrix @ np.ones(24**3)) - 1).max()
        print(max(ThreadPoolExecutor(2).map(error, range(6))))
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1e-9


def test_a_component_that_vanishes_is_judged_with_its_vector():
    inlet = {"x_min": ["u = y*(1 - y)", "v = 0"], "x_max": ["p = 0", "v_n = 0"]}
    elements = Elements.first(Problem(**FLOW, boundary=inlet | {"rest": ["u = 0", "v = 0"]}))
    where = elements.throughout(elements.where())
    exact = elements.solver(where, refines=False)({})
    spread = np.sqrt(np.cov(exact["u"].ravel(), aweights=where.weights, ddof=0))
    found = errors_by_unknown(exact | {"v": exact["v"] + 1e-4}, exact, where)
    assert found["u"][1] == found["v"][1] == pytest.approx(1e-4 / spread, rel=1e-3)
