"""The caller's side of the mesher's process."""

import contextlib
import importlib.util
import os
import pickle
import subprocess
import sys
import threading
from typing import Any

from latentno.errors import ComputationError, InputError

TIME_LIMIT = 900.0


class MesherFailed(ComputationError):
    """Netgen or OpenCASCADE gave up, crashed or ran out of time."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the shape could not be meshed: {cause}. Look for parts that touch in a point or a "
            "line, or that leave a sliver between them, and let them overlap or stand apart; or "
            "set mesh.size; or mesh the shape in another program and give mesh.path."
        )
        self.cause = cause


class Worker:
    """Calls the methods of worker.Model. As a context manager, it ends the process."""

    def __init__(self) -> None:
        if importlib.util.find_spec("netgen") is None:
            raise InputError(
                "meshing curved shapes and STEP files needs Netgen, which is not installed. "
                "Run `pip install netgen-mesher`, or give a mesh file as mesh.path."
            )
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "latentno.problem.domain.cad.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        with contextlib.suppress(OSError):
            self._process.communicate()

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def __call__(self, method: str, *arguments: Any) -> Any:
        process = self._process
        assert process.stdin and process.stdout
        timer = threading.Timer(TIME_LIMIT, process.kill)
        timer.daemon = True
        timer.start()
        try:
            pickle.dump((method, arguments), process.stdin)
            process.stdin.flush()
            succeeded, answer = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            status = process.wait()
            timer.join(0.1)
            if not timer.is_alive():
                raise MesherFailed(f"the mesher did not finish in {TIME_LIMIT:g} s") from None
            raise MesherFailed(f"the mesher crashed, with status {status}") from None
        finally:
            timer.cancel()
        if not succeeded:
            raise MesherFailed(f'the mesher said "{" ".join(answer.split())[:120]}"')
        return answer
