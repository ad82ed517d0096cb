"""Finite elements against closed forms, manufactured solutions and scikit-fem."""

import numpy as np
import pytest
import scipy.sparse as sp
import sympy

from latentno import Problem
from latentno.discretisation.elements import factorisation
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.solution import solve
from latentno.discretisation.elements.system import System
from latentno.discretisation.elements.tableaux import RUNNING, STARTING
from latentno.problem.domain.mesh import Mesh
from latentno.problem.symbols import Jet

SQUARE = {"x": [0, 1], "y": [0, 1]}
STOKES = ["p_x = laplacian(u)", "p_y = laplacian(v)", "u_x + v_y = 0"]
PLANE_STRESS = {
    "sxx": "2e11/0.91*(u_x + 0.3*v_y)",
    "syy": "2e11/0.91*(v_y + 0.3*u_x)",
    "sxy": "2e11/2.6*(u_y + v_x)",
}
ELASTICITY = ["div([sxx, sxy]) = 0", "div([sxy, syy]) = 0"]
SPLITS = {
    "line": [[0, 1]],
    "quad": [[0, 2, 3, 1]],
    "triangle": [[0, 2, 3], [0, 3, 1]],
    "hexahedron": [[0, 4, 6, 2, 1, 5, 7, 3]],
    "tetra": [[0, 4, 6, 7], [0, 6, 2, 7], [0, 2, 3, 7], [0, 3, 1, 7], [0, 1, 5, 7], [0, 5, 4, 7]],
}


def unit_mesh(kind, count):
    """The unit box in cells of one kind, bent inside so that no cell is regular."""
    dimension = int(np.log2(np.max(SPLITS[kind]) + 1))
    numbers = np.arange((count + 1) ** dimension).reshape((count + 1,) * dimension)
    vertices = np.indices(numbers.shape).reshape(dimension, -1).T / count
    vertices += 0.04 * np.sin(np.pi * vertices).prod(1, keepdims=True) * [1, -1, 0.5][:dimension]
    corners = np.stack(
        [
            numbers[tuple(slice(i, i + count) for i in offset)].ravel()
            for offset in np.ndindex((2,) * dimension)
        ],
        1,
    )
    cells = corners[:, SPLITS[kind]].reshape(-1, len(SPLITS[kind][0]))
    mesh = Mesh.from_vertices(vertices, [(kind, cells, np.zeros(len(cells), int))], ["domain"])
    places, rows = mesh.points[mesh.facet_nodes(mesh.boundary)], np.stack(mesh.boundary, 1)
    for axis, name in enumerate("xyz"[:dimension]):
        for end, side in enumerate(("min", "max")):
            mesh.faces[f"{name}_{side}"] = rows[np.abs(places[..., axis] - end).max(1) < 1e-9]
    return mesh


def solved(times=None, sizing=1.0, tolerance=1e-5, inputs=None, **keys):
    problem = Problem(**keys)
    elements = Elements(problem, problem.domain.mesh(sizing))
    return solve(elements, inputs or problem.nominal_inputs(), times, tolerance)


def outputs(*arguments, **keys):
    return {name: values[-1] for name, values in solved(*arguments, **keys).outputs.items()}


def errors(exact):
    """Outputs that are the L2 error of each unknown."""
    return {f"e{name}": f"sqrt(mean(({name} - ({value}))^2))" for name, value in exact.items()}


def is_symmetric(solution):
    system = solution.system
    matrix = system.jacobian(0, solution.derivatives[0], (1, 1, 1))[system.free][:, system.free]
    return abs(matrix - matrix.T).max() < 1e-10 * abs(matrix).max()


@pytest.mark.parametrize("kind", SPLITS)
def test_each_kind_of_cell_converges_at_its_rate(kind):
    """A nonlinear equation, with Dirichlet, Neumann and Robin faces."""
    axes = "xyz"[: int(np.log2(np.max(SPLITS[kind]) + 1))]
    xs = sympy.symbols(list(axes))
    u = sympy.sin(1 + sum((i + 1) * x / 2 for i, x in enumerate(xs)))
    source = -sum(((2 + u) * u.diff(x)).diff(x) for x in xs) + u.diff(xs[0])
    boundary = {"x_max": [f"u_n + u = {u.diff(xs[0]) + u}"], "rest": [f"u = {u}"]}
    boundary |= {"y_min": [f"u_y = {u.diff(xs[1])}"]} if axes[1:] else {}
    problem = Problem(
        unknowns=["u"],
        equations=[f"u_x - div((2 + u)*grad(u)) = {source}"],
        domain=dict.fromkeys(axes, [0, 1]),
        boundary=boundary,
        outputs=errors({"u": u}),
    )
    meshes = [unit_mesh(kind, count) for count in ((2, 4) if axes[2:] else (4, 8))]
    for order in (1, 2, 3):
        coarse, fine = (
            solve(Elements(problem, m, order), {}, None, 0).outputs["eu"] for m in meshes
        )
        assert np.log2(coarse / fine) > order + 0.65


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_taylor_hood_converges_on_kovasznay_flow(kind):
    rate = 10 - np.sqrt(100 + 4 * np.pi**2)
    exact = {
        "u": f"1 - exp({rate}*x)*cos(2*pi*y)",
        "v": f"{rate}/(2*pi)*exp({rate}*x)*sin(2*pi*y)",
        "p": f"{(np.exp(2 * rate) - 1) / (4 * rate)} - exp({2 * rate}*x)/2",
    }
    problem = Problem(
        unknowns=["p", "v", "u"],
        equations=[
            "0 = div([u, v])",
            "laplacian(u)/20 = u*u_x + v*u_y + p_x",
            "u*v_x + v*v_y = laplacian(v)/20 - p_y",
        ],
        domain=SQUARE,
        boundary={"rest": [f"{name} = {exact[name]}" for name in "uv"]},
        outputs=errors(exact),
    )
    coarse, fine = (
        solve(Elements(problem, unit_mesh(kind, n)), {}, None, 0).outputs for n in (6, 12)
    )
    assert coarse["eu"] / fine["eu"] > 7 and coarse["ep"] / fine["ep"] > 3.5
    assert fine["eu"] < 1e-3 and fine["ep"] < 2e-3


def test_it_agrees_with_scikit_fem_to_rounding():
    fem = pytest.importorskip("skfem")
    from skfem.helpers import dot, grad

    mesh = unit_mesh("triangle", 5)
    problem = Problem(
        unknowns=["u"],
        equations=["div((1 + x)*grad(u)) + y = u_y"],
        domain=SQUARE,
        boundary={"x_min": ["u = y"], "rest": ["(1 + x)*u_n = 1 - 2*u"]},
    )
    elements = Elements(problem, mesh)
    theirs = fem.MeshTri(mesh.vertices.T.copy(), mesh.blocks[0].vertices.T.copy())
    cells, faces = (kind(theirs, fem.ElementTriP2()) for kind in (fem.Basis, fem.FacetBasis))
    matrix = fem.BilinearForm(lambda u, v, w: (1 + w.x[0]) * dot(grad(u), grad(v)) + grad(u)[1] * v)
    matrix = matrix.assemble(cells) + fem.BilinearForm(lambda u, v, w: 2 * u * v).assemble(faces)
    load = fem.LinearForm(lambda v, w: w.x[1] * v).assemble(cells)
    load += fem.LinearForm(lambda v, w: v).assemble(faces)
    held = cells.get_dofs(lambda x: x[0] < 1e-9)
    expected = fem.solve(*fem.condense(matrix, load, x=cells.doflocs[1].copy(), D=held))
    found = elements.probes_at(cells.doflocs.T).matrix("u") @ elements.solve_one({})[0]
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_the_jacobian_is_the_derivative_of_the_residual_and_points_agree_with_cells():
    problem = Problem(
        unknowns=["u", "s"],
        lumped=["s"],
        equations=["(1 + u^2)*u_t + s*u_y = div(exp(k*u)*grad(u))", "s_t = -s*mean(u^2, x_max)"],
        initial=["u = x", "s = 1"],
        domain={"t": [0, 1]} | SQUARE,
        boundary={"x_min": ["u = s"], "rest": ["u_n = -u^4"]},
        inputs={"k": {"over": ["t", "x"], "prior": "rbf", "length": 0.5}},
    )
    elements = Elements(problem, unit_mesh("quad", 3))
    system = System(elements, problem.sample(1))
    state, rate, step = np.random.default_rng(0).uniform(0, 1, (3, elements.size))
    ends = [system.residual(0.3, [state + e * step, rate + 2 * e * step]) for e in (1e-6, -1e-6)]
    product = system.jacobian(0.3, [state, rate], (1, 2, 0)) @ step
    np.testing.assert_allclose((ends[0] - ends[1]) / 2e-6, product, atol=1e-6 * abs(product).max())

    whole, pair = elements.everywhere, (Jet("u", "x"), Jet("u"))
    some = whole.take(np.array([40, 3, 17]))
    by_points = whole.matrix(pair[0]).T @ sp.diags(whole.weights) @ whole.matrix(pair[1])
    assert abs(elements.assemble(whole, {pair: 1.0}) - by_points).max() < 1e-13
    by_points = some.matrix(pair[0]).T @ sp.diags(whole.weights[[40, 3, 17]]) @ some.matrix(pair[1])
    assert abs(elements.assemble(some, {pair: 1.0}) - by_points).max() < 1e-13
    again = Elements.from_arrays(problem, elements.arrays())
    np.testing.assert_array_equal(
        System(again, problem.sample(1)).residual(0, [state, rate]),
        system.residual(0, [state, rate]),
    )


@pytest.mark.parametrize(
    "equation",
    ["div(k*grad(T)) = 0", "0 = -k*laplacian(T)", "div(k*grad(T))/c = 0", "c*div(k*grad(T)) = 0"],
)
def test_the_flux_that_was_written_is_continuous(equation):
    found = outputs(
        unknowns=["T"],
        equations=[f"{equation} + 0*c"],
        regions={"a": "box([0, 0.5])", "b": "box([0.5, 1])"},
        constants={"k": {"a": 1, "b": 5}, "c": {"a": 2, "b": 7}},
        boundary={"x_min": ["T = 1"], "x_max": ["T = 0"]},
        outputs={"middle": "at(T, [0.5])", "flux": "integral(-k*T_n, x_max)"},
    )
    assert found == pytest.approx({"middle": 1 / 6, "flux": 5 / 3})


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ("(1 + x)*u_xx + u_xy + u_yy = 2*x + 3", "x^2 + x*y"),
        ("diff(x*u_x, x)/x + u_yy = 4", "x^2 + y"),
        ("div(sqrt(1 + dot(grad(u), grad(u)))*grad(u)) = 0", "2*x - y"),
        ("u*laplacian(u) = 2*(3 + x^2)", "3 + x^2"),
    ],
)
def test_coefficients_outside_the_derivative_and_mixed_derivatives(equation, exact):
    slope = sympy.sympify(exact.replace("^", "**")).diff("x")
    found = outputs(
        sizing=4,
        unknowns=["u"],
        equations=[equation],
        domain=SQUARE,
        boundary={"x_max": [f"u_n = {slope}"], "rest": [f"u = {exact}"]},
        outputs=errors({"u": exact}),
    )
    assert found["eu"] < 1e-7


@pytest.mark.parametrize(
    "outlet", [["p = 1"], ["p = 1", "v = 0"], ["p = 1", "v_x = 0"], ["p = 1", "u_n = 0", "v_n = 0"]]
)
def test_outlets_slip_walls_and_forces(outlet):
    solution = solved(
        sizing=4,
        unknowns=["u", "v", "p"],
        equations=STOKES,
        domain=SQUARE,
        boundary={
            "x_min": ["u = y*(2 - y)", "v = 0"],
            "x_max": outlet,
            "y_max": ["dot([u, v], normal) = 0"],
            "y_min": ["u = 0", "v = 0"],
        },
        outputs=errors({"u": "y*(2 - y)", "p": "3 - 2*x"})
        | {"drag": "integral(p*normal_x - u_n, y_min)", "load": "mean(p - 2*v_y, y_min)"},
    )
    found = {name: values[0] for name, values in solution.outputs.items()}
    assert found == pytest.approx({"eu": 0, "ep": 0, "drag": 2, "load": 2}, abs=1e-8)
    assert is_symmetric(solution)


def test_an_opening_that_says_nothing_of_the_pressure_leaves_its_mean_zero():
    found = outputs(
        sizing=4,
        unknowns=["u", "v", "p"],
        equations=STOKES,
        domain=SQUARE,
        boundary={"x_max": ["u_n = 0", "v_n = 0"], "rest": ["u = y*(1 - y)", "v = 0"]},
        outputs=errors({"p": "1 - 2*x"}),
    )
    assert found["ep"] < 1e-8


def test_a_slanted_slip_wall_is_exact_and_symmetric():
    along, across = "(0.8*x + 0.6*y)", "(0.8*y - 0.6*x)"
    speed = f"{across}*(2 - {across})"
    solution = solved(
        unknowns=["u", "v", "p"],
        equations=STOKES,
        regions={"fluid": "polygon([[0, 0], [0.8, 0.6], [0.2, 1.4], [-0.6, 0.8]])"},
        faces={"top": f"{across} > 0.999", "end": f"{along} > 0.999"},
        mesh={"size": 0.4},
        boundary={
            "top": ["dot([u, v], normal) = 0"],
            "end": ["p = 0"],
            "rest": [f"u = 0.8*{speed}", f"v = 0.6*{speed}"],
        },
        outputs=errors({"u": f"0.8*{speed}", "p": f"2 - 2*{along}"}),
    )
    assert max(solution.outputs.values()) < 1e-8 and is_symmetric(solution)


def test_darcy_flow_in_mixed_form_through_two_layers():
    found = outputs(
        sizing=4,
        unknowns=["u", "v", "p"],
        equations=["u = -K*p_x", "v = -K*p_y", "u_x + v_y = 0"],
        regions={"a": "box([0, 0.5], [0, 1])", "b": "box([0.5, 1], [0, 1])"},
        constants={"K": {"a": 1, "b": 5}},
        boundary={"x_min": ["p = 1"], "x_max": ["p = 0"], "rest": ["dot([u, v], normal) = 0"]},
        outputs={"flow": "mean(u)", "middle": "at(p, [0.5, 0.3])"},
    )
    assert found == pytest.approx({"flow": 5 / 3, "middle": 1 / 6})


@pytest.mark.parametrize("symmetry", [["u = 0"], ["u = 0", "sxy = 0"], ["dot([u, v], normal) = 0"]])
def test_a_stretched_plate_in_pascals(symmetry):
    solution = solved(
        sizing=4,
        unknowns=["u", "v"],
        equations=ELASTICITY[::-1],
        definitions=PLANE_STRESS,
        domain=SQUARE,
        boundary={
            "x_min": symmetry,
            "y_min": ["v = 0"],
            "x_max": ["sxx = 1e6", "sxy = 0"],
            "rest": ["dot([sxx, sxy], normal) = 0", "dot([sxy, syy], normal) = 0"],
        },
        outputs={
            "thinning": "at(v, [1, 1])",
            "force": "integral(sxx, x_min)",
            "torque": "integral(y*dot([sxx, sxy], normal), x_min)",
            "peak": "maximum(sxx)",
        },
    )
    found = {name: values[0] for name, values in solution.outputs.items()}
    assert found == pytest.approx({"thinning": -1.5e-6, "force": 1e6, "torque": -5e5, "peak": 1e6})
    assert is_symmetric(solution)


def test_a_clamped_beam_as_two_equations():
    found = outputs(
        unknowns=["u", "m"],
        equations=["m = u_xx", "m_xx = 384"],
        domain={"x": [0, 1]},
        boundary={"rest": ["u = 0", "u_x = 0"]},
        outputs={"sag": "maximum(u)"},
    )
    assert found["sag"] == pytest.approx(1, 1e-4)


def test_radiation_alone_fixes_the_level_and_the_heat_balances():
    found = outputs(
        sizing=4,
        unknowns=["T"],
        equations=["-20*laplacian(T) = 1e4"],
        domain=SQUARE,
        boundary={"x_max": ["-20*T_n = 5.67e-8*T^4"], "rest": ["T_n = 0"]},
        outputs={"skin": "mean(T, x_max)", "loss": "integral(-20*T_x, x_max)"},
    )
    assert found == pytest.approx({"skin": (1e4 / 5.67e-8) ** 0.25, "loss": 1e4})


def test_a_coefficient_that_vanishes_at_rest():
    found = outputs(
        unknowns=["u"],
        equations=["-diff(abs(u_x)*u_x, x) = 1"],
        domain={"x": [0, 1]},
        boundary={"x_min": ["u = 0"], "x_max": ["u_x = 0"]},
        outputs={"end": "at(u, [1])"},
    )
    assert found["end"] == pytest.approx(2 / 3, 1e-3)


@pytest.mark.parametrize("tableau", [STARTING, RUNNING])
def test_the_tableaux_have_order_four_and_damp_the_fastest_modes(tableau):
    a, c, b = tableau.a, tableau.c, tableau.a[-1]
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    np.testing.assert_allclose(np.array(trees) @ b, 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]))
    np.testing.assert_allclose(np.array(trees[:4]) @ tableau.error, 0, atol=1e-13)
    assert abs(np.linalg.solve(np.eye(6) + 1e9 * a, np.ones(6))[-1]) < 1e-6


@pytest.mark.parametrize(
    ("equation", "initial", "exact"),
    [
        ("u_tt = u_xx", ["u = sin(pi*x)", "u_t = 0"], "sin(pi*x)*cos(pi*t)"),
        (
            "u_tt = u_xx + 2/pi*u_txx",
            ["u = sin(pi*x)", "u_t = -pi*sin(pi*x)"],
            "sin(pi*x)*exp(-pi*t)",
        ),
        ("u_xx = -pi^2*sin(pi*x)*cos(9*t)", [], "sin(pi*x)*cos(9*t)"),
        ("u_t = 1e6*(u_xx + pi^2*sin(pi*x)*sin(9*t))", ["u = 0"], "sin(pi*x)*sin(9*t)"),
    ],
)
def test_results_between_the_steps_meet_the_tolerance(equation, initial, exact):
    """The last two follow their forcing at each stage, however long the steps are."""
    solution = solved(
        np.linspace(0, 2, 37),
        tolerance=1e-4,
        unknowns=["u"],
        equations=[equation],
        initial=initial,
        domain={"t": [0, 2], "x": [0, 1]},
        boundary={"rest": ["u = 0"]},
        outputs=errors({"u": exact}),
    )
    assert solution.outputs["eu"].max() < 1e-4


def test_a_short_pulse_is_not_missed_in_a_formula_or_in_a_signal():
    keys = {
        "sizing": 8,
        "unknowns": ["u"],
        "initial": ["u = 0"],
        "domain": {"t": [0, 1000], "x": [0, 1]},
        "boundary": {"rest": ["u_x = 0"]},
        "outputs": {"dose": "mean(u)"},
    }
    pulse = "u_t = u_xx + step(t - 371)*step(372 - t)"
    assert outputs([1000], equations=[pulse], **keys)["dose"] == pytest.approx(1)
    problem = Problem(
        equations=["u_t = u_xx + s"],
        inputs={"s": {"over": ["t"], "prior": "rbf", "length": 50, "points": 501}},
        **{key: value for key, value in keys.items() if key != "sizing"},
    )
    signal = {"s": 1.0 * (np.arange(501) == 186)}
    found = solve(Elements(problem, problem.domain.mesh(8)), signal, [1000], 1e-4).outputs
    assert found["dose"] == pytest.approx(2, 2e-3)


def test_a_decaying_vortex_on_periodic_axes_with_its_pressure_from_the_start():
    decay = "exp(-0.2*t)"
    exact = {"u": f"sin(x)*cos(y)*{decay}", "p": f"(cos(2*x) + cos(2*y))*{decay}^2/4"}
    found = solved(
        [0, 0.3, 1],
        tolerance=1e-3,
        unknowns=["u", "v", "p"],
        equations=[
            "u_t + u*u_x + v*u_y + p_x = 0.1*laplacian(u)",
            "v_t + u*v_x + v*v_y + p_y = 0.1*laplacian(v)",
            "u_x + v_y = 0",
        ],
        initial=["u = sin(x)*cos(y)", "v = -cos(x)*sin(y)"],
        domain={"t": [0, 1], "x": [0, "2*pi"], "y": [0, "2*pi"]},
        boundary={"x": "periodic", "y": "periodic"},
        outputs=errors(exact),
    ).outputs
    assert found["eu"].max() < 3e-3 and found["ep"].max() < 0.02


def test_a_lumped_unknown_in_a_condition_conserves_heat():
    """A stirred tank against a wall: both end at the mean of their temperatures."""
    found = outputs(
        [0.1, 8],
        unknowns=["T", "tank"],
        lumped=["tank"],
        equations=["3*tank_t = -integral(T_n, x_min)", "T_t = T_xx"],
        initial=["T = cos(pi*x)", "tank = 1"],
        domain={"t": [0, 8], "x": [0, 1]},
        boundary={"x_min": ["T = tank"], "x_max": ["T_x = 0"]},
        outputs={"level": "tank", "spread": "mean((T - mean(T))^2)"},
    )
    assert found == pytest.approx({"level": 0.75, "spread": 0}, abs=1e-6)


def test_each_sample_is_solved_in_its_own_shape():
    keys = {
        "unknowns": ["u"],
        "equations": ["-laplacian(u) = 4"],
        "regions": {"plate": "disk([0, 0], r)"},
        "boundary": {"rest": ["u = 0"]},
        "outputs": {"value": "at(u, [0.3, 0])", "flux": "integral(-u_n, rest)"},
    }
    problem = Problem(inputs={"r": {"prior": "uniform", "range": [0.8, 1.2]}}, **keys)
    found = solve(Elements(problem, problem.domain.mesh()), {"r": 1.15}, None, 0).outputs
    assert found["value"] == pytest.approx(1.15**2 - 0.09, 1e-3)
    assert found["flux"] == pytest.approx(4 * np.pi * 1.15**2, 1e-3)


@pytest.mark.parametrize("size", [(40, 1), (12, 12), (8, 8)])
@pytest.mark.parametrize("skew", [0, 0.3])
def test_saddle_points_are_solved_by_each_factorisation(size, skew, monkeypatch):
    one, two = (sp.diags([-1 - skew, 2.5, -1], [-1, 0, 1], (n, n)) for n in size)
    block = sp.kron(one, two).tocsr()
    constraint = sp.diags([1.0, -2.0], [0, 1], block.shape).tocsr()[::3]
    matrix = sp.bmat([[1e9 * block, constraint.T], [constraint, None]], "csr")
    wanted = np.random.default_rng(0).standard_normal((matrix.shape[0], 2))
    wanted[block.shape[0] :] *= 1e9
    if size == (8, 8):
        monkeypatch.setattr(factorisation, "_SMALL", 0)
    factors = factorisation.factorise(matrix)
    for own, transpose in ((matrix, False), (matrix.T, True)):
        np.testing.assert_allclose(factors.solve(own @ wanted, transpose), wanted, rtol=1e-5)
