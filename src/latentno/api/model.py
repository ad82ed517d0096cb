"""`latentno.Model` and `latentno.load`."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
from numpy.typing import ArrayLike, NDArray

from latentno.analysis.calibration.posterior import Calibration
from latentno.analysis.check.validation import warn_of
from latentno.api.calibrate import Measurements, measurement_table, recover
from latentno.api.function import Function, as_function
from latentno.api.prediction import Prediction, Trust
from latentno.api.solve import named_axes, sensor_values
from latentno.errors import warn
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.runs.folder import Position, Run
from latentno.recipes.factory import operator_for

if TYPE_CHECKING:  # SciPy's statistics and optimisers take a while to import
    from latentno.analysis.design.sobol import Sensitivity
    from latentno.api.design import Optimum


class Model:
    """A trained surrogate. `latentno.train` and `latentno.load` make one.

    `problem` is what it was trained for, and `metrics` what its check against the solver found.
    `surrogate`, `position`, `check_arrays` and `trust` serve the rest of the package.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        position: Position,
        metrics: dict[str, Any],
        check_arrays: Arrays,
    ) -> None:
        self.surrogate, self.position, self.check_arrays = surrogate, position, check_arrays
        self.problem, self.metrics = surrogate.problem, metrics
        self.trust = Trust(surrogate, check_arrays)

    def predict(
        self,
        inputs: Mapping[str, ArrayLike] | None = None,
        *,
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        points: ArrayLike | None = None,
        only: Sequence[str] | None = None,
        uncertainty: bool = False,
        fallback: float | None = None,
    ) -> dict[str, NDArray]:
        """Each unknown as [sample, t, x, y, z] or [sample, t, point], each output as [sample, t].

        `points` is [point, axis]. With neither it nor a grid, results are on the default grid of a
        box, or at the vertices of a shape, which they then include as "points". A steady problem
        has no t axis. `only` names the results wanted, and spares the cost of the others.

        `uncertainty` adds `<unknown>_std`, and `error_bound`: for each sample, a 95% bound on the
        relative L2 error over these points. Samples whose bound is above `fallback` go to the
        solver, and are marked in `solved`. Inputs unlike the priors' get a warning.
        """
        given = named_axes(t, x, y, z, points)
        prediction = Prediction(
            self.trust, self.surrogate.where(given, only), uncertainty, fallback
        )
        results = prediction(sensor_values(self.problem, inputs, given))
        prediction.finish()
        return results

    def calibrate(self, measurements: Measurements, *, noise: float | None = None) -> Calibration:
        """The most probable inputs under the priors, with their standard deviations.

        `measurements` is a file, or a vector for each coordinate and each measured unknown.
        `noise` is their standard deviation. Without it, that is read from `<unknown>_std`, or
        else estimated.
        """
        table = measurement_table(self.problem, measurements)
        return recover(self.trust, self.metrics, table, noise)

    def optimize(
        self,
        minimize: str | None = None,
        *,
        maximize: str | None = None,
        subject_to: str | Sequence[str] | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
        starts: int = 16,
        seed: int = 0,
        progress: bool = False,
    ) -> "Optimum":
        """The inputs within the priors that are best for an expression of outputs and inputs.

        `subject_to` has constraints such as "peak <= 350", and `inputs` those that stay fixed.
        One solve confirms the design. Raises ComputationError if none meets the constraints.
        """
        from latentno.api.design import optimize

        return optimize(self.trust, minimize, maximize, subject_to, inputs, starts, seed, progress)

    def sensitivity(
        self,
        outputs: str | Sequence[str] | None = None,
        *,
        samples: int = 100_000,
        seed: int = 0,
        progress: bool = False,
    ) -> "Sensitivity":
        """The distribution of each output under the priors, and the Sobol indices of the inputs.

        `outputs` are names or expressions, by default all outputs. The model runs about `samples`
        times.
        """
        from latentno.api.design import sensitivity

        return sensitivity(self.trust, outputs, samples, seed, progress)

    def as_function(
        self,
        *,
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        points: ArrayLike | None = None,
        only: Sequence[str] | None = None,
    ) -> Function:
        """A pure JAX function from a dict of inputs to a dict of results, as `predict` gives them.

        Inputs are evenly spaced. If none has a sample axis, neither have the results. It can be
        differentiated with respect to every input, also those that change the shape.
        """
        return as_function(
            self.surrogate, self.surrogate.where(named_axes(t, x, y, z, points), only)
        )


def load(folder: str | os.PathLike[str]) -> Model:
    """The model in a run folder."""
    run = Run(folder)
    operator = operator_for(*run.open())
    state, position = run.restore({"network": operator.new_network(0)})
    metrics, arrays = run.load_check(position.step)
    if metrics:
        warn_of(metrics)
    else:
        warn(
            f"{run.folder}: this training stopped at step {position.step}, and its error was "
            "never measured. Finish it with --resume, or run latentno evaluate."
        )
    return Model(Surrogate(operator, jax.device_put(state["network"])), position, metrics, arrays)
