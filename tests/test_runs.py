import itertools
import json
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from random_models import TINY, TINY_FLAGS, checkpoint

import latentno
from latentno.api.train import _resumed
from latentno.io.runs.folder import Position, Run
from latentno.models.settings import TrainingSettings
from latentno.training import loop

pytestmark = pytest.mark.filterwarnings("ignore::latentno.LatentnoWarning")

PROBLEM = "diffusion-reaction-1d"
# Marching makes each round depend on the one before, and the last round is a short one.
TRAIN = ("train", PROBLEM, "--steps", "200", "--set", "training.horizon=2", *TINY_FLAGS)

# The command, with a real mishap once a given step is reached.
WITH_MISHAP = """
import os, resource, signal, sys
from latentno.cli.main import main
from latentno.training import loop, trainer

mishap, at, *arguments = sys.argv[1:]
undisturbed = trainer.Trainer.round
if mishap in ("SIGKILL", "full disk"):
    loop.CHECKPOINT_SECONDS = 0

def disturbed(self, state, seed, step, rates):
    if step == int(at) and rates.any():
        if mishap == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        elif mishap == "SIGKILL":  # in the middle of writing the next checkpoint
            os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
        else:
            os.kill(os.getpid(), signal.Signals[mishap])
    return undisturbed(self, state, seed, step, rates)

trainer.Trainer.round = disturbed
main(arguments)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
def test_a_run_survives_every_mishap_and_ends_bit_for_bit(command, tmp_path):
    unbroken, broken = tmp_path / "unbroken", tmp_path / "broken"
    assert command(*TRAIN, "--out", unbroken).status == 0
    for mishap, at, status, kept, words in [
        ("SIGINT", 0, 130, 32, "stopped at step 32. Add --resume"),
        ("SIGKILL", 64, -signal.SIGKILL, 64, ""),
        ("full disk", 96, 1, 96, "checkpoint.safetensors: cannot be written"),
        ("SIGTERM", 128, 143, 160, "stopped at step 160"),
    ]:
        arguments = [mishap, str(at), *TRAIN, "--out", broken, "--resume"]
        child = subprocess.run(
            [sys.executable, "-c", WITH_MISHAP, *arguments], capture_output=True, text=True
        )
        assert child.returncode == status, child.stderr
        assert words in child.stderr and "Traceback" not in child.stderr
        with pytest.warns(latentno.LatentnoWarning, match=f"stopped at step {kept}"):
            model = latentno.load(broken)
    assert np.isfinite(model.predict({"s": np.ones(100)}, t=[1])["u"]).all()

    assert command("train", PROBLEM, "--out", broken, "--resume", "--json").json["steps"] == 200
    (expected, expected_notes), (arrays, notes) = checkpoint(unbroken), checkpoint(broken)
    assert any(name.startswith("carry") for name in expected)
    assert {n: v.tobytes() for n, v in arrays.items()} == {
        n: v.tobytes() for n, v in expected.items()
    }
    assert [row[::2] for row in notes["history"]] == [r[::2] for r in expected_notes["history"]]
    assert not list(broken.glob("*.partial"))


def test_divergence_in_the_only_step_keeps_a_usable_model(command, tmp_path):
    wild = ("--steps", 1, "--set", "training.learning_rate=1e30")
    outcome = command(*TRAIN, *wild, "--out", tmp_path)
    assert outcome.status == 1
    assert "diverged near step 1" in outcome.err
    arrays, notes = checkpoint(tmp_path)
    assert notes["step"] == 0
    assert max(np.abs(v).max() for name, v in arrays.items() if name.startswith("network")) < 100


@pytest.fixture
def run(trained_run, tmp_path):
    return shutil.copytree(trained_run, tmp_path / "run")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((PROBLEM,), "already holds a run"),
        ((PROBLEM, "--resume", "--overwrite"), "excludes overwrite"),
        (("burgers-1d", "--resume"), "another problem"),
        ((PROBLEM, "--resume", "--set", "model.width=9"), "other settings"),
        ((PROBLEM, "--resume", "--seed", "7"), "has the seed 0"),
        ((PROBLEM, "--resume", "--steps", "5"), "steps already"),
    ],
)
def test_a_refused_training_leaves_the_run_alone(command, run, arguments, cause):
    before, outcome = contents(run), command("train", *arguments, "--out", run)
    assert (outcome.status, contents(run)) == (2, before)
    assert cause in outcome.err


def test_overwriting_replaces_the_run_and_nothing_else(command, run):
    (run / "notes.txt").write_text("mine")
    (run / "report.html").write_text("of the old model")
    assert command(*TRAIN, "--steps", 2, "--out", run, "--overwrite").status == 0
    assert checkpoint(run)[1]["step"] == 2
    assert (run / "notes.txt").exists() and not (run / "report.html").exists()


def test_a_file_of_the_users_is_not_replaced(command, tmp_path):
    (tmp_path / "result.json").write_text("mine")
    outcome = command(*TRAIN, "--out", tmp_path, "--resume")
    assert (outcome.status, contents(tmp_path)) == (2, {"result.json": b"mine"})
    assert "result.json would be replaced" in outcome.err
    assert "cannot be a run folder" in command(*TRAIN, "--out", tmp_path / "result.json").err


def test_two_trainings_cannot_share_a_folder(command, run):
    with Run(run).claimed():
        outcome = command("train", PROBLEM, "--out", run, "--overwrite")
        assert latentno.load(run).metrics["steps"] > 0
    assert outcome.status == 2
    assert "another training is using this folder" in outcome.err


def test_a_training_that_never_began_leaves_no_folder(tmp_path):
    with pytest.raises(latentno.InputError, match="horizon"):
        latentno.train(PROBLEM, tmp_path / "run", settings=TINY | {"training.horizon": -1})
    assert not (tmp_path / "run").exists()


def test_whole_numbers_of_any_type_count_steps(run):
    steps = latentno.load(run).metrics["steps"] + 8
    problem, numbers = latentno.load(run).problem, {"steps": float(steps), "seed": np.int64(0)}
    latentno.train(problem, run, resume=True, progress=False, **numbers)
    assert checkpoint(run)[1]["step"] == steps


def test_findings_go_when_the_weights_move(run):
    arrays, notes = checkpoint(run)
    Run(run).save(arrays, Position(**notes))
    assert (run / "result.json").exists()
    Run(run).save(arrays, Position(**notes | {"step": notes["step"] + 1}))
    assert set(contents(run)) == {"run.json", "plan.safetensors", "checkpoint.safetensors"}


DAMAGE = {
    "removed": lambda content: None,
    "emptied": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "altered": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["run.json", "plan.safetensors", "checkpoint.safetensors"])
def test_a_damaged_run_is_named_as_such(command, run, name, damage):
    content = DAMAGE[damage]((run / name).read_bytes())
    (run / name).unlink() if content is None else (run / name).write_bytes(content)
    for arguments in (("evaluate", run), ("train", PROBLEM, "--out", run, "--resume")):
        outcome = command(*arguments)
        assert outcome.status == 2
        assert f"this run is damaged: {name}" in outcome.err


def test_a_newer_format_and_a_missing_run_are_named(command, run):
    (run / "run.json").write_text(json.dumps({"format_version": 99}))
    assert "newer format (version 99)" in command("evaluate", run).err
    assert "there is no run here" in command("evaluate", run / "absent").err


class Simulation:
    """The loop around a stand-in trainer, whose state counts its steps, on a stand-in clock."""

    objective = SimpleNamespace(steps=32)
    settings = TrainingSettings(learning_rate=1.0, schedule="cosine")

    def __init__(self, monkeypatch, loss=lambda steps: 1 / (1 + steps), pace=lambda now: 0.01):
        self.loss, self.pace, self.now, self.rates, self.saved = loss, pace, 0.0, [], []
        monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: self.now))

    def round(self, state, seed, step, rates):
        self.now += len(rates) * self.pace(self.now)
        self.rates += rates[rates > 0].tolist()
        return {"steps": jnp.asarray(step + len(rates))}, self.loss(step + np.arange(len(rates)))

    def run(self, position, deadline=np.inf):
        def save(state, position):
            assert state["steps"] == position.step
            self.saved.append((self.now, position.step))

        options = {"started": 0.0, "deadline": lambda: deadline, "report": lambda *_: None}
        state = {"steps": jnp.asarray(position.step)}
        return loop.run_loop(self, state, position, save=save, **options)[1]


@pytest.mark.parametrize("pace", [lambda now: 0.01, lambda now: 0.01 if now < 20 else 0.03])
def test_minutes_end_the_schedule_at_the_deadline(monkeypatch, pace):
    simulation = Simulation(monkeypatch, pace=pace)
    position = simulation.run(Position(minutes=1), deadline=60)
    assert position.fraction == 1
    assert simulation.now == pytest.approx(60, abs=0.1)
    assert simulation.rates[-1] < 0.01 * max(simulation.rates)


def test_a_deadline_that_has_passed_allows_one_round(monkeypatch):
    assert Simulation(monkeypatch).run(Position(minutes=0.01), deadline=-1).step == 32


@pytest.mark.parametrize("seconds", [0.3, 4.9, 7.9, 14])
def test_checkpoints_are_at_most_15_seconds_apart(monkeypatch, seconds):
    simulation = Simulation(monkeypatch, pace=lambda now: seconds / 32)
    simulation.run(Position(minutes=2), deadline=120)
    assert np.diff([0, *(now for now, _ in simulation.saved)]).max() <= 15
    assert len(simulation.saved) <= 25


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e9])
@pytest.mark.parametrize(("first_bad", "kept"), [(0, 0), (100, 64), (317, 288), (320, 288)])
def test_divergence_falls_back_on_the_last_good_state(monkeypatch, bad, first_bad, kept):
    simulation = Simulation(monkeypatch, lambda n: np.where(n < max(first_bad, 1), 1.0, bad))
    with pytest.raises(latentno.ComputationError, match=f"last good state, from step {kept}\\."):
        simulation.run(Position(steps=320))
    assert simulation.saved[-1][1] == kept


def test_a_freak_batch_is_no_divergence(monkeypatch):
    simulation = Simulation(monkeypatch, lambda steps: np.where(steps % 32, 1.0, np.nan))
    assert np.isfinite(simulation.run(Position(steps=96)).history).all()


def test_a_long_history_stays_short_and_even(monkeypatch):
    monkeypatch.setattr(loop, "_HISTORY_ROWS", 20)
    steps = [row[0] for row in Simulation(monkeypatch).run(Position(steps=6400)).history]
    assert (steps[0], steps[-1]) == (0, 6400) and len(steps) <= 20
    assert max(later - earlier for earlier, later in itertools.pairwise(steps)) < 6400 / 4


def test_resuming_a_timed_run_takes_the_minutes_that_were_left():
    halfway = Position(minutes=10, step=500, fraction=0.5)
    assert _resumed(halfway, Position(), None) == Position(minutes=5, step=500, fraction=0.5)
    assert _resumed(halfway, Position(steps=2000), None).fraction == 0.25
    finished = Position(minutes=10, step=900, fraction=1)
    assert _resumed(finished, Position(), None).fraction == 1
    assert _resumed(finished, Position(minutes=3), None).fraction < 1
