"""The finite-element functions of all unknowns, and their values on sets of points."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import NDArray

from latentno.problem.domain.cells import ReferenceCell
from latentno.problem.domain.mesh import Facets, Mesh, determinants
from latentno.problem.symbols import Jet, coordinate, normal

# A cell's least height; on a face, its height above that face.
CELL_SIZE = sympy.Symbol("cell size")
# Points that are worked on at once, which bounds the size of temporary arrays.
_PATCH_POINTS = 2**16


class Space:
    """Numbers the degrees of freedom. An unknown of order 0 is lumped: its one function is 1."""

    def __init__(self, mesh: Mesh, orders: Mapping[str, int]) -> None:
        self.mesh, self.orders, self.axes = mesh, dict(orders), "xyz"[: mesh.dimension]
        self.numbers = {0: [np.zeros((len(block.nodes), 1), np.int32) for block in mesh.blocks]}
        counts = {0: 1}
        for order in set(orders.values()) - {0}:
            numbers, counts[order] = mesh.number_nodes(order)
            self.numbers[order] = [own.astype(np.int32) for own in numbers]
        ends = np.cumsum([0, *(counts[order] for order in orders.values())]).tolist()
        self.slices = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(orders)}
        self.size: int = ends[-1]

    @cached_property
    def is_straight(self) -> list[NDArray]:
        """[cell] by block: whether the map from the reference cell is affine."""
        found = []
        for block in self.mesh.blocks:
            jacobians = self.mesh.jacobians(block, block.cell.vertices)
            change = np.abs(jacobians - jacobians[:, :1]).max((1, 2, 3))
            found.append(change < 1e-11 * np.abs(jacobians[:, 0]).max((1, 2)))
        return found

    def in_cells(self, regions: Sequence[int] | None, degree: int | None) -> "PointSet":
        """Quadrature of this degree in the regions, or in all; with no degree, the cells' nodes."""
        patches = []
        for index, block in enumerate(self.mesh.blocks):
            cells = np.arange(len(block.nodes))
            cells = cells if regions is None else cells[np.isin(block.region, regions)]
            patches += self._patches(index, cells, *self._rule(block.cell, degree), None)
        return PointSet(self, patches)

    def on_facets(self, facets: Facets, degree: int | None) -> "PointSet":
        patches = []
        for index, block in enumerate(self.mesh.blocks):
            points, weights = self._rule(block.cell.facet_cell, degree)
            for local in range(len(block.cell.facets)):
                cells = facets.cell[(facets.block == index) & (facets.local == local)]
                patches += self._patches(
                    index, cells, block.cell.on_facet(local, points), weights, local
                )
        return PointSet(self, patches)

    def scattered(
        self, block: NDArray, cell: NDArray, reference: NDArray, local: NDArray | None = None
    ) -> "PointSet":
        """Single points of weight 1. Those of one block and `local` facet should be adjacent."""
        keys = block if local is None else 8 * block + local
        runs = np.split(np.arange(len(keys)), np.flatnonzero(np.diff(keys)) + 1)
        patches = [
            Patch(
                self,
                block[r[0]],
                cell[r],
                reference[r, None],
                None if local is None else local[r[0]],
            )
            for run in runs
            for r in np.split(run, range(_PATCH_POINTS, len(run), _PATCH_POINTS))
            if len(r)
        ]
        return PointSet(self, patches)

    def anywhere(self) -> "PointSet":
        """One point of weight 1, for equations that do not depend on the place."""
        first = np.zeros(1, int)
        return self.scattered(first, first, self.mesh.blocks[0].cell.centre[None])

    def nodes(self, name: str, facets: Facets | None = None) -> tuple[NDArray, "PointSet"]:
        """The unknown's degrees of freedom, all or those on the facets, and where they are."""
        order, parts = self.orders[name], []
        for index, block in enumerate(self.mesh.blocks):
            numbers, lattice = self.numbers[order][index], block.cell.nodes(order)
            if facets is None:
                cell, node = np.divmod(np.arange(numbers.size), numbers.shape[1])
                local = np.zeros_like(cell)
            else:
                own = np.flatnonzero(facets.block == index)
                own = own[np.argsort(facets.local[own], kind="stable")]
                table = block.cell.facet_nodes(order)
                cell, local = (np.repeat(a[own], table.shape[1]) for a in facets[1:])
                node = table[facets.local[own]].ravel()
            kept = np.sort(np.unique(numbers[cell, node], return_index=True)[1])
            cell, node, local = cell[kept], node[kept], local[kept]
            parts.append(
                (numbers[cell, node], np.full(len(cell), index), cell, lattice[node], local)
            )
        dofs, blocks, cells, reference, locals_ = map(np.concatenate, zip(*parts, strict=True))
        kept = np.sort(np.unique(dofs, return_index=True)[1])
        on_facet = None if facets is None else locals_[kept]
        points = self.scattered(blocks[kept], cells[kept], reference[kept], on_facet)
        return self.slices[name].start + dofs[kept].astype(np.int64), points

    def _rule(self, cell: ReferenceCell, degree: int | None) -> tuple[NDArray, NDArray | None]:
        if degree is None:
            return cell.nodes(max(2, *self.orders.values())), None
        exact, lower = cell.quadrature(degree), cell.quadrature(degree - 1)
        # On a simplex one degree less keeps the rate of convergence, so take it if it saves much.
        is_dear = cell.is_simplex and len(exact[1]) > 4 * len(lower[1]) > 4
        return lower if is_dear else exact

    def _patches(
        self, block: int, cells: NDArray, points: NDArray, rule: NDArray | None, local: int | None
    ) -> Iterator["Patch"]:
        step = max(1, _PATCH_POINTS // len(points))
        is_straight = self.is_straight[block][cells]
        # A few straight cells are not worth a patch of their own.
        kinds = [is_straight, ~is_straight] if is_straight.sum() > 256 else [slice(None)]
        for own in (cells[kind] for kind in kinds):
            for start in range(0, len(own), step):
                yield Patch(self, block, own[start : start + step], points[None], local, rule)


class Patch:
    """Points in cells of one block, at `reference` [cell or 1, point, axis].

    They are on the facet `local` of each cell, if that is given. With a `rule`, their weights
    integrate over the cells or facets; without, each is 1. Arrays here are [cell, point].
    """

    def __init__(
        self,
        space: Space,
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
        return sum(part * row for part, row in parts)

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
        return sum(part * factor for part, factor in zip(table, column, strict=True))


class _Data(Mapping[sympy.Symbol, NDArray]):
    """What integrands may ask of a set of points, computed when they do."""

    def __init__(self, points: "PointSet", known: Mapping[sympy.Symbol, NDArray]) -> None:
        self._patches, self._known, axes = points.patches, dict(known), points.space.axes
        normals = map(normal, axes if points.is_face else "")
        self._keys = list(dict.fromkeys([*map(coordinate, axes), *normals, CELL_SIZE, *known]))

    def __getitem__(self, symbol: sympy.Symbol) -> NDArray:
        if symbol not in self._keys:
            raise KeyError(symbol)
        if symbol not in self._known:
            parts = [np.broadcast_to(p.datum(symbol), p.shape).ravel() for p in self._patches]
            self._known[symbol] = np.concatenate([np.zeros(0), *parts])
        return self._known[symbol]

    def __contains__(self, symbol: object) -> bool:
        return symbol in self._keys

    def __iter__(self) -> Iterator[sympy.Symbol]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class PointSet:
    """Points with weights, in cells or on facets of the nominal mesh. Arrays here are [point].

    `data` holds the coordinates, the normal on faces, `CELL_SIZE`, and any `extra` values.
    """

    def __init__(
        self,
        space: Space,
        patches: Sequence[Patch],
        extra: Mapping[sympy.Symbol, NDArray] | None = None,
    ) -> None:
        self.space, self.patches, self.extra = space, tuple(patches), dict(extra or {})
        ends = np.cumsum([0, *(patch.shape[0] * patch.shape[1] for patch in patches)]).tolist()
        self.rows = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size: int = ends[-1]
        self.is_face = any(patch.local is not None for patch in patches)
        self.data = _Data(self, self.extra)

    def __iter__(self) -> Iterator[tuple[Patch, slice]]:
        return zip(self.patches, self.rows, strict=True)

    @cached_property
    def weights(self) -> NDArray:
        return np.concatenate([np.zeros(0), *(patch.weights.ravel() for patch in self.patches)])

    @property
    def coordinates(self) -> NDArray:
        """[point, axis]."""
        return np.stack([self.data[coordinate(axis)] for axis in self.space.axes], 1)

    @cached_property
    def cells(self) -> NDArray:
        """The cell of each point, as its place in arrays over all cells."""
        mesh = self.space.mesh
        return np.concatenate(
            [np.repeat(mesh.cell_numbers(p.block, p.cells), p.shape[1]) for p in self.patches]
        )

    def values(self, state: NDArray, name: str) -> NDArray:
        """The unknown, for the vector `state` of all degrees of freedom."""
        order = self.space.orders[name]
        parts = [patch.expand(state[patch.dofs(name)], order).ravel() for patch in self.patches]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def gradients(self, state: NDArray, name: str) -> NDArray:
        """[axis, point]."""
        order, count = self.space.orders[name], len(self.space.axes)
        parts = [p.gradient(state[p.dofs(name)], order).reshape(count, -1) for p in self.patches]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def matrix(self, jet: Jet) -> sp.csr_matrix:
        """[point, size]: an unknown's functions, or a first derivative of them in space."""
        parts = [sp.csr_matrix((0, self.space.size))]
        for patch in self.patches:
            values = patch.basis(jet)
            columns = np.broadcast_to(patch.dofs(jet.name)[:, None], values.shape).ravel()
            starts = np.arange(0, values.size + 1, values.shape[-1])
            shape = (len(starts) - 1, self.space.size)
            parts.append(sp.csr_matrix((values.flatten(), columns, starts), shape))
        return sp.vstack(parts, "csr")

    def take(self, indices: NDArray) -> "PointSet":
        """These points with their weights, in this order; ascending order is fastest."""
        indices = np.arange(self.size)[indices]
        owner = np.searchsorted([rows.stop for rows in self.rows], indices, "right")
        patches = []
        for run in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1):
            if len(run):
                old, rows = self.patches[owner[run[0]]], self.rows[owner[run[0]]]
                cell, point = np.divmod(indices[run] - rows.start, old.shape[1])
                reference = old.reference[0 if old.is_uniform else cell, point][:, None]
                rule = (
                    old.rule
                    if old.rule is None
                    else np.broadcast_to(old.rule, old.shape)[cell, point, None]
                )
                patches.append(
                    Patch(self.space, old.block, old.cells[cell], reference, old.local, rule)
                )
        return PointSet(self.space, patches, {s: v[indices] for s, v in self.extra.items()})

    @cached_property
    def displacements(self) -> NDArray:
        """[mode, point, axis]: dₘ of the mesh's motion x = X + Σₘ aₘ dₘ(X)."""
        return self._of_motion(False)[..., 0]

    @cached_property
    def displacement_gradients(self) -> NDArray:
        """[mode, point, i, j]: ∂dₘᵢ/∂Xⱼ."""
        return self._of_motion(True)

    def _of_motion(self, gradient: bool) -> NDArray:
        motion, count = self.space.mesh.motion, len(self.space.axes)
        modes = motion.displacements if motion else ()
        result = np.zeros((len(modes), self.size, count, count if gradient else 1))
        for mode, nodal in enumerate(modes):
            for patch, rows in self:
                for i, own in enumerate(patch.of_nodes(nodal)):
                    values = patch.gradient(own, 2) if gradient else patch.expand(own, 2)
                    result[mode, rows, i] = values.reshape(len(values), -1).T
        return result


def _adjugate(matrices: NDArray) -> NDArray:
    """[i, j, ...] from matrices [..., d, d] with d ≤ 3: the inverse times the determinant."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) < 3:
        return (
            np.ones_like(m) if len(m) == 1 else np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
        )
    pairs = ((1, 2), (2, 0), (0, 1))
    return np.array([[m[c, a] * m[d, b] - m[c, b] * m[d, a] for c, d in pairs] for a, b in pairs])
