"""Runs stored by each format version must open, predict the same, and resume, for ever."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import latentno
from latentno.io.runs.formats import FORMAT_VERSION, STORED_NAMES
from latentno.io.runs.tensors import read_tensors, write_tensors

pytestmark = pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")

FOLDER = Path(__file__).parent / "stored"
STORED = sorted(path.parent for path in FOLDER.glob("*/*/run.json"))


def test_the_current_format_has_stored_runs():
    assert f"version-{FORMAT_VERSION}" in {run.parent.name for run in STORED}


@pytest.mark.parametrize("run", STORED, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_a_stored_run_predicts_what_it_did(run):
    model, expected = latentno.load(run), dict(np.load(run.with_suffix(".npz")))
    inputs = {name: expected.pop(name) for name in model.problem.inputs}
    at = {axis: expected.pop(axis) for axis in model.problem.axes if axis in expected}
    results = model.predict(inputs, **at, uncertainty="error_bound" in expected)
    for name, values in expected.items():
        is_estimate = name == "error_bound" or name.endswith("_std")
        size = values.max() * 0.05 if is_estimate else np.ptp(values) * 1e-4
        assert results[name] == pytest.approx(values, abs=float(size), rel=0)


def test_the_table_of_stored_names_is_complete():
    for run in STORED:
        known = {*STORED_NAMES.values(), *latentno.load(run).problem.inputs}
        names = safetensors.numpy.load_file(run / "checkpoint.safetensors")
        assert {
            word for name in names for word in name.split(".")[1:] if not word.isdigit()
        } <= known


def test_weights_of_another_type_are_refused(tmp_path):
    path = shutil.copytree(FOLDER / "version-2/beam", tmp_path / "run") / "checkpoint.safetensors"
    content, (arrays, notes) = path.read_bytes(), read_tensors(path)
    path.write_bytes(content.replace(b'"F32"', b'"I32"'))
    with pytest.raises(latentno.InputError, match=r"damaged: checkpoint\.safetensors"):
        latentno.load(path.parent)
    write_tensors(path, {name: values.view(np.int32) for name, values in arrays.items()}, notes)
    with pytest.raises(latentno.InputError, match="as int32, not float32"):
        latentno.load(path.parent)


def test_a_stored_run_resumes(tmp_path):
    copy = shutil.copytree(FOLDER / "version-1/ring", tmp_path / "run")
    before = latentno.load(copy)
    steps = before.metrics["steps"] + 64
    after = latentno.train(before.problem, copy, steps=steps, resume=True, progress=False)
    assert after.metrics["steps"] == steps
    assert after.metrics["rel_l2"] < 1.5 * before.metrics["rel_l2"]
