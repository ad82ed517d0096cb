"""How a training chooses its model: the ladder, the trial, preferences and targets."""

import json
import math
import signal

import numpy as np
import pytest
from builders import FIELD, problem, relative_error, scalar
from mesh_runs import MESH_PROBLEMS
from scipy.integrate import quad

import latentno
from latentno.analysis.check import reference
from latentno.api import choice, estimate
from latentno.api.trial import Trial
from latentno.discretisation.spectral.basis import quadrature
from latentno.inference.surrogate import Surrogate
from latentno.io.runs.folder import Run
from latentno.models.candidates import Outlook, Shortlist
from latentno.models.settings import merge, nested
from latentno.recipes.default import sizing
from latentno.recipes.default.gates import DEGREE, SETTLING, Gates
from latentno.recipes.factory import operator_for, shortlist_for
from latentno.training.loop import Stopped

pytestmark = pytest.mark.filterwarnings("ignore:this model is poor")
PERIODIC = {"x": "periodic"}
QUICK = {"training.validation": 8}
TIMES, POINTS = np.linspace(0, 1, 7), np.linspace(0, 1, 11)


def logistic(rate=(2, 4)):
    """u = 1 / (1 + (1/u₀ - 1) exp(-rt)) at each point."""
    start = "u = 0.3 + 0.1*sin(2*pi*x)"
    return problem("u_t = r*u*(1 - u)", start, PERIODIC, inputs={"r": scalar(*rate)})


def logistic_error(model, rate=3.0):
    start = 0.3 + 0.1 * np.sin(2 * np.pi * POINTS)
    truth = 1 / (1 + (1 / start - 1) * np.exp(-rate * TIMES[:, None]))
    return relative_error(model.predict({"r": rate}, t=TIMES, x=POINTS)["u"][0], truth)


def listed(stated, steps=30_000, **settings):
    return shortlist_for(stated, merge(nested(settings)), steps).candidates


@pytest.mark.parametrize("probes", [1, 2, 5, 8])
def test_the_weights_of_collocation_solve_a_forced_decay(probes):
    random, nodes = np.random.default_rng(probes), quadrature(probes, False)[0]
    forcing = np.polynomial.Chebyshev(random.standard_normal(probes), domain=[0, 1])
    gates = Gates.collocating(2, probes, DEGREE)
    for rate, s in zip(10 ** random.uniform(-3, 4, 20), random.random(20), strict=True):
        unsettled = 1 / (1 + SETTLING * rate * s)
        weights = gates(1, np.array([s]), np.full((1, 1), unsettled), np)[0, 0]
        kernel = lambda u, rate=rate, s=s: math.exp(-rate * u) * forcing(s - u)  # noqa: E731
        exact = quad(kernel, 0, min(s, 40 / rate))[0]
        assert weights @ forcing(nodes) == pytest.approx(exact / (s * unsettled), abs=1e-4)


@pytest.mark.parametrize(
    ("equation", "initial", "boundary", "inputs"),
    [
        ("u_t + u*u_x + u_x = 0.05*u_xx", "u = 0.3*g", PERIODIC, {"g": FIELD}),
        ("u_tt = u_xx - a*u^3", ["u = sin(pi*x)", "u_t = 0"], None, {"a": scalar(1, 9)}),
        (
            "u_t = 0.1*u_xx - a*u^2 + step(t - 0.4)",
            "u = 0",
            {"x_min": "u = sin(3*t)", "x_max": "u_x = 0"},
            {"a": scalar(1, 2)},
        ),
    ],
)
def test_the_ladder_measures_what_the_compiled_model_does(equation, initial, boundary, inputs):
    stated = problem(equation, initial, *[boundary] * bool(boundary), inputs=inputs)
    layout = {"model.windows": 4, "model.stages": 3, "model.probes": 1}
    plan, outlook = listed(stated, **layout)[0]
    operator = operator_for(stated, plan)
    surrogate = Surrogate(operator, operator.shortcut.apply(operator.new_network(0)))
    with estimate.Estimator(operator.discretisation, math.inf) as estimator:
        error = estimator.errors(surrogate).mean()
    assert error < 0.1 and outlook.start == pytest.approx(error, rel=0.4)


def test_the_ladder_sees_the_error_between_the_ends_of_many_windows():
    stated, layout = logistic(), {"model.windows": 32, "model.stages": 4, "model.probes": 1}
    plan, outlook = listed(stated, **layout)[0]
    operator = operator_for(stated, plan)
    surrogate = Surrogate(operator, operator.shortcut.apply(operator.new_network(0)))
    with estimate.Estimator(operator.discretisation, math.inf) as estimator:
        assert outlook.start == pytest.approx(estimator.errors(surrogate).mean(), rel=0.3)


def test_stages_converge_though_diffusion_varies_by_a_large_factor():
    stated = problem("u_t = diff(0.1*exp(a*x)*u_x, x) + 1", "u = 0", inputs={"a": scalar(2, 3)})
    assert listed(stated, **{"model.stages": 8, "model.windows": 8})[0].outlook.start < 0.02


def test_stages_converge_for_rarer_coefficients_than_the_survey_solved_for():
    stated = problem(
        "u_t = diff(0.1*exp(m)*u_x, x) + 1", "u = 0", inputs={"m": FIELD | {"std": 0.5}}
    )
    operator = operator_for(
        stated, listed(stated, **{"model.stages": 8, "model.windows": 4})[0].plan
    )
    surrogate = Surrogate(operator, operator.shortcut.apply(operator.new_network(0)))
    # The source is 1 and the walls are cold, so u stays between 0 and t.
    assert np.abs(surrogate.fields(stated.sample(200, seed=3), stated.grid)["u"]).max() < 1.1


def test_speed_is_cheaper_and_accuracy_is_better():
    stated = latentno.load_problem("burgers-2d")
    speed, usual, accuracy = (
        listed(stated, 1000, **({"training.prefer": prefer} if prefer else {}))[0].outlook
        for prefer in ("speed", None, "accuracy")
    )
    assert speed.cost < usual.cost < accuracy.cost and speed.start > usual.start > accuracy.start


def test_a_forecast_follows_the_trial_down_to_the_floor():
    outlook = Outlook(cost=1, start=0.32, onset=16, floor=1e-4)
    assert outlook.forecast(512, 0.32, 50_000) == outlook.forecast(512, 0.32, 512) == 0.32
    assert outlook.forecast(512, 1e-3, 1024) == pytest.approx(5e-4)
    assert outlook.forecast(512, 1e-3, 10**9) == 1e-4


@pytest.fixture
def rivals(monkeypatch):
    """A shortlist whose first candidate has far too few modes, though it does not know that."""

    def shortlist(stated, settings, *arguments):
        tiny = {"probes": 0, "width": 24, "depth": 1, "latent": 8, "terms": 2}
        lists = [
            shortlist_for(stated, settings.filled(model=tiny | {"modes": modes}))
            for modes in (7, 25)
        ]
        found = [candidates[0] for _, candidates in lists]
        unaware = [c._replace(outlook=c.outlook._replace(floor=0)) for c in found]
        return lists[0]._replace(candidates=unaware)

    monkeypatch.setattr(choice, "shortlist_for", shortlist)
    start = "u = 0.3 + 0.2*sin(10*pi*x)"
    return problem("u_t = -r*u^2", start, PERIODIC, inputs={"r": scalar(1, 2)})


def test_a_trial_finds_the_better_model_and_repeats_after_an_interruption(
    rivals, tmp_path, monkeypatch
):
    def train(name, **options):
        return latentno.train(rivals, tmp_path / name, progress=False, **options)

    spectral = QUICK | {"model.discretisation": "spectral"}
    whole = train("whole", steps=1024, settings=spectral)
    assert whole.surrogate.operator.plan.settings.model.modes == [25]
    assert len(whole.metrics["trial"]) == 2 and whole.metrics["steps"] == 1024
    with monkeypatch.context() as patch:
        enter = Trial.enter

        def interrupted(trial, candidate):
            if trial.entries:
                trial.report = lambda *_: signal.raise_signal(signal.SIGTERM)
            enter(trial, candidate)

        patch.setattr(Trial, "enter", interrupted)
        with pytest.raises(Stopped):
            train("cut", steps=1024, settings=spectral)
    assert Run(tmp_path / "cut").position().step == 256
    resumed = train("cut", resume=True)
    assert resumed.metrics["rel_l2"] == whole.metrics["rel_l2"] < 0.01
    assert Run(tmp_path / "cut").position().trial is None


def test_a_mesh_is_tried_where_no_spectral_candidate_is_usable(rivals, monkeypatch):
    spectral = choice.shortlist_for

    def shortlist(stated, settings, *arguments):
        if settings.model.discretisation:
            return shortlist_for(stated, settings, *arguments)
        goal, candidates = spectral(stated, settings)
        return Shortlist(goal, candidates[:1])

    monkeypatch.setattr(choice, "shortlist_for", shortlist)
    model = latentno.train(rivals, steps=1024, settings=QUICK, progress=False)
    start = 0.3 + 0.2 * np.sin(10 * np.pi * (x := np.linspace(0, 1, 37)))
    found = model.predict({"r": 1.5}, t=1, x=x)["u"][0, 0]
    assert model.metrics["trial"][0]["model"].startswith("a mesh")
    assert relative_error(found, start / (1 + 1.5 * start)) < 0.005


@pytest.mark.parametrize(("cost", "is_tried"), [(1e6, False), (1e8, True)])
def test_a_mesh_is_tried_where_a_good_model_is_dear(cost, is_tried, monkeypatch):
    class Stop(Exception):
        pass

    asked = []

    def shortlist(stated, settings, *arguments):
        asked.append(settings.model.discretisation)
        if len(asked) > 1:
            raise Stop
        goal, (first, *_) = shortlist_for(stated, settings)
        return Shortlist(goal, [first._replace(outlook=Outlook(cost, 1e-4, 96, 1e-5, 1e-4))])

    def take(*arguments):
        raise Stop

    monkeypatch.setattr(choice, "shortlist_for", shortlist)
    monkeypatch.setattr(choice.Choice, "take", take)
    with pytest.raises(Stop):
        latentno.train(logistic(), steps=1024, progress=False)
    assert ("elements" in asked) == is_tried


def test_no_choice_sees_an_input_of_the_final_check(tmp_path):
    np.save(tmp_path / "g.npy", np.random.default_rng(0).random((40, 9)))
    prior = {"over": ["x"], "points": 9, "prior": "file", "path": f"{tmp_path}/g.npy"}
    for field in (prior, FIELD):
        stated = problem("u_t = u_xx", "u = g", PERIODIC, inputs={"g": field})
        chosen, tested = (
            {row.tobytes() for row in reference.solve_unseen(stated, 8, stream=s).inputs["g"]}
            for s in (reference.TRIAL_STREAM, reference.VALIDATION_STREAM)
        )
        assert len(chosen) > 4 and chosen.isdisjoint(tested)


def test_a_target_is_met_early_and_a_lower_one_can_follow(command, tmp_path):
    stated, run = logistic(), tmp_path / "run"
    loose = latentno.train(stated, run, target=0.01, steps=4000, settings=QUICK, progress=False)
    assert logistic_error(loose) < 0.01 and loose.metrics["steps"] < 4000
    assert loose.metrics["estimated_error"] <= loose.metrics["target"] == 0.01
    assert Run(run).position().fraction == 1 and latentno.load(run).metrics == loose.metrics
    steps = loose.metrics["steps"] + 64
    with pytest.warns(latentno.LatentnoWarning, match="target of 0.0001% was not met"):
        tight = latentno.train(stated, run, target=1e-6, steps=steps, resume=True, progress=False)
    assert tight.metrics["steps"] == steps


def test_a_dearer_model_takes_over_when_the_cheapest_misses_the_target(rivals):
    settings = QUICK | {"model.discretisation": "spectral"}
    model = latentno.train(rivals, target=0.05, steps=500, settings=settings, progress=False)
    assert model.surrogate.operator.plan.settings.model.modes == [25]
    assert model.metrics["rel_l2_variation"] < 0.05


def test_on_a_mesh_speed_takes_fewer_functions_and_a_target_ends_the_training():
    stated = latentno.Problem(**MESH_PROBLEMS["wall"])
    usual, fast = listed(stated), listed(stated, **{"training.prefer": "speed"})
    assert min(c.outlook.cost for c in fast) < usual[0].outlook.cost
    model = latentno.train(stated, target=0.02, steps=900, settings=QUICK, progress=False)
    assert model.metrics["rel_l2_variation"] < 0.02 and model.metrics["steps"] < 900


def test_a_tight_target_gets_a_dearer_model_than_a_loose_one():
    loose, tight = (listed(logistic(), 1, **{"training.target": t})[0] for t in (0.02, 2e-5))
    assert loose.outlook.cost < tight.outlook.cost and tight.outlook.start < 2e-5


def test_a_target_from_the_command_line(command, tmp_path):
    flags = ("--target", "0.1%", "--steps", 600, "--set", "training.validation=8", "--json")
    result = command("train", "diffusion-reaction-1d", "--out", tmp_path, *flags).json
    assert result["rel_l2"] < result["target"] == 1e-3 and result["steps"] < 600
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["training"]["target"] == 1e-3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--target", "small"), "as 1e-3 or 0.1%"),
        (("--target", "5"), "training.target"),
        (("--target", "nan"), "training.target"),
        (("--target", "1e-9"), "training.target"),
        (("--prefer", "both"), "accuracy"),
        (("--prefer", "speed", "--target", "1e-3"), "takes the cheapest model"),
        (("--prefer", "speed", "--preset", "paper"), "would have no effect"),
    ],
)
def test_bad_preferences_and_targets_are_refused(command, tmp_path, flags, message):
    outcome = command("train", "diffusion-reaction-1d", "--out", tmp_path / "run", *flags)
    assert outcome.status == 2 and message in outcome.err and not (tmp_path / "run").exists()


def test_speed_always_tries_the_networks_alone_and_lets_only_plain_products_alias():
    def plans(stated):
        return [c.plan for c in listed(stated, **{"training.prefer": "speed"})]

    found = plans(latentno.load_problem("burgers-1d"))
    assert any(plan.settings.model.probes == 0 for plan in found)
    assert not any(plan.padded for plan in found)
    carried = problem("u_t + (1 + sin(2*pi*x)/2)*u_x = 0.1*u_xx", "u = sin(2*pi*x)", PERIODIC)
    assert all(plan.padded for plan in plans(carried))


def test_a_fast_model_interpolates_in_time_far_below_its_own_error():
    model = latentno.train("burgers-1d", steps=128, prefer="speed", settings=QUICK, progress=False)
    inputs = model.problem.sample(16, seed=1)
    together = model.predict(inputs)["u"]
    alone = model.surrogate.fields(inputs, model.problem.grid)["u"]
    assert 1e-5 < relative_error(together, alone) < model.metrics["rel_l2"] / 3


def test_the_result_says_what_collocation_does_without_the_networks():
    layout = {"model.windows": 4, "model.stages": 3, "model.probes": 2}
    model = latentno.train(logistic(), steps=160, settings=QUICK | layout, progress=False)
    metrics = model.metrics
    assert metrics["rel_l2_collocation"] < 0.01 * metrics["rel_l2_untrained"]
    assert logistic_error(model) < 2 * metrics["rel_l2_collocation"]


def test_training_that_does_harm_is_undone(tmp_path):
    layout = {"model.windows": 4, "model.stages": 4, "model.probes": 3}
    rough = {"training.schedule": "constant", "training.learning_rate": 0.1}
    settings = QUICK | layout | rough
    metrics = latentno.train(
        logistic(), tmp_path, steps=160, settings=settings, progress=False
    ).metrics
    assert metrics["rel_l2"] == metrics["rel_l2_collocation"]
    assert logistic_error(latentno.load(tmp_path)) < 3 * metrics["rel_l2"]


def test_a_march_too_long_for_the_error_equation_still_has_a_bound(monkeypatch):
    monkeypatch.setattr(sizing, "_ERROR_VALUES", 1000)
    settings = {
        "model.windows": 128,
        "model.stages": 1,
        "model.probes": 1,
        "training.validation": 40,
    }
    model = latentno.train(logistic(), steps=96, settings=settings, progress=False)
    assert model.surrogate.operator.plan.error_steps == 0
    bound = model.predict({"r": 3.0}, t=TIMES, x=POINTS, uncertainty=True)["error_bound"]
    assert logistic_error(model) < bound[0] < 30 * logistic_error(model)


def test_a_training_with_no_time_for_its_steps_falls_back_on_collocation():
    settings = QUICK | {"model.windows": 4, "model.stages": 3, "model.probes": 2}
    with pytest.warns(latentno.LatentnoWarning, match="longer than the minutes"):
        model = latentno.train(logistic(), minutes=1e-4, settings=settings, progress=False)
    assert model.metrics["steps"] < 96 and logistic_error(model) < 0.01
