"""[regions] and [faces], against closed forms."""

import os
import random
import signal
from math import pi

import numpy as np
import pytest
from domains import area, domain_of, volumes

from latentno import InputError, LatentnoWarning
from latentno.problem.domain import quality
from latentno.problem.domain.cad import process

CHANNEL = {"fluid": "box([0, 2.2], [0, 0.41]) - disk([0.2, 0.2], 0.05)"}


@pytest.fixture(scope="module")
def channel():
    faces = {
        "near": "hypot(x - 0.2, y - 0.2) < 0.051",
        "exact": "(x - 0.2)^2 + (y - 0.2)^2 <= 0.05^2",
        "arc": "hypot(x - 0.2, y - 0.2) < 0.06 and 0 < atan2(y - 0.2, x - 0.2) < 1",
        "heater": "y < 1e-9 and abs(x - 1) < 0.123",
        "lid": "not (y < 0.41 or x > 0.5)",
    }
    domain = domain_of(regions=CHANNEL, faces=faces)
    return domain, domain.mesh()


def test_faces_are_exact_on_a_curved_shape(channel):
    _, mesh = channel
    assert mesh.volumes().sum() == pytest.approx(0.902 - pi * 0.05**2, rel=1e-6)
    lengths = {"near": 0.1 * pi, "exact": 0.1 * pi, "arc": 0.05, "heater": 0.246, "lid": 0.5}
    assert {name: area(mesh, name) for name in lengths} == pytest.approx(lengths, rel=1e-4)


def test_points_on_the_true_circle_are_inside(channel):
    angles = np.linspace(0, 2 * pi, 1000)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    assert channel[1].locate(0.2 + 0.05 * ring).inside.all()
    assert not channel[1].locate(0.2 + 0.0495 * ring).inside.any()


def test_remeshing_is_local_repeatable_and_true_to_the_curve(channel):
    domain, mesh = channel
    ratios = np.where(mesh.centres()[:, 0] < 0.4, 0.4, 1)
    fine, again = (domain.refine(mesh, ratios) for _ in range(2))
    assert np.array_equal(fine.points, again.points)
    near, far = (
        [(own.centres()[:, 0] * side < edge).sum() for own in (mesh, fine)]
        for side, edge in ((1, 0.4), (-1, -1))
    )
    assert 3.5 < near[1] / near[0] < 9 and far[1] / far[0] < 1.4
    on_circle = fine.points[fine.facet_nodes(fine.facets("near"))]
    assert np.allclose(np.linalg.norm(on_circle - 0.2, axis=-1), 0.05, rtol=1e-9, atol=0)


def test_the_later_region_holds_at_any_scale_and_place():
    regions = {
        "plate": "(ellipse([5e5, 0], 2000, 3000) - disk([5e5, 0], 500))"
        " * box([0, 1e6], [1000, 1e4])"
        " + repeat(polygon([[497000, 0], [497000, 400], [497300, 0]]), [400, 0], 2)",
        "core": "disk([5e5, 2000], 300)",
    }
    domain = domain_of(regions=regions, mesh={"size": {"core": 60}})
    mesh = domain.mesh(cuts={"x": [500100]})
    segment = 6e6 * (np.arccos(1 / 3) - 8**0.5 / 9)
    exact = {"plate": segment + 1.2e5 - 9e4 * pi, "core": 9e4 * pi}
    assert volumes(mesh) == pytest.approx(exact, rel=1e-4)
    assert np.allclose(
        domain.bounds, [[497000, 5e5 + 2000 * 8**0.5 / 3], [0, 3000]], rtol=0, atol=0.01
    )
    assert mesh.sizes()[mesh.blocks[0].region == 1].mean() < 1.2 * 60
    x = mesh.points[mesh.blocks[0].vertices, 0] - 500100
    assert not ((x.min(axis=1) < -1e-6) & (x.max(axis=1) > 1e-6)).any()


def test_a_solid_of_micrometres_with_a_spot_on_it():
    regions = {
        "slab": "extrude(box([0, 8e-6], [0, 6e-6]), [0, 2e-6])"
        " + cylinder([2e-6, 3e-6, 2e-6], [2e-6, 3e-6, 6e-6], 1e-6)",
        "bead": "sphere([8e-6, 3e-6, 1e-6], 0.8e-6)",
    }
    faces = {"spot": "z >= 2e-6 and hypot(x - 5.5e-6, y - 3e-6) < 1e-6", "air": "z > 1e-12"}
    mesh = domain_of(regions=regions, faces=faces).mesh()
    bead = 4 / 3 * pi * 0.8**3
    exact = {"slab": (96 + 4 * pi - bead / 2) * 1e-18, "bead": bead * 1e-18}
    assert volumes(mesh) == pytest.approx(exact, rel=2e-3, abs=0)
    assert area(mesh, "spot") == pytest.approx(pi * 1e-12, rel=2e-3, abs=0)
    assert area(mesh, "air") == pytest.approx((104 + 8.64 * pi) * 1e-12, rel=1e-3, abs=0)
    assert quality.jacobian_ratios(mesh).min() > 0 and mesh.cell_count < 4000


def test_a_cut_sphere_has_a_tight_box_and_a_face_through_its_pole():
    regions = {"cap": "sphere([0, 0, 0], 1) - box([-2, 2], [-2, 2], [-2, 0.3])"}
    domain = domain_of(regions=regions, faces={"top": "z > 0.6"}, mesh={"size": 0.4})
    assert np.allclose(domain.bounds, [[-(0.91**0.5), 0.91**0.5]] * 2 + [[0.3, 1]], atol=1e-6)
    assert area(domain.mesh(), "top") == pytest.approx(0.8 * pi, rel=2e-3)


def test_an_inclusion_in_a_periodic_box():
    square = dict.fromkeys("xy", [0, 1])
    keys = {"regions": {"fibre": "disk([0.4, 0.5], 0.2)"}, "boundary": {"x": "periodic"}}
    mesh = domain_of(domain=square, **keys).mesh()
    assert volumes(mesh) == pytest.approx({"remainder": 1 - 0.04 * pi, "fibre": 0.04 * pi}, 1e-3)
    assert mesh.number_nodes(2)[1] == (mesh.points[:, 0] < 1 - 1e-9).sum()


def test_a_face_with_an_edge_that_cannot_be_meshed_is_warned_of():
    cube = dict.fromkeys("xyz", [0, 1])
    with pytest.warns(LatentnoWarning, match="faces.wavy: the edge of this face runs through"):
        domain_of(domain=cube, faces={"wavy": "z >= 1 and y < 0.3 + 0.2*sin(9*x)"}).mesh()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"regions": {"a": "disc([0, 0], 1)"}}, 'regions.a: unknown shape "disc".*"disk"'),
        ({"regions": {"a": "disk(0, 0, 1)"}}, r"Write disk\(\[x, y\], radius\)"),
        ({"regions": {"a": "disk([0, 0], -1)"}}, "radius is not positive"),
        ({"regions": {"a": "disk([0, 0], r)"}}, 'unknown name "r"'),
        ({"regions": {"a": "disk([0, 0], 1"}}, r'a missing "\)"'),
        ({"regions": {"a": "__import__('os').getpid()"}}, "unknown shape"),
        ({"regions": {"a": "box([1, 0])"}}, "low to high"),
        ({"regions": {"a": "box([0, 1]) + disk([0, 0], 1)"}}, "different dimensions"),
        ({"regions": {"a": "polygon([[0, 0], [1, 1], [1, 0], [0, 1]])"}}, "sides cross"),
        ({"regions": {"a": "repeat(box([0, 1]), [2], 1e9)"}}, "more than 2000 shapes"),
        ({"regions": {"a": "box([0, 1]) - box([0, 2])"}}, "regions.a: this region is empty"),
        ({"regions": {"a": "box([0, 1])", "b": "box([0, 2])"}}, "regions.a: this region is empty"),
        ({"regions": {"a": "disk([0, 0], 1)", "b": "disk([0, 0], 2)"}}, "a: this region is empty"),
        ({"domain": {"x": [0, 1]}, "faces": {"f": "x > 2"}}, "faces.f: .*These faces do: x_min"),
        ({"domain": {"x": [0, 1]}, "faces": {"f": "x == 1"}}, 'unexpected "=="'),
        ({"domain": {"x": [0, 1]}, "faces": {"f": "x and x < 1"}}, "expected a comparison"),
        ({"domain": {"x": [0, 1]}, "mesh": {"size": {"top": 1}}}, 'no region or face is "top"'),
        ({"domain": {"x": [0, 1]}, "mesh": {"size": 0}}, "mesh.size"),
        ({"regions": CHANNEL, "mesh": {"size": 1e-5}}, "limit is 2,000,000"),
    ],
)
def test_faults_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        domain_of(**keys).mesh()


def test_mangled_text_is_read_or_refused():
    rng = random.Random(0)
    shape = (
        "repeat(box([0,1], [0,2^2]) + (disk([0,1], 2) + polygon([[0,0],[1,0],[0,1]])), [9,0], 2)"
    )
    refused = 0
    for _ in range(400):
        texts = [list(shape), list("not (x < 1 or y >= 2) and 0 <= hypot(x, y) < 3")]
        text = rng.choice(texts)
        at = rng.randrange(len(text))
        text[at : at + rng.randrange(4)] = rng.choice([*"()[],+<=. 0x", "", "and", "[]", "1e999"])
        try:
            domain_of(regions={"a": "".join(texts[0])}, faces={"f": "".join(texts[1])})
        except InputError:
            refused += 1
    assert 200 < refused < 400


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("fault", "message"), [("SIGABRT", "crashed"), ("SIGSTOP", "did not finish")]
)
def test_a_mesher_that_dies_or_hangs_gives_a_message(fault, message, monkeypatch):
    monkeypatch.setattr(process, "TIME_LIMIT", 0.2 if fault == "SIGSTOP" else 600)
    with process.Worker() as worker, pytest.raises(process.MesherFailed, match=message):
        worker._process.send_signal(getattr(signal, fault))
        worker("bounds")
