"""`latentno explore`: what the page can ask of a model."""

import json
import math
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.design.controls import Controls
from latentno.analysis.design.measures import design_times, how_to_add_outputs, output_names
from latentno.analysis.design.scene import Scene, packed
from latentno.analysis.design.server import Action, PageServer
from latentno.analysis.uncertainty.training_range import describe_strays
from latentno.api.design import inputs_file, solve_like
from latentno.api.prediction import Trust
from latentno.discretisation.base import Arrays
from latentno.errors import ComputationError, InputError
from latentno.problem.problem import whole_number

_TIMES = 41
# How many draws from the priors set the colour scale.
_DRAWS = 9
_VIEWS = ("model", "solver", "difference")


def explorer_server(trust: Trust, title: str, port: int) -> PageServer:
    """Listening, and ready for `serve_forever`."""
    explorer = Explorer(trust, title)
    actions: dict[str, Action] = {
        "setup": lambda request: explorer.setup,
        "draw": explorer.controls.draw,
        "frame": explorer.frame,
        "bound": explorer.bound,
        "solve": explorer.solve,
        "save": explorer.save,
    }
    return PageServer(actions, port)


class Explorer:
    """Each request holds all the inputs. Results are computed for all times, and the last kept."""

    def __init__(self, trust: Trust, title: str) -> None:
        self._trust, self._problem = trust, trust.surrogate.problem
        problem, times = self._problem, design_times(self._problem, _TIMES)
        self._where = trust.surrogate.where({} if problem.steady else {"t": times})
        mesh, cuts = trust.surrogate.discretisation.mesh, (False, True)[: 1 + ("z" in problem.axes)]
        self._scenes = [Scene(self._where, mesh, is_cut) for is_cut in cuts]
        self.controls = Controls(problem)
        self._predicted: tuple[str, Arrays] = "", {}
        self._solved: tuple[str, Arrays] = "", {}
        # The solver and the error bound are slow, and must not hold up the sliders.
        self._predicting, self._bounding, self._solving = (threading.Lock() for _ in range(3))
        self.setup = {
            "title": title,
            "equations": problem.table.equations,
            "controls": self.controls.description(),
            "times": None if problem.steady else times.tolist(),
            "ranges": self._ranges(),
            "outputs": output_names(problem),
            "hint": "" if output_names(problem) else how_to_add_outputs(problem),
            "scenes": [scene.description() for scene in self._scenes],
        }

    def _ranges(self) -> dict[str, list[float]]:
        """For each field, the range that holds most samples."""
        ends: dict[str, list[list[float]]] = {name: [] for name in self._where.fields}
        for seed in range(_DRAWS):
            results = self._trust.predictor(self._problem.sample(1, seed), self._where)
            for name, found in ends.items():
                found.append(_extent(results[name]))
        sorted_ends = {name: np.sort(found, 0) for name, found in ends.items()}
        return {name: [found[1, 0], found[-2, 1]] for name, found in sorted_ends.items()}

    def _prediction(self, request: dict[str, Any]) -> tuple[Arrays, Arrays]:
        inputs, key = self.controls.inputs(request), _key(request)
        with self._predicting:
            if self._predicted[0] != key:
                with np.errstate(over="ignore", invalid="ignore"):
                    results, finite = self._trust.predictor.checked(inputs, self._where)
                if not all(finite.values()):
                    raise ComputationError("the prediction is not finite for these inputs.")
                self._predicted = key, results
            return inputs, self._predicted[1]

    def frame(self, request: dict[str, Any]) -> dict[str, Any]:
        """One field at one time, as the `view` has it, and the outputs at all times."""
        name, view = request.get("field"), request.get("view", "model")
        if name not in self._where.fields or view not in _VIEWS:
            raise InputError(f"name a field, and one of the views {', '.join(_VIEWS)}.")
        time = whole_number("time", request.get("time", 0), 0, len(self._where.times) - 1)
        scene = self._scenes[
            whole_number("scene", request.get("scene", 0), 0, len(self._scenes) - 1)
        ]
        inputs, results = self._prediction(request)
        key, solved = self._solved
        solved = solved if key == _key(request) else {}
        values = (solved if solved and view == "solver" else results)[name][0]
        if solved and view == "difference":
            values = values - solved[name][0]
        strays = describe_strays(self._trust.range.strays(inputs)).replace(" in sample 0", "")
        outputs = output_names(self._problem)
        return {
            "view": view if solved else "model",
            "values": packed(
                values[time].ravel()[scene.shown], "<f8" if values.dtype == float else "<f4"
            ),
            "double": values.dtype == float,
            "range": _extent(values),
            "points": scene.moved(inputs),
            "outputs": [packed(results[output], "<f8") for output in outputs],
            "solved": [packed(solved[output], "<f8") for output in outputs] if solved else None,
            "doubt": strays and f"Outside what the model was trained on: {strays}.",
        }

    def bound(self, request: dict[str, Any]) -> dict[str, Any]:
        """The 95% bound on the relative L2 error."""
        inputs, results = self._prediction(request)
        with self._bounding:
            found = self._trust.uncertainty(inputs, self._where, results)
        return {"bound": _finite(found["error_bound"][0])}

    def solve(self, request: dict[str, Any]) -> dict[str, Any]:
        """Run the solver, and give each field's relative L2 difference from it."""
        inputs, results = self._prediction(request)
        with self._solving:
            solved = solve_like(self._trust.surrogate, self._where, inputs)
            self._solved = _key(request), solved
        errors = {}
        for name in self._where.fields:
            parts = results[name] - solved[name], solved[name]
            wrong, size = (np.nansum(self._where.weights * part**2) for part in parts)
            errors[name] = _finite(math.sqrt(wrong / size)) if size else None
        return {"errors": errors}

    def save(self, request: dict[str, Any]) -> bytes:
        """The inputs as a .npz file, which the browser stores."""
        if not (inputs := self.controls.inputs(request)):
            raise InputError("this problem has no inputs, so there is nothing to save.")
        with tempfile.TemporaryDirectory() as folder:
            with inputs_file(self._problem, path := Path(folder, "inputs.npz")) as write:
                write(inputs)
            return path.read_bytes()


def _key(request: dict[str, Any]) -> str:
    return json.dumps(request["inputs"], sort_keys=True)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _extent(values: NDArray) -> list[float]:
    return [_finite(extreme(values)) or 0.0 for extreme in (np.nanmin, np.nanmax)]
