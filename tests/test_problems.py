"""Problem files, their errors, and how inputs reach the sensors."""

import codecs

import numpy as np
import pytest
from builders import DIRICHLET, FIELD, problem, scalar

import latentno
from latentno.problem.files import built_in_problems

TEXT = built_in_problems()["diffusion-reaction-1d"].read_text()
PERIODIC = {"x": "periodic"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("D*u_xx", "d*u_xx", 'equations[0]: unknown name "d"'),
        ("equations", "equation", 'Did you mean "equations"?'),
        ("length", "lenght", 'inputs.s: unknown key "lenght". Did you mean "length"?'),
        ('"rbf"', '"rfb"', 'Did you mean "rbf"?'),
        ("length = 0.2", "", 'needs the key "length"'),
        ("length = 0.2", "length = -1", "inputs.s, length: must be positive"),
        ("std = 1.0", "tau = 1", 'has no key "tau"'),
        ("std = 1.0", "std = nan", "inputs.s.std"),
        ("points = 100", "points = 100000000", "inputs.s.points"),
        ("points = 100", "points = true", "inputs.s.points"),
        ('over = ["x"]', 'over = ["y"]', "axes of the domain"),
        ('x_max = ["u = 0"]', "", "boundary.x_max: a condition for u is missing"),
        ('x_max = ["u = 0"]', 'x_max = ["u = 0", "u_x = 0"]', "too many conditions"),
        ('x_max = ["u = 0"]', 'x_max = ["u^2 = 1"]', "not supported"),
        ('x_max = ["u = 0"]', 'x_max = ["s = 0"]', "says nothing about an unknown"),
        ("x_max", "x_mx", 'Did you mean "x_max"?'),
        ('x_max = ["u = 0"]', 'x = "periodic"', "write either"),
        ('initial = ["u = 0"]', "", "initial: this key is missing"),
        ('initial = ["u = 0"]', 'initial = ["u = 0", "u_t = 0"]', "no initial condition"),
        ("u_t =", "u_tt =", "the condition for u_t is missing"),
        ("u_t =", "0 =", "no time derivative"),
        ("u_t =", "u_t^2 =", "must enter linearly"),
        ("u_t =", "u_t - u_xxt =", "u_txx is not supported"),
        ("u_xx", "u_xxxxx", "the order is at most"),
        (" + s", "", "nothing uses this input"),
        ('["u"]', '["u", "v"]', "1 equation(s) for 2 unknown(s)"),
        ("t = [0, 1]", "t = [1, 0]", "domain.t"),
        ("t = [0, 1]", "", "needs t and x"),
        ("x = [0, 1]", "", "needs t and x"),
        ("x = [0, 1]", "xy = [0, 1]", "needs t and x"),
        ("x = [0, 1]", "x = [0, 1]\nyz = [0, 1]", "needs t and x"),
        ("x = [0, 1]", "x = [0, 1]\nz = [0, 1]", "needs t and x"),
        ("k = 0.01", "u_x = 1", "reads as a derivative"),
        ("k = 0.01", "k = 0.01\ns = 1", "declared twice"),
        ("k = 0.01", 'k = "2*a"\na = 1', "Define it above"),
        ("k = 0.01", "k = ", "not valid TOML"),
        ("[domain]", "[training]\nbtach = 3\n[domain]", 'Did you mean "batch"?'),
        ("[domain]", "[model]\nwidth = 1000000\n[domain]", "model.width"),
        ("[domain]", "[grid]\ny = 3\n[domain]", 'grid: unknown key "y"'),
    ],
)
def test_a_wrong_file_gets_one_message(command, tmp_path, old, new, message):
    path = tmp_path / "plate.toml"
    assert old in TEXT
    path.write_text(TEXT.replace(old, new, 1))
    outcome = command("check", path)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert "plate.toml" in outcome.err and message in outcome.err


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        TEXT.replace("D*", "ν*").replace("D =", "ν =").encode(),
        TEXT.replace("+ k*", "− k*").replace("k = 0.01", "k = −0.01").encode(),
        TEXT.replace('"u = 0"', "“u = 0”").encode(),
    ],
    ids=["mark and CRLF", "UTF-16", "Greek", "Unicode minus", "curly quotes"],
)
def test_a_file_as_people_save_it(tmp_path, content):
    (tmp_path / "saved.toml").write_bytes(content)
    saved, clean = map(latentno.load_problem, (tmp_path / "saved.toml", "diffusion-reaction-1d"))
    assert (saved.rates, saved.conditions) == (clean.rates, clean.conditions)


def test_the_python_keys_take_arrays_and_tuples():
    field = FIELD | {"over": ("x", "t"), "points": np.array([12, 9]), "length": np.array(0.5)}
    stated = problem("u_t = u_xx + s", unknowns=np.array(["u"]), inputs={"s": field})
    assert stated.sample(1)["s"].shape == (1, 12, 9)
    with pytest.raises(latentno.InputError, match="not true or false"):
        problem(constants={"k": np.True_})


def test_any_linear_form_of_a_condition_is_built_in():
    stated = problem(
        boundary=DIRICHLET | {"x_max": "-k*u_x = 6*k*(u - a)"},
        inputs={"k": scalar(1, 2), "a": scalar(0, 1)},
    )
    assert stated.conditions[1].weights == (6, 1)


@pytest.mark.parametrize("boundary", [DIRICHLET, PERIODIC])
@pytest.mark.parametrize(
    "points",
    [
        np.linspace(0, 1, 201),
        np.linspace(1, 0, 50),
        np.linspace(0, 1, 90) ** 1.3,
        np.arange(0.5, 60) / 60,
    ],
    ids=["fine", "descending", "uneven", "cell centres"],
)
def test_inputs_at_any_points(boundary, points):
    stated = problem(initial="u = g", boundary=boundary, inputs={"g": FIELD})
    values = stated.sensor_values({"g": np.sin(2 * np.pi * points + 1), "x": points})["g"]
    assert values[0] == pytest.approx(
        np.sin(2 * np.pi * stated.inputs["g"].sensors["x"] + 1), abs=2e-4
    )


def test_a_repeated_periodic_end_is_noticed_without_coordinates():
    stated = problem(initial="u = g", boundary=PERIODIC, inputs={"g": FIELD})
    clean = stated.sample(3)["g"]
    with pytest.warns(latentno.LatentnoWarning, match="repeated"):
        values = stated.sensor_values({"g": np.hstack([clean, clean[:, :1]])})["g"]
    assert np.array_equal(values, clean)


def test_detail_that_the_sensors_miss_is_reported():
    stated = problem(initial="u = g", inputs={"g": FIELD | {"points": 10}})
    with pytest.warns(latentno.LatentnoWarning, match="Raise inputs.g.points"):
        stated.sensor_values({"g": np.sin(np.linspace(0, 90, 400))})


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, '"g" is missing'),
        ({"G": np.zeros(9)}, 'Did you mean "g"'),
        ({"g": np.zeros((2, 3, 4))}, "shape"),
        ({"g": np.zeros((0, 9))}, "shape"),
        ({"g": [0, np.nan, 1]}, "NaN"),
        ({"g": [1j, 2]}, "real numbers"),
        ({"g": np.zeros(9), "x": np.linspace(0, 1, 8)}, "has 9 points"),
        ({"g": np.zeros(9), "x": np.linspace(0, 0.5, 9)}, "only"),
        ({"g": np.zeros(9), "x": np.linspace(0, 2, 9)}, "outside the domain"),
        (np.zeros(9), "by name"),
    ],
)
def test_wrong_inputs(inputs, message):
    with pytest.raises(latentno.InputError, match=message):
        latentno.solve(problem(initial="u = g", inputs={"g": FIELD}), inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda stated: stated.sample(0), "count must be"),
        (lambda stated: stated.sample(2.5), "count must be"),
        (lambda stated: stated.sample("3"), "count must be"),
        (lambda stated: stated.sample(np.inf), "count must be"),
        (lambda stated: stated.sample(3, seed=None), "seed must be"),
        (lambda stated: stated.sample(3, seed=-1), "seed must be"),
        (lambda stated: latentno.solve(stated, tolerance="1e-3"), "tolerance must be"),
        (lambda stated: latentno.solve({"unknowns": ["u"]}), "not dict"),
        (lambda stated: latentno.load_problem(None), "not NoneType"),
    ],
)
def test_wrong_arguments_in_python(call, message):
    with pytest.raises(latentno.InputError, match=message):
        call(problem())


def test_any_whole_number_serves_as_a_count_or_a_seed():
    stated = problem(initial="u = g", inputs={"g": FIELD})
    for ten in (1e1, np.float32(10), np.uint8(10), np.array(10)):
        assert np.array_equal(stated.sample(ten, ten)["g"], stated.sample(10, 10)["g"])
    assert stated.sample(1, 2**100)
