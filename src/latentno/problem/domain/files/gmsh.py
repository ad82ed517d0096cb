"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio cannot read a 4.1 file in which only some entities are in physical groups, and it loses
groups that have no name or that share one.
"""

import re
from typing import Any

import numpy as np

from latentno.errors import InputError
from latentno.problem.domain.cells import Indices
from latentno.problem.domain.files.contents import (
    Contents,
    Labels,
    as_text,
    damaged,
    numbered,
    unsupported,
)

# Gmsh's element types, as dimension and number of nodes.
_TYPES = {
    **{15: (0, 1), 1: (1, 2), 8: (1, 3), 2: (2, 3), 9: (2, 6), 3: (2, 4), 16: (2, 8), 10: (2, 9)},
    **{4: (3, 4), 11: (3, 10), 5: (3, 8), 17: (3, 20), 12: (3, 27)},
    **{6: (3, 6), 18: (3, 15), 13: (3, 18), 7: (3, 5), 19: (3, 13), 14: (3, 14)},
}
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_VTK_ORDER = {11: [*range(8), 9, 8], 17: _HEXAHEDRON[:20], 12: _HEXAHEDRON}

# Elements of one type, their node labels, and the physical groups that they are in.
_Group = tuple[int, Indices, list[int]]


class _Section:
    """The numbers between $Name and $EndName, read in order."""

    def __init__(self, data: bytes, name: str, binary: bool) -> None:
        start = re.search(rb"(?m)^\$%s[ \t\r]*\n" % name.encode(), data)
        stop = data.find(b"$End" + name.encode(), start.end()) if start else -1
        if not start or stop < 0:
            raise damaged(f"its ${name} section is missing or has no end")
        self._name, self._binary, self._at = name, binary, 0
        self._body = data[start.end() : stop]
        self._numbers = np.array([] if binary else self._body.split(), float)

    def take(self, kind: Any, count: int) -> Any:
        """`kind` is the type that a binary file has."""
        width = np.dtype(kind).itemsize if self._binary else 1
        stop = self._at + int(count) * width
        if not self._at <= stop <= len(self._body if self._binary else self._numbers):
            raise damaged(f"its ${self._name} section is shorter than it says")
        start, self._at = self._at, stop
        if self._binary:
            return np.frombuffer(self._body, kind, count, start)
        values = self._numbers[start:stop]
        if kind != "<f8" and not ((np.abs(values) < 2**53) & (values % 1 == 0)).all():
            raise damaged(f"its ${self._name} section has another number where a whole one belongs")
        return values if kind == "<f8" else values.astype(np.int64)

    def whole(self, kind: str, count: int) -> list[int]:
        return [int(value) for value in self.take(kind, count)]

    def count_line(self) -> int:
        """A count that is text even in a binary file."""
        if not self._binary:
            return self.whole("<i4", 1)[0]
        self._at = self._body.index(b"\n") + 1
        return int(self._body[: self._at])

    def close(self) -> None:
        if self._body[self._at :].strip() if self._binary else self._at < len(self._numbers):
            raise damaged(f"its ${self._name} section is longer than it says")


def read_gmsh(data: bytes) -> Contents:
    if not re.search(rb"\$MeshFormat\s+[\d.]+\s+1\s", data):
        data = as_text(data).encode()
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)\s*?\n(.{4})", data, re.DOTALL)
    if not header:
        raise InputError("this is not a Gmsh mesh: it has no $MeshFormat. Export it as Gmsh 4.1.")
    version, binary = header[1].decode(), header[2] == b"1"
    is_usual = not binary or (header[3], header[4]) == (b"8", b"\1\0\0\0")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1") or not is_usual or b"$Partitioned" in data:
        raise InputError(
            f"this variant of Gmsh's format {version} cannot be read. Export it as version 4.1 "
            "or 2.2, as text and without partitions."
        )
    labels, points, groups = (_version_4 if version == "4.1" else _version_2)(data, binary)
    listed = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", data, re.DOTALL)
    rows = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', listed[1] if listed else b"")
    names = {(int(dim), int(tag)): name.decode(errors="replace") for dim, tag, name in rows}
    contents, places = Contents(points), Labels("node", labels)
    contents.cell_sets = {name: [] for name in names.values() if name}
    top = max((_TYPES[kind][0] for kind, _, _ in groups), default=0)
    for kind, nodes, tags in groups:
        dimension = _TYPES[kind][0]
        sets = [names.get((dimension, tag)) or numbered(dimension == top, tag) for tag in tags]
        contents.add(dimension, places(nodes[:, _VTK_ORDER.get(kind, slice(None))]), sets)
    return contents


def _node_count(kind: int) -> int:
    if kind not in _TYPES:
        raise unsupported(f"elements of Gmsh's type {kind}")
    return _TYPES[kind][1]


def _version_2(data: bytes, binary: bool) -> tuple[Any, Any, list[_Group]]:
    section = _Section(data, "Nodes", binary)
    count = section.count_line()
    if binary:
        table = section.take([("label", "<i4"), ("point", "<f8", 3)], count)
        labels, points = table["label"], table["point"]
    else:
        table = section.take("<f8", 4 * count).reshape(count, 4)
        labels, points = table[:, 0], table[:, 1:]
    section.close()
    section = _Section(data, "Elements", binary)
    left = section.count_line()
    rows: dict[tuple[int, int], list[Any]] = {}
    while left > 0:
        first, second, tag_count = section.whole("<i4", 3)
        kind, count = (first, second) if binary else (second, 1)
        if count < 1 or tag_count < 0:
            raise damaged("an element's header makes no sense")
        width = binary + tag_count + _node_count(kind)
        for row in section.take("<i4", count * width).reshape(count, width)[:, int(binary) :]:
            rows.setdefault((kind, int(row[0]) if tag_count else 0), []).append(row[tag_count:])
        left -= count
    section.close()
    groups = [(kind, np.array(own), [tag] if tag else []) for (kind, tag), own in rows.items()]
    return labels, points, groups


def _version_4(data: bytes, binary: bool) -> tuple[Any, Any, list[_Group]]:
    physical = {}
    if b"$Entities" in data:
        section = _Section(data, "Entities", binary)
        for dimension, count in enumerate(section.whole("<i8", 4)):
            for _ in range(count):
                (entity,) = section.whole("<i4", 1)
                section.take("<f8", 6 if dimension else 3)
                tags = section.whole("<i4", *section.whole("<i8", 1))
                physical[dimension, entity] = [abs(tag) for tag in tags]
                section.take("<i4", section.whole("<i8", 1)[0] if dimension else 0)
        section.close()
    section = _Section(data, "Nodes", binary)
    labels, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(section.whole("<i8", 4)[0]):
        dimension, _, parametric = section.whole("<i4", 3)
        (count,) = section.whole("<i8", 1)
        labels.append(section.take("<i8", count))
        width = 3 + dimension * parametric
        points.append(section.take("<f8", count * width).reshape(count, width)[:, :3])
    section.close()
    section, groups = _Section(data, "Elements", binary), []
    for _ in range(section.whole("<i8", 4)[0]):
        dimension, entity, kind = section.whole("<i4", 3)
        (count,), width = section.whole("<i8", 1), 1 + _node_count(kind)
        nodes = section.take("<i8", count * width).reshape(count, width)[:, 1:]
        groups.append((kind, nodes, physical.get((dimension, entity), [])))
    section.close()
    return np.concatenate(labels), np.concatenate(points), groups
