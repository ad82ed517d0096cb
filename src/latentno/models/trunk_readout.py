"""From the coefficients of a few finite-element functions to values at points."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import MeshDiscretisation, Probes
from latentno.discretisation.where import Where
from latentno.problem.functions import Array
from latentno.problem.interpolation import quiet_product

# The shapes whose located points are kept, lest each unknown locate them anew. Each holds a mesh.
_KEPT_SHAPES = 4


class TrunkReadout:
    """u(x) = Σₖ cₖ Φₖ(x), where Φ = (the mesh's functions at the points) · (the trunk).

    Φ is one dense matrix, unless the shape varies and the points do not move with it. Values
    are NaN at the points outside a sample's shape.
    """

    def __init__(
        self,
        discretisation: MeshDiscretisation,
        where: Where,
        trunk: Callable[[str], NDArray],
        shape_inputs: Callable[[Mapping[str, Array], ModuleType], dict[str, Array]],
    ) -> None:
        self._discretisation, self._where = discretisation, where
        self._shape_inputs = shape_inputs
        self._movers = discretisation.problem.domain.shape_inputs if discretisation.moving else ()
        # A trunk is large, and is kept only where each sample needs it.
        is_kept = any(map(self._varies, where.fields))
        self._trunk = functools.cache(lambda name: trunk(name).astype(float)) if is_kept else trunk
        self._probes = functools.lru_cache(_KEPT_SHAPES)(self._locate)
        self._fixed = functools.cache(self._functions)
        self._affine = functools.cache(self._with_offset)

    def _varies(self, name: str) -> bool:
        return bool(self._movers) and not self._where.at_vertices and name in self._where.fields

    def _locate(self, shape: tuple[float, ...]) -> Probes:
        scalars = dict(zip(self._movers, shape, strict=True)) if shape else None
        return self._discretisation.probes(self._where, scalars)

    def _functions(self, name: str, shape: tuple[float, ...] = ()) -> NDArray:
        """Φ as [K, point]. A lumped unknown has one point."""
        if name not in self._where.fields:
            return np.asarray(self._trunk(name)[self._discretisation.slices[name]], float).T
        probes = self._probes(shape)
        values = np.asarray(probes.matrix(name) @ self._trunk(name), float)
        return np.ascontiguousarray(np.where(probes.inside, values.T, np.nan))

    def apply(
        self, name: str, series: Array, inputs: Mapping[str, Array], xp: ModuleType = np
    ) -> Array:
        """From [sample, time, K] to [sample, time, *where.shape]."""
        if self._varies(name):
            values, inside = self._in_each_shape(name, series, self._shape_inputs(inputs, xp), xp)
        else:
            functions = self._fixed(name)
            values = series @ np.nan_to_num(functions).astype(series.dtype)
            inside = ~np.isnan(functions[0])
        if self._varies(name) or not inside.all():
            # NaN comes in last, so that the points inside keep their gradients.
            values = xp.where(inside, values, np.nan)
        return values.reshape(*series.shape[:2], *self._where.shape_of(name)[1:])

    def _in_each_shape(
        self, name: str, series: Array, scalars: Mapping[str, Array], xp: ModuleType
    ) -> tuple[Array, Array]:
        """The values, and [sample, 1, point] whether the points are inside.

        NumPy locates the points for the amplitudes a₀ of each shape. One Newton step from there,
        Φ(a) = Φ(a₀) + Σₘ (aₘ - a₀ₘ) ∂Φ/∂aₘ, changes no value and gives exact first derivatives.
        """
        shapes = xp.stack([scalars[mover].reshape(-1) for mover in self._movers], 1)
        if xp is np:
            functions = np.stack([self._functions(name, tuple(row)) for row in shapes.tolist()])
            return series @ functions, ~np.isnan(functions[:, :1])
        assert self._discretisation.moving
        moved = self._discretisation.moving.amplitudes(scalars, xp)
        size = (shapes.shape[0], 1 + moved.shape[1], series.shape[2], self._where.size)
        located = jax.pure_callback(
            functools.partial(self._linearised, name),
            jax.ShapeDtypeStruct(size, np.float32),
            jax.lax.stop_gradient(shapes),
            vmap_method="sequential",
        )
        steps = xp.concatenate(
            [xp.ones_like(moved[:, :1]), moved - jax.lax.stop_gradient(moved)], 1
        )
        values = xp.einsum("sm,stk,smkp->stp", steps, series, xp.nan_to_num(located))
        return values, ~xp.isnan(located[:, 0, :1])

    def _linearised(self, name: str, shapes: NDArray) -> NDArray:
        """[sample, 1 + mode, K, point]: Φ, and then ∂Φ/∂aₘ."""
        rows = []
        for shape in map(tuple, np.asarray(shapes, float).tolist()):
            slopes = self._probes(shape).shape_derivatives(name)
            rows.append(
                [self._functions(name, shape), *((m @ self._trunk(name)).T for m in slopes)]
            )
        return np.asarray(rows, np.float32)

    def _with_offset(self, name: str, offset: float, scale: float, dtype: np.dtype) -> NDArray:
        """[scale · Φ; offset], which takes [c, 1] to the user's units in one product."""
        functions = scale * self._fixed(name)
        rows = [functions, np.full_like(functions[:1], offset)] if offset else [functions]
        return np.concatenate(rows).astype(dtype)

    def write(
        self,
        series: Mapping[str, Any],
        inputs: Mapping[str, NDArray],
        results: Mapping[str, NDArray],
        scale_of: Callable[[str], tuple[float, float]],
    ) -> None:
        """Fill `results` in the user's units, for inputs in those units."""
        moving = [name for name in results if self._varies(name)]
        for name in results.keys() - moving:
            out = results[name]
            matrix = self._affine(name, *scale_of(name), out.dtype)
            given = np.asarray(series[name])[: len(out)]
            rows = given.reshape(-1, given.shape[2])
            if len(matrix) > rows.shape[1]:
                rows = np.concatenate([rows, np.ones((len(rows), 1), out.dtype)], 1)
            quiet_product(rows, matrix, out.reshape(len(rows), -1))
        if moving:
            shapes = np.stack([inputs[mover].reshape(-1) for mover in self._movers], 1)
            coefficients = {name: np.asarray(series[name]) for name in moving}
            for sample, shape in enumerate(map(tuple, shapes.tolist())):
                for name in moving:
                    (offset, scale), out = scale_of(name), results[name][sample]
                    values = coefficients[name][sample] @ self._functions(name, shape)
                    out[...] = (offset + scale * values).reshape(out.shape)
