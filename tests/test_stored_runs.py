"""Runs stored by each format version must open, predict the same, and resume, for ever."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import latentno

STORED = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/*/run.json"))


def test_the_current_format_has_stored_runs():
    from latentno.io.runs.formats import FORMAT_VERSION

    assert f"version-{FORMAT_VERSION}" in {run.parent.name for run in STORED}


@pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")
@pytest.mark.parametrize("run", STORED, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_a_stored_run_predicts_what_it_did(run):
    model, expected = latentno.load(run), dict(np.load(run.with_suffix(".npz")))
    inputs = {name: expected.pop(name) for name in model.problem.inputs}
    at = {axis: expected.pop(axis) for axis in model.problem.axes}
    results = model.predict(inputs, **at, uncertainty="error_bound" in expected)
    for name, values in expected.items():
        size = np.ptp(values) * 1e-4 if name in model.problem.unknowns else values.max() * 0.05
        assert results[name] == pytest.approx(values, abs=float(size), rel=0)


@pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")
def test_a_stored_run_resumes(tmp_path):
    copy = shutil.copytree(Path(__file__).parent / "stored/version-1/ring", tmp_path / "run")
    before = latentno.load(copy)
    steps = before.metrics["steps"] + 64
    after = latentno.train(before.problem, copy, steps=steps, resume=True, progress=False)
    assert after.metrics["steps"] == steps
    assert after.metrics["rel_l2"] < 1.5 * before.metrics["rel_l2"]
