import json
import os
from dataclasses import dataclass
from pathlib import Path

import filelock
import pytest
from mesh_runs import mesh_run  # noqa: F401

import latentno
from latentno.cli.main import main

# Tests run side by side, where idle BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.out, f"no output, and status {self.status}:\n{self.err}"
        return json.loads(self.out)


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory):
    """One folder for all the workers of a test run."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def private_compilation_cache(common_folder):
    from latentno._xla.compilation import use_disk_cache

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(common_folder / "cache"))
        use_disk_cache()
        yield


@pytest.fixture
def command(capsys, request):
    """Runs the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        outcome = Outcome(stop.value.code or 0, *capsys.readouterr())
        # Pytest shows this if the test fails.
        heading = f"$ latentno {' '.join(map(str, arguments))}  (status {outcome.status})"
        request.node.add_report_section("call", "command", f"{heading}\n{outcome.err}")
        return outcome

    return run


@pytest.fixture(scope="session")
def trained_run(common_folder):
    """The folder of a briefly trained diffusion-reaction model. Copy it before changing it."""
    folder = common_folder / "trained-run"
    with filelock.FileLock(common_folder / "trained-run.lock"):
        if not folder.exists():
            settings = {"training.validation": 40, "model.width": 48, "model.latent": 16}
            # One stage leaves the networks a part, and an error well above rounding.
            settings |= {"model.windows": 1, "model.stages": 1, "model.probes": 1}
            latentno.train(
                "diffusion-reaction-1d", folder, steps=800, settings=settings, progress=False
            )
    return folder


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("other people's reference solutions are not in ../shared/data")
    return SHARED_DATA
