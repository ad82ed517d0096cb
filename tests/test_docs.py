"""The examples in the README and the docs run as written, with shorter trainings."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import latentno

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def follow(page, command):
    """Do what the page says in the current folder, and return its Python variables."""
    names = {}
    for language, text in blocks(ROOT / page):
        if language == "toml":
            Path("rod.toml").write_text(text)
        elif language == "python":
            exec(text, names)
        for line in re.findall(r"^latentno (.*)", text, re.MULTILINE):
            outcome = command(*shlex.split(line.replace("--minutes 1", "--steps 800")))
            assert outcome.status == 0, outcome.err
    return names


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_tutorial(command):
    names = follow("docs/tutorial.md", command)
    assert np.abs(names["fast"] - names["exact"]).max() < 0.2 and names["slope"] < 0
    assert np.load("recovered.npz")["h"] == pytest.approx(200, rel=0.15)
    calibrated = np.load("calibrated.npz")["T"][0]
    assert calibrated[-1, -1] == pytest.approx(names["exact"][0, -1, -1], abs=0.3)


def test_readme(command, trained_run):
    shutil.copytree(trained_run, "runs/first")
    assert follow("README.md", command)["result"]["error_bound"] < 0.01
    shown, built_in = map(latentno.load_problem, ("rod.toml", "diffusion-reaction-1d"))
    assert (shown.rates, shown.table.inputs) == (built_in.rates, built_in.table.inputs)


def test_python_page(command):
    assert follow("docs/python.md", command)["model"].metrics["verdict"] == "good"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]+)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.stem)
def test_the_gallery_needs_no_settings(path):
    assert latentno.load_problem(path).settings == {"model": {}, "training": {}}
