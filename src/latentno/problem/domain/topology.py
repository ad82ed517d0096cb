"""What follows from the cells' vertices alone: shared nodes, and shared facets."""

from collections.abc import Sequence

import numpy as np

from latentno.problem.domain.cells import Indices, ReferenceCell

# Cells of one kind, and their vertices [cell, vertex].
Cells = tuple[ReferenceCell, Indices]


def label_rows(rows: Indices) -> Indices:
    """Numbers from 0 that are equal for equal rows, in the rows' lexicographic order."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def number_nodes(blocks: Sequence[Cells], order: int) -> tuple[list[Indices], int]:
    """A number for each Lagrange node [cell, node] of each block, and how many there are.

    A node is a weighted mean of vertices, and two cells share it if vertices and weights
    agree. Vertices keep their numbers.
    """
    count = 1 + max(int(vertices.max()) for _, vertices in blocks)
    if order == 1:
        return [vertices for _, vertices in blocks], count
    whole = order**3
    keys = []
    for cell, vertices in blocks:
        weights = np.rint(whole * cell.shape(1, cell.nodes(order)[len(cell.vertices) :]))
        pairs = np.where(weights > 0, (vertices[:, None] + 1) * whole + weights.astype(int), 0)
        pairs = np.sort(pairs, axis=-1)[..., ::-1]
        keys.append(_padded(pairs.reshape(-1, pairs.shape[-1])))
    width = 1 + max(int(np.flatnonzero(key.any(axis=0)).max()) for key in keys)
    labels = count + label_rows(np.concatenate(keys)[:, :width])
    parts = np.split(labels, np.cumsum([len(key) for key in keys])[:-1])
    numbers = [
        np.column_stack([vertices, part.reshape(len(vertices), -1)])
        for (_, vertices), part in zip(blocks, parts, strict=True)
    ]
    return numbers, int(labels.max()) + 1


def facet_keys(vertices: Indices) -> Indices:
    """Rows that are equal for facets [facet, vertex] that have the same vertices."""
    return _padded(np.sort(vertices + 1, axis=1))[:, :4]


def all_facets(blocks: Sequence[Cells]) -> tuple[Indices, Indices]:
    """Every facet of every cell as a row (block, cell, local facet), and its key."""
    rows, keys = [], []
    for index, (cell, vertices) in enumerate(blocks):
        cells, local = np.indices((len(vertices), len(cell.facets))).reshape(2, -1)
        rows.append(np.column_stack([np.full_like(cells, index), cells, local]))
        keys.append(facet_keys(vertices[:, np.array(cell.facets)].reshape(len(cells), -1)))
    return np.concatenate(rows), np.concatenate(keys)


def _padded(rows: Indices) -> Indices:
    return np.pad(rows, ((0, 0), (0, 8 - rows.shape[1])))
