"""Runs the benchmarks. Each part prints its tables, and leaves PART.md and PART.json in --out.

Finished trainings in --out are not repeated. Parts that need a trained model take the longest
training that is there, and train one only if there is none. Keep the machine otherwise idle.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

from common import ROOT, Row, machine, markdown, note

# For each part: its module and function, and what it measures.
PARTS = {
    "accuracy": ("accuracy.measure", "the built-in problems: time, memory and error"),
    "two-networks": ("accuracy.networks_alone", "the same without gates, one seed"),
    "choice": ("choice.measure", "equations that did not shape the trial: error and speed"),
    "shapes": ("shapes.measure", "the problems on meshes: time, memory, error and speed"),
    "shapes-two-networks": ("shapes.networks_alone", "the same without gates"),
    "pymor": ("pymor_race.measure", "the thermal block, beside pyMOR's reduced basis"),
    "design": ("design.measure", "optimize beside SciPy with the solver, and sensitivity"),
    "events": ("events.measure", "pulses, layers, fronts and lumped unknowns on a box"),
    "rewrites": ("rewrites.measure", "the gain from the rewrites of traced programs"),
    "marching": ("marching.measure", "the error past the time domain"),
    "gallery": ("gallery.measure", "the problems on a box in examples/, on default settings"),
    "strong-burgers": ("strong_burgers.measure", "burgers-2d at a standard deviation of 0.15"),
    "solvers": ("solvers.measure", "time per sample against solvers of the same error"),
    "speed": ("speed.measure", "latency, start-up, and the efficiency of a training step"),
    "deepxde": ("deepxde_race.measure", "error against wall time, beside DeepXDE"),
    "trust": ("trust.measure", "the error bound and the standard deviation"),
    "calibration": ("calibration.measure", "sources recovered from noisy probes"),
    "paper-step": ("paper_step.speed", "the paper's step against a straightforward one"),
    "paper-memory": ("paper_step.memory", "the paper's step on very large grids"),
    "paper-presets": ("paper_runs.presets", "a few steps of each of the paper's presets"),
    "paper-equal-time": ("paper_runs.equal_time", "latent against vanilla, in equal time"),
    "paper-schedule": ("paper_runs.schedule", "the paper's 50,000 steps, for both models"),
}
MODELS = ["latent", "vanilla"]


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ValueError(text)
    return float(text)


def count(text: str) -> int:
    return int(positive(str(int(text))))


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:18}{text}" for name, (_, text) in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="default: all, which takes hours")
    add("--out", type=Path, default=Path("runs/benchmarks"), metavar="FOLDER")
    add("--share", type=positive, default=1.0, help="scales the time of every training of ours")
    add("--seeds", type=count, help="default: 3 for accuracy, 5 for calibration")
    add("--prefer", choices=["accuracy", "speed"], help="choice: train with this preference")
    add("--only", action="append", metavar="NAME", help="this problem alone; may be repeated")
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="published solutions")
    add(
        "--pictures",
        type=Path,
        metavar="FOLDER",
        help="gallery, shapes, deepxde: copy pictures here",
    )
    add("--peer-python", metavar="PATH", help="deepxde, pymor: a Python with benchmarks/peers.txt")
    add("--minutes", type=positive, default=7.5, help="deepxde: how long the peer trains")
    add("--steps", type=count, help="paper-schedule, paper-presets; deepxde: the most of ours")
    add("--runs", type=Path, nargs="+", metavar="RUN", help="trust, calibration: use these models")
    add("--count", type=count, help="trust: fresh inputs for each model; shapes: solves to time")
    add("--size", type=count, help="points per axis; paper-step: 256, paper-memory: 1024")
    add("--repeats", type=count, default=20, help="paper-step: steps to time")
    add("--models", nargs="+", choices=MODELS, help="default: both; for paper-memory, latent")
    add("--seconds", type=positive, default=30, help="paper-equal-time: for each model")
    options = parser.parse_args()
    folders = (
        ROOT / "examples",
        ROOT / "benchmarks" / "problems",
        ROOT / "src" / "latentno" / "problems",
    )
    problems = sorted(path.stem for folder in folders for path in folder.glob("*.toml"))
    for given, known in ((options.parts, list(PARTS)), (options.only or [], problems)):
        if unknown := [name for name in given if name not in known]:
            parser.error(f'unknown name "{unknown[0]}". Choose from {", ".join(known)}.')
    return options


def run_part(name: str, options: argparse.Namespace) -> None:
    """Results are written after every row, so an interrupted part keeps what it has."""
    from latentno._xla.compilation import use_disk_cache

    use_disk_cache()
    options.models = options.models or (["latent"] if name == "paper-memory" else MODELS)
    module, function = PARTS[name][0].split(".")
    tables: dict[str, list[Row]] = {}
    record = {"machine": machine(), "options": vars(options), "tables": tables}
    try:
        for title, row in getattr(importlib.import_module(module), function)(options):
            tables.setdefault(title, []).append(row)
            (options.out / f"{name}.json").write_text(json.dumps(record, indent=2, default=str))
            (options.out / f"{name}.md").write_text(markdown(tables), encoding="utf-8")
    finally:
        print(markdown(tables), flush=True)


def main() -> None:
    import matplotlib

    options, failed = parse_options(), []
    options.out.mkdir(parents=True, exist_ok=True)
    if options.pictures:
        options.pictures.mkdir(parents=True, exist_ok=True)
    # Only the compilation cache is to be cold: Python keeps its bytecode, Matplotlib its fonts.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    # Each part gets a process and an empty cache, so that none can help, slow or end another.
    for name in options.parts or PARTS:
        note(f"{name}: {PARTS[name][1]}")
        with tempfile.TemporaryDirectory() as cache:
            os.environ["XDG_CACHE_HOME"] = cache
            process = multiprocessing.get_context("spawn").Process(
                target=run_part, args=(name, options)
            )
            process.start()
            process.join()
        if process.exitcode:
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
