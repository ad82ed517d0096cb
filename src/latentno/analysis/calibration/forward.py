"""The map whose inverse is wanted: from whitened inputs to the measured values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno._xla.compilation import compiled
from latentno.analysis.calibration.scattered import Scattered
from latentno.analysis.calibration.whitening import Whitening
from latentno.errors import ComputationError
from latentno.inference.surrogate import Arrays, Surrogate

# Derivatives are taken along this many coordinates at once.
_DIRECTIONS = 32


class Forward:
    """y(z): the model's values for all measurements, one result after another."""

    def __init__(self, surrogate: Surrogate, table: Arrays) -> None:
        self._network, self._operator = surrogate.network, surrogate.operator
        self.whitening, self.points = Whitening(surrogate.problem), Scattered(self._operator, table)
        self.measured = {name: ~np.isnan(table[name]) for name in self.points.names}
        function = self.points.function()

        def derivatives(network: Any, inputs: Arrays, scaled: Arrays, tangents: Arrays) -> Any:
            """`scaled` is given, as single precision may lose it to the offsets of `inputs`."""

            def along(tangent: Arrays) -> Any:
                scaling = lambda values: self._operator.scaled_inputs(values, jnp)  # noqa: E731
                tangent = jax.jvp(scaling, (inputs,), (tangent,))[1]
                return jax.jvp(lambda values: function(network, values), (scaled,), (tangent,))[1]

            return jax.vmap(along)(tangents)

        self._function, self._derivatives = compiled(function), compiled(derivatives)

    def _scaled(self, z: NDArray) -> dict[str, NDArray]:
        return _single(self._operator.scaled_inputs(self.whitening.inputs(z)))

    def results(self, z: NDArray) -> dict[str, NDArray]:
        """Each measured result at every row of the table."""
        computed, results = self._function(self._network, self._scaled(z)), {}
        for name in self.measured:
            offset, scale = self._operator.scale_of(name)
            results[name] = offset + scale * self.points.read(name, np.asarray(computed[name]))[0]
        return results

    def stack(self, columns: Arrays) -> NDArray:
        """The entries of columns that belong to measurements, in one vector."""
        return np.concatenate([columns[n][..., rows] for n, rows in self.measured.items()], -1)

    def __call__(self, z: NDArray) -> NDArray:
        return self.stack(self.results(z))

    def jacobian(self, z: NDArray) -> NDArray:
        """∂y/∂z as [measurement, coordinate], by forward mode."""
        inputs, tangents = _single(self.whitening.inputs(z)), _single(self.whitening.tangents(z))
        width, scaled, blocks = min(len(z), _DIRECTIONS), self._scaled(z), []
        for start in range(0, len(z), width):
            rows = np.arange(start, start + width) % len(z)
            block = {name: values[rows] for name, values in tangents.items()}
            computed = self._derivatives(self._network, inputs, scaled, block)
            slopes = {
                name: self._operator.scale_of(name)[1]
                * self.points.read(name, np.asarray(computed[name])[:, 0])
                for name in self.measured
            }
            blocks.append(self.stack(slopes))
        if not all(np.isfinite(block).all() for block in blocks):
            raise ComputationError(
                "the model's derivatives are not finite on the way to these measurements. "
                "Check their units."
            )
        return np.concatenate(blocks)[: len(z)].T


def _single(arrays: Arrays) -> dict[str, NDArray]:
    return {name: values.astype(np.float32) for name, values in arrays.items()}
