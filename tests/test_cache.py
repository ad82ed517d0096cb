"""What a training reuses from an earlier one must change nothing but the wait."""

import math
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import numpy as np
import pytest
from random_models import TINY, TINY_FLAGS, checkpoint

import latentno
from latentno._xla.compilation import cache_folder
from latentno.api import reuse
from latentno.cli import train as train_command
from latentno.errors import warn
from latentno.io.runs import cache as storage
from latentno.io.runs.cache import Cache
from latentno.models.candidates import Candidate, Goal, Outlook, Shortlist
from latentno.models.plan import Plan
from latentno.models.settings import merge, nested
from latentno.training.programs import Programs
from latentno.training.trainer import Trainer

KEY = [({"a": np.arange(3.0)}, "notes")]
ENTRY = {"values": np.arange(1000.0)}, [1.5]


class Counted:
    """A computation that counts its calls."""

    def __init__(self, result=ENTRY):
        self.result, self.calls = result, 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.result


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    """Stands in for the package's source."""
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "module.py").write_text("one")
    monkeypatch.setattr(storage, "_PACKAGE", tmp_path / "source")
    return tmp_path / "source" / "module.py"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def cache(folder):
    return Cache(folder, math.inf)


def is_reused(cache, key=KEY):
    compute = Counted()
    arrays, notes = cache.recall(key, compute)
    assert np.array_equal(arrays["values"], np.arange(1000.0)) and notes == [1.5]
    return not compute.calls


@pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")
def test_cold_warm_and_uncached_trainings_agree_bit_for_bit(command, tmp_path, monkeypatch):
    def contents(run):
        arrays, notes = checkpoint(run)
        return (
            {name: values.tobytes() for name, values in arrays.items()},
            [row[::2] for row in notes["history"]],
            (run / "run.json").read_bytes(),
        )

    def by_command(run):
        flags = ("--steps", 40, "--set", "training.horizon=2", *TINY_FLAGS)
        assert command("train", problem, "--out", run, *flags).status == 0
        return contents(run)

    problem, settings = "diffusion-reaction-1d", TINY | {"training.horizon": 2}
    latentno.train(problem, tmp_path / "uncached", steps=40, settings=settings, progress=False)
    monkeypatch.setattr(train_command, "_LAUNCHED", math.inf)
    cold = by_command(tmp_path / "cold")
    monkeypatch.delattr(reuse, "shortlist_for")
    monkeypatch.setattr(Trainer, "_define", lambda *_: pytest.fail("traced again"))
    assert contents(tmp_path / "uncached") == cold == by_command(tmp_path / "warm")


def stated(tmp_path, samples=1.0, rate=0.1):
    np.save(tmp_path / "g.npy", samples * np.random.default_rng(0).random((40, 8)))
    return latentno.Problem(
        unknowns=["u"],
        equations=[f"u_t = {rate}*u_xx"],
        initial=["u = g"],
        domain={"t": [0, 1], "x": [0, 1]},
        boundary={"x": "periodic"},
        inputs={"g": {"over": ["x"], "points": 8, "prior": "file", "path": f"{tmp_path}/g.npy"}},
    )


def test_a_shortlist_is_for_one_problem_its_settings_and_its_length(cache, tmp_path, monkeypatch):
    plans = [Plan(merge(), arrays={"size/u": np.full(2, value)}) for value in (1.0, 2.0)]
    listed = Shortlist(
        Goal(1e-3, 1, math.inf, 9), [Candidate(p, Outlook(5, 1, 9, 0)) for p in plans]
    )
    monkeypatch.setattr(reuse, "shortlist_for", planner := Counted(listed))
    for _ in range(2):
        for change in ({}, {"rate": 0.2}, {"samples": 2.0}):
            reuse.recalled_shortlist(cache, stated(tmp_path, **change), merge(), 100)
        reuse.recalled_shortlist(cache, stated(tmp_path), merge(nested(TINY)), 100)
        goal, found = reuse.recalled_shortlist(cache, stated(tmp_path), merge(), 200)
        assert planner.calls == 5 and goal == listed.goal
        assert [(c.plan.arrays["size/u"][0], c.outlook.cost) for c in found] == [(1, 5), (2, 5)]


def test_programs_are_for_one_problem_one_plan_and_the_options_of_jax(cache, tmp_path):
    trace, plain = Counted([bytearray(b"draw"), bytearray(b"steps")]), Plan(merge())
    plans = [plain, Plan(merge(nested(TINY))), Plan(merge(), warp=2.0)]
    plans += [Plan(merge(), arrays={"size": np.full(2, value)}) for value in (1.0, 2.0)]
    for _ in range(2):
        for plan in plans:
            assert reuse.program_recall(cache, stated(tmp_path), plan)(trace) == trace.result
        for change in ({"rate": 0.2}, {"samples": 2.0}):
            reuse.program_recall(cache, stated(tmp_path, **change), plain)(trace)
        with jax.default_prng_impl("rbg"):
            reuse.program_recall(cache, stated(tmp_path), plain)(trace)
        assert trace.calls == 8


def test_other_code_reuses_nothing(cache, folder, source, monkeypatch):
    assert not is_reused(cache) and is_reused(Cache(folder, math.inf))
    source.write_text("two")
    assert not is_reused(Cache(folder, math.inf))
    monkeypatch.setattr(jax, "__version__", "99")
    assert not is_reused(Cache(folder, math.inf))


def test_code_that_changes_under_a_command_leaves_nothing(cache, folder, source):
    assert not is_reused(Cache(folder, launched=time.time() - 3600))
    source.write_text("two")
    assert not is_reused(cache) and not folder.exists()


@pytest.mark.parametrize("action", ["always", "ignore"])
def test_a_warning_is_given_every_time(cache, action):
    def doubtful():
        warn("a doubt")
        return Counted()()

    with warnings.catch_warnings(record=True, action=action) as first:
        cache.recall(KEY, doubtful)
    assert len(first) == (action == "always")
    with pytest.warns(latentno.LatentnoWarning, match="a doubt"):
        cache.recall(KEY, doubtful)


def test_a_refusal_is_given_every_time(cache):
    problem, settings = latentno.load_problem("burgers-1d"), merge({"training": {"horizon": -1}})
    for _ in range(2):
        with pytest.raises(latentno.InputError, match="horizon"):
            reuse.recalled_shortlist(cache, problem, settings, 100)


@pytest.mark.filterwarnings("error")
def test_a_damaged_entry_is_replaced(cache, folder):
    is_reused(cache, other := [({}, "another")])
    (path,) = folder.iterdir()
    misplaced = path.read_bytes()
    path.unlink()
    assert not is_reused(cache)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    cut = [whole[:length] for length in (4, 20, len(whole) // 2)]
    for content in (b"", whole[:-9], whole[:-1] + b"\xff", b"\xff" * 99, misplaced, *cut):
        path.write_bytes(content)
        assert not is_reused(cache) and is_reused(cache)
    assert not is_reused(cache, other)


@pytest.mark.filterwarnings("error")
def test_a_folder_that_takes_no_files_only_costs_time(cache, folder, monkeypatch):
    def refuse(file):
        raise PermissionError(13, "Permission denied")

    folder.write_text("a file")
    assert not is_reused(cache)
    folder.unlink()
    monkeypatch.setattr(os, "fsync", refuse)
    assert not is_reused(cache) and not list(folder.iterdir())


def test_writers_may_meet(cache, monkeypatch):
    monkeypatch.setattr(storage, "_MOST_BYTES", 20_000)
    # They stand in for processes, which do not share their warning filters.
    monkeypatch.setattr(storage, "_noted_warnings", lambda: nullcontext([]))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda index: is_reused(cache, [({}, index // 8)]), range(64)))


def test_the_longest_unused_entries_make_way(cache, folder, monkeypatch):
    monkeypatch.setattr(storage, "_MOST_BYTES", 20_000)
    for index in (0, 1, 0, 2):
        for path in folder.glob("*"):
            os.utime(path, (0, path.stat().st_mtime - 10))
        is_reused(cache, [({}, index)])
    cache.recall(KEY, Counted(({"values": np.zeros(5000)}, None)))
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 20_000
    assert [is_reused(cache, [({}, index)]) for index in (0, 2, 1)] == [True, True, False]


def test_a_program_that_cannot_be_stored_still_runs(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.export.serialization", None)
    kept, value = [], np.float32(3)
    with ThreadPoolExecutor() as pool:
        programs = Programs(pool, jax.sharding.SingleDeviceSharding(jax.devices()[0]))
        programs.start(lambda add: add(lambda x: 2 * x, value), lambda trace: kept.append(trace()))
        assert [program(value) for program in programs.compiled()] == [6] and kept == [None]


def test_the_switch_of_jax_turns_the_cache_off():
    assert cache_folder()
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert cache_folder() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
