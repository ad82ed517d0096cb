"""Labelled trajectories, and the paper's data loss on them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from latentno.discretisation.where import Where
from latentno.models.operator import Network, Operator
from latentno.problem.problem import select
from latentno.training.objective import JaxRandom, Objective, Tree, shuffled_rows


@dataclass(frozen=True)
class Labels:
    """In the user's units. `fields` may lack some unknowns."""

    inputs: dict[str, NDArray]
    coordinates: dict[str, NDArray]
    fields: dict[str, NDArray]
    # Under "z", what the latent state should be, as [sample, time, latent].
    targets: dict[str, NDArray] = dataclasses.field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(next(iter(self.fields.values())))

    def arrays(self) -> dict[str, NDArray]:
        parts = vars(self).items()
        return {f"{part}/{name}": v for part, arrays in parts for name, v in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray]) -> Self:
        parts: dict[str, Any] = {field.name: {} for field in dataclasses.fields(cls)}
        for key, values in arrays.items():
            part, _, name = key.partition("/")
            parts[part][name] = values
        return cls(**parts)

    def where(self, operator: Operator) -> Where:
        """Points that are the mesh's vertices move with the shape, and have its weights."""
        given = Where(operator.problem, self.coordinates).with_only(list(self.fields))
        whole = operator.discretisation.throughout(given)
        is_whole = whole.at_vertices and np.array_equal(whole["points"], given.get("points", ()))
        return whole if is_whole or len(given) == (not given.steady) else given

    def scaled_fields(self, operator: Operator) -> dict[str, NDArray]:
        scales = {name: operator.scale_of(name) for name in sorted(self.fields)}
        return {
            name: ((self.fields[name] - offset) / scale).astype(np.float32)
            for name, (offset, scale) in scales.items()
        }


class WeightedLoss:
    """`weight` times another loss, plus the data loss and the latent loss if there are labels.

    The data loss is Σ mean(w (u - label)²) over the scaled unknowns, with the weights w of the
    points. Each step sees `training.data_batch` of the trajectories, whole.
    """

    def __init__(
        self, physics: Objective, weight: float, operator: Operator, labels: Labels | None
    ) -> None:
        self._physics, self._weight, self._operator, self._labels = (
            physics,
            weight,
            operator,
            labels,
        )
        self._settings, self.steps = operator.plan.settings.training, physics.steps
        if labels:
            inputs = operator.scaled_inputs(labels.inputs)
            inputs = {name: values.astype(np.float32) for name, values in inputs.items()}
            self._arrays = (inputs, labels.scaled_fields(operator), labels.targets)
            where = labels.where(operator)
            self._predict, self._times = operator.function(where), where.unit_times
            self._weights = dict.fromkeys(where.fields, (where.weights * where.size).astype("f"))

    def new_carry(self) -> Tree:
        return self._physics.new_carry()

    def draw(self, network: Network, carry: Tree, key: PRNGKeyArray) -> tuple[Tree, Tree]:
        batches, carry = self._physics.draw(network, carry, key)
        if self._labels is None:
            return (batches, None), carry
        random, size = JaxRandom(jax.random.fold_in(key, 2**31)), self._settings.data_batch or 1
        return (batches, shuffled_rows(random, self._labels.count, self.steps, size)), carry

    def value_and_grad(self, network: Network, batch: Tree) -> tuple[Array, Network]:
        parts = []
        if self._weight:
            physics = self._physics.value_and_grad(network, batch[0])
            parts.append(jax.tree.map(lambda values: self._weight * values, physics))
        if self._labels:
            parts.append(jax.value_and_grad(self.data_loss)(network, batch[1]))
        return jax.tree.map(lambda *values: sum(values), *parts)

    def data_loss(self, network: Network, rows: Array) -> Array:
        inputs, fields, targets = (
            select(jax.tree.map(jnp.asarray, arrays), rows) for arrays in self._arrays
        )
        predicted = self._predict(network, inputs)
        # Points outside the shape are NaN, and do not count.
        gaps = {name: predicted[name] - values for name, values in fields.items()}
        gaps = {name: jnp.where(jnp.isnan(gap), 0, gap) for name, gap in gaps.items()}
        misfit = sum((self._weights.get(name, 1) * gap**2).mean() for name, gap in gaps.items())
        total = self._settings.weight("data") * jnp.asarray(misfit)
        if targets:
            latent = self._operator.latent(network, inputs, self._times)
            total += self._settings.weight("latent") * ((latent - targets["z"]) ** 2).mean()
        return total
