"""The finite-element functions of all unknowns, and their values on sets of points."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import NDArray

from latentno.discretisation.elements.patches import CELL_SIZE, Patch
from latentno.problem.domain.cells import ReferenceCell
from latentno.problem.domain.mesh import Facets, Mesh
from latentno.problem.symbols import Jet, coordinate, normal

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
        patches: list[Patch] = []
        for index, block in enumerate(self.mesh.blocks):
            cells = np.arange(len(block.nodes))
            cells = cells if regions is None else cells[np.isin(block.region, regions)]
            patches += self._patches(index, cells, *self._rule(block.cell, degree), None)
        return PointSet(self, patches)

    def on_facets(self, facets: Facets, degree: int | None) -> "PointSet":
        patches: list[Patch] = []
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
    ) -> Iterator[Patch]:
        step = max(1, _PATCH_POINTS // len(points))
        is_straight = self.is_straight[block][cells]
        # A few straight cells are not worth a patch of their own.
        kinds = [is_straight, ~is_straight] if is_straight.sum() > 256 else [slice(None)]
        for own in (cells[kind] for kind in kinds):
            for start in range(0, len(own), step):
                yield Patch(self, block, own[start : start + step], points[None], local, rule)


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
