"""A rewritten program gives what the plain one gives."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from latentno import InputError, LatentnoWarning
from latentno._xla import fallback
from latentno._xla.fences import fenced
from latentno._xla.hoisting import hoisted
from latentno._xla.layout import samples_last
from latentno.problem.interpolation import along


@pytest.fixture(autouse=True)
def rewrites_on(monkeypatch):
    """A fallback must not pass for a rewrite, nor outlast its test."""
    monkeypatch.delenv(fallback.SWITCH, raising=False)
    monkeypatch.setattr(fallback, "_has_failed", False)
    with warnings.catch_warnings(action="error", category=LatentnoWarning):
        yield


def random_step(random, shape):
    """One operation on an array of this shape. Axes often have like sizes, or the size 1."""
    rank = len(shape)
    axis = int(random.integers(rank))
    other = random.standard_normal([n if random.random() < 0.6 else 1 for n in shape], np.float32)
    matrix = random.standard_normal((int(random.integers(1, 4)), shape[axis]), np.float32)
    order = random.permutation(rank)
    padding = random.integers(0, 2, (rank, 2))
    steps = [
        lambda x: x * other + 1,
        lambda x: jax.nn.silu(other - x),
        lambda x: jnp.where(other > 0, x, 2.0),
        lambda x: along(matrix, x, axis, jnp),
        lambda x: jnp.tensordot(matrix, x, (1, axis)),
        lambda x: x.transpose(order),
        lambda x: jnp.pad(x, padding),
        lambda x: jnp.concatenate([x, jnp.broadcast_to(other, shape)], axis),
        lambda x: jnp.split(jnp.concatenate([x, x**2], axis), 2, axis)[1],
        lambda x: jax.lax.slice_in_dim(x, shape[axis] // 3, None, 2, axis),
        lambda x: x.sum(axis, keepdims=rank < 3),
        lambda x: x.reshape(*shape[:axis], -1),
        lambda x: x.reshape(shape[::-1]),
        lambda x: jnp.expand_dims(x, axis) * np.ones((2, *[1] * (rank - axis)), np.float32),
        lambda x: jnp.flip(x, axis),
        lambda x: jax.lax.scan(lambda carry, row: (carry * 0.5 + row,) * 2, x[0], x)[1],
    ]
    return steps[random.integers(len(steps))]


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_keep_their_values_and_gradients(seed):
    random = np.random.default_rng(seed)
    start = random.standard_normal(random.choice([1, 2, 3, 3], 4), np.float32)
    steps, shape = [], jax.ShapeDtypeStruct(start.shape, np.float32)
    for _ in range(14):
        steps.append(random_step(random, shape.shape))
        shape = jax.eval_shape(steps[-1], shape)

    def function(x):
        seen = []
        for step in steps:
            seen.append(x := step(x))
        return sum(jnp.tanh(values).mean() for values in seen), seen

    def both(x):
        rewritten = fenced(jax.grad(samples_last(function), has_aux=True))
        return jax.grad(function, has_aux=True)(x), rewritten(x)

    for plain, rewritten in zip(*map(jax.tree.leaves, jax.jit(both)(start)), strict=True):
        assert plain.shape == rewritten.shape
        np.testing.assert_allclose(rewritten, plain, atol=1e-4 * (1 + np.abs(plain).max()))


def test_a_fence_parts_arithmetic_from_a_transpose():
    """If a new XLA drops the fences, everything still works, but several times slower."""

    def function(x):
        return jnp.exp(x).T

    def loops(function):
        text = jax.jit(function).lower(np.ones((64, 48), np.float32)).compile().as_text()
        return [loop for loop in text.split("\n}") if " exponential(" in loop]

    assert any(" transpose(" in loop or " copy(" in loop for loop in loops(function))
    assert not any(" transpose(" in loop or " copy(" in loop for loop in loops(fenced(function)))


def test_work_on_the_weights_alone_is_done_beforehand():
    def function(weights, inputs):
        return {"u": inputs["g"] * jnp.exp(weights[0]) + weights[1], "table": jnp.cos(weights[1])}

    weights, inputs = [np.float32([0, 1]), np.float32([2, 3])], {"g": np.ones((3, 2), np.float32)}
    prepare, finish = hoisted(function, weights, inputs)
    tables = prepare(weights)
    for name, expected in function(weights, inputs).items():
        np.testing.assert_array_equal(finish(tables, inputs)[name], expected)
    late = {equation.primitive.name for equation in jax.make_jaxpr(finish)(tables, inputs).eqns}
    assert late == {"broadcast_in_dim", "mul", "add"}


WEIGHTS, INPUTS = np.linspace(0, 1, 48, dtype="f"), np.ones((32, 4, 48), np.float32)


def small_program(weights, inputs):
    def step(carry, row):
        return carry, jnp.tanh(row * jnp.exp(weights)).T

    return jax.lax.scan(step, 0, inputs.swapaxes(0, 1))[1]


def with_every_rewrite(function):
    prepare, finish = hoisted(samples_last(function), WEIGHTS, INPUTS)
    return lambda weights, inputs: fenced(finish)(prepare(weights), inputs)


def test_the_switch_leaves_programs_as_they_were_written(monkeypatch):
    def text(function):
        return str(jax.make_jaxpr(function)(WEIGHTS, INPUTS))

    assert text(with_every_rewrite(small_program)) != text(small_program)
    monkeypatch.setenv("LATENTNO_REWRITES", "0")
    assert text(with_every_rewrite(small_program)) == text(small_program)
    monkeypatch.setenv("LATENTNO_REWRITES", "sometimes")
    with pytest.raises(InputError, match="LATENTNO_REWRITES.*Set it to 0"):
        with_every_rewrite(small_program)


@pytest.mark.parametrize(
    "moved",
    [
        "jax.extend.core.Literal",
        "jax.extend.core.jaxpr_as_fun",
        "jax.experimental.xla_metadata.set_xla_metadata",
        "latentno._xla.tracing.Operation.apply",
    ],
)
def test_a_change_in_jax_costs_one_warning_and_no_result(monkeypatch, moved):
    monkeypatch.delattr(moved)
    with pytest.warns(LatentnoWarning, match="run as written") as caught:
        results = [jax.jit(with_every_rewrite(small_program))(WEIGHTS, INPUTS) for _ in range(2)]
    assert len(caught) == 1
    assert not fallback.rewrites_enabled()
    expected = np.broadcast_to(np.tanh(np.exp(WEIGHTS))[:, None], (2, 4, 48, 32))
    np.testing.assert_allclose(results, expected, 1e-6)


def test_an_error_of_the_program_itself_is_not_blamed_on_the_rewrites():
    with pytest.raises(TypeError, match="contracting dimensions"):
        with_every_rewrite(lambda weights, inputs: inputs @ weights[1:])
    assert fallback.rewrites_enabled()
