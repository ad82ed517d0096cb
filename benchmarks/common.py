"""What the parts share: timed trainings, timing, and tables."""

import contextlib
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
LATENTNO = (sys.executable, "-m", "latentno")
REACTION = "diffusion-reaction-1d"
# The built-in problems, and the minutes that each is given.
BUILT_IN = {REACTION: 0.5, "burgers-1d": 2.0, "stove-2d": 3.0, "burgers-2d": 5.0}
# The problems on meshes, and the minutes that each is given.
SHAPES = {
    "heat-sink": 3.0,
    "cylinder-flow": 3.0,
    "bracket": 3.0,
    "thermal-block": 0.75,
    "groundwater": 1.5,
    "lid-cavity": 2.0,
    "narrowed-channel": 1.5,
    "cooled-body": 1.0,
    "drug-patch": 1.0,
    "magnet-gap": 1.0,
    "drum": 1.0,
    "vortex-shedding": 4.0,
    "heat-sink-fine": 20.0,
}
# Those of the gallery that are on a box.
GALLERY = {p.stem: p for p in sorted((ROOT / "examples").glob("*.toml")) if p.stem not in SHAPES}
_PROCESS = "process.json"

Row = dict[str, Any]
# What a part yields: rows, each with the title of its table.
Rows = Iterator[tuple[str, Row]]


class Percent(float):
    """A fraction that tables show as a percentage."""


class Failed(Exception):
    """A command ended with an error. The message is its last line."""


def note(text: str) -> None:
    print(f"[{time.strftime('%H:%M:%S')}] {text}", file=sys.stderr, flush=True)


def chosen(names: Iterable[str], options: Namespace) -> list[str]:
    return [name for name in names if not options.only or name in options.only]


def output_of(command: Sequence[object], **environment: str) -> str:
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    if done.returncode:
        note(done.stderr[-2000:])
        raise Failed((done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1])
    return done.stdout


def timings(work: Callable[[], object], seconds: float = 0.3) -> list[float]:
    """Of repeated calls, three at least, after one that is not timed."""
    work()
    taken: list[float] = []
    end = time.perf_counter() + seconds
    while len(taken) < 3 or time.perf_counter() < end:
        begun = time.perf_counter()
        work()
        taken.append(time.perf_counter() - begun)
    return taken


@dataclass(frozen=True)
class Training:
    folder: Path

    @property
    def is_finished(self) -> bool:
        return (self.folder / _PROCESS).exists()

    @property
    def result(self) -> Row:
        """The run's own check, with `wall_seconds` and `megabytes` of the whole process."""
        return self.read("result.json") | self.read(_PROCESS)

    def read(self, name: str) -> Row:
        return json.loads((self.folder / name).read_bytes())

    def summary(self) -> Row:
        result = self.result
        alone = result.get("rel_l2_collocation")
        return {
            "seconds": result["wall_seconds"],
            "peak MB": round(result["megabytes"]),
            "steps": result["steps"],
            "test inputs": result["samples"],
            "error": Percent(result["rel_l2"]),
            "lift alone": Percent(result["rel_l2_untrained"]),
            "collocation alone": alone and Percent(alone),
            "model": self.layout(),
        }

    def layout(self) -> str:
        model = self.read("run.json")["settings"]["model"]
        keys = ("windows", "stages", "probes", "width")
        return ", ".join(f"{key} {model[key]}" for key in keys if key in model)


def train_cold(source: str | Path, folder: Path, *arguments: object) -> Training:
    """The real command, in a new process with an empty compilation cache."""
    training = Training(folder)
    if not training.is_finished:
        note(f"training {folder}")
        command = [*LATENTNO, "train", source, "--out", folder, "--overwrite", *arguments]
        with tempfile.TemporaryDirectory() as cache:
            cost = output_of(
                [sys.executable, HERE / "stopwatch.py", *command], XDG_CACHE_HOME=cache
            )
        (folder / _PROCESS).write_text(cost)
        note(", ".join(f"{key} {_cell(value)}" for key, value in training.summary().items()))
    return training


def train_for(
    source: str | Path,
    minutes: float,
    options: Namespace,
    seed: int = 0,
    settings: Sequence[str] = (),
) -> Training:
    """The folder's name holds all that was asked for, so no other training is taken for it."""
    minutes = round(minutes * options.share, 6)
    problem = "+".join([Path(source).stem, *settings])
    folder = options.out / "runs" / problem / f"seed-{seed}-{60 * minutes:g}s"
    assignments = [word for setting in settings for word in ("--set", setting)]
    return train_cold(source, folder, "--minutes", minutes, "--seed", seed, *assignments)


def source_of(name: str) -> str | Path:
    """The file of a problem, or the name of a built-in one."""
    files = [ROOT / folder / f"{name}.toml" for folder in ("examples", "benchmarks/problems")]
    return next((path for path in files if path.exists()), name)


def train_default(name: str, options: Namespace, seed: int = 0) -> Training:
    if name in BUILT_IN:
        return train_for(name, BUILT_IN[name], options, seed)
    if name in SHAPES:
        return train_for(source_of(name), SHAPES[name], options, seed)
    import latentno

    axes = len(latentno.load_problem(GALLERY[name]).space)
    return train_for(GALLERY[name], 3.0 if axes == 1 else 5.0, options, seed)


def finished(name: str, options: Namespace) -> list[Training]:
    """The trainings on default settings with seed 0, from the shortest to the longest."""
    trainings = map(Training, (options.out / "runs" / name).glob("seed-0-*"))
    done = [training for training in trainings if training.is_finished]
    return sorted(done, key=lambda training: training.result["wall_seconds"])


def trained(name: str, options: Namespace) -> Training:
    return (finished(name, options) or [train_default(name, options)])[-1]


def machine() -> Row:
    from latentno.discretisation.elements.factorisation import cores

    information = Path("/proc/cpuinfo")
    models = (
        re.findall(r"model name\s*: (.*)", information.read_text()) if information.exists() else []
    )
    versions = {"python": platform.python_version()}
    for name in ("latentno", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "exponax"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    cpu = models[0] if models else platform.processor()
    return {"cpu": cpu, "cores": cores(), "system": platform.platform(), "versions": versions}


def _cell(value: object) -> str:
    if isinstance(value, Percent):
        return f"{_cell(100 * value)}%"
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    if isinstance(value, list | tuple):
        return " to ".join(map(_cell, value))
    return "" if value is None else str(value)


def markdown(tables: Mapping[str, Sequence[Row]]) -> str:
    from latentno.studies.folder import markdown_table

    texts = []
    for title, rows in tables.items():
        keys = list(dict.fromkeys(key for row in rows for key in row))
        cells = [[_cell(row.get(key)) for key in keys] for row in rows]
        texts.append(f"### {title}\n\n{markdown_table(keys, cells)}\n")
    return "\n".join(texts)
