"""The training loop: schedule, checkpoints, signals and divergence."""

import dataclasses
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from latentno.errors import ComputationError, InputError
from latentno.io.runs.folder import Position
from latentno.training.devices import from_all_processes, local_copy, together
from latentno.training.progress import Report
from latentno.training.trainer import State, Trainer, learning_rates

# A checkpoint is written before the round that would end later than this after the last one.
CHECKPOINT_SECONDS = 10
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
    """Note Ctrl-C and SIGTERM, so that the round can finish. A second Ctrl-C acts at once."""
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
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class _Guard:
    """Saves only states whose loss has been seen, and falls back on the last good one."""

    def __init__(
        self,
        trainer: Trainer,
        save: Callable[[State, Position], None],
        state: State,
        position: Position,
    ) -> None:
        self._trainer, self._save, self._good = trainer, save, (state, position)
        losses = [row[2] for row in position.history]
        self.first = losses[0] if losses else math.nan
        self._lowest = min(losses, default=math.inf)

    def judge(self, state: State, position: Position, losses: NDArray) -> float:
        """The loss of the round that began with this state, unless it shows divergence."""
        if math.isnan(self.first):
            self.first = float(next(iter(losses[np.isfinite(losses)]), math.nan))
        if not self._is_sound(losses):
            self._give_up(position.step + len(losses))
        loss = _median(losses)
        if loss <= _GOOD * min(self._lowest, self.first):
            self._good = state, position
        self._lowest = min(self._lowest, loss)
        return loss

    def save(self, state: State, position: Position) -> None:
        """No loss has seen the last step yet. A whole round confirms what one batch suggests."""

        def is_sound(steps: int) -> bool:
            rates = np.zeros(steps, np.float32)
            losses = self._trainer.round(state, position.seed, position.step, rates)[1]
            return self._is_sound(losses)

        if position.history and not (is_sound(1) or is_sound(self._trainer.objective.steps)):
            self._give_up(position.step)
        self._write(state, position)

    def _is_sound(self, losses: NDArray) -> bool:
        return _median(losses) <= _DIVERGED * max(self.first, 1e-3)

    def _write(self, state: State, position: Position) -> None:
        with together():
            self._save(local_copy(state), position)

    def _give_up(self, step: int) -> NoReturn:
        self._write(*self._good)
        raise ComputationError(
            f"the training diverged near step {step}. The run keeps its last good state, from "
            f"step {self._good[1].step}. Train anew with a lower training.learning_rate, or check "
            "that the equations are finite for every input of the prior."
        )


def _median(losses: NDArray) -> float:
    return float(np.median(np.where(np.isfinite(losses), losses, np.inf).astype(float)))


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
    """Train until `position.steps`, or until the deadline on the monotonic clock if sooner.

    `started` is when the training began, with all that an earlier process did counted in.
    """
    if np.ptp(from_all_processes([position.step, position.steps or 0, position.seed]), 0).any():
        raise InputError(
            "the processes disagree about this run. Give all of them the same command, and a "
            "run folder that all can read."
        )
    guard = _Guard(trainer, save, state, position)
    saved, pace, size = time.monotonic(), 0.0, trainer.objective.steps
    with _deferred_signals() as caught:
        while True:
            with together():
                left = deadline() - time.monotonic()
            is_due = time.monotonic() + pace * size - saved > CHECKPOINT_SECONDS
            shared = from_all_processes([max(caught, default=0), is_due, pace, left])
            if shared[:, :2].any() or position.fraction >= 1:
                guard.save(state, position)
                saved = time.monotonic()
            if shared[:, 0].any():
                raise Stopped(int(shared[:, 0].max()), position.step)
            if position.fraction >= 1:
                return local_copy(state), position

            begun = time.monotonic()
            count, end = _next_round(position, size, float(shared[0, 2]), float(shared[0, 3]))
            steps = position.step + np.arange(count)
            fractions = np.linspace(position.fraction, end, count, endpoint=False)
            rates = learning_rates(trainer.settings, steps, fractions)
            after, losses = trainer.round(state, position.seed, position.step, rates)
            state, loss, now = after, guard.judge(state, position, losses), time.monotonic()

            pace = 0.8 * pace + 0.2 * (now - begun) / count if pace else (now - begun) / count
            step, seconds = position.step + count, now - started
            history = position.history or [[0, round(begun - started, 3), guard.first]]
            history = _thinned([*history, [step, round(seconds, 3), loss]])
            position = dataclasses.replace(
                position, step=step, fraction=end, seconds=seconds, history=history
            )
            report(end, f"step {step:,}  loss {loss:.2e}")


def _thinned(history: list[list[float]]) -> list[list[float]]:
    """A long history is halved, to rows that lie evenly over the steps."""
    if len(history) <= _HISTORY_ROWS:
        return history
    steps = [row[0] for row in history]
    kept = np.searchsorted(steps, np.linspace(0, steps[-1], _HISTORY_ROWS // 2))
    return [history[row] for row in np.unique(kept)]


def _next_round(position: Position, size: int, pace: float, left: float) -> tuple[int, float]:
    """How many steps to take, and the share of the schedule that will then be done."""
    timed = size, position.fraction + (1 - position.fraction) * pace * size / max(left, 1e-9)
    if pace * size >= left:
        timed = (min(size, max(1, int(left / pace))) if pace else size), 1.0
    if position.steps is None:
        return timed
    count = min(timed[0], position.steps - position.step)
    return count, max((position.step + count) / position.steps, timed[1])
