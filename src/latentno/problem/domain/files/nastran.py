"""Nastran bulk data, in small, large or free fields. Each property is a region or a face.

meshio skips elements that it does not know, and ignores the coordinate systems of nodes.
"""

import re
from collections.abc import Iterator

import numpy as np

from latentno.errors import InputError
from latentno.problem.domain.files.contents import (
    Contents,
    Labels,
    as_text,
    damaged,
    numbered,
    unsupported,
)

# The dimension, the number of vertices, and that of all nodes.
_ELEMENTS = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM", "CTUBE"], (1, 2, 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"], (2, 3, 3)),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6"], (2, 3, 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"], (2, 4, 4)),
    **dict.fromkeys(["CQUAD8", "CQUAD", "CPLSTN8", "CPLSTS8"], (2, 4, 8)),
    "CTETRA": (3, 4, 10),
    "CHEXA": (3, 8, 20),
}
_VTK_ORDER = [*range(12), *range(16, 20), *range(12, 16)]
# Comments in which HyperMesh, ANSA and Femap name a property.
_NAMES = (
    r'\$HMNAME PROP\s+(\d+)\s*"([^"\n]+)"',
    r"\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;\n]+)",
    r"\$ Femap.* Property (\d+) : (.+)",
)


def _cards(text: str) -> Iterator[list[str]]:
    """The fields of each entry, continuations joined."""
    card: list[str] = []
    start = re.search(r"(?im)^\s*BEGIN +BULK.*", text)
    for line in text[start.end() if start else 0 :].upper().splitlines():
        line = line.partition("$")[0].expandtabs(8).rstrip()
        if not line:
            continue
        name = line.split(",")[0].strip() if "," in line else line[:8].strip()
        width = 16 if "*" in name else 8
        if "," in line:
            fields = (line.split(",")[1:] + [""] * 8)[: max(64 // width, line.count(","))]
            is_marked = len(fields) == 64 // width + 1 and not fields[-1].strip().isdecimal()
            fields = fields[:-1] if is_marked else fields
        else:
            fields = [line[at : at + width] for at in range(8, 72, width)]
        if name[:1] not in ("", "+", "*"):
            yield card or [""]
            card = [name.rstrip("* ")]
        if name == "ENDDATA":
            return
        card += [own.strip() for own in fields]
    if start:
        raise damaged("it ends without ENDDATA")
    yield card or [""]


def _real(text: str) -> float:
    """Nastran may leave out the E: 1.5-3 is 0.0015."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])", "E", text.replace("D", "E")) or 0)


def read_nastran(data: bytes) -> Contents:
    text = as_text(data)
    labels, points = [], []
    groups: dict[tuple[str, int], list[list[int]]] = {}
    for name, *fields in _cards(text):
        fields += [""] * 22
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise InputError(
                "its nodes are in local coordinate systems. Export them in the basic one."
            )
        if name == "GRID":
            labels.append(int(fields[0]))
            points.append([_real(own) for own in fields[2:5]])
        elif name in _ELEMENTS:
            nodes = [int(own or 0) for own in fields[2 : 2 + _ELEMENTS[name][2]]]
            groups.setdefault((name, int(fields[1] or 0)), []).append(nodes)
        elif re.match("CPENTA|CPYRA|CTRIA|CQUAD|CHEX|CTRAX", name):
            raise unsupported(f"{name} elements")
        elif name.startswith("INCLUDE"):
            raise InputError("it includes another file. Export the mesh as one file.")
    contents, places = Contents(np.reshape(points, (-1, 3))), Labels("node", labels)
    names = {int(tag): own.strip() for pattern in _NAMES for tag, own in re.findall(pattern, text)}
    top = max((_ELEMENTS[name][0] for name, _ in groups), default=0)
    for (name, tag), rows in groups.items():
        dimension, vertex_count, count = _ELEMENTS[name]
        given = np.array(rows, np.int64)[:, _VTK_ORDER if count == 20 else slice(None)]
        given = given if given[:, vertex_count:].any() else given[:, :vertex_count]
        present = (given != 0) | (np.arange(given.shape[1]) < vertex_count)
        given[present], given[~present] = places(given[present]), -1
        sets = [names.get(tag) or numbered(dimension == top, tag)] if tag else []
        contents.add(dimension, given, sets)
    return contents
