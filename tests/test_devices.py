import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import jax
import numpy as np
import pytest
from random_models import TINY_FLAGS, checkpoint

from latentno import ComputationError, InputError
from latentno._xla.compilation import compiled
from latentno.training import cluster, devices

TRAIN = ("train", "diffusion-reaction-1d", "--steps", "64", "--json", *TINY_FLAGS)
VARIABLES = ("LATENTNO_COORDINATOR", "LATENTNO_PROCESSES", "LATENTNO_PROCESS_ID")
FOUR_DEVICES = """
import sys, jax
from latentno.cli.main import main
from latentno.training.trainer import Trainer

compile = Trainer.compile
def compile_and_inspect(self, *arguments, **options):
    compile(self, *arguments, **options)
    assert jax.device_count() == 4
    assert "all-reduce" in self._programs[1].as_text(), "the devices do not share the batch"

Trainer.compile = compile_and_inspect
main(sys.argv[1:])
"""


def run_side_by_side(*jobs):
    """(status, out, err) for each pair of Python's arguments and environment variables."""
    with ExitStack() as stack:
        children = []
        for arguments, variables in jobs:
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
            child = subprocess.Popen([sys.executable, *arguments], env=environment, **pipes)
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        outputs = [child.communicate(timeout=280) for child in children]
    return [(child.returncode, *output) for child, output in zip(children, outputs, strict=True)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def member(folder, port, index, seconds=250):
    """The job of one process of two."""
    variables = dict(zip(VARIABLES, (f"127.0.0.1:{port}", "2", str(index)), strict=True))
    arguments = ["-m", "latentno", *TRAIN, "--out", folder]
    return arguments, variables | {"LATENTNO_JOIN_SECONDS": str(seconds)}


def on_loopback(*folders):
    port = free_port()
    return run_side_by_side(*(member(folder, port, index) for index, folder in enumerate(folders)))


def losses(folder):
    return [row[2] for row in checkpoint(folder)[1]["history"]]


def test_devices_and_processes_train_as_one_device_does(command, tmp_path):
    alone = command(*TRAIN, "--out", tmp_path / "one").json
    expected = losses(tmp_path / "one")

    arguments = ["-c", FOUR_DEVICES, *TRAIN, "--out", tmp_path / "four"]
    ((status, _, err),) = run_side_by_side((arguments, {"JAX_NUM_CPU_DEVICES": "4"}))
    assert status == 0, err
    np.testing.assert_allclose(losses(tmp_path / "four"), expected, rtol=1e-3)

    first, second = on_loopback(tmp_path / "first", tmp_path / "second")
    assert (first[0], second[0]) == (0, 0), first[2] + second[2]
    np.testing.assert_allclose(losses(tmp_path / "first"), expected, rtol=1e-3)
    assert json.loads(first[1])["rel_l2"] == pytest.approx(alone["rel_l2"], rel=1e-2)
    assert second[1] == "" and not (tmp_path / "second").exists()


def test_a_refusal_in_one_process_ends_the_others(tmp_path):
    (tmp_path / "run.json").write_text("{}")
    first, second = on_loopback(tmp_path, tmp_path)
    assert (first[0], second[0]) == (2, 1)
    assert "already holds a run" in first[2]
    assert "process 0 has failed" in second[2]


def test_a_busy_port_or_a_missing_peer_gives_a_message_and_status_1(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcomes = run_side_by_side(
            member(tmp_path / "run", taken.getsockname()[1], 0),
            member(tmp_path / "run", free_port(), 0, seconds=0.2),
        )
    causes = ("cannot listen at 127.0.0.1", "process 1 did not come within 0.2 s")
    for (status, out, err), cause in zip(outcomes, causes, strict=True):
        assert (status, out) == (1, ""), err
        assert f"error: cannot join the other processes: {cause}" in err and "To train alone" in err
    assert not (tmp_path / "run").exists()


@pytest.fixture
def environment(monkeypatch):
    def having(**variables):
        monkeypatch.setattr(os, "environ", variables)

    return having


def test_a_peer_names_an_absent_or_a_foreign_coordinator(environment):
    def join(port):
        own = dict(zip(VARIABLES, (f"127.0.0.1:{port}", "2", "1"), strict=True))
        environment(**own, LATENTNO_JOIN_SECONDS="0.2")
        cluster.join_cluster()

    with pytest.raises(ComputationError, match="process 0 did not answer"):
        join(free_port())
    with (
        socket.create_server(("127.0.0.1", 0)) as stranger,
        pytest.raises(ComputationError, match="another program holds"),
    ):
        join(stranger.getsockname()[1])


@pytest.mark.parametrize(
    ("members", "cause"),
    [([(3, 0), (3, 1), (3, 1)], "two have"), ([(2, 0), (3, 1)], "is 2 in one and 3 in another")],
)
def test_all_who_came_are_told_what_is_wrong(members, cause):
    port = free_port()
    with ThreadPoolExecutor(len(members)) as pool:
        attempts = [
            pool.submit(
                cluster._answer_roll if index else cluster._call_roll,
                cluster.Member("127.0.0.1", port, count, index),
                100,
            )
            for count, index in members
        ]
    assert all(cause in str(attempt.exception()) for attempt in attempts)


def test_only_a_slurm_step_of_several_tasks_is_joined(environment):
    job = {"SLURM_JOB_ID": "4099", "SLURM_NTASKS": "4", "SLURM_PROCID": "2"}
    step = job | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NODELIST": "gpu[007-009,12],cpu3"}
    environment(**step)
    assert cluster.membership() == cluster.Member("gpu007", 61443, 4, 2, under_slurm=True)
    for alone in (job, step | {"SLURM_STEP_NUM_TASKS": "1"}, step | {"LATENTNO_PROCESSES": "1"}):
        environment(**alone)
        assert cluster.membership() is None


@pytest.mark.parametrize(
    "values",
    [
        ("localhost:1234", "", ""),
        ("localhost", "2", "0"),
        ("localhost:1", "2", "2"),
        ("localhost:70000", "2", "0"),
        ("", "two", "0"),
    ],
)
def test_incomplete_variables_are_refused(environment, values):
    environment(**dict(zip(VARIABLES, values, strict=True)))
    with pytest.raises(InputError, match="set all of LATENTNO_COORDINATOR"):
        cluster.membership()


def test_batches_are_rounded_up_to_equal_shares(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 3)
    assert [devices.whole_batches(batch) for batch in (1, 3, 32)] == [1, 3, 33]


def test_matrix_precision_is_pinned():
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" in compiled(lambda a: a @ a).lower(np.eye(2, dtype="f")).as_text()
