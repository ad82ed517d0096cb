import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import jax
import numpy as np
import pytest
from random_models import TINY_FLAGS, checkpoint

from latentno import ComputationError, InputError
from latentno._xla.compilation import compiled
from latentno.training import devices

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


def on_loopback(*folders):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    return run_side_by_side(
        *(
            (
                ["-m", "latentno", *TRAIN, "--out", folder],
                dict(zip(VARIABLES, (address, "2", str(index)), strict=True)),
            )
            for index, folder in enumerate(folders)
        )
    )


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


@pytest.fixture
def joined(monkeypatch):
    """How JAX would be told to connect, given these environment variables."""

    def join(**variables):
        calls = []
        monkeypatch.setattr(os, "environ", variables)
        monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
        devices.join_cluster()
        return calls

    return join


def test_only_a_slurm_step_of_several_tasks_is_joined(joined):
    assert joined(SLURM_STEP_NUM_TASKS="4") == [{"cluster_detection_method": "slurm"}]
    assert joined(SLURM_STEP_NUM_TASKS="1") == []
    assert joined(SLURM_JOB_ID="7", SLURM_NTASKS="4") == []
    assert joined(SLURM_STEP_NUM_TASKS="4", LATENTNO_PROCESSES="1") == []


@pytest.mark.parametrize(
    "values", [("node:1234", "", ""), ("node", "2", "0"), ("node:1", "2", "2"), ("", "two", "0")]
)
def test_incomplete_variables_are_refused(joined, values):
    with pytest.raises(InputError, match="set all of LATENTNO_COORDINATOR"):
        joined(**dict(zip(VARIABLES, values, strict=True)))


def test_a_failure_to_join_names_the_way_out(monkeypatch):
    def refuse(**options):
        raise RuntimeError("too late")

    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setattr(jax.distributed, "initialize", refuse)
    with pytest.raises(ComputationError, match="too late. To train alone"):
        devices.join_cluster()


def test_batches_are_rounded_up_to_equal_shares(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 3)
    assert [devices.whole_batches(batch) for batch in (1, 3, 32)] == [1, 3, 33]


def test_matrix_precision_is_pinned():
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" in compiled(lambda a: a @ a).lower(np.eye(2, dtype="f")).as_text()
