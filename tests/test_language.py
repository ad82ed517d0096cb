"""Vectors, definitions, regions, outputs and constraints, against forms written out in full."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from builders import DIRICHLET, FIELD, problem, scalar

import latentno
from latentno.problem.functions import Evaluator
from latentno.problem.symbols import (
    Flux,
    Functional,
    Jet,
    coordinate,
    expand_fluxes,
    normal,
    normal_derivative,
    show,
)

SQUARE = {"t": [0, 1], "x": [0, 1], "y": [0, 2]}
LAYERS = {"left": "box([0, 0.5])", "right": "box([0.5, 1])"}
X = coordinate("x")


def jet(name, subscript=""):
    return Jet(name, subscript).symbol


def meaning(stated):
    conditions = [(c.face, c.unknown, c.weights, c.data) for c in stated.conditions]
    rates = {state: expand_fluxes(rate, stated.over) for state, rate in stated.rates.items()}
    return {state: rate.expand() for state, rate in rates.items()}, conditions, stated.initial


def test_vectors_and_rest_mean_what_their_components_do():
    keys = {"unknowns": ["u", "v"], "domain": SQUARE}
    short = problem(
        "diff(U, t) + dot(U, grad(U)) = div((1 + x)*grad(U))",
        "U = [x, y]",
        {"x_min": "U = [1, 0]", "rest": ["-U_n = 3*U"]},
        definitions={"U": "[u, v]"},
        **keys,
    )
    long = problem(
        [
            f"{w}_t + u*{w}_x + v*{w}_y = diff((1 + x)*{w}_x, x) + diff((1 + x)*{w}_y, y)"
            for w in "uv"
        ],
        ["u = x", "v = y"],
        {
            "x_min": ["u = 1", "v = 0"],
            "x_max": ["-u_x = 3*u", "-v_x = 3*v"],
            "y_min": ["u_y = 3*u", "v_y = 3*v"],
            "y_max": ["-u_y = 3*u", "-v_y = 3*v"],
        },
        **keys,
    )
    assert short.spectral_obstacle is None and meaning(short) == meaning(long)


def test_a_slip_wall_on_a_box_holds_the_normal_component():
    stated = problem(
        ["p_t + div([u, v]) = 0", "[u_t, v_t] + grad(p) = 0"],
        ["p = x", "[u, v] = 0"],
        {"rest": "dot([u, v], normal) = 0"},
        unknowns=["p", "u", "v"],
        domain=SQUARE,
    )
    assert [c.unknown for c in stated.conditions] == ["u", "u", "v", "v"]


def test_stress_as_a_matrix():
    stated = latentno.Problem(
        unknowns=["u", "v"],
        equations="div(stress) = 0",
        domain={"x": [0, 1], "y": [0, 1]},
        boundary={"x_min": "[u, v] = 0", "rest": "dot(stress, normal) = [0, 5]"},
        definitions={
            "G": "grad([u, v])",
            "stress": "G + transpose(G) + 3*div([u, v])*[[1, 0], [0, 1]]",
        },
    )
    shear, pull = jet("u", "y") + jet("v", "x"), 5 * jet("u", "x") + 3 * jet("v", "y")
    assert stated.residuals[0] == Flux(pull, X) + Flux(shear, coordinate("y"))
    assert stated.boundary["rest"][0] == pull * normal("x") + shear * normal("y")
    assert stated.steady and list(stated.axes) == list(stated.grid) == ["x", "y"]
    assert stated.time_order == {"u": 0, "v": 0} and not stated.allows_spectral


@pytest.mark.parametrize("name", ["normal", "div", "mean", "at", "points", "u_n", "normal_x"])
def test_a_declared_name_hides_a_new_one(name):
    stated = problem(boundary=DIRICHLET | {"x_max": f"u = {name}"}, constants={name: 7})
    assert stated.conditions[1].data == 7


def in_region(stated, expression, region):
    values = {symbol: table[region] for symbol, table in stated.by_region.items()}
    return expand_fluxes(expression, stated.over).xreplace(values).expand()


def test_constants_by_region_and_their_derivatives():
    stated = problem(
        "u_t = diff(D*u_x, x) + c_x",
        domain={"t": [0, 1]},
        regions=LAYERS,
        constants={
            "k": {"left": "a", "rest": 4},
            "c": {"right": "k*x^2", "rest": 1},
            "D": "k*c",
        },
        inputs={"a": scalar(1, 2)},
    )
    rate, slope, curvature = (jet("u", subscript) for subscript in ("t", "x", "xx"))
    left, right = (in_region(stated, stated.residuals[0], region) for region in LAYERS)
    assert left == rate - jet("a") * curvature
    assert right == rate - 16 * X**2 * curvature - 32 * X * slope - 8 * X


def test_a_shape_may_use_constants_that_depend_on_inputs():
    stated = problem(
        domain={"t": [0, 1]},
        regions={"rod": "box([-half, half²])"},
        constants={"share": 0.5, "half": "share*width"},
        inputs={"width": scalar(2, 4)},
    )
    assert list(stated.domain.shape_inputs) == ["width"]
    assert (stated.axes["x"].start, stated.axes["x"].stop) == pytest.approx((-2, 4))


def test_outputs_and_lumped_unknowns():
    stated = problem(
        ["u_t = u_xx", "diff(s + integral(u), t) = -at(u, [0.25])"],
        ["u = 0", "s = 1"],
        {"x_min": "u = s", "x_max": "u_n = 0"},
        unknowns=["u", "s"],
        lumped="s",
        outputs={"inflow": "integral(u_n, x_min)", "share": "inflow/maximum(u) + s"},
    )
    probe = Functional.of("at", jet("u"), point=(sympy.Float(0.25),))
    assert stated.residuals[1] == jet("s", "t") + Functional.of("integral", jet("u", "t")) + probe
    inflow = stated.outputs["inflow"]
    assert (inflow.integrand, inflow.where) == (normal_derivative("u"), "x_min")
    assert show(stated.outputs["share"]) == "s + integral(u_n, x_min)/maximum(u)"
    assert stated.over == {"u": "tx", "s": "t"}


INFLOW = {"x_min": "u = 0"}
WET = {"x_min": "u = 1", "x_max": "u_x = 0"}


@pytest.mark.parametrize(
    ("arguments", "obstacle"),
    [
        (("u_t = diff((1 + step(x - 0.3))*u_x, x)",), "jumps"),
        (("(2 + sign(x - 0.3))*u_t = u_xx",), "jumps"),
        (("u_t = u_xx + step(x - 0.3)",), None),
        (("u_t = (1 + step(t - 0.3))*u_xx",), None),
        (("u_t = diff((1 + abs(x - 0.3))*u_x, x)",), None),
        (("u_t = diff(sqrt(u)*u_x, x)", "u = 0.1", WET), "front"),
        (("u_t = laplacian(u^3)", "u = 0", WET), "front"),
        (("u_t = diff(sqrt(u)*u_x, x)", "u = 1 - x/2", WET), None),
        (("u_t = diff((1 + u^2)*u_x, x)", "u = 0", WET), None),
        (("u_t = -u_x", "u = 1", INFLOW), "carried"),
        (("u_t = -u_x", "u = step(x - 0.2)", INFLOW), "carried"),
        (("u_t = -u_x", "u = 0", {"x_min": "u = step(t - 0.2)"}), "carried"),
        (("u_t = -u_x", "u = step(x - 0.2)", {"x": "periodic"}), "carried"),
        (("u_t + u_x = 1e-5*u_xx", "u = 0", WET), "hardly diffuses"),
        (("u_t + u_x = 1e-2*u_xx", "u = 0", WET), None),
        (("u_t - u_x = 1e-5*u_xx", "u = 0", WET), None),
        (("u_t = -u_x", "u = exp(-100*(x - 0.3)^2)", INFLOW), None),
    ],
)
def test_what_speaks_against_a_spectral_basis(arguments, obstacle):
    stated = problem(*arguments)
    assert stated.allows_spectral and stated.rates
    assert obstacle in stated.spectral_obstacle if obstacle else not stated.spectral_obstacle


PAIR = {"unknowns": ["u", "w"]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equation": "u_t = grad(u)"}, "a scalar meets a vector of 1"),
        ({"equation": "u_t = div(u)"}, "div needs a vector of 1, not a scalar"),
        ({"equation": "u_t = grad(u)*grad(u)"}, "Write dot"),
        ({"equation": "u_t = sin([u, u])"}, "sin needs a scalar"),
        ({"equation": "u_t = dot([u, u], [u])"}, "two vectors of one length"),
        ({"equation": "u_t = [u, [u]]"}, "neither a vector nor a matrix"),
        ({"equation": "u_t = u_xx + u_n"}, "u_n has a value on faces only"),
        ({"equation": "u_t = u_xx + maximum(u)"}, r"for \[outputs\] only"),
        ({"equation": "u_t = u_xx + maximum(u, 0)"}, "0. is neither a region nor a face"),
        ({"equation": "u_t = u_xxxx + mean(u)"}, "up to the second"),
        ({"equation": "i*u_t = u_xx"}, "two real unknowns"),
        ({"equation": "u_t = 0.5j*u_xx"}, "two real unknowns"),
        ({"equation": "u_t = sqrt(-1)*u_xx"}, "two real unknowns"),
        ({"equation": "u_t = u_xx + conj(u)"}, "two real unknowns"),
        ({"domain": {"t": [1, 0], "x": [0, 1]}}, "reverse time"),
        ({"terminal": "u = 0"}, "reverse time"),
        ({"boundary": DIRICHLET | {"t_max": "u = 0"}}, "reverse time"),
        ({"initial": [], "domain": {"x": [0, 1]}}, r"Add t to \[domain\]"),
        ({"initial": "u = mean(x)"}, "cannot hold integral"),
        ({"boundary": {"rest": "periodic"}}, "only an axis of a box"),
        ({"boundary": {"rest": "diff(u_n, t) = 0"}}, "u_n is differentiated"),
        ({"boundary": {"rest": "u^2 = 1"}}, "boundary.rest: "),
        ({"definitions": {"a": "b", "b": "u"}}, 'definitions.a: "b" is not defined yet'),
        ({"definitions": {"u": "1"}}, "declared twice"),
        ({"outputs": {"peak": "max(u, 0)"}}, "outputs.peak: .* varies in space"),
        ({"outputs": {"flux": "integral(u_n)"}}, "no face is named"),
        ({"outputs": {"edge": "mean(u, x_mx)"}}, 'Did you mean "x_max"'),
        ({"outputs": {"probe": "at(u, [0, 0])"}}, r"at needs a point \[x\]"),
        ({"outputs": {"probe": "at(u, [t])"}}, "at needs a point"),
        ({"outputs": {"probe": "at(u, [1.5])"}}, "outside the domain"),
        ({"outputs": {"points": "mean(u)"}}, "names an array"),
        ({"constants": {"k": {"steel": 1}}}, 'constants.k: there is no region "steel"'),
        ({"constants": {"k": {"rest": True}}}, "constants.k.rest: expected a number"),
        ({"regions": LAYERS, "constants": {"k": {"left": 1}}}, '"right" has no value'),
        ({"inputs": {"a": {"prior": "loguniform", "range": [0, 1]}}}, "must be positive"),
        ({"lumped": "s"}, "not among the unknowns"),
        ({"equation": ["u_t = u_xx", "w_t = u"], "lumped": "w", **PAIR}, "1 lumped"),
        ({"equation": ["u_t = u_xx", "u = 1"], **PAIR}, 'no equation holds the unknown "w"'),
        ({"equation": ["u_t = w", "w = u_xx"], "initial": "[u, w] = 0", **PAIR}, "Remove"),
        ({"mesh": {"sizes": 1}}, 'mesh: unknown key "sizes"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal(keys, message):
    with pytest.raises(latentno.InputError, match=message):
        problem(**keys)


def test_definitions_cannot_grow_without_bound():
    doubling = {f"a{n + 1}": f"sin(a{n}) + cos(a{n})" for n in range(60)}
    with pytest.raises(latentno.InputError, match="grow too large"):
        problem(definitions={"a0": "u"} | doubling)


def test_loguniform_and_the_nominal_inputs():
    inputs = {"a": {"prior": "loguniform", "range": [1, 1e4]}, "g": FIELD | {"mean": 3}}
    stated = problem("u_t = a*u_xx", "u = g", inputs=inputs)
    decades = np.histogram(np.log10(stated.sample(4000)["a"]), 4, (0, 4))[0]
    assert decades.sum() == 4000 and decades == pytest.approx([1000] * 4, rel=0.1)
    nominal = stated.nominal_inputs()
    assert nominal["a"] == pytest.approx([100]) and (nominal["g"] == np.full((1, 64), 3)).all()


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_field_input_at_scattered_points(xp):
    stated = problem(
        "u_t = laplacian(u) + s",
        boundary=DIRICHLET | {"y": "periodic"},
        domain=SQUARE,
        inputs={"s": FIELD | {"over": ["y", "t", "x"], "points": [8, 3, 6]}},
    )
    field = stated.inputs["s"]
    y, t, x = np.meshgrid(*field.sensors.values(), indexing="ij")
    values = xp.asarray(x**3 * np.sin(np.pi * y) * t).reshape(-1, 1)
    coefficients = field.spline_coefficients(values, xp).T
    x, y = np.random.default_rng(0).random((2, 20)) * [[1], [2]]
    x[:2] = 0, 1
    truths = {"": x**3 * np.sin(np.pi * y), "xy": 3 * x**2 * np.pi * np.cos(np.pi * y)}
    for subscript, truth in truths.items():
        indices, weights = field.stencil({"x": x, "y": y}, subscript)
        found = (np.asarray(coefficients)[0][:, indices] * weights).sum(-1)
        assert found == pytest.approx(np.outer([0, 0.5, 1], truth), abs=1e-4)


@pytest.mark.parametrize("boundary", [DIRICHLET, {"x": "periodic"}])
def test_a_long_signal_takes_memory_in_proportion(boundary):
    stated = problem(initial="u = g", boundary=boundary, inputs={"g": FIELD})
    signal = np.sin(2 * np.pi * stated.axes["x"].even(200_000) + 1)
    stated.sensor_values({"g": signal[::1000]})
    tracemalloc.start()
    values = stated.sensor_values({"g": signal})["g"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * signal.nbytes
    assert values[0] == pytest.approx(np.sin(2 * np.pi * stated.inputs["g"].sensors["x"] + 1))


@pytest.mark.parametrize("form", ["%.4f", "%g", "%.3e"])
@pytest.mark.parametrize("length", [2 * np.pi, 1 / 3, 200 / 3])
@pytest.mark.parametrize("boundary", [DIRICHLET, {"x": "periodic"}])
def test_ends_printed_with_few_digits(form, length, boundary):
    domain = {"t": [0, 1], "x": [-length, length]}
    stated = problem(initial="u = g", boundary=boundary, domain=domain, inputs={"g": FIELD})
    x = np.linspace(-length, length, 41)
    printed = [float(form % point) for point in x]
    values = stated.sensor_values({"g": np.sin(np.pi * x / length), "x": printed})["g"]
    truth = np.sin(np.pi * stated.inputs["g"].sensors["x"] / length)
    assert values[0] == pytest.approx(truth, abs=2e-3)


def test_a_point_just_outside_is_told_from_the_end():
    axis = problem(domain={"t": [0, 1], "x": [0, 1.0000021]}).axes["x"]
    with pytest.raises(latentno.InputError, match=r"1.000004 is outside .* 1.000002\]"):
        axis.checked([1.000004])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1/(1 + exp(-(t - 0.5)/1e-5))", [0, 0.5, 1]),
        ("step(t - 0.5)*exp(-(t - 0.5)/1e-4)", [0, 0.5, 0]),
        ("exp(1e4*(cos(t - 0.5) - 1))", [0, 1, 0]),
        ("diff(1/(1 + exp(-(t - 0.5)/1e-3)), t)", [0, 250, 0]),
    ],
)
def test_steep_exponentials_stay_finite(text, values):
    rate = problem(f"u_t = {text}", boundary={}).rates[Jet("u")]
    with np.errstate(over="ignore"):
        found = Evaluator(np, lambda _: np.array([0, 0.5, 1]))(rate)
    assert found == pytest.approx(values, abs=1e-9)
