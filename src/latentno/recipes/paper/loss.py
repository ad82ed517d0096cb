"""The paper's loss: squared residuals at random points, with the conditions as penalties."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from latentno.problem.priors import NumpyRandom, draw_inputs
from latentno.problem.problem import check_size, select
from latentno.problem.schema import located
from latentno.recipes.paper.branch import layout
from latentno.recipes.paper.collocation import Site, latent_loss, vanilla_loss
from latentno.recipes.paper.deeponet import DeepONetwork
from latentno.recipes.paper.latent import LatentDeepONet
from latentno.recipes.paper.penalties import penalties
from latentno.recipes.paper.vanilla import VanillaDeepONet
from latentno.training.objective import JaxRandom, shuffled_rows

POOL_STREAM = 104
# A round holds about this many multiplications in its forward passes: a second on one core.
_ROUND_WORK = 1e10
_MOST_STEPS = 32
_SUMS: dict[str, Callable[..., Array]] = {"latent": latent_loss, "vanilla": vanilla_loss}


class Collocation(NamedTuple):
    """The inputs, times and points of one step."""

    inputs: dict[str, Array]
    # By their count, so that penalties with equally many times share them.
    times: dict[int, Array]
    # For each penalty, the random points along each of its free axes.
    points: list[dict[str, Array]]


class PenaltyLoss:
    """The objective λ_r mean(r²) + λ_bc Σ mean(r_bc²) + λ_ic mean(r_ic²).

    r is the residual of the equations, r_bc that of each boundary condition and r_ic that of the
    initial state. `labelled` are inputs, in the user's units, that take the first places of the
    pool.
    """

    def __init__(
        self,
        operator: LatentDeepONet | VanillaDeepONet,
        labelled: Mapping[str, NDArray] | None = None,
    ) -> None:
        self._operator, self._problem = operator, operator.problem
        settings = operator.plan.settings
        self._batch, self._pool_size = settings.training.batch or 1, settings.training.pool or 0
        self.penalties = penalties(operator.system, settings)
        self.steps = int(np.clip(_ROUND_WORK / self._work(), 1, _MOST_STEPS))
        self._pool = self._new_pool(labelled or {}) if self._pool_size else None

    def _work(self) -> float:
        """Roughly, the multiplications in one forward pass."""
        model, problem = self._operator.plan.settings.model, self._problem
        assert model.width and model.depth and model.branch_width
        convolutions, features = layout(problem, model)
        work = self._batch * (sum(map(math.prod, convolutions)) + features * model.branch_width)
        network = (2 + len(problem.space)) * model.depth * model.width**2
        for penalty in self.penalties:
            times, points = max(penalty.times, 1), penalty.size
            rows = self._batch * times + points if model.kind == "latent" else times * points
            work += rows * network + self._batch * times * points * model.width * len(penalty.forms)
        return work

    def _new_pool(self, labelled: Mapping[str, NDArray]) -> dict[str, NDArray]:
        problem, count = self._problem, self._pool_size
        with located("training.pool"):
            check_size(count * sum(math.prod(field.points) for field in problem.inputs.values()))
        pool = problem.draw(NumpyRandom(0, POOL_STREAM), count)
        pool |= {name: np.concatenate([v, pool[name]])[:count] for name, v in labelled.items()}
        scaled = self._operator.system.scaled_inputs(pool)
        return {name: values.astype(np.float32) for name, values in scaled.items()}

    def new_carry(self) -> None:
        return None

    def draw(
        self, network: DeepONetwork, carry: None, key: PRNGKeyArray
    ) -> tuple[Collocation, None]:
        random, steps = JaxRandom(key), self.steps
        if self._pool is None:
            drawn = draw_inputs(self._problem.priors, random, steps * self._batch)
            inputs = {
                name: values.reshape(steps, self._batch, *values.shape[1:])
                for name, values in self._operator.system.scaled_inputs(drawn).items()
            }
        else:
            rows = shuffled_rows(random, self._pool_size, steps, self._batch)
            inputs = select(jax.tree.map(jnp.asarray, self._pool), rows)
        times = {
            count: random.uniform((steps, count)) if count else jnp.zeros((steps, 1))
            for count in sorted({penalty.times for penalty in self.penalties})
        }
        points = [
            {axis: random.uniform((steps, penalty.points)) for axis in penalty.free}
            for penalty in self.penalties
        ]
        return Collocation(inputs, times, points), None

    def value_and_grad(
        self, network: DeepONetwork, batch: Collocation
    ) -> tuple[Array, DeepONetwork]:
        return jax.value_and_grad(self.loss)(network, batch)

    def loss(self, network: DeepONetwork, batch: Collocation) -> Array:
        operator, sites = self._operator, []
        for penalty, drawn in zip(self.penalties, batch.points, strict=True):
            points = drawn | {axis: jnp.array(at) for axis, at in penalty.fixed.items()}
            sites.append(Site(penalty, {axis: points[axis] for axis in self._problem.space}))
        if not sites:
            return jnp.zeros(())
        return _SUMS[operator.plan.settings.model.kind](
            operator, network, batch.inputs, batch.times, sites
        )
