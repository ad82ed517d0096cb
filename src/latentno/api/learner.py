"""One model in training: its programs, its state, and the run that stores it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from latentno.api.reuse import program_recall
from latentno.inference.surrogate import Surrogate
from latentno.io.runs.cache import Cache
from latentno.io.runs.folder import Position, Run
from latentno.models.operator import Network, Operator
from latentno.recipes.factory import objective_for
from latentno.training import devices
from latentno.training.labels import Labels
from latentno.training.loop import run_loop
from latentno.training.progress import Report
from latentno.training.trainer import SHORTCUT_STEP, State, Trainer


class Surroundings(NamedTuple):
    """What all the learners of one training share."""

    # The run, in the process that writes it.
    writer: Run | None
    cache: Cache | None
    report: Report
    # On the monotonic clock.
    started: float


class Learner:
    """Nothing is stored until it has been given the run, by `take_run` or `resume`."""

    def __init__(
        self, operator: Operator, labels: Labels | None, seed: int, surroundings: Surroundings
    ) -> None:
        self.operator, self._labels, self._surroundings = operator, labels, surroundings
        settings = operator.plan.settings.training
        self._trainer = Trainer(objective_for(operator, labels), settings, operator.shortcut)
        self.untrained = operator.new_network(seed)
        self.state, self.position = self._trainer.new_state(self.untrained), Position(seed)
        self._surrogate, self._is_compiled = Surrogate(operator, self.untrained), False
        self._starts_solved = operator.starts_solved and labels is None
        # From a position to the one that is stored; None while nothing is.
        self._as_stored: Callable[[Position], Position] | None = None

    def surrogate(self, network: Network) -> Surrogate:
        """One object for all weights, so that its programs are compiled once."""
        self._surrogate.network = jax.device_put(network)
        return self._surrogate

    def take_run(self, **changes: Any) -> None:
        """Replace whatever the run holds. Its positions are stored with these `changes`."""
        self._as_stored = functools.partial(dataclasses.replace, **changes)
        problem, plan = self.operator.problem, self.operator.plan
        with devices.together():
            if writer := self._surroundings.writer:
                labels = self._labels.arrays() if self._labels else None
                writer.create(problem, plan, self.state, self._as_stored(self.position), labels)

    def resume(self, run: Run, position: Position) -> None:
        self.state, self.position = run.restore(self.state)[0], position
        self._as_stored = dataclasses.replace

    def compile(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        if self._is_compiled:
            meanwhile()
            return
        cache, operator = self._surroundings.cache, self.operator
        # Labels are constants of the programs, and a stored program is traced for one device.
        # A plan on a mesh depends on the clock, so it never comes again.
        recall = None
        if cache and not (self._labels or jax.device_count() > 1 or operator.discretisation.mesh):
            recall = program_recall(cache, operator.problem, operator.plan)
        self._surroundings.report(self.position.fraction, "compiling")
        self._trainer.compile(self._trainer.devices.replicate(self.state), meanwhile, recall)
        self._is_compiled = True

    def train(self, deadline: Callable[[], float], report: Report | None = None) -> None:
        """To the end of the position's schedule, or to the deadline if that comes first."""
        self.compile()
        if self._starts_solved and self.position.steps is None:
            self.position = dataclasses.replace(self.position, steps=self.position.step + 1)
        self.state, self.position = run_loop(
            self._trainer,
            self._trainer.devices.replicate(self.state),
            self.position,
            started=self._surroundings.started,
            deadline=deadline,
            save=self._save,
            report=report or self._surroundings.report,
        )
        if self._starts_solved:
            self._adopt(jax.device_get(self.untrained))

    def train_to(
        self, steps: int, deadline: Callable[[], float], report: Report | None = None
    ) -> None:
        """Along a schedule that ends at this step."""
        fraction = self.position.step / steps
        self.position = dataclasses.replace(self.position, steps=steps, fraction=fraction)
        self.train(deadline, report)

    def keep_the_better(self, error_of: Callable[[Network], float]) -> float:
        """Of the trained weights and the shortcut's, unless too few steps were asked for it.

        A smaller residual need not be a smaller error: collocation errs least where a window
        ends, and in a long march that is what counts. Returns the error of those that are kept.
        """
        own = error_of(self.state["network"])
        is_due = self.position.step >= SHORTCUT_STEP or self.position.minutes
        if not (is_due and (shortcut := self.operator.shortcut)):
            return own
        offered = jax.device_get(shortcut.apply(self.untrained))
        if not devices.from_all_processes([(other := error_of(offered)) < own])[0, 0]:
            return own
        self._adopt(offered)
        return other

    def finish(self) -> None:
        """End the training where it stands."""
        self.position = dataclasses.replace(self.position, steps=self.position.step, fraction=1.0)
        self._store()

    def _adopt(self, network: Network) -> None:
        self.state = self.state | {"network": network}
        self._store()

    def _store(self) -> None:
        with devices.together():
            self._save(self.state, self.position)

    def _save(self, state: State, position: Position) -> None:
        if self._as_stored and (writer := self._surroundings.writer):
            writer.save(state, self._as_stored(position))
