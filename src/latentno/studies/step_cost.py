"""Time and peak memory of a training step, measured in a process of its own.

A new process has its own peak, and can run out of memory without ending the study.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from latentno._xla.compilation import use_disk_cache
from latentno.api.configure import choose_settings, overrides_from
from latentno.errors import ComputationError, InputError
from latentno.io.problem_files import load_problem
from latentno.recipes.factory import objective_for, operator_for, plan_for
from latentno.training.trainer import State, Trainer

MEASURED, OUT_OF_MEMORY, TOO_SLOW = "measured", "out of memory", "too slow"
_WRONG_INPUT, _NO_MEMORY = 2, 3
# Rounds are timed until this many are done, or this many seconds have passed.
_ROUNDS, _SECONDS = 4, 2.0
_WATCH_SECONDS = 0.05


def step_cost(
    problem: str, preset: str | None, settings: Mapping[str, Any], megabytes: float, seconds: float
) -> dict[str, Any]:
    """The `status`, and if that is `MEASURED`, `seconds_per_step` and `megabytes`."""
    request = json.dumps([problem, preset, dict(settings), megabytes])
    command = [sys.executable, "-P", "-m", __spec__.name]
    try:
        done = subprocess.run(
            command, input=request, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return {"status": TOO_SLOW}
    # The kernel answers a lack of memory with SIGKILL.
    killed = done.returncode in (_NO_MEMORY, -getattr(signal, "SIGKILL", 9))
    if (
        killed
        or done.returncode
        and re.search("MemoryError|RESOURCE_EXHAUSTED|bad_alloc", done.stderr)
    ):
        return {"status": OUT_OF_MEMORY}
    lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
    # JAX adds notes after the line that names an exception.
    last = next((line for line in reversed(lines) if re.match(r"[\w.]+Error: ", line)), lines[-1])
    if done.returncode == _WRONG_INPUT:
        raise InputError(last)
    if done.returncode:
        raise ComputationError(f"a step could not be measured: {last}")
    return {"status": MEASURED} | json.loads(done.stdout.splitlines()[-1])


def compiled_trainer(
    source: str, preset: str | None, settings: Mapping[str, Any]
) -> tuple[Trainer, State]:
    problem = load_problem(source)
    plan = plan_for(problem, choose_settings(problem, overrides_from(settings, None), preset))
    operator = operator_for(problem, plan)
    trainer = Trainer(objective_for(operator), plan.settings.training, operator.shortcut)
    state = trainer.devices.replicate(trainer.new_state(operator.new_network(0)))
    trainer.compile(state)
    return trainer, state


def _peak_megabytes() -> float:
    """Of the accelerator if there is one, and else of this whole process."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 2**20
    # On Linux, getrusage starts from the peak of the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@contextlib.contextmanager
def _ended_beyond(megabytes: float) -> Iterator[None]:
    """A thread ends the process if its memory passes the limit.

    The thread must be gone before Python is: one that is inside JAX's C++ code when the
    interpreter shuts down is unwound by force, and that aborts the process.
    """
    done = threading.Event()

    def watch() -> None:
        while _peak_megabytes() <= megabytes:
            if done.wait(_WATCH_SECONDS):
                return
        os._exit(_NO_MEMORY)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _seconds_per_step(trainer: Trainer, state: State) -> float:
    steps = trainer.objective.steps
    taken: list[float] = []
    while len(taken) < _ROUNDS and sum(taken) < _SECONDS:
        begun = time.perf_counter()
        state, _ = trainer.round(state, 0, len(taken) * steps, np.full(steps, 1e-4, np.float32))
        taken.append(time.perf_counter() - begun)
    return min(taken) / steps


def _main() -> None:
    source, preset, settings, megabytes = json.load(sys.stdin)
    use_disk_cache()
    try:
        with _ended_beyond(megabytes):
            seconds = _seconds_per_step(*compiled_trainer(source, preset, settings))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(_WRONG_INPUT)
    print(json.dumps({"seconds_per_step": seconds, "megabytes": _peak_megabytes()}))


if __name__ == "__main__":
    _main()
