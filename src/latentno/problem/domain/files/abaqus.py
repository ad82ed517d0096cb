"""Abaqus and CalculiX input files: parts and their instances, sets and surfaces.

meshio knows few of the element types, skips *SURFACE, and keeps only the last *NODE block.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from latentno.errors import InputError, warn
from latentno.problem.domain.cells import CELLS, Floats, Indices
from latentno.problem.domain.files.contents import (
    KINDS,
    Contents,
    Labels,
    as_text,
    damaged,
    unsupported,
)

# For each dimension, the element types. The group is the number of nodes.
_FAMILIES = {
    3: r"(?:D?C|DCC|AC|EMC|Q|F|FC)3D(\d+)",
    2: r"(?:CPS|CPEG?|(?:DC|DCC|AC|EMC)2D|(?:C|CG|DC|DCC|AC)AX|(?:M|SFM|R)3D|DS|STRI|S)(\d)",
    1: r"(?:T[23]D|(?:DC|DCC|AC)1D|R2D)(\d)",
}
# The vertices of the sides S1, S2, ...
_SIDES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_MOST_INCLUDES = 200


@dataclass
class _Keyword:
    """A line that starts with *, its options, and the fields of the lines below it."""

    name: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)


def _lines(path: Path, opened: list[Path]) -> Iterator[str]:
    """The lines without comments, with *INCLUDE and INPUT= replaced by their files."""
    opened.append(path)
    if len(opened) > _MOST_INCLUDES or not path.is_file():
        cause = "includes itself" if path.is_file() else f'includes "{path.name}", which is missing'
        raise InputError(f"it {cause}. Export the mesh as one file.")
    text = as_text(path.read_bytes())
    for line in map(str.strip, text.splitlines()):
        if not line or line.startswith("**"):
            continue
        included = line[0] == "*" and re.search(r'(?i),\s*input\s*=\s*"?([^,"]+)', line)
        if not line.upper().startswith("*INCLUDE"):
            yield line
        if included:
            yield from _lines(path.parent / included[1].strip(), opened)


def _keywords(path: Path) -> list[_Keyword]:
    keywords = [_Keyword("", {})]
    continued = False
    for line in _lines(path, []):
        fields = [own.strip().strip('"') for own in line.rstrip(",").split(",")]
        if line[0] == "*":
            keywords.append(_Keyword(fields.pop(0)[1:].upper().replace(" ", ""), {}))
        elif not (continued and "=" in line):
            keywords[-1].rows.append(fields)
            continued = False
            continue
        for key, _, value in (own.partition("=") for own in fields):
            keywords[-1].options[key.strip().upper()] = value.strip().strip('"')
        continued = line.endswith(",")
    return keywords


class _Scope:
    """The nodes, elements and sets of one instance, or of the file outside all parts."""

    def __init__(self, contents: Contents, instances: dict[str, "_Scope"]) -> None:
        self._contents, self._instances = contents, instances
        self._sets: dict[tuple[str, str], list[Indices]] = {}
        self._labels: dict[str, Labels] = {}
        self._spellings: dict[str, str] = {}
        self._shared: dict[str, str] = {}

    def read(
        self, keywords: list[_Keyword], placement: list[list[str]], shared: dict[str, str]
    ) -> Indices:
        """Returns its cells. `shared` has a prefix for each name that another part uses too."""
        self._shared = shared
        self._read_nodes([own for own in keywords if own.name == "NODE"], placement)
        cells = self._read_elements([own for own in keywords if own.name == "ELEMENT"])
        for keyword in keywords:
            if keyword.name in ("NSET", "ELSET"):
                self._add(keyword.name, keyword, self._members(keyword))
            elif keyword.name == "SURFACE":
                self._read_surface(keyword)
            elif keyword.name in _GENERATORS and keyword.rows:
                raise InputError(
                    f"*{keyword.name} is not supported. Write out all nodes and elements."
                )
        for keyword in keywords:
            if keyword.name.endswith("SECTION") and "ELSET" in keyword.options:
                self._contents.materials.add(self._public(keyword.options["ELSET"]))
        return cells

    def _public(self, name: str) -> str:
        return self._shared.get(name.upper(), "") + self._spellings.setdefault(name.upper(), name)

    def _add(self, kind: str, keyword: _Keyword, members: Indices) -> None:
        if name := keyword.options.get(kind):
            self._sets.setdefault((kind, name.upper()), []).append(members)
            if "INTERNAL" not in keyword.options:
                sets = self._contents.node_sets if kind == "NSET" else self._contents.cell_sets
                sets.setdefault(self._public(name), []).append(members)

    def _read_nodes(self, keywords: list[_Keyword], placement: list[list[str]]) -> None:
        contents, start, labels = self._contents, len(self._contents.points), []
        for keyword in keywords:
            if keyword.options.get("SYSTEM", "R").upper() != "R":
                raise InputError("its nodes are not in x, y and z. Export them without SYSTEM=.")
            rows = [[_real(own) for own in (*row, "", "", "")[1:4]] for row in keyword.rows]
            self._add("NSET", keyword, len(contents.points) + np.arange(len(rows)))
            points = _placed(np.reshape(rows, (-1, 3)), placement)
            contents.points = np.vstack([contents.points, points])
            labels += [int(row[0]) for row in keyword.rows]
        self._labels["NSET"] = Labels("node", labels, start + np.arange(len(labels)))

    def _read_elements(self, keywords: list[_Keyword]) -> Indices:
        start, labels = self._contents.cell_count, []
        for keyword in keywords:
            dimension, count = _element_type(keyword.options.get("TYPE", "").upper())
            fields = [own for row in keyword.rows for own in row if own]
            if len(fields) % (count + 1):
                raise damaged(f"an element of type {keyword.options['TYPE']} lacks nodes")
            table = np.array([int(own) for own in fields], np.int64).reshape(-1, count + 1)
            nodes = table[:, [1, 3, 2]] if (dimension, count) == (1, 3) else table[:, 1:]
            self._add("ELSET", keyword, self._contents.add(dimension, self._labels["NSET"](nodes)))
            labels += table[:, 0].tolist()
        self._labels["ELSET"] = Labels("element", labels, start + np.arange(len(labels)))
        return start + np.arange(len(labels))

    def _members(self, keyword: _Keyword) -> Indices:
        kind, instance = keyword.name, keyword.options.get("INSTANCE")
        scope = self._instance(instance) if instance else self
        if kind == "NSET" and "ELSET" in keyword.options:
            cells = scope._find("ELSET", [keyword.options["ELSET"]])
            return np.concatenate([cells[:0], *(own.ravel() for _, own in self._cells(cells))])
        if "GENERATE" not in keyword.options:
            return scope._find(kind, [own for row in keyword.rows for own in row if own])
        ranges = [[int(own or 1) for own in (*row, "")[:3]] for row in keyword.rows]
        return np.concatenate([scope._labels[kind].between(*own) for own in ranges or [[1, 0, 1]]])

    def _instance(self, name: str) -> "_Scope":
        if name.upper() not in self._instances:
            raise damaged(f'the instance "{name}" is used but not defined')
        return self._instances[name.upper()]

    def _find(self, kind: str, entries: list[str]) -> Indices:
        """Nodes or elements by number or by set, perhaps as instance.name."""
        found = [self._labels[kind]([int(own) for own in entries if own.isdecimal()])]
        for entry in (own for own in entries if not own.isdecimal()):
            instance, dot, name = entry.partition(".")
            if (kind, entry.upper()) in self._sets:
                found += self._sets[kind, entry.upper()]
            elif dot:
                found.append(self._instance(instance)._find(kind, [name.strip('"')]))
            else:
                raise damaged(f'the set "{entry}" is used but not defined')
        return np.unique(np.concatenate(found))

    def _cells(self, numbers: Indices) -> Iterator[tuple[str, Indices]]:
        start = 0
        for dimension, nodes in self._contents.cells:
            own = numbers[(numbers >= start) & (numbers < start + len(nodes))]
            if len(own):
                yield KINDS[dimension, nodes.shape[1]], nodes[own - start]
            start += len(nodes)

    def _read_surface(self, keyword: _Keyword) -> None:
        contents, name = self._contents, self._public(keyword.options.get("NAME", "surface"))
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            nodes = self._find("NSET", [row[0] for row in keyword.rows])
            contents.node_sets.setdefault(name, []).append(nodes)
        if kind != "ELEMENT" or "COMBINE" in keyword.options:
            return
        by_side: dict[str, list[str]] = {}
        for row in keyword.rows:
            by_side.setdefault((*row, "")[1].upper(), []).append(row[0])
        facets = contents.facet_sets.setdefault(name, [])
        for side, entries in by_side.items():
            for cell, nodes in self._cells(self._find("ELSET", entries)):
                sides = [[int(digit) for digit in own] for own in _SIDES.get(cell, "0").split()]
                if side in ("SPOS", "SNEG"):
                    sides = [list(range(len(CELLS[cell].vertices)))]
                elif not side:
                    contents.outer.add(name)
                elif re.fullmatch(f"[SE][1-{len(sides)}]", side):
                    sides = [sides[int(side[1]) - 1]]
                else:
                    raise damaged(f'the surface "{name}" names a side {side} that is not there')
                facets += [nodes[:, own] for own in sides]


def read_abaqus(path: Path) -> Contents:
    contents = Contents()
    top: list[_Keyword] = []
    parts: dict[str, list[_Keyword]] = {}
    placed: list[tuple[_Keyword, list[_Keyword]]] = []
    current = top
    for keyword in _keywords(path):
        if keyword.name == "PART":
            current = parts.setdefault(keyword.options.get("NAME", "").upper(), [])
        elif keyword.name == "INSTANCE":
            if keyword.options.get("PART", "").upper() not in parts:
                raise damaged("an instance is of a part that is not defined")
            current = list(parts[keyword.options.get("PART", "").upper()])
            placed.append((keyword, current))
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = top
        else:
            current.append(keyword)
    if current is not top:
        raise damaged("a part or an instance has no end")
    placed = placed or [(_Keyword("", {"NAME": name}), own) for name, own in parts.items()]
    uses = Counter(name for own in (top, *(own for _, own in placed)) for name in _names(own))
    instances: dict[str, _Scope] = {}
    for instance, keywords in placed:
        name = instance.options.get("NAME", "")
        shared = {own: f"{name}_" for own in _names(keywords) if uses[own] > 1}
        instances[name.upper()] = _Scope(contents, instances)
        cells = instances[name.upper()].read(keywords, instance.rows, shared)
        if len(placed) > 1:
            contents.cell_sets.setdefault(name, []).append(cells)
    _Scope(contents, instances).read(top, [], {})
    return contents


def _names(keywords: list[_Keyword]) -> set[str]:
    """The names of the sets and surfaces that these keywords define."""
    keys = {"NODE": "NSET", "NSET": "NSET", "ELEMENT": "ELSET", "ELSET": "ELSET", "SURFACE": "NAME"}
    return {own.options.get(keys[own.name], "").upper() for own in keywords if own.name in keys}


def _element_type(name: str) -> tuple[int, int]:
    """The dimension and the number of nodes."""
    if "AX" in name:
        warn(
            f"mesh.path: its {name} elements are axisymmetric, and are read as plane ones. Write "
            "the equations with x as the radius."
        )
    for dimension, pattern in _FAMILIES.items():
        if match := re.match(pattern, name):
            return dimension, int(match[1])
    if match := re.match("B[23]([123])", name):
        return 1, 3 if match[1] == "2" else 2
    if name in ("MASS", "ROTARYI", "HEATCAP", "DCOUP3D"):
        return 0, 1
    raise unsupported(f'elements of type "{name}"')


def _real(text: str) -> float:
    return float(text.upper().replace("D", "E") or 0)


def _placed(points: Floats, placement: list[list[str]]) -> Floats:
    """An instance's points: shifted, then turned about the line through two points."""
    for row in ([_real(own) for own in row] for row in placement):
        if len(row) <= 3:
            points = points + np.pad(row, (0, 3 - len(row)))
            continue
        from scipy.spatial.transform import Rotation

        start, axis = np.array(row[:3]), np.subtract(row[3:6], row[:3])
        turn = Rotation.from_rotvec(np.radians(row[6]) * axis / np.linalg.norm(axis))
        points = start + (points - start) @ turn.as_matrix().T
    return points
