"""Reference cells, grids, subdivision and the search for points."""

import itertools
import math

import numpy as np
import pytest
from domains import area, domain_of, volumes

from latentno import InputError
from latentno.problem.domain import subdivision
from latentno.problem.domain.base import MeshTooLarge
from latentno.problem.domain.cells import CELLS
from latentno.problem.domain.mesh import Mesh

KINDS = [kind for kind in CELLS if kind != "vertex"]
BOX = {"x": [0, 1], "y": [0, 2], "z": [-0.25, 0.25]}


def box(dimension, **keys):
    return domain_of(domain=dict(list(BOX.items())[:dimension]), **keys)


@pytest.mark.parametrize("kind", KINDS)
def test_quadrature_is_exact_to_its_degree(kind):
    cell = CELLS[kind]
    for degree in range(9):
        points, weights = cell.quadrature(degree)
        assert (weights > 0).all()
        for powers in itertools.product(range(degree + 1), repeat=cell.dimension):
            if cell.is_simplex and sum(powers) > degree:
                continue
            exact = 1 / math.prod(power + 1 for power in powers)
            if cell.is_simplex:
                whole = math.factorial(sum(powers) + cell.dimension)
                exact = math.prod(map(math.factorial, powers)) / whole
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_lagrange_functions_reproduce_a_polynomial_and_its_derivatives(kind, order):
    cell, rng = CELLS[kind], np.random.default_rng(order)
    slope, points = rng.random(cell.dimension), rng.random((5, cell.dimension)) / 3
    nodal, line = (1 + cell.nodes(order) @ slope) ** order, 1 + points @ slope
    assert np.allclose(cell.shape(order, points) @ nodal, line**order)
    gradient = order * np.outer(line ** (order - 1), slope)
    assert np.allclose(np.einsum("pna,n->pa", cell.gradients(order, points), nodal), gradient)
    second = order * (order - 1) * line[:, None, None] ** (order - 2) * np.outer(slope, slope)
    hessians = np.einsum("pnab,n->pab", cell.hessians(order, points), nodal)
    assert np.allclose(hessians, second, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_facet_normals_satisfy_the_divergence_theorem(kind):
    cell = CELLS[kind]
    points, weights = cell.facet_cell.quadrature(1)
    moments = [weights @ cell.on_facet(facet, points) for facet in range(len(cell.facets))]
    volume = cell.quadrature(0)[1].sum()
    assert np.allclose(cell.facet_normals.T @ moments, volume * np.eye(cell.dimension))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_box_has_nodes_on_cuts_and_exact_faces(dimension):
    domain = box(dimension, faces={"part": "0 <= x < 0.3 and not x > 0.9"})
    mesh = domain.mesh(cuts={"x": [0.777]})
    sides = np.ptp(domain.bounds, axis=1)
    assert mesh.volumes().sum() == pytest.approx(sides.prod())
    assert 0.777 in mesh.vertices[:, 0]
    around = [0, 2, 2 * sides[1:].sum()][dimension - 1]
    assert area(mesh, "part") == pytest.approx(sides[1:].prod() + 0.3 * around)
    restored = Mesh.from_arrays(mesh.arrays())
    assert area(restored, "x_max") == pytest.approx(sides[1:].prod())


@pytest.mark.parametrize("order", [1, 2, 3])
def test_periodic_sides_share_their_numbers(order):
    mesh = box(2, boundary={"x": "periodic"}, mesh={"size": 0.25}).mesh()
    assert mesh.number_nodes(order)[1] == 4 * order * (8 * order + 1)
    assert len(mesh.boundary.cell) == 8


def test_a_grid_refines_locally_and_gradually():
    domain = box(1)
    mesh = domain.mesh()
    for _ in range(3):
        mesh = domain.refine(mesh, np.where(mesh.centres()[:, 0] < mesh.sizes()[0], 0.1, 1))
    sizes = mesh.sizes()
    assert sizes[0] < 1.1e-3 / 32 and mesh.cell_count < 100
    assert (sizes[1:] / sizes[:-1]).max() < 1.8


def test_sizes_by_region_and_face_on_a_thin_layer():
    regions = {"base": "box([0, 1], [0, 1])", "film": "box([0, 1], [1, 1.00001])"}
    mesh = domain_of(regions=regions, mesh={"size": {"x_min": 0.01, "film": 0.05}}).mesh()
    assert volumes(mesh) == pytest.approx({"base": 1, "film": 1e-5})
    x = np.unique(mesh.vertices[:, 0])
    assert x[1] < 0.014 and np.diff(x).max() <= 0.05


def test_a_huge_mesh_is_refused_before_it_is_made():
    with pytest.raises(MeshTooLarge, match="limit is 2,000,000"):
        box(3, mesh={"size": 1e-4}).mesh()
    with pytest.raises(InputError, match="limit is 2,000,000"):
        box(1, mesh={"size": 1e-25}).mesh()


def bent(dimension, simplices):
    """A mesh of the unit cube, bent by a quadratic map that keeps volumes."""
    mesh = domain_of(domain=dict.fromkeys("xyz"[:dimension], [0, 1]), mesh={"size": 0.34}).mesh()
    if simplices:
        (block,) = mesh.blocks
        steps = [np.eye(dimension)[list(own)] for own in itertools.permutations(range(dimension))]
        paths = [np.vstack([np.zeros(dimension), own.cumsum(axis=0)]) for own in steps]
        paths = [
            own[[1, 0, 2, 3][: dimension + 1]] if np.linalg.det(own[1:]) < 0 else own
            for own in paths
        ]
        local = (
            np.abs(np.array(paths)[:, :, None] - block.cell.vertices).sum(axis=-1).argmin(axis=-1)
        )
        cells = block.vertices[:, local].reshape(-1, dimension + 1)
        blocks = [(["triangle", "tetra"][dimension - 2], cells, np.zeros(len(cells), int))]
        mesh = Mesh.from_vertices(mesh.vertices, blocks, ["all"])
        mesh.faces["all"] = np.column_stack(mesh.boundary)
    else:
        mesh.faces["all"] = np.column_stack(mesh.boundary)
    return mesh.with_points(bend(mesh.points))


def bend(points):
    return points + 0.5 * np.outer(points[:, 0] ** 2, np.eye(points.shape[1])[1])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("simplices", [False, True])
def test_subdivision_conforms_and_keeps_the_curved_shape(dimension, simplices):
    mesh = bent(dimension, simplices)
    fine = subdivision.refined(mesh, np.where(np.arange(mesh.cell_count) == 0, 0.45, 1))
    assert fine.volumes().sum() == pytest.approx(1) and fine.volumes().min() > 0
    assert fine.volumes().min() < 1.4 * 0.45**dimension * mesh.volumes()[0]
    assert len(fine.boundary.cell) == len(fine.faces["all"])
    assert area(fine, "all") == pytest.approx(area(mesh, "all"))
    assert not simplices or fine.cell_count < 3 * mesh.cell_count


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("simplices", [False, True])
def test_points_are_found_in_curved_cells(dimension, simplices):
    mesh = bent(dimension, simplices)
    flat = np.random.default_rng(0).uniform(-0.2, 1.2, (3000, dimension))
    flat[::2] = flat[::2].clip(0, 1)
    beyond = np.abs(flat - flat.clip(0, 1)).max(axis=1)
    _, cell, reference, inside = mesh.locate(bend(flat))
    assert inside[beyond == 0].all() and not inside[beyond > 0.01].any()
    (block,) = mesh.blocks
    found = np.einsum("pn,pna->pa", block.cell.shape(2, reference), mesh.points[block.nodes[cell]])
    assert np.abs(found - bend(flat))[beyond == 0].max() < 1e-10
    assert not mesh.locate(np.full((1, dimension), np.nan)).inside.any()
