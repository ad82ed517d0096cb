"""Meshes that follow their shape inputs, against closed forms."""

import itertools
from math import acos, pi, sqrt

import numpy as np
import pytest
from domains import area, domain_of

from latentno import InputError
from latentno.problem.domain import quality
from latentno.problem.domain.mesh import Mesh

BRACKET = (
    "box([0, 8], [0, 4], [0, t]) + box([0, t], [0, 4], [0, 6])"
    " - repeat(cylinder([3.5, 2, -1], [3.5, 2, 2], r), [2.5, 0, 0], 2)"
)


def cases(inputs):
    """The corners of the ranges, and one point within."""
    within = [low + 0.37 * (high - low) for low, high in inputs.values()]
    return [
        dict(zip(inputs, own, strict=True))
        for own in (*itertools.product(*inputs.values()), within)
    ]


@pytest.mark.parametrize(
    ("shape", "inputs", "volume", "modes"),
    [
        (
            "box([0, a]) + box([1, 1 + b^2])",
            {"a": (0.02, 0.7), "b": (0.2, 0.6)},
            lambda a, b: a + b * b,
            2,
        ),
        (
            "polygon([[0, 0], [a, h], [2, 0], [2, 1], [0, 1]])",
            {"a": (0.7, 1.3), "h": (-0.3, 0.3)},
            lambda a, h: 2 - h,
            2,
        ),
        (
            "box([-1, 1], [-1, 1]) - ellipse([0.1*cos(5*a), 0], a, b)",
            {"a": (0.2, 0.6), "b": (0.2, 0.6)},
            lambda a, b: 4 - pi * a * b,
            3,
        ),
        (
            "box([0, a], [-r, r]) + disk([0, 0], r) + disk([a, 0], r)",
            {"a": (1, 2), "r": (0.3, 0.6)},
            lambda a, r: 2 * a * r + pi * r * r,
            2,
        ),
        (
            "box([0, 3], [0, 1]) - disk([1, -c], r)",
            {"c": (0.1, 0.25), "r": (0.45, 0.7)},
            lambda c, r: 3 - r * r * acos(c / r) + c * sqrt(r * r - c * c),
            8,
        ),
        (
            "extrude(polygon([[0, 0], [1, a], [2, 0], [2, 1], [0, 1]]), [0, h])",
            {"a": (0.2, 0.6), "h": (0.2, 0.5)},
            lambda a, h: (2 - a) * h,
            2,
        ),
        (
            BRACKET,
            {"t": (0.56, 1.04), "r": (0.35, 0.65)},
            lambda t, r: 4 * t * (14 - t) - 2 * pi * r * r * t,
            2,
        ),
    ],
    ids=["layers", "polygon", "ellipse", "tangents", "notch", "extrusion", "bracket"],
)
def test_moved_meshes_have_the_true_volume(shape, inputs, volume, modes):
    domain = domain_of(inputs, regions={"part": shape})
    mesh = Mesh.from_arrays(domain.mesh(sizing=1.0 if domain.dimension < 3 else 1.3).arrays())
    assert len(mesh.motion.amplitudes) <= modes
    for values in cases(inputs):
        moved = mesh.moved(values)
        assert moved.volumes().sum() == pytest.approx(volume(**values), rel=2e-4)
        assert quality.jacobian_ratios(moved).min() > 0
        assert np.allclose(moved.points, moved.points.clip(*domain.bounds.T), rtol=0, atol=1e-5)


def test_a_cylinder_and_the_end_of_a_face_stay_on_their_true_places():
    inputs = {"r": (0.0375, 0.0625), "h": (0.17, 0.23), "a": (0.8, 1.4), "nu": (1, 2)}
    regions = {"fluid": "box([0, 2.2], [0, 0.41])", "rod": "disk([0.2, h], r)"}
    domain = domain_of(inputs, regions=regions, faces={"heater": "y <= 0 and x > a"})
    mesh = domain.mesh(cuts={"x": [1.9]})
    assert domain.shape_inputs == ("r", "h", "a") and len(mesh.motion.amplitudes) == 3
    nominal = {name: np.mean(ends) for name, ends in inputs.items()}
    assert np.allclose(mesh.moved(nominal).points, mesh.points, rtol=0, atol=1e-14)
    (block,) = mesh.blocks
    interface = np.intersect1d(block.nodes[block.region == 0], block.nodes[block.region == 1])
    on_cut = np.abs(mesh.points[:, 0] - 1.9) < 1e-12
    for values in cases(inputs):
        moved = mesh.moved(values)
        radii = np.linalg.norm(moved.points[interface] - [0.2, values["h"]], axis=1)
        assert np.abs(radii - values["r"]).max() < 1e-9
        assert area(moved, "heater") == pytest.approx(2.2 - values["a"])
        assert np.allclose(moved.points[on_cut, 0], 1.9)
        assert (moved.volumes() / mesh.volumes()).min() > 0.15


@pytest.mark.parametrize(
    ("shape", "faces", "message"),
    [
        ("box([0, 2], [0, 1]) - disk([1 + b, 0.5], a)", {}, "inputs.a: at a = 0.6, .*topology"),
        ("box([0, 2], [0, 1]) - disk([1, a - 0.65], 0.2)", {}, "inputs.a: .*topology"),
        ("box([0, 1], [0, 0.35]) + box([1, 2], [0, a])", {}, "inputs.a: .*topology"),
        ("box([0, 2], [0, 2]) - disk([1, 1], a)", {"c": "hypot(x - 1, y - 1) < 0.4"}, "faces.c"),
        ("box([0, 1]) + box([0.5, 1.5]) - box([a, 0.5])", {}, "regions.part at a = 0.6: a range"),
    ],
)
def test_a_range_that_one_mesh_cannot_follow_is_refused(shape, faces, message):
    with pytest.raises(InputError, match=message):
        domain_of({"b": (0, 0.1), "a": (0.1, 0.6)}, regions={"part": shape}, faces=faces).mesh()
