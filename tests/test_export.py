import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_models import PROBLEMS, TINY, store_random_run

import latentno
from latentno.problem.functions import FUNCTIONS, Evaluator
from latentno.problem.symbols import coordinate

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

from latentno.io.onnx import file as onnx_file  # noqa: E402
from latentno.io.onnx import rules as onnx_rules  # noqa: E402
from latentno.io.onnx.graph import Graph  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")

WITHOUT_JAX = """
import sys
sys.modules.update(jax=None, jaxlib=None, latentno=None)
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
np.save("u.npy", session.run(["u"], dict(np.load("inputs.npz")))[0])
"""


def difference(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected - expected.mean())


def test_a_trained_model_runs_without_jax(command, trained_run, tmp_path):
    outcome = command("export", trained_run, "--out", tmp_path / "model.onnx", "--json")
    assert outcome.json["inputs"] == ["s: float32 [samples, 100]", "t: float32 [times]"]
    model = latentno.load(trained_run)
    s, t = model.problem.sample(37, seed=5)["s"], np.array([0.9, 0, 0.013, 1, 0.5])
    np.savez(tmp_path / "inputs.npz", s=s.astype("f"), t=t.astype("f"))
    subprocess.run([sys.executable, "-c", WITHOUT_JAX], cwd=tmp_path, check=True)
    np.testing.assert_allclose(
        np.load(tmp_path / "u.npy"), model.predict({"s": s}, t=t)["u"], rtol=0, atol=1e-5
    )


PAPER = {"model.trunk": "mlp", "model.width": 8, "model.depth": 2, "model.basis": 6}
MODELS = {name: (keys, TINY) for name, keys in PROBLEMS.items()} | {
    "vanilla": ("diffusion-reaction-1d", TINY | {"model.kind": "vanilla"}),
    "paper": ("stove-2d", PAPER | {"model.filters": [2, 3], "model.multiplier": True}),
    "paper-vanilla": (
        "burgers-1d",
        PAPER | {"model.kind": "vanilla", "model.fourier": 2, "model.repeat_end": True},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_matches_predict(command, tmp_path, name):
    run = store_random_run(tmp_path / "run", *MODELS[name])
    outcome = command("export", run, "--out", tmp_path / "model.onnx", "--json")
    assert outcome.status == 0, outcome.err
    assert outcome.json["difference"] < 1e-5
    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)

    model, session = latentno.load(run), onnx_file.Session((tmp_path / "model.onnx").read_bytes())
    start, last = model.problem.axes["t"].start, model.surrogate.horizon
    inputs = model.problem.sample(1, seed=3)
    t = start + (last - start) * np.array([0.41, 1, 0, 1.001, -0.001, np.nan])
    results = session(inputs | {"t": t})
    assert list(results) == list(model.problem.unknowns)
    for unknown, expected in model.predict(inputs, t=t[:3]).items():
        assert results[unknown].dtype == expected.dtype
        assert difference(results[unknown][:, :3], expected) < 1e-5
        assert np.isnan(results[unknown][:, 3:]).all()
        alone = session(inputs | {"t": t[:1]})[unknown]
        assert difference(alone, expected[:, :1]) < 1e-5


def test_chosen_points_are_recorded_in_the_file(command, trained_run, tmp_path):
    out = tmp_path / "new" / "model.onnx"
    outcome = command("export", trained_run, "--out", out, "--at", "x=0.25:0.75:3", "--json")
    assert outcome.json["outputs"] == ["u: float32 [samples, times, 3]"]
    notes = {entry.key: json.loads(entry.value) for entry in onnx.load(out).metadata_props}
    assert notes["coordinates"] == {"x": [0.25, 0.5, 0.75]}
    assert notes["time_range"] == [0, 1]
    assert len(notes["sensors"]["s"]["x"]) == 100


@pytest.mark.parametrize(
    ("name", "at", "cause"),
    [
        ("model.onnx", "t=0.5", "times are an input"),
        ("model.onnx", "x=2", "outside the domain"),
        ("model.onnx", "y=0.5", 'no axis "y"'),
        ("model.npz", "x=0.5", "must end in .onnx"),
    ],
)
def test_bad_arguments(command, trained_run, tmp_path, name, at, cause):
    outcome = command("export", trained_run, "--out", tmp_path / name, "--at", at)
    assert (outcome.status, list(tmp_path.iterdir())) == (2, [])
    assert cause in outcome.err


def test_the_missing_extra_is_named(command, trained_run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    outcome = command("export", trained_run, "--out", tmp_path / "model.onnx")
    assert outcome.status == 2
    assert "pip install onnx" in outcome.err


@pytest.mark.parametrize(("wrong", "cause"), [(True, "differs from"), (False, "operation sub")])
def test_a_failed_translation_leaves_the_old_file(
    command, trained_run, tmp_path, monkeypatch, wrong, cause
):
    if wrong:
        monkeypatch.setitem(onnx_rules.elementwise._CHAINS, "sub", ["Add"])
    else:
        monkeypatch.delitem(onnx_rules.base._RULES, "sub")
    (out := tmp_path / "model.onnx").write_text("old")
    outcome = command("export", trained_run, "--out", out)
    assert (outcome.status, out.read_text()) == (1, "old")
    assert cause in outcome.err


def translated(function, values):
    """`function(values)` by ONNX Runtime, traced for any length of the first axis."""
    graph, shape = Graph(), (*jax.export.symbolic_shape("rows"), *values.shape[1:])
    traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, np.float32))
    name = graph.input("x", np.float32, ["rows", *values.shape[1:]])
    for index, result in enumerate(onnx_rules.convert(graph, traced, [name])):
        graph.output(f"y{index}", result, np.float32, None)
    return list(onnx_file.Session(graph.model({}).SerializeToString())({"x": values}).values())


def test_every_function_of_a_problem_file_translates():
    x = coordinate("x")
    expressions = [
        build(*[x, 0.3 - x**2, x + 1][: count or 2]) for count, build in FUNCTIONS.values()
    ] + [x**1.5, 2**x, x**-3]
    values = np.array([-1.7, -0.63, 0.2, 0.9, 1.4], np.float32)
    results = translated(lambda v: list(map(Evaluator(jnp, lambda _: v), expressions)), values)
    for expression, result in zip(expressions, results, strict=True):
        with np.errstate(invalid="ignore"):
            expected = Evaluator(np, lambda _: values.astype(float))(expression)
        np.testing.assert_allclose(result, expected, 1e-5, 1e-6, err_msg=str(expression))


def test_quotients_survive_the_optimiser_of_onnx_runtime():
    def quotients(x):
        return [(-x * 1.0) * (1 / (x * x)), (jnp.exp(x) * 1.0) * (x + 1) ** -2]

    values = np.float32([0.5, 2, 3])
    np.testing.assert_allclose(translated(quotients, values), quotients(values), 1e-6)


def test_array_operations_translate():
    def operations(x):
        return [
            x[:, ::-1, 1:4:2],
            x[1:, 2],
            x[:, np.array([[3, 0], [1, 1]])],
            x[..., np.array([4, 0])],
            jnp.pad(x, ((0, 0), (1, 2), (0, 1))),
            jnp.stack(jnp.unstack(x, axis=1), 2),
            jnp.tile(x, (1, 2, 1)).reshape(-1, 5),
            x.mean(0) * x.max((0, 1)) + x.min() * x**0,
            jnp.arange(2 * x.shape[0] + 1, dtype="f"),
            jnp.einsum("bij,bkj->kbi", x, x),
            jax.lax.clamp(-0.5, x, 0.5) + jax.lax.rsqrt(1 + jnp.square(x)),
        ]

    assert_translates(operations)


def test_loops_and_branches_translate():
    rates = np.float32([0.5, -1, 2, 0.1])

    def operations(x):
        def step(carry, scanned):
            carry = jnp.tanh(carry * scanned[0] + scanned[1] + x[:, 0])
            return carry, carry.sum(1)

        def nested(carry, _):
            return jax.lax.scan(step, carry, rows)[0], None

        rows = rates, x.swapaxes(0, 1)
        return [
            *jax.lax.scan(step, x[:, 1], rows),
            *jax.lax.scan(step, x[:, 1], rows, reverse=True),
            jax.lax.scan(nested, x[:, 2], length=2)[0],
            jax.lax.fori_loop(0, 3, lambda i, carry: carry * x[:, i] + i, x[:, 3]),
            jax.lax.cond(x.sum() > 0, jnp.sin, jnp.cos, x),
            jax.lax.switch(x[0, 0].argmax() % 3, [jnp.sin, jnp.cos, jnp.exp], x),
        ]

    assert_translates(operations)


def test_indexing_and_reductions_translate():
    def operations(x):
        peak = x[0, 0].argmax()
        return [
            jax.lax.dynamic_slice_in_dim(x, peak, 2, 2),
            jax.lax.dynamic_slice_in_dim(x, peak + 9, 2, 1),
            jax.lax.dynamic_update_slice_in_dim(x, x[..., :2], peak, 2),
            jnp.take(x, np.array([[4, 0], [2, 2]]), 2),
            jnp.asarray(np.arange(10, dtype="f").reshape(5, 2))[x.argmin(2)],
            jnp.take_along_axis(x, x.argmax(1, keepdims=True), 1),
            x.at[:, np.array([3, 0, 3])].add(x[:, :3]),
            x.at[..., 1].set(x[..., 0]),
            jnp.cumsum(x, 1) + jax.lax.cumsum(x, 2, reverse=True),
            1.0 * (jnp.where(x > 0, x < 1, x <= -1).any(1) ^ jnp.isfinite(jnp.log(x)).all(1)),
            jnp.exp2(x) + jnp.mod(x, 0.7) + jax.nn.softplus(x) + jax.nn.gelu(x),
            1e6 * jnp.expm1(1e-6 * x) + 1e6 * jnp.log1p(1e-6 * x) + 1e9 * jnp.log1p(1e-9 * x),
            jnp.expm1(9 * x) + jnp.log1p(x * x),
        ]

    assert_translates(operations)


def assert_translates(operations):
    values = np.random.default_rng(0).standard_normal((3, 4, 5), np.float32)
    pairs = zip(translated(operations, values), jax.jit(operations)(values), strict=True)
    for index, (result, expected) in enumerate(pairs):
        np.testing.assert_allclose(result, expected, 1e-5, 1e-6, err_msg=str(index), strict=True)
