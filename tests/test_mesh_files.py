"""Meshes and parts from other programs' files."""

import random
import re
import warnings
from math import pi

import meshio
import numpy as np
import pytest
from conftest import SHARED_DATA
from domains import area, domain_of, volumes

from latentno import InputError, LatentnoWarning
from latentno.problem.domain.cells import CELLS

GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "hot wall"
2 1 "all"
2 2 "steel"
$EndPhysicalNames
$Nodes
5
10 0 0 0
20 1 0 0
30 1 1 0
40 0 1 0
50 2 0 0
$EndNodes
$Elements
5
1 1 2 1 1 50 30
2 3 2 1 1 10 20 30 40
3 2 2 1 2 20 30 50
4 2 2 2 2 20 30 50
5 1 2 7 3 10 20
$EndElements
"""

ABAQUS = """*Heading
** A comment
*Part, name=Brick
*Node
1, 0, 0, 0
2, 1., 0, 0
3, 1, 1.D0, 0
4, 0, 1, 0
*NODE, NSET=Lid
5, 0, 0, 2
6, 1, 0, 2
7, 1, 1, 2
8, 0, 1, 2
*Element, type=DC3D8
7, 1, 2, 3, 4,
   5, 6, 7, 8
*End Part
*Assembly, name=A
*Instance, name=Left-1, part=Brick
*End Instance
*Instance, name=Right-1, part=brick
3, 0, 0
3, 0, 0, 3, 1, 0, 90
*End Instance
*Elset, elset=_Surf, internal, instance=Right-1, generate
7, 7, 1
*Surface, type=ELEMENT,
  name=Flank
_surf, S4
*Nset, nset=Foot
Left-1.1, Left-1.2, Left-1.3, Left-1.4
*End Assembly
"""

NASTRAN = """SOL 101
CEND
BEGIN BULK
$HMNAME PROP                   3"rubber"
GRID    1               0.      0.      0.
GRID,2,,2.+0,0.,0.
GRID*   3                               0.              30.-1           *A
*A      0.
GRID    4               0.      0.      1.
GRID,5,,1.,0.,0.
CTETRA  1       3       1       2       3       4       5
CTRIA3,2,9,1,2,3
ENDDATA
"""
TEXTS = {"mesh.msh": GMSH, "mesh.inp": ABAQUS, "mesh.bdf": NASTRAN}


def read(folder, name, text=None, **keys):
    (folder / name).write_text(TEXTS[name] if text is None else text)
    return domain_of(mesh={"path": str(folder / name), **keys})


def shared(name):
    if not (SHARED_DATA / "meshes" / name).exists():
        pytest.skip("the meshes of other projects are not here")
    return str(SHARED_DATA / "meshes" / name)


def test_gmsh_groups_that_overlap_or_have_no_name(tmp_path):
    domain = read(tmp_path, "mesh.msh", scale=0.001)
    mesh = domain.mesh()
    assert volumes(mesh) == pytest.approx({"steel": 0.5e-6, "remainder": 1e-6}, rel=1e-9, abs=0)
    assert [area(mesh, name) for name in ("hot_wall", "face_7")] == pytest.approx(
        [2**0.5 / 1e3, 1e-3]
    )
    again = domain_of(mesh={"path": "gone.msh", "size": 2.5e-4}, stored=domain.arrays()).mesh()
    assert again.sizes().max() < 3e-4 and area(again, "hot_wall") == pytest.approx(2**0.5 / 1e3)


def test_abaqus_instances_sets_and_surfaces(tmp_path):
    mesh = read(tmp_path, "mesh.inp").mesh()
    assert volumes(mesh) == pytest.approx({"Left_1": 2, "Right_1": 2})
    centres = {
        name: mesh.points[mesh.facet_nodes(mesh.facets(name))].mean(axis=(0, 1)).round(9).tolist()
        for name in ("Foot", "Left_1_Lid", "Right_1_Lid", "Flank")
    }
    assert list(centres.values()) == [[0.5, 0.5, 0], [0.5, 0.5, 2], [5, 0.5, -0.5], [4, 0.5, -1]]


def test_nastran_in_all_three_field_widths(tmp_path):
    mesh = read(tmp_path, "mesh.bdf").mesh()
    assert volumes(mesh) == pytest.approx({"rubber": 1})
    assert area(mesh, "face_9") == pytest.approx(3)


@pytest.mark.parametrize(
    ("kind", "name", "count"),
    [
        ("line", "line3", 3),
        ("triangle", "triangle6", 6),
        ("quad", "quad8", 8),
        ("quad", "quad9", 9),
        ("tetra", "tetra10", 10),
        ("hexahedron", "hexahedron20", 20),
        ("hexahedron", "hexahedron27", 27),
    ],
)
@pytest.mark.parametrize(
    "form", ["gmsh22 text", "gmsh22 binary", "gmsh text", "gmsh binary", "vtu binary"]
)
def test_curved_cells_as_meshio_writes_them(kind, name, count, form, tmp_path):
    cell = CELLS[kind]
    flat = np.pad(cell.nodes(2), ((0, 0), (0, 3 - cell.dimension)))
    points = flat + 0.2 * np.roll(flat, 1, axis=1) ** 2 * (np.arange(3) < cell.dimension)
    file_format, encoding = form.split()
    path = tmp_path / ("a.vtu" if file_format == "vtu" else "a.msh")
    tags = (
        dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], [[4]]) if file_format != "gmsh" else {}
    )
    written = meshio.Mesh(points[:count], [(name, [list(range(count))])], cell_data=tags)
    if encoding == "text":
        # meshio writes NumPy's repr of the tags' numbers, which is no number
        np.set_printoptions(legacy="1.25")
    try:
        meshio.write(path, written, file_format, binary=encoding == "binary")
    finally:
        np.set_printoptions(legacy=False)
    mesh = domain_of(mesh={"path": str(path)}).mesh()
    assert np.allclose(mesh.points[mesh.blocks[0].nodes[0]], points[:, : cell.dimension])
    assert mesh.region_names == (("region_4",) if tags else ("domain",))


@pytest.mark.parametrize(
    ("name", "regions", "faces"),
    [
        (
            "annulus.msh",
            {"all": 0.73527},
            {"exter": 15 * np.sin(pi / 15), "inter": 1.4 * np.sin(pi / 7)},
        ),
        ("oriented_squares.msh", {"poly_box": 0.04, "background": 0.96}, {"poly_exterior": 0.8}),
        ("beams.msh", {"all": 0.12}, {"fixed": 0.04}),
        ("quadratic_tri.msh", {"domain": pi / 4}, {}),
        ("mixedtriquad.msh", {"domain": 0.38644}, {"boundary": 2.409}),
        ("generated_set.inp", {"lower": 2, "remainder": 2}, {"x_min": 2}),
        ("3D_UnitVolume_QuadraticTetrahedron.inp", {"domain": 1}, {}),
        ("cube.bdf", {"region_1": 26 / 27}, {"z_max": 1}),
        (
            "red_cube_blue_cylinder.step",
            {"blue_cylinder": pi / 4e6, "red_cube": 1e-6},
            {"x_min": 1e-4},
        ),
    ],
)
def test_meshes_of_other_projects(name, regions, faces):
    mesh = domain_of(mesh={"path": shared(name)}).mesh()
    assert volumes(mesh) == pytest.approx(regions, rel=2e-4, abs=0)
    assert {own: area(mesh, own) for own in faces} == pytest.approx(faces, rel=1e-4)


def test_sets_of_nodes_and_elements_are_faces_or_regions():
    mesh = domain_of(mesh={"path": shared("compact_tension.inp")}).mesh()
    assert mesh.region_names == ("CrackZone", "remainder")
    assert area(mesh, "Hole") == pytest.approx(12 * pi, rel=2e-3)


def test_a_circle_of_straight_edges_stands_for_the_true_one():
    mesh = domain_of(
        mesh={"path": shared("annulus.msh")}, faces={"rim": "hypot(x, y) > 0.499"}
    ).mesh()
    assert area(mesh, "rim") == area(mesh, "exter")
    angles = np.linspace(0, 2 * pi, 200)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    assert mesh.locate(0.5 * ring).inside.all() and not mesh.locate(0.53 * ring).inside.any()


def test_step_in_millimetres_with_named_faces_and_overlapping_solids(tmp_path):
    from netgen import occ

    block, pin = occ.Box((0, 0, 0), (20, 10, 10)), occ.Box((15, 2, 2), (30, 8, 8))
    block.name, pin.name, block.faces.Min(occ.X).name = "Base Block", "pin", "cold"
    occ.Compound([block, pin]).WriteStep(str(tmp_path / "part.stp"))
    with pytest.warns(LatentnoWarning, match="millimetre.*mesh.scale = 0.001"):
        domain_of(mesh={"path": str(tmp_path / "part.stp")})
    stored = domain_of(mesh={"path": str(tmp_path / "part.stp"), "scale": 0.001}).arrays()
    domain = domain_of(mesh={"path": "gone.stp", "size": 0.005}, stored=stored)
    mesh = domain.mesh()
    assert np.allclose(domain.bounds, [[0, 0.03], [0, 0.01], [0, 0.01]], rtol=0, atol=1e-12)
    assert volumes(mesh) == pytest.approx({"Base_Block": 1820e-9, "pin": 540e-9}, rel=1e-9, abs=0)
    assert area(mesh, "cold") == pytest.approx(1e-4)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("mesh.msh", "$EndElements", "", "damaged"),
        ("mesh.msh", "$Nodes\n5", "$Nodes\n99999999999", "shorter than it says"),
        ("mesh.msh", "1 50 30", "1 50 31", "node 31 is used but not defined"),
        ("mesh.msh", "2.2 0 8", "4 0 8", "Export it as version 4.1"),
        ("mesh.msh", "2 3 2 1 1", "2 21 2 1 1", "Gmsh's type 21"),
        ("mesh.msh", "50 2 0 0", "50 0.5 0 0", "inverted, flat or overlap"),
        ("mesh.msh", "40 0 1 0", "40 0.9 0.5 0", "inverted, flat or overlap"),
        ("mesh.msh", "40 0 1 0", "40 0 1 1", "Shells and beams are not supported"),
        ("mesh.inp", "DC3D8", "XYZ8", 'type "XYZ8"'),
        ("mesh.inp", "DC3D8\n7, 1, 2,", "C3D6\n7,", "wedges"),
        ("mesh.inp", "*Heading", "*Include, input=mesh.inp", "includes itself"),
        ("mesh.inp", "_surf, S4", "_surf, S7", "side S7"),
        ("mesh.bdf", "GRID,2,,", "GRID,2,1,", "local coordinate systems"),
        ("mesh.bdf", "CTRIA3", "CPENTA", "CPENTA"),
        ("mesh.bdf", "ENDDATA", "", "without ENDDATA"),
    ],
)
def test_faults_of_files_are_named(name, old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"mesh.path: .*{message}"):
        read(tmp_path, name, TEXTS[name].replace(old, new))


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.step", "a.msh", "a.inp", "a.bdf", "a.stl"])
def test_a_file_of_another_kind_is_refused(name, tmp_path):
    with pytest.raises(InputError, match="mesh.path: .*([Ee]xport)"):
        read(tmp_path, name, "solid nothing\n")


def test_parts_that_touch_without_sharing_nodes_are_warned_of(tmp_path):
    with pytest.warns(LatentnoWarning, match="8 nodes share their place"):
        read(tmp_path, "mesh.inp", ABAQUS.replace("3, 0, 0\n3, 0, 0, 3, 1, 0, 90", "1, 0, 0"))


@pytest.mark.parametrize("name", TEXTS)
def test_mangled_files_are_read_or_refused(name, tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(150):
        at = rng.randrange(len(TEXTS[name]))
        patch = rng.choice([*"0-1.,*$\n ", "", "nan", "1e400", "9" * 30])
        try:
            with warnings.catch_warnings(action="ignore", category=LatentnoWarning):
                text = TEXTS[name][:at] + patch + TEXTS[name][at + rng.randrange(9) :]
                assert read(tmp_path, name, text).mesh().volumes().min() > 0
        except InputError:
            refused += 1
    assert 30 < refused < 150


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(name, encoding, tmp_path):
    text = re.sub("steel|Flank|rubber", "Träger", TEXTS[name])
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    domain = domain_of(mesh={"path": str(tmp_path / name)})
    assert "Träger" in (*domain.regions, *domain.faces)
