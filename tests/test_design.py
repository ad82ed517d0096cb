"""Optimisation and Sobol indices, against closed forms and SciPy."""

# ruff: noqa: F811
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from builders import problem, scalar
from scipy import stats
from test_mesh_api import model, run  # noqa: F401

from latentno import InputError
from latentno.analysis.design.measures import Measures, design_times
from latentno.analysis.design.search import Goal, Search
from latentno.analysis.design.sobol import sobol_indices
from latentno.analysis.design.space import DesignSpace
from latentno.analysis.uncertainty.training_range import TrainingRange

STORED = Path(__file__).parent / "stored"
TIMES = np.linspace(0, 1, 101)
SIGNAL = {"over": "t", "prior": "rbf", "length": 0.3, "points": 11}


def quiet(*_):
    pass


def stated(**inputs):
    return problem(f"u_t = u_xx + {' + '.join(inputs)}", inputs=inputs, outputs={"f": "mean(u)"})


def indices(inputs, function, samples=40_000, seed=0):
    def quantities(values):
        return {"f": function(**values).reshape(len(next(iter(values.values()))), -1)}

    design = stated(**inputs)
    weights = Measures(design, TIMES).weights
    return sobol_indices(design, quantities, TIMES, weights, samples, seed, quiet)


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def test_the_ishigami_function():
    found = indices(
        dict.fromkeys("abc", scalar(-np.pi, np.pi)), lambda **v: 1e3 + ishigami(**v), 300_000
    )
    alone, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 0.01 * np.pi**8 * 8 / 225
    variance = alone + 49 / 8 + both
    first, total = (list(table["f"].values()) for table in (found.first, found.total))
    assert first == pytest.approx(np.array([alone, 49 / 8, 0]) / variance, abs=0.01)
    assert total == pytest.approx(np.array([alone + both, 49 / 8, both]) / variance, abs=0.01)
    assert found.distribution["f"]["mean"] == pytest.approx(1003.5, abs=0.02)
    assert found.distribution["f"]["std"] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_indices_agree_with_scipy_for_loguniform_priors():
    inputs = {"a": {"prior": "loguniform", "range": [0.1, 10]}, "b": scalar(1, 2)}
    found = indices(inputs, lambda a, b: np.sqrt(a) * b**2)
    theirs = stats.sobol_indices(
        func=lambda v: np.sqrt(v[0]) * v[1] ** 2,
        n=2**13,
        dists=[stats.loguniform(0.1, 10), stats.uniform(1, 1)],
        rng=np.random.default_rng(0),
    )
    assert list(found.first["f"].values()) == pytest.approx(theirs.first_order, abs=0.005)
    assert list(found.total["f"].values()) == pytest.approx(theirs.total_order, abs=0.005)


def test_a_field_is_one_input_and_the_intervals_hold_the_truth():
    # Each value of s has the variance 1, and a·t has 3 t², which averages to 1 over time.
    inputs, hits = {"a": scalar(-3, 3), "s": SIGNAL}, []
    for seed in range(12):
        found = indices(inputs, lambda a, s: a[:, None] * TIMES + s[:, 4:5], 4000, seed)
        for intervals in (found.first_interval["f"], found.total_interval["f"]):
            hits += [low < 0.5 < high < low + 0.3 for low, high in intervals.values()]
    assert np.mean(hits) > 0.85


def test_a_constant_has_no_indices():
    assert np.isnan(indices({"a": scalar(0, 1)}, lambda a: 7 + 0 * a, 100).total["f"]["a"])


def best(inputs, function, objective, *constraints, sign=1, fixed=None):
    design = stated(**inputs)
    measures, space = Measures(design, TIMES), DesignSpace(design, fixed or {})
    limits = [c for text in constraints for c in measures.read_constraints(text)]
    goal = Goal(measures, measures.read_number(objective), sign, limits)

    def outputs(values):
        return {"f": function(**values)}

    variables, is_feasible = Search(goal, space, outputs, outputs, 0).best(4, quiet)
    found = space.inputs(variables[None])
    assert fixed or not TrainingRange(design, {}).strays(found)
    return {name: values[0] for name, values in found.items()}, is_feasible


def hump(a, b):
    return (a * b)[:, None] * 4 * TIMES * (1 - TIMES)


TWO = {"a": scalar(0.1, 3), "b": {"prior": "loguniform", "range": [0.1, 10]}}


@pytest.mark.parametrize(
    ("objective", "constraints", "sign", "truth"),
    [
        ("a + 4*b", ["max(f) >= 1"], 1, (2, 0.5)),
        ("a + 4*b", ["mean(f) = 2/3"], 1, (2, 0.5)),
        ("a + log(b)", ["f <= 6", "0.2 <= a <= 2"], -1, (2, 3)),
        ("final(f) + min(f) + a - b", [], 1, (0.1, 10)),
        ("cos(9*a) + a/5 + (b - 1)^2", [], 1, ((np.pi - np.arcsin(1 / 45)) / 9, 1)),
    ],
)
def test_known_optima(objective, constraints, sign, truth):
    found, is_feasible = best(TWO, hump, objective, *constraints, sign=sign)
    assert is_feasible and tuple(found.values()) == pytest.approx(truth, rel=3e-3)


def test_a_fixed_input_and_a_constraint_that_cannot_be_met():
    found, is_feasible = best(TWO, hump, "a", "max(f) >= 4", fixed={"b": np.ones(1)})
    assert not is_feasible and found == pytest.approx({"a": 3, "b": 1})


def test_a_field_stays_within_its_prior():
    found, _ = best({"s": SIGNAL}, lambda s: s[:, :1], "mean(s)", sign=-1)
    draws = stated(s=SIGNAL).sample(4000)["s"]
    assert np.quantile(draws.mean(1), 0.97) < found["s"].mean() < draws.mean(1).max()


def test_a_formula_is_searched_by_its_parameters():
    formulas = {"formulas": ["p*t", "sin(3*p*t)"], "parameters": {"p": [0, 0.8]}}
    inputs = {"s": {"over": "t", "points": 11, "prior": "formula"} | formulas}
    found, _ = best(inputs, lambda s: jnp.asarray(s[:, -1:]), "final(f)", sign=-1)
    assert found["s"] == pytest.approx(np.sin(np.pi / 2 * TIMES[::10]), abs=2e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f <= u", '"u" varies in space'),
        ("f = 1", r"varies in time.* Write max\(f\)"),
        ("fianl(f) < 1", 'Did you mean "final"'),
        ("final(f, a) < 1", "takes 1"),
        ("f_t < 1", "derivative"),
        ("f", "no constraint"),
        ("f =< 1", "varies in time|cannot read"),
    ],
)
def test_wrong_constraints(text, message):
    with pytest.raises(InputError, match=message):
        Measures(stated(**TWO), TIMES).read_constraints(text)


def test_a_flux_varies_in_time():
    outputs = {"flux": "integral(u_n, x_min)", "size": "integral(a)"}
    heated = problem("u_t = u_xx + a", inputs={"a": scalar(0, 1)}, outputs=outputs)
    assert [Measures(heated, TIMES).read(name).is_series for name in outputs] == [True, False]


def test_the_times_include_a_short_event():
    times = design_times(problem("u_t = u_xx + step(t - 0.5031)*step(0.5033 - t)"), 21)
    assert ((times > 0.5031) & (times < 0.5033)).any()


@pytest.mark.parametrize("arguments", [("optimize", "--minimize", "u"), ("sensitivity",)])
def test_a_model_without_outputs_is_told_how_to_add_one(command, arguments):
    outcome = command(arguments[0], STORED / "version-2" / "pipe", *arguments[1:])
    assert outcome.status == 2 and '[outputs] with peak = "maximum(' in outcome.err


def test_the_longest_plate_under_a_limit(command, run, tmp_path):
    # total = L³ / 12 k, for k in [1, 2] and L in [1, 1.5].
    out, goal = tmp_path / "best.npz", ("--maximize", "L", "--starts", 2, "--subject-to")
    found = command("optimize", run, *goal, "total <= 0.1", "--out", out, "--json").json
    assert found["inputs"] == pytest.approx({"k": 2, "L": 2.4 ** (1 / 3)}, rel=0.01)
    assert found["objective"] == found["objective_solved"] == pytest.approx(np.load(out)["L"][0])
    solved = found["inputs"]["L"] ** 3 / (12 * found["inputs"]["k"])
    assert found["constraints"]["total <= 0.1"] == pytest.approx(0.1, abs=1e-5)
    assert found["constraints_solved"]["total <= 0.1"] == pytest.approx(solved, rel=1e-6)

    kept = out.read_bytes()
    missed = command("optimize", run, *goal, "total <= 0.07", "--input", "k=1", "--out", out)
    assert missed.status == 1 and "no design" in missed.err and out.read_bytes() == kept


def test_the_indices_of_the_plate(command, run, tmp_path):
    picture = tmp_path / "ranks.png"
    found = command("sensitivity", run, "--samples", 20_000, "--picture", picture, "--json").json
    # For a product of independent factors, from the variance of each over its squared mean.
    k, length = 0.5 / np.log(2) ** 2 - 1, ((1.5**7 - 1) / 3.5) / ((1.5**4 - 1) / 2) ** 2 - 1
    variance = k + length + k * length
    first = {"k": k / variance, "L": length / variance}
    assert found["first"]["total"] == pytest.approx(first, abs=0.015)
    assert found["total"]["total"]["k"] == pytest.approx(1 - first["L"], abs=0.015)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give one of minimize and maximize"),
        ({"minimize": "totl"}, 'minimize: unknown name "totl".* Did you mean "total"'),
        ({"minimize": "2"}, "is a constant"),
        ({"minimize": 2}, "as text"),
        ({"minimize": "k", "subject_to": [3]}, "no constraint"),
        ({"minimize": "k", "inputs": {"l": 1}}, 'Did you mean "L"'),
        ({"minimize": "k", "inputs": {"L": [1, 1.2]}}, "one sample"),
        ({"minimize": "k", "inputs": {"L": 1, "k": 1}}, "every input is fixed"),
        ({"minimize": "k", "starts": 0}, "starts must be"),
    ],
)
def test_wrong_goals(model, keys, message):
    with pytest.raises(InputError, match=message):
        model.optimize(**keys)
