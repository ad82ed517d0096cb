"""Error against wall time on diffusion-reaction: DeepXDE's physics-informed DeepONet, and ours.

Both are judged on the same unseen sources. The peer's curve is one training, whose best moment
counts. Each of our points is a process of its own: imports, compilation and final check included.
"""

import json
import shutil
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from common import HERE, REACTION, Percent, Row, Rows, finished, note, output_of, train_cold
from matplotlib.figure import Figure

import latentno
from latentno.analysis.check.metrics import sample_errors
from latentno.analysis.check.reference import Reference, solve_unseen

TEST_INPUTS = 128
STEPS = (64, 96, 128, 192, 256, 512, 2048)
# The inputs of a short training's own check. The error shown is measured afterwards, on all.
VALIDATION = 4


def measure(options: Namespace) -> Rows:
    record = options.out / "deepxde" / f"peer-{60 * options.minutes:g}s.json"
    if not (options.peer_python or record.exists()):
        yield "DeepXDE", {"skipped": "--peer-python is not given; see benchmarks/peers.txt"}
        return
    reference = solve_unseen(latentno.load_problem(REACTION), TEST_INPUTS)
    if not record.exists():
        train_peer(reference, record, options)
    peer, ours = json.loads(record.read_bytes()), []
    for row in our_points(reference, options):
        ours.append(row)
        yield "Our trainings, each a cold process", row
    best = min(peer["curve"], key=lambda point: point["error"])
    versions = ", ".join(f"{name} {version}" for name, version in peer["versions"].items())
    for moment, point in {"best": best, "last": peer["curve"][-1]}.items():
        yield (
            f"The peer ({versions})",
            {"moment": moment, **point, "error": Percent(point["error"])},
        )
    row = {"the peer's best error": Percent(best["error"]), "its seconds": best["seconds"]}
    if better := [point for point in ours if point["error"] <= best["error"]]:
        first = min(better, key=lambda point: point["seconds"])
        row |= {"our error": first["error"], "our seconds": first["seconds"]}
        row["times sooner"] = best["seconds"] / first["seconds"]
    yield "Time to the peer's best error", row
    picture = options.out / "deepxde.png"
    plot(peer["curve"], ours).savefig(picture, dpi=110)
    if options.pictures:
        shutil.copyfile(picture, options.pictures / picture.name)


def train_peer(reference: Reference, record: Path, options: Namespace) -> None:
    note(f"training DeepXDE for {options.minutes:g} minutes")
    problem, tests = latentno.load_problem(REACTION), record.with_name("tests.npz")
    constants, (length,) = problem.table.constants, np.ravel(problem.table.inputs["s"].length)
    record.parent.mkdir(exist_ok=True)
    np.savez(
        tests,
        constants=np.array([constants["D"], constants["k"], length], float),
        sources=reference.inputs["s"],
        exact=reference.fields["u"],
        **reference.where,
    )
    script = [options.peer_python, HERE / "deepxde_training.py"]
    output_of([*script, tests, record, 60 * options.minutes, time.time()], DDE_BACKEND="pytorch")


def our_points(reference: Reference, options: Namespace) -> list[Row]:
    """The short trainings, and the full ones that the accuracy part has left."""
    most, check = options.steps or STEPS[-1], ("--set", f"training.validation={VALIDATION}")
    trainings = [
        train_cold(REACTION, options.out / "deepxde" / f"{n}-steps", "--steps", n, *check)
        for n in STEPS
        if n <= max(most, STEPS[0])
    ]
    points = []
    for training in trainings + finished(REACTION, options):
        fields = latentno.load(training.folder).predict(reference.inputs)
        error = Percent(sample_errors(fields["u"], reference.fields["u"])[0].mean())
        result = training.result
        points.append({"steps": result["steps"], "seconds": result["wall_seconds"], "error": error})
    return sorted(points, key=lambda point: point["steps"])


def plot(peer: Sequence[Row], ours: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    panel = figure.subplots()
    for points, style, label in (
        (peer, "-", "DeepXDE (ZCS, PyTorch): one training"),
        (ours, "o", "latentno: a whole process each"),
    ):
        seconds, errors = ([point[key] for point in points] for key in ("seconds", "error"))
        panel.loglog(seconds, errors, style, label=label)
    for axis, scale, unit in ((panel.xaxis, 1, ""), (panel.yaxis, 100, "%")):
        axis.set_major_formatter(lambda v, _, scale=scale, unit=unit: f"{scale * v:g}{unit}")
    panel.xaxis.set_minor_formatter(lambda v, _: f"{v:g}" if f"{v:g}"[0] in "25" else "")
    panel.set(title=REACTION, xlabel="wall time, seconds", ylabel="mean relative L2 error")
    panel.grid(alpha=0.3, which="both")
    panel.legend()
    return figure
