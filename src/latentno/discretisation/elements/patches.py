"""The geometry and the shape functions of many cells at once."""

from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.domain.mesh import determinants
from latentno.problem.symbols import Jet, normal

if TYPE_CHECKING:
    from latentno.discretisation.elements.points import Space

# A cell's least height; on a face, its height above that face.
CELL_SIZE = sympy.Symbol("cell size")


class Patch:
    """Points in cells of one block, at `reference` [cell or 1, point, axis].

    They are on the facet `local` of each cell, if that is given. With a `rule`, their weights
    integrate over the cells or facets; without, each is 1. Arrays here are [cell, point].
    """

    def __init__(
        self,
        space: "Space",
        block: int,
        cells: NDArray,
        reference: NDArray,
        local: int | None = None,
        rule: NDArray | None = None,
    ) -> None:
        self.space, self.block, self.cells = space, block, cells
        self.reference, self.local, self.rule = reference, local, rule
        self.kind = space.mesh.blocks[block].cell
        self.shape = (len(cells), reference.shape[1])
        self.is_uniform = len(reference) == 1
        self.table = cache(self._table)
        self.dofs = cache(self._dofs)

    def _table(self, order: int, gradient: bool) -> NDArray:
        """[1 or axis, cell or 1, point, node]: the shape functions N, or ∂N/∂ξ."""
        if not gradient:
            return self.kind.shape(order, self.reference)[None]
        return np.ascontiguousarray(np.moveaxis(self.kind.gradients(order, self.reference), -1, 0))

    def _dofs(self, name: str) -> NDArray:
        """[cell, node]."""
        numbers = self.space.numbers[self.space.orders[name]][self.block]
        return self.space.slices[name].start + numbers[self.cells].astype(np.intp)

    def expand(self, nodal: NDArray, order: int, gradient: bool = False) -> NDArray:
        """[1 or axis, cell, point]: Σᵢ nodal[cell, i] Nᵢ, or its derivatives along ξ."""
        table = self.table(order, gradient)
        if self.is_uniform:
            return nodal @ table[:, 0].transpose(0, 2, 1)
        return np.einsum("cn,acqn->acq", nodal, table)

    def gradient(self, nodal: NDArray, order: int) -> NDArray:
        """[axis, cell, point]: ∂u/∂xⱼ = Σₐ (∂u/∂ξₐ)(∂ξₐ/∂xⱼ)."""
        parts = zip(self.expand(nodal, order, True), self.inverse, strict=True)
        return np.asarray(sum(part * row for part, row in parts))

    def of_nodes(self, values: NDArray) -> NDArray:
        """[component, cell, node] from values [mesh node, component]."""
        return np.moveaxis(values[self.space.mesh.blocks[self.block].nodes[self.cells]], -1, 0)

    @cached_property
    def _metric(self) -> tuple[NDArray, NDArray]:
        nodes = self.of_nodes(self.space.mesh.points)
        nodes = nodes - nodes[..., :1]
        if self.space.is_straight[self.block][self.cells].all():
            centre = self.kind.gradients(2, self.kind.centre[None])[0]
            jacobian = np.moveaxis(nodes @ centre, 0, 1)[:, None]
        else:
            jacobian = np.stack([self.expand(own, 2, True) for own in nodes]).transpose(2, 3, 0, 1)
        determinant = determinants(jacobian)
        return determinant, np.ascontiguousarray(_adjugate(jacobian) / determinant)

    @property
    def inverse(self) -> NDArray:
        """[a, j, cell, point or 1]: ∂ξₐ/∂xⱼ."""
        return self._metric[1]

    @cached_property
    def _conormal(self) -> NDArray:
        """[axis, cell, point or 1]: J⁻ᵀN, so that n dS = det(J) J⁻ᵀN ds."""
        return np.tensordot(self.kind.facet_normals[self.local], self.inverse, 1)

    @cached_property
    def weights(self) -> NDArray:
        if self.rule is None:
            return np.ones(self.shape)
        stretch = 1.0 if self.local is None else np.linalg.norm(self._conormal, axis=0)
        return self._metric[0] * stretch * self.rule

    def datum(self, symbol: sympy.Symbol) -> NDArray:
        """A coordinate, a component of the normal, or the cell size."""
        axes = self.space.axes
        if symbol.name in axes:
            along = self.space.mesh.points[:, [axes.index(symbol.name)]]
            return self.expand(self.of_nodes(along)[0], 2)[0]
        if self.local is None:
            return 1 / np.linalg.norm(self.inverse, axis=1).max(0)
        length = np.linalg.norm(self._conormal, axis=0)
        if symbol == CELL_SIZE:
            return 1 / length
        return self._conormal[[normal(axis) for axis in axes].index(symbol)] / length

    def basis(self, jet: Jet) -> NDArray:
        """[cell, point, node]: the unknown's functions, or a first derivative of them."""
        table = self.table(self.space.orders[jet.name], bool(jet.space))
        if not jet.space:
            return np.broadcast_to(table[0], (*self.shape, table.shape[-1]))
        column = self.inverse[:, self.space.axes.index(jet.space), ..., None]
        return np.asarray(sum(part * factor for part, factor in zip(table, column, strict=True)))


def _adjugate(matrices: NDArray) -> NDArray:
    """[i, j, ...] from matrices [..., d, d] with d ≤ 3: the inverse times the determinant."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) < 3:
        return (
            np.ones_like(m) if len(m) == 1 else np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
        )
    pairs = ((1, 2), (2, 0), (0, 1))
    return np.array([[m[c, a] * m[d, b] - m[c, b] * m[d, a] for c, d in pairs] for a, b in pairs])
