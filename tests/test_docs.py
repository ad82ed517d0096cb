"""The examples in the README and the docs run as written, with shorter trainings."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer

import latentno
from latentno.cli.main import app
from latentno.models.settings import (
    ModelSettings,
    TrainingSettings,
    merge,
    nested,
    parse_assignments,
)

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMAND = typer.main.get_command(app)


def blocks(page, part=None):
    text = page.read_text("utf-8")
    text = text.split("\n## Part ")[part] if part else text
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(text):
    """The arguments of each `latentno` command in a block."""
    lines = re.findall(r"(?:^|\s|bin/)latentno ([a-z].*)", text)
    return [shlex.split(line.replace("--minutes 1", "--steps 800"), True) for line in lines]


def follow(page, command, names=None, part=None, file="rod.toml"):
    """Do what the page says in the current folder, and return its Python variables."""
    names = dict(names or {})
    for language, text in blocks(ROOT / page, part):
        if language == "toml":
            Path(file).write_text(text)
        elif language == "python":
            exec(text, names)
        elif text.startswith(("latentno", "pip")):
            # A report takes long, and has tests of its own.
            for arguments in (words for words in commands(text) if words[0] != "report"):
                outcome = command(*arguments)
                assert outcome.status == 0, outcome.err
    return names


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_tutorial_and_the_pages_that_go_on_from_it(command):
    names = follow("docs/tutorial.md", command, part=1)
    assert np.abs(names["fast"] - names["exact"]).max() < 0.2 and names["slope"] < 0
    assert np.load("recovered.npz")["h"] == pytest.approx(200, rel=0.15)
    calibrated = np.load("calibrated.npz")["T"][0]
    assert calibrated[-1, -1] == pytest.approx(names["exact"][0, -1, -1], abs=0.3)

    assert follow("docs/calibration.md", command, names)["result"].explained
    assert follow("docs/uncertainty.md", command, names)["results"]["error_bound"] < 1e-3
    exported = follow("docs/report-and-export.md", command)
    assert exported["T"][0, -1, -1] == pytest.approx(names["fast"][0, -1, -1], abs=0.01)
    assert (exported["gradients"]["h"] < 0).all()


def test_the_tutorial_optimises_a_shape(command):
    follow("docs/tutorial.md", command, part=2, file="strap.toml")
    best = np.load("best.npz")
    assert best["a"] == pytest.approx(0.04) and 0.025 < best["b"] < 0.035
    stress = latentno.solve("strap.toml", dict(best), only=["stress"])["stress"]
    assert stress == pytest.approx(1.5e8, rel=0.02)


def test_data_files_page(command):
    follow("docs/data-files.md", command)
    assert command("solve", "diffusion-reaction-1d", "sources.npz", "--out", "u.npz").status == 0


def test_readme(command):
    small = {"model.modes": [32], "training.validation": 2}
    latentno.train("cylinder-flow", "runs/flow", steps=800, settings=small, progress=False)
    result = follow("README.md", command)["result"]
    assert result["drag"] == pytest.approx(5.5795, rel=0.01) and result["error_bound"] < 0.1
    shown, built_in = map(latentno.load_problem, ("rod.toml", "cylinder-flow"))
    assert shown.table == built_in.table


def test_python_page(command):
    assert follow("docs/python.md", command)["model"].metrics["verdict"] == "good"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_example_parses(page):
    for language, text in blocks(page):
        if language == "python":
            compile(text, page.name, "exec")
        elif language == "toml":
            Path("example.toml").write_text(text, "utf-8")
            assert latentno.load_problem("example.toml").sample(1)
        for words in commands(text) if language in ("", "sh") else ():
            parser = COMMAND
            while hasattr(parser, "commands"):
                parser = parser.commands[words.pop(0)]
            given = parser.make_context("", words).params
            merge(nested(parse_assignments(given.get("assignments") or ())))


def test_every_flag_and_setting_is_named():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    parsers = [COMMAND, *COMMAND.commands.values(), *COMMAND.commands["study"].commands.values()]
    flags = {flag for parser in parsers for option in parser.params for flag in option.opts}
    assert {flag for flag in flags if flag.startswith("--")} <= set(re.findall(r"--[\w-]+", text))
    named = set(re.findall(r"`(?:--set )?(?:model\.|training\.)?(\w+)[`=]", text))
    assert {*ModelSettings.model_fields, *TrainingSettings.model_fields} <= named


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
