"""The paper's recipe as a user meets it: presets, settings, and other problems."""

import jax
import numpy as np
import pytest
from builders import FIELD, problem, relative_error, scalar
from scipy.signal import correlate

import latentno
from latentno._xla.compilation import compiled
from latentno.api.configure import choose_settings, overrides_from
from latentno.inference.surrogate import Surrogate
from latentno.models.settings import merge
from latentno.recipes.factory import operator_for, plan_for
from latentno.recipes.paper.branch import Branch


def mlp(*sizes):
    return sum((inputs + 1) * outputs for inputs, outputs in zip(sizes, sizes[1:], strict=False))


def convolutions(*channels):
    return sum((9 * a + 1) * b for a, b in zip(channels, channels[1:], strict=False))


# Counted from the tables of the paper's appendix.
SIX, FOUR = [100] * 6, [128] * 4
STOVE, BURGERS = convolutions(1, 40, 60, 80, 100), convolutions(1, 20, 30, 40)
PARAMETERS = {
    ("diffusion-reaction-1d", "latent"): 86_530,
    ("diffusion-reaction-1d", "vanilla"): 39_936,
    ("burgers-1d", "latent"): (
        mlp(101, *SIX, 144) + mlp(1, *SIX, 144) + mlp(9, *SIX, 128) + mlp(1, *SIX, 128)
    ),
    ("burgers-1d", "vanilla"): mlp(101, *SIX, 128) + mlp(2, *SIX, 128),
    ("stove-2d", "latent"): (
        STOVE
        + mlp(400, 150, 150, 256)
        + mlp(1, *FOUR, 256)
        + mlp(16, *FOUR, 128)
        + mlp(2, *FOUR, 128)
    ),
    ("stove-2d", "vanilla"): STOVE + mlp(400, 150, 150, 128) + mlp(3, *FOUR, 128),
    ("burgers-2d", "latent"): (
        BURGERS
        + mlp(160, 150, 150, 600)
        + mlp(1, *FOUR, 600)
        + mlp(60, *FOUR, 128)
        + mlp(42, *FOUR, 128)
    ),
    ("burgers-2d", "vanilla"): BURGERS + mlp(160, 150, 150, 128) + mlp(43, *FOUR, 128),
}


@pytest.mark.parametrize(("name", "kind"), PARAMETERS)
def test_presets_have_the_papers_sizes(command, name, kind):
    outcome = command("check", name, "--preset", "paper", "--model", kind, "--json")
    assert outcome.json["parameters"] == PARAMETERS[name, kind]


def test_a_changed_copy_keeps_its_preset_and_set_wins(command, tmp_path):
    copy = tmp_path / "mine.toml"
    copy.write_text(command("problems", "burgers-1d").out.replace("nu = 0.01", "nu = 0.02"))
    changes = ("--set", "training.points=16", "--set", "training.schedule=constant")
    found = command("check", copy, "--preset", "paper", *changes, "--json").json
    assert (found["training"]["points"], found["training"]["initial_weight"]) == (16, 10)
    assert "horizon" not in found["training"]
    copy.write_text(copy.read_text().replace("u*u_x", "u**2*u_x"))
    refused = command("check", copy, "--preset", "paper")
    assert refused.status == 2 and "model.trunk=mlp" in refused.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("burgers-1d --preset papr", 'Did you mean "paper"'),
        ("burgers-1d --set model.trunk=mlp", "end of the domain, 1"),
        ("burgers-1d --preset paper --set training.horizon=3", "cannot march"),
        ("burgers-1d --preset paper --set model.modes=16", "model.modes would have no effect"),
        ("burgers-1d --preset paper --set model.multiplier=true", "u = 0 at the start"),
        ("burgers-1d --preset paper --model vanilla --set model.latent=4", "no latent state"),
        ("burgers-1d --set training.pool=10", "paper's recipe"),
        ("burgers-1d --set training.initial_weight=10", "builds the conditions in"),
        ("burgers-1d --set training.decay_rate=0.5", "schedule is cosine"),
        ("burgers-1d --set training.data_weight=2", "no labels"),
        ("burgers-1d --set training.residual_weight=0", "nothing to learn"),
        ("stove-2d --preset paper --set training.boundary_weight=2", "model.multiplier"),
        ("burgers-2d --preset paper --set model.filters=[2,2,2,2]", "suffice for 3"),
    ],
)
def test_settings_that_cannot_work_are_refused(command, arguments, cause):
    outcome = command("check", *arguments.split())
    assert outcome.status == 2 and cause in outcome.err


def test_convolutions_match_scipy():
    field = FIELD | {"over": ["x", "y"], "points": [7, 8]}
    stated = problem(
        "u_t = s", "u = 0", {}, domain=dict.fromkeys("txy", [0, 1]), inputs={"s": field}
    )
    sizes = {"filters": [2], "branch_width": 3, "branch_depth": 1, "branch_activation": "relu"}
    branch = Branch(stated, merge({"model": sizes}).model, 2, np.random.default_rng(0))
    image, matrix = stated.sample(1)["s"], np.asarray(branch.convolutions[0].matrix)
    maps = [correlate(image[0], w[:9].reshape(3, 3), "valid") + w[9] for w in matrix.T]
    pooled = np.maximum(np.stack(maps, -1), 0)[:4].reshape(2, 2, 3, 2, 2).mean((1, 3))
    expected = compiled(lambda v: branch.head(v))(pooled.reshape(1, -1))
    np.testing.assert_allclose(compiled(lambda s: branch({"s": s}))(image), expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["latent", "vanilla"])
def test_residuals_of_a_scaled_system_in_3d_match_finite_differences(kind):
    stated = problem(
        ["u_tt = u_xx + u_yy + v", "v_t = a*v_zz + v_y - u_t*v"],
        ["u = 3*a*sin(pi*x)", "u_t = 0", "v = cos(pi*y)"],
        dict.fromkeys("xyz", "periodic"),
        unknowns=["u", "v"],
        domain={"t": [0, 0.5], "x": [0, 2], "y": [0, 2], "z": [0, 3]},
        inputs={"a": scalar(1, 2)},
    )
    settings = {"model.trunk": "mlp", "model.width": 6, "model.depth": 1, "model.scaled": False}
    plan = plan_for(stated, choose_settings(stated, overrides_from(settings, kind)))
    plan.scales.update({"u": (1.0, 3.0), "u_t": (0.0, 6.0), "v": (0.0, 0.5), "a": (1.5, 0.3)})
    operator = operator_for(stated, plan)
    surrogate, inputs, step = (
        Surrogate(operator, operator.new_network(0)),
        {"a": np.array([1.7])},
        0.03,
    )
    at = {axis: 0.3 + step * np.array([-1, 0, 1]) for axis in "txyz"}
    fields = {name: v[0].astype(float) for name, v in surrogate.fields(inputs, at).items()}

    def along(name, axis, stencil):
        line = fields[name][tuple(slice(None) if other == axis else 1 for other in "txyz")]
        return line @ stencil

    first, second = np.array([-1, 0, 1]) / (2 * step), np.array([1, -2, 1]) / step**2
    expected = [
        along("u", "t", second)
        - along("u", "x", second)
        - along("u", "y", second)
        - fields["v"][1, 1, 1, 1],
        along("v", "t", first)
        - along("v", "y", first)
        - 1.7 * along("v", "z", second)
        + along("u", "t", first) * fields["v"][1, 1, 1, 1],
    ]
    found = [residual[0, 1, 1, 1, 1] for residual in surrogate.residuals(inputs, at)]
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.02)


def test_a_problem_in_physical_units_trains_and_loads(tmp_path):
    rod = problem(
        "u_t = 1e-5*u_xx",
        "u = 300 + a*sin(pi*x/0.1)",
        {"x_min": ["u = 300"], "x_max": ["u = 300"]},
        domain={"t": [0, 100], "x": [0, 0.1]},
        inputs={"a": scalar(5, 10)},
    )
    settings = {"model.trunk": "mlp", "model.width": 16, "model.depth": 1, "model.basis": 8}
    settings |= {"training.batch": 8, "training.times": 8, "training.points": 16}
    settings |= {"training.validation": 2, "training.learning_rate": 1e-2}
    latentno.train(rod, tmp_path, steps=1500, settings=settings, progress=False)
    t, x = np.linspace(0, 100, 5), np.linspace(0, 0.1, 9)
    function = latentno.load(tmp_path).as_function(t=t, x=x)
    value, slope = jax.jit(lambda a: jax.jvp(lambda a: function({"a": a})["u"], (a,), (1.0,)))(7.0)
    shape = np.outer(np.exp(-1e-3 * np.pi**2 * t), np.sin(10 * np.pi * x))
    assert relative_error(np.asarray(value) - 300, 7 * shape) < 0.03
    assert relative_error(np.asarray(slope), shape) < 0.1


@pytest.mark.filterwarnings("ignore:this model is poor")
def test_as_many_random_points_as_sensors():
    """The preset of the stove has 64 of each."""
    stated = problem("u_t = u_xx + s", inputs={"s": FIELD | {"points": 16}})
    sizes = {
        "model.trunk": "mlp",
        "model.width": 8,
        "training.points": 16,
        "training.validation": 2,
    }
    assert latentno.train(stated, steps=2, settings=sizes, progress=False).metrics["steps"] == 2
