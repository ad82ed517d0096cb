"""Pictures of meshes and fields, checked by their pixels."""

import io

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import latentno
from latentno.analysis.check.pictures import as_png, comparison
from latentno.analysis.pictures.field import field_picture, views_of, without_spikes
from latentno.analysis.pictures.raster import rasterise
from latentno.analysis.pictures.scene import VIEW_NAMES, Scene, camera
from latentno.analysis.pictures.shape import shape_picture
from latentno.analysis.pictures.skin import skin_of


def mesh_of(dimension, **regions):
    regions = regions or {"body": f"box({', '.join(['[0, 2]', '[0, 1]', '[0, 1]'][:dimension])})"}
    problem = latentno.Problem(
        unknowns=["u"],
        equations=["laplacian(u) = 1"],
        regions=regions,
        boundary={"rest": ["u = 0"]},
    )
    return problem.domain.mesh(sizing=2)


def test_the_nearer_of_two_crossing_triangles_shows():
    flat = np.array([[0, 0, 20.5], [90, 0, 20.5], [0, 90, 20.5]])
    rising = np.array([[0, 0, 0], [90, 0, 90], [0, 90, 0]])
    away = np.array([[0, 0, 99], [0, 90, 99], [90, 0, 99]])
    raster = rasterise(np.stack([flat, rising, away]), (40, 40))
    assert (raster.image(raster.triangle, -1) == (np.arange(40) > 20.5)).all()
    assert_allclose(raster.image(raster.weights, 0)[9, 18], [0.7, 0.2, 0.1])


@pytest.mark.parametrize("view", VIEW_NAMES)
def test_a_view_sees_the_near_sides_of_a_box_in_their_true_proportions(view):
    mesh, eye = mesh_of(3), camera(view)[2]
    scene = Scene(skin_of(mesh), Figure(figsize=(4, 4)).subplots(), view)
    near = np.where(eye > 0, [2, 1, 1], 0)
    on_side = np.stack([np.isclose(scene.values(mesh.vertices[:, n]), near[n]) for n in range(3)])
    assert on_side.any(0).all()
    areas = np.abs(eye) * [1, 2, 2]
    assert_allclose(on_side.mean(1), areas / areas.sum(), atol=0.005)


def test_a_field_that_the_surface_hides_is_cut_open():
    mesh = mesh_of(3)
    bump = np.prod(np.sin(np.pi * mesh.vertices / [2, 1, 1]), axis=1)
    words, part, _ = views_of(mesh, bump)[0]
    assert words.startswith("cut at y") and bump[skin_of(part).simplices].max() == bump.max()
    assert views_of(mesh, mesh.vertices[:, 0])[0][1] is mesh


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_regions_and_faces_are_listed_and_painted(dimension):
    rest = ", [0, 1]" * (dimension - 1)
    mesh = mesh_of(dimension, steel=f"box([0, 1]{rest})", _copper=f"box([1, 2]{rest})")
    figure = shape_picture(mesh, "$^", ["x_min", "rest"])
    legends = [panel.get_legend() for panel in figure.axes if panel.get_legend()]
    listed = [text.get_text() for legend in legends for text in legend.get_texts()]
    assert listed == ["regions:", "steel", "_copper", "faces:", "x_min", "rest"]
    swatches = [handle.get_facecolor()[:3] for handle in legends[0].legend_handles[1:3]]
    pixels = matplotlib.image.imread(io.BytesIO(as_png(figure, 40)))[..., :3].reshape(-1, 3)
    hues = pixels / np.maximum(pixels.max(1, keepdims=True), 1e-9)
    for colour in swatches:
        assert (np.abs(hues - np.divide(colour, max(colour))).max(1) < 0.02).mean() > 0.005


@pytest.mark.parametrize(("dimension", "panels"), [(1, 3), (2, 3), (3, 6)])
@pytest.mark.parametrize("times", [{}, {"t": np.array([0.5, 1])}])
def test_a_comparison_has_each_field_and_output(dimension, panels, times):
    mesh, scale = mesh_of(dimension), times.get("t", 1.0)
    exact = {"u": np.multiply.outer(scale, mesh.vertices[:, 0]), "flux": np.asarray(scale)}
    figure = comparison(times, {n: 1.1 * v for n, v in exact.items()}, exact, "median", mesh)
    titles = [panel.get_title().partition("\n")[0] for panel in figure.axes if panel.get_title()]
    kinds = ["u: prediction", "u: reference", "u: error"]
    assert titles == kinds * (panels // 3) + ["flux"] * bool(times)
    if dimension > 1:
        assert figure.axes[-1].get_ylim() == pytest.approx((-0.2, 0.2))


def test_one_field_has_a_scale_of_its_range():
    mesh = mesh_of(2)
    assert field_picture(mesh, 300 + mesh.vertices[:, 0], "T").axes[-1].get_ylim() == (300, 302)


def test_a_spike_in_cells_too_small_to_see_does_not_set_the_colours():
    keys = {"unknowns": ["u"], "equations": ["laplacian(u) = 1"], "boundary": {"rest": ["u = 0"]}}
    shape = {"regions": {"plate": "box([-1, 1], [-1, 1]) - disk([0, 0], 1e-4)"}}
    mesh = latentno.Problem(**keys, **shape).domain.mesh()
    radii = np.hypot(*mesh.vertices.T)
    assert without_spikes(mesh, radii).all()
    assert 1e-3 < radii[without_spikes(mesh, 1 / radii)].min() < 0.1
