"""Labelled trajectories, the data loss, and latent supervision."""

import jax
import numpy as np
import pytest
from builders import problem, relative_error, scalar

import latentno
from latentno._xla.compilation import compiled
from latentno.analysis.check.reference import solve_unseen
from latentno.api.configure import choose_settings, overrides_from
from latentno.api.labels import solve_labels, with_latent_targets
from latentno.discretisation.factory import discretise
from latentno.inference.surrogate import Surrogate
from latentno.io.runs.folder import Run
from latentno.recipes.factory import objective_for, operator_for, plan_for
from latentno.training import reduction

pytestmark = pytest.mark.filterwarnings("ignore:this model is poor")

HEAT = problem(
    "u_t = 0.1*u_xx", "u = a*sin(pi*x)", inputs={"a": scalar(1, 2)}, grid={"t": 5, "x": 9}
)
SMALL = {"model.width": 16, "model.depth": 1, "training.validation": 2, "training.batch": 4}
PAPER = SMALL | {"model.trunk": "mlp", "model.basis": 4, "training.times": 4, "training.points": 8}


def decaying(a, t, x, rate):
    return a[:, None, None] * np.outer(np.exp(-rate * t), np.sin(np.pi * x))


@pytest.fixture(scope="module")
def labels():
    return solve_labels(discretise(HEAT), 6, lambda fraction, text: None)


def test_solved_labels_are_right_and_are_not_the_validation_inputs(labels):
    exact = decaying(labels.inputs["a"], *labels.coordinates.values(), 0.1 * np.pi**2)
    assert relative_error(labels.fields["u"], exact) < 1e-3
    assert not set(labels.inputs["a"]) & set(solve_unseen(HEAT, 6).inputs["a"])


def test_the_data_loss_is_the_papers_formula(labels):
    settings = PAPER | {"model.scaled": False, "model.latent": 2, "training.n_train": 6}
    settings |= {"training.data_weight": 2, "training.latent_weight": 3}
    settings |= {"training.latent_supervision": "pca"}
    operator = operator_for(
        HEAT, plan_for(HEAT, choose_settings(HEAT, overrides_from(settings, None)))
    )
    labels, network = with_latent_targets(labels, operator), operator.new_network(0)
    snapshots, targets = labels.fields["u"].reshape(30, 9), labels.targets["z"]
    first = snapshots @ np.linalg.svd(snapshots)[2][0]
    np.testing.assert_allclose(np.abs(targets[..., 0].ravel()), np.abs(first), rtol=1e-4)
    surrogate = Surrogate(operator, network)
    misfit = surrogate.fields(labels.inputs, labels.coordinates)["u"] - labels.fields["u"]
    latent = surrogate.latent(labels.inputs, labels.coordinates["t"]) - targets
    found = compiled(objective_for(operator, labels).data_loss)(network, np.arange(6))
    assert float(found) == pytest.approx(2 * np.mean(misfit**2) + 3 * np.mean(latent**2), rel=1e-4)


def test_an_autoencoder_unrolls_a_curve_that_one_component_cannot():
    along = np.linspace(-1, 1, 200, dtype=np.float32)
    curve = np.stack([along, 2 * along**2 - 1], 1)
    encoder, decoder = reduction.train_autoencoder(curve, 1)
    assert relative_error(np.asarray(compiled(lambda v: decoder(encoder(v)))(curve)), curve) < 0.15
    assert np.linalg.norm(reduction.principal_coordinates(curve, 1)) < 0.8 * np.linalg.norm(curve)


def test_the_default_recipe_follows_a_file_rather_than_the_equation(tmp_path):
    a, t, x = np.linspace(1, 2, 8), np.linspace(0, 1, 6), np.linspace(0, 1, 12)
    faster = decaying(a, t, x, 2.0)
    np.savez(tmp_path / "data.npz", a=a, t=t, x=x, heat=faster)
    model = latentno.train(
        HEAT,
        steps=600,
        data=tmp_path / "data.npz",
        mapping=["u=heat"],
        settings=SMALL
        | {"training.residual_weight": 0, "training.learning_rate": 0.03, "model.modes": 8},
        progress=False,
    )
    assert relative_error(model.predict({"a": a}, t=t, x=x)["u"], faster) < 0.05


def test_labels_survive_a_resume_bit_for_bit(tmp_path, labels):
    file = tmp_path / "data.npz"
    np.savez(file, **labels.inputs, **labels.coordinates, **labels.fields)
    settings = PAPER | {"training.schedule": "constant", "training.optimizer": "adam"}
    common = {"model": "vanilla", "settings": settings | {"training.pool": 8}, "progress": False}
    whole = latentno.train(HEAT, steps=64, data=file, **common)
    latentno.train(HEAT, tmp_path / "run", steps=32, data=file, **common)
    np.savez(file, **labels.inputs, **labels.coordinates, u=2 * labels.fields["u"])
    with pytest.raises(latentno.InputError, match="not trained with these labels"):
        latentno.train(HEAT, tmp_path / "run", steps=64, data=file, resume=True)
    file.unlink()
    resumed = latentno.train(HEAT, tmp_path / "run", steps=64, resume=True, progress=False)
    leaves = [jax.tree.leaves(model.surrogate.network) for model in (whole, resumed)]
    assert all(np.array_equal(*pair) for pair in zip(*leaves, strict=True))
    np.testing.assert_array_equal(Run(tmp_path / "run").labels()["fields/u"], labels.fields["u"])


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"s": np.ones((2, 100))}, [], '"u"'),
        (
            {"s": np.ones((2, 100)), "u": np.ones((2, 3, 100))},
            ["--set", "training.n_train=3"],
            "has 2",
        ),
        (
            {"s": np.ones((2, 100)), "u": np.ones((2, 2, 100)), "t": [0, 2]},
            [],
            "outside the domain",
        ),
        ({"s": np.ones((2, 100)), "u": np.full((2, 3, 100), np.nan)}, [], "NaN"),
    ],
)
def test_bad_labels_are_refused_before_anything_is_written(
    command, tmp_path, arrays, options, cause
):
    np.savez(file := tmp_path / "data.npz", **arrays)
    outcome = command(
        "train", "diffusion-reaction-1d", "--out", tmp_path / "run", "--data", file, *options
    )
    assert outcome.status == 2 and cause in outcome.err
    assert not (tmp_path / "run").exists()
