import re
import runpy
import sys
from pathlib import Path

import pytest
from random_models import store_random_run

import latentno

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(monkeypatch, capsys):
    """Runs a script in this process, and returns what it printed."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.filterwarnings("ignore:.*never measured")
def test_peak_temperature_averages_the_peaks_of_the_model(example, tmp_path):
    model = latentno.load(store_random_run(tmp_path, "stove-2d"))
    peaks = model.predict(model.problem.sample(32), t=1)["u"].max((1, 2, 3))
    printed = example("peak_temperature.py", tmp_path, "--count", 32)
    assert f"32 burners: mean {peaks.mean():.4f}" in printed


def test_design_source_meets_its_target_by_the_solver_too(example, trained_run):
    printed = example("design_source.py", trained_run, "--steps", 300)
    misses = dict(re.findall(r"(\w+): misses the target by ([\d.]+)%", printed))
    assert float(misses["model"]) < 3
    assert float(misses["solver"]) < 3
