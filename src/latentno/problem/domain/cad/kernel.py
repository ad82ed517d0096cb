"""Solids and surfaces as OpenCASCADE's shapes. Plane shapes lie in z = 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from netgen import occ

from latentno.problem.domain import solids
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.surfaces import Plane, Round, Surface


def cells_of(shape: Any, dimension: int) -> list[Any]:
    """Its solids, faces, edges or vertices, each once."""
    kind = ("vertices", "edges", "faces", "solids")[dimension]
    return [] if shape is None else list(dict.fromkeys(getattr(shape, kind)))


def bounds_of(shape: Any) -> Floats:
    """[3, 2], less the tolerance of 1e-7 by which the kernel widens it."""
    corners = np.array([[corner.x, corner.y, corner.z] for corner in shape.bounding_box])
    return np.round(corners.T + [1e-7, -1e-7], 11)


def overlap(first: Floats, second: Floats) -> bool:
    """Whether two boxes share more than their sides."""
    return bool((np.minimum(first, second)[:, 1] - np.maximum(first, second)[:, 0] > 1e-6).all())


def read_step(path: str) -> tuple[Any, list[str], int]:
    """All of a file's solids (or else faces) as one shape, their names, and their dimension.

    The geometry's own shape is only the file's first root; the tree of parts has them all.
    """

    def parts(node: Any) -> list[Any]:
        return [own for child in node.children for own in parts(child)] or [node]

    geometry = occ.OCCGeometry(path)
    leaves = parts(geometry.GetAssemblyTree())
    dimension = 3 if any(cells_of(leaf.shape, 3) for leaf in leaves) else 2
    found = {cell: leaf.name for leaf in leaves for cell in cells_of(leaf.shape, dimension)}
    first = cells_of(geometry.shape, dimension)
    cells = first if len(first) == len(found) else list(found)
    names = [cell.name or name for cell, name in zip(cells, found.values(), strict=True)]
    return _compound(cells), names, dimension


def build(solid: solids.Solid) -> Any:
    """The shape, or None if it is empty."""
    match solid:
        case solids.Box(ends) if len(ends) == 3:
            return occ.Box(_point(ends[:, 0]), _point(ends[:, 1]))
        case solids.Box(ends):
            (x0, x1), (y0, y1) = ends
            return _polygon(np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]))
        case solids.Polygon(corners):
            return _polygon(corners if solid.area() > 0 else corners[::-1])
        case solids.Ellipsoid(centre, radii) if len(centre) == 3:
            ball = occ.Sphere(_point(centre), radii[0])
            # Curved both ways, it loses up to 1% of its volume to cells that suit a cylinder.
            ball.faces.maxh = radii[0] / 2
            return ball
        case solids.Ellipsoid(centre, radii):
            return _ellipse(
                centre, np.eye(3)[2], np.eye(3)[radii.argmax()], radii.max(), radii.min()
            )
        case solids.Cylinder(ends, radius):
            height = float(np.linalg.norm(ends[1] - ends[0]))
            return occ.Cylinder(_point(ends[0]), occ.Dir(*solid.direction), r=radius, h=height)
        case solids.Extrusion(profile, ends):
            faces = [face.Move(occ.Vec(0, 0, ends[0])) for face in cells_of(build(profile), 2)]
            return _compound([occ.Prism(face, occ.Vec(0, 0, np.ptp(ends))) for face in faces])
    assert isinstance(solid, solids.Combination)
    return _combination(solid)


def _combination(solid: solids.Combination) -> Any:
    dimension = len(solid.bounds())
    if solid.operator == "+":
        first, *others = _layers(solid.operands) or [None]
    elif solid.operator == "-":
        first, others = build(solid.operands[0]), _layers(solid.operands[1:])
    else:
        first, *others = map(build, solid.operands)
    for other in others:
        if first is None or other is None:
            return None
        if solid.operator == "+":
            first = first + other
        else:
            first = first - other if solid.operator == "-" else first * other
        first = first if cells_of(first, dimension) else None
    return first


def without(shape: Any, later: Sequence[solids.Solid], own: solids.Solid) -> Any:
    """The shape of `own`, less the solids that reach into it."""
    meeting = [other for other in later if overlap(other.bounds(), own.bounds())]
    for layer in _layers(meeting):
        shape = shape - layer if cells_of(shape, len(own.bounds())) else None
    return shape


def _layers(operands: Sequence[solids.Solid]) -> list[Any]:
    """A union as a few compounds of parts that do not touch, so that it takes few operations."""
    layers: list[tuple[list[Floats], list[Any]]] = []
    for part in _summands(operands):
        if (shape := build(part)) is None:
            continue
        box = part.bounds() + [-1e-4, 1e-4]
        for boxes, shapes in layers:
            others = np.array(boxes)
            if ((others[..., 0] > box[:, 1]) | (others[..., 1] < box[:, 0])).any(axis=1).all():
                boxes.append(box)
                shapes.append(shape)
                break
        else:
            layers.append(([box], [shape]))
    return [_compound(shapes) for _, shapes in layers]


def _summands(operands: Sequence[solids.Solid]) -> list[solids.Solid]:
    found = []
    for operand in operands:
        is_union = isinstance(operand, solids.Combination) and operand.operator == "+"
        found += _summands(operand.operands) if is_union else [operand]  # type: ignore[attr-defined]
    return found


def side_of(surface: Surface, middle: Floats, reach: float) -> Any:
    """A solid that the surface bounds, within `reach` of the `middle` of a shape."""
    middle = _padded(middle)
    if isinstance(surface, Plane):
        return occ.Prism(
            sheet(surface, middle, reach), occ.Vec(*_padded(2 * reach * surface.normal))
        )
    assert isinstance(surface, Round)
    centre = _padded(surface.centre)
    inverse_radii, directions = np.linalg.eigh(np.pad(surface.shrink, (0, 3 - len(surface.centre))))
    if inverse_radii[0] > 1e-9 * inverse_radii[2]:
        return occ.Sphere(_point(centre), 1 / inverse_radii[0])
    axis, major, _ = directions.T
    start = centre + axis * (axis @ (middle - centre) - reach)
    face = _ellipse(start, axis, major, *(1 / inverse_radii[1:]))
    return occ.Prism(face, occ.Vec(*(2 * reach * axis)))


def sheet(plane: Plane, middle: Floats, reach: float) -> Any:
    """The square of a plane that lies within `reach` of the `middle` of a shape."""
    normal, middle = _padded(plane.normal), _padded(middle)
    foot = middle - normal * (normal @ (middle - _padded(plane.point)))
    workplane = occ.WorkPlane(occ.Axes(_point(foot), n=occ.Dir(*normal), h=_across(normal)))
    return workplane.RectangleC(2 * reach, 2 * reach).Face()


def _across(normal: Floats) -> Any:
    return occ.Dir(*np.cross(normal, np.eye(3)[np.abs(normal).argmin()]))


def _ellipse(centre: Floats, normal: Floats, major: Floats, long: float, short: float) -> Any:
    workplane = occ.WorkPlane(occ.Axes(_point(centre), n=occ.Dir(*normal), h=occ.Dir(*major)))
    is_circle = long - short <= 1e-9 * long
    return (workplane.Circle(0, 0, long) if is_circle else workplane.Ellipse(long, short)).Face()


def _polygon(corners: Floats) -> Any:
    pen = occ.WorkPlane().MoveTo(*corners[0])
    for corner in corners[1:]:
        pen.LineTo(*corner)
    return pen.Close().Face()


def _compound(shapes: Sequence[Any]) -> Any:
    return occ.Compound(shapes) if len(shapes) > 1 else shapes[0] if shapes else None


def _padded(vector: Floats) -> Floats:
    return np.pad(vector, (0, 3 - len(vector)))


def _point(vector: Floats) -> Any:
    return occ.Pnt(*_padded(vector))
