"""The training loop: schedule, checkpoints, signals and divergence."""

import copy
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from latentno.errors import ComputationError
from latentno.io.runs import Position
from latentno.training.devices import from_all_processes, local_copy
from latentno.training.progress import Report
from latentno.training.trainer import State, Trainer, learning_rates

CHECKPOINT_SECONDS = 8
# A loss this many times the first one means divergence; a state is good up to the other factor.
_DIVERGED, _GOOD = 1e4, 3
_HISTORY_ROWS = 2000


class Stopped(KeyboardInterrupt):
    """A signal ended the training, after its state was saved."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(f"stopped at step {step}. Add --resume to go on.")
        self.signal_number = signal_number


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the round can finish. A second one is not deferred."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()

    def note(number: int, frame: object) -> None:
        if number in caught and number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.append(number)

    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_loop(
    trainer: Trainer,
    state: State,
    position: Position,
    *,
    started: float,
    deadline: Callable[[], float],
    save: Callable[[State, Position], None],
    report: Report,
) -> tuple[State, Position]:
    """Train until `position.steps`, or else until the deadline on the monotonic clock."""
    position, earlier = copy.deepcopy(position), position.seconds
    good, lowest = (state, copy.deepcopy(position)), math.inf
    saved, pace, size = time.monotonic(), 0.0, trainer.objective.steps
    with _deferred_signals() as caught:
        while position.fraction < 1:
            begun = time.monotonic()
            shared = from_all_processes([max(caught, default=0), pace, deadline() - begun])
            if shared[:, 0].any():
                save(local_copy(state), position)
                raise Stopped(int(shared[:, 0].max()), position.step)
            count, end = _next_round(position, size, float(shared[0, 1]), float(shared[0, 2]))
            steps = position.step + np.arange(count)
            fractions = np.linspace(position.fraction, end, count, endpoint=False)
            rates = learning_rates(trainer.settings, steps, fractions)
            before = (state, copy.copy(position))
            state, losses = trainer.round(state, position.seed, position.step, rates)

            loss = float(np.median(np.where(np.isfinite(losses), losses, np.inf)))
            first = position.history[0][2] if position.history else float(losses[0])
            if not loss <= _DIVERGED * max(first, 1e-3):
                save(local_copy(good[0]), good[1])
                raise ComputationError(
                    f"the training diverged near step {position.step + count}. The run keeps its "
                    f"last good state, from step {good[1].step}. Lower training.learning_rate, "
                    "or check that the equations are finite for every input of the prior."
                )
            if loss <= _GOOD * min(lowest, first):
                good = before
            lowest, now = min(lowest, loss), time.monotonic()
            pace = (now - begun) / count if not pace else 0.8 * pace + 0.2 * (now - begun) / count
            position.step, position.fraction = position.step + count, end
            position.seconds = earlier + now - started
            opening = [] if position.history else [[0, earlier + begun - started, first]]
            rows = [*position.history, *opening, [position.step, round(position.seconds, 3), loss]]
            position.history = rows if len(rows) <= _HISTORY_ROWS else rows[::2]
            report(end, f"step {position.step:,}  loss {loss:.2e}")
            if now - saved >= CHECKPOINT_SECONDS:
                save(local_copy(state), position)
                saved = now
        state = local_copy(state)
        save(state, position)
    return state, position


def _next_round(position: Position, size: int, pace: float, left: float) -> tuple[int, float]:
    """How many steps to take, and the share of the schedule that will then be done."""
    if position.steps is not None:
        count = min(size, position.steps - position.step)
        return count, (position.step + count) / position.steps
    if pace * size >= left:
        return min(size, max(1, int(left / pace))) if pace else size, 1.0
    return size, position.fraction + (1 - position.fraction) * pace * size / left
