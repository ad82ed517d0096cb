"""Results on shapes and at scattered points: written, read again, shown and evaluated."""

import xml.etree.ElementTree as ET

import meshio
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from test_data_files import SUFFIXES, assert_same, make_problem, read, save

import latentno
from latentno.api.files import open_inputs, read_points, write_results
from latentno.discretisation.where import Where
from latentno.errors import InputError, LatentnoWarning
from latentno.io.data.dataset import read_dataset
from latentno.io.data.writers import open_writer
from latentno.problem.domain.mesh import Mesh

pytestmark = [
    pytest.mark.filterwarnings("error::latentno.errors.LatentnoWarning"),
    pytest.mark.filterwarnings("ignore:.*(a .vtu file has room|is one frame of)"),
]

TIMES = np.array([0, 0.25, 0.5, 1])


def bent_plate(*, steady, moves):
    """An L, with a field, a scalar and, unless it is steady, a signal and a lumped unknown."""
    keys = {
        "unknowns": ["u"],
        "equations": ["laplacian(u) = a*s"],
        "regions": {
            "foot": "box([0, 2], [0, 1])",
            "leg": f"box([0, 1], [1, {'a' if moves else 2}])",
        },
        "boundary": {"rest": ["u = 0"]},
        "outputs": {"total": "integral(u)"},
        "inputs": {
            "a": {"prior": "uniform", "range": [1.8, 2.2]},
            "s": {"over": ["x", "y"], "prior": "rbf", "length": 1, "points": [5, 6]},
        },
    }
    if not steady:
        keys["inputs"]["h"] = {"over": ["t"], "prior": "rbf", "length": 1, "points": 7}
        keys |= {
            "unknowns": ["u", "level"],
            "lumped": ["level"],
            "equations": ["u_t = laplacian(u) + a*s", "level_t = h"],
            "initial": ["u = 0", "level = 0"],
            "domain": {"t": [0, 1]},
        }
    return latentno.Problem(**keys)


class Case:
    """Three samples of results in closed form, at the vertices."""

    def __init__(self, steady, moves):
        self.problem = problem = bent_plate(steady=steady, moves=moves)
        self.mesh, self.inputs = problem.domain.mesh(sizing=6), problem.sample(3)
        self.points = np.stack([self.mesh.moved({"a": a}).vertices for a in self.inputs["a"]])
        amplitude = self.inputs["a"] if steady else self.inputs["a"][:, None] + TIMES
        shape = self.points @ [1, 10] if steady else (self.points @ [1, 10])[:, None]
        self.results = {"u": amplitude[..., None] * shape, "total": 3 * amplitude}
        self.results |= {} if steady else {"level": -amplitude}
        self.times = {} if steady else {"t": TIMES}

    def write(self, path, only=None):
        at = self.times | {"points": self.mesh.vertices}
        where = Where(self.problem, at, only, np.ones(self.mesh.vertex_count))
        source, computed = save(path.parent, **self.inputs), self.results | {"points": self.points}
        with open_inputs(source, self.problem, ()) as data:
            options = {"with_inputs": True, "mesh": self.mesh}
            write_results(self.problem, (data, source), where, lambda *_: computed, path, **options)
        return path


@pytest.fixture(scope="module")
def steady():
    return Case(steady=True, moves=True)


@pytest.fixture(scope="module")
def unsteady():
    return Case(steady=False, moves=False)


@pytest.fixture(params=["steady", "unsteady"])
def case(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".xdmf"])
def test_results_on_a_shape_read_back(tmp_path, case, suffix):
    with read_dataset(case.write(tmp_path / f"a{suffix}"), case.problem) as data:
        assert_same(data.inputs() | data.unknowns() | data.outputs(), **case.inputs, **case.results)
        if case.problem.domain.shape_inputs:
            assert_allclose([data.points(sample) for sample in range(3)], case.points, atol=1e-10)
        else:
            assert_allclose(data.coordinates.pop("points"), case.mesh.vertices, atol=1e-10)
        assert_same(data.coordinates, **case.times)


def test_other_programs_find_the_stated_shapes(tmp_path, steady, unsteady):
    with xarray.open_dataset(unsteady.write(tmp_path / "a.nc")) as file:
        assert (file.u.dims, file.total.dims) == (("sample", "t", "point"), ("sample", "t"))
        assert file.points.dims == ("point", "axis")
    with np.load(steady.write(tmp_path / "a.npz")) as file:
        assert "t" not in file and file["total"].shape == (3,)
        assert_array_equal(file["points"], steady.points)


def test_outputs_alone_are_a_plain_table(tmp_path, case):
    table = pandas.read_csv(case.write(tmp_path / "a.csv", only=("total",)))
    assert list(table) == ["sample", *case.times, "total", "a"]
    assert_allclose(table.total, case.results["total"].ravel())
    with np.load(case.write(tmp_path / "a.npz", only=("total",))) as file:
        assert "points" not in file and "u" not in file
    with pytest.raises(InputError, match="shows fields in space"):
        case.write(tmp_path / "a.vtu", only=("total",))


def test_vtu_holds_one_frame_and_a_series_lists_all(tmp_path, case):
    with pytest.warns(LatentnoWarning, match="Open a.pvd for all"):
        path = case.write(tmp_path / "a.vtu")
    entries = ET.parse(tmp_path / "a.pvd").findall(".//DataSet")
    frames = [meshio.read(tmp_path / entry.get("file")) for entry in entries]
    assert_array_equal(np.ravel([f.point_data["u"] for f in frames]), case.results["u"].ravel())
    assert [float(e.get("timestep")) for e in entries] == (
        3 * [*TIMES] if case.times else [0, 1, 2]
    )
    assert_array_equal(frames[-1].points[:, :2], case.points[-1])
    assert_array_equal(frames[-1].cells[0].data, case.mesh.blocks[0].vertices)
    assert_array_equal(frames[-1].cell_data["region"][0], case.mesh.blocks[0].region)
    with pytest.warns(LatentnoWarning, match="is one frame of"):
        found = read(path, case.problem)
    assert_array_equal(
        found["u"], case.results["u"][:1, -1:] if case.times else case.results["u"][:1]
    )
    assert_same(
        {name: found[name][0] for name in case.inputs}, **{n: v[0] for n, v in case.inputs.items()}
    )
    assert not list(tmp_path.glob(".*"))


def test_xdmf_is_a_series_for_meshio(tmp_path, case):
    with meshio.xdmf.TimeSeriesReader(case.write(tmp_path / "a.xdmf")) as series:
        points, (cells,) = series.read_points_cells()
        times, values, _ = zip(*map(series.read_data, range(series.num_steps)), strict=True)
    assert_array_equal(points[:, :2], case.points[0])
    assert_array_equal(cells.data, case.mesh.blocks[0].vertices)
    assert_array_equal(times, TIMES if case.times else [0, 1, 2])
    # Of several series, meshio reads the last.
    expected = case.results["u"][-1] if case.times else case.results["u"]
    assert_array_equal([frame["u"] for frame in values], expected)


def shown(path, problem, coordinates, values, axes, mesh=None):
    options = {"count": 1, "coordinates": {"t": [1]} | coordinates, "names": ["u"], "mesh": mesh}
    with open_writer(path, problem, **options) as writer:
        writer.append({"u": values[None, None]}, {"u": ("t", *axes)})
    return meshio.read(path)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(("space", "kind"), [("x", "line"), ("xy", "quad"), ("xyz", "hexahedron")])
def test_a_grid_is_shown_as_cells_that_fill_it(tmp_path, suffix, space, kind):
    grid = dict(zip(space, ([0, 1, 0.3], [0, 0.2, 0.6, 1], [1, 0]), strict=False))
    values = sum(10**n * v for n, v in enumerate(np.meshgrid(*grid.values(), indexing="ij")))
    mesh = shown(tmp_path / f"a{suffix}", make_problem(space), grid, values, space)
    assert_allclose(mesh.point_data["u"], mesh.points @ [1, 10, 100])
    cells = mesh.cells_dict[kind].astype(int)
    filled = Mesh.from_vertices(mesh.points[:, : len(space)], [(kind, cells, 0 * cells[:, 0])], "a")
    assert filled.volumes().min() > 0 and filled.volumes().sum() == pytest.approx(1)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_mixed_cells_and_bare_points_are_shown(tmp_path, suffix):
    points, problem = np.array([[0, 0], [0.5, 0], [0.5, 1], [0, 1], [1, 0.0]]), make_problem("xy")
    cells = {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}
    blocks = [(kind, np.array(own), np.zeros(1, int)) for kind, own in cells.items()]
    arguments = (tmp_path / f"a{suffix}", problem, {"points": points}, points[:, 0], ["point"])
    found = shown(*arguments, Mesh.from_vertices(points, blocks, ["all"]))
    assert {kind: own.tolist() for kind, own in found.cells_dict.items()} == cells
    assert shown(*arguments).cells_dict["vertex"].size == 5


PLACES = np.array([[0.1, 0.2], [0.7, 0.4], [0.3, 0.9], [0.1, 0.4]])
STILL = latentno.Problem(
    unknowns=["u"],
    equations=["laplacian(u) = 1"],
    domain={"x": [0, 1], "y": [0, 1]},
    boundary={"rest": ["u = 0"]},
)


def test_scattered_values_come_from_any_tool(tmp_path):
    columns = {"x": PLACES[:, 0], "y": PLACES[:, 1], "u": np.array([1, 2, np.nan, 4])}
    frame = pandas.DataFrame(columns)
    frame.to_csv(tmp_path / "a.csv", na_rep="NaN")
    frame.to_xarray().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    scipy.io.savemat(tmp_path / "a.mat", columns)
    padded = np.pad(PLACES, ((0, 0), (0, 1)))
    meshio.write_points_cells(tmp_path / "a.vtu", padded, {"quad": [range(4)]}, {"u": columns["u"]})
    header = "% Dimension: 2\n% Nodes: 4\n% Expressions: 1\n% X  Y  u (K)"
    np.savetxt(tmp_path / "a.txt", frame, header=header, comments="")
    for path in tmp_path.iterdir():
        assert_same(read(path, STILL), points=PLACES, u=[columns["u"]])
        assert_array_equal(read_points(path, STILL), PLACES)
    np.save(tmp_path / "a.npy", PLACES)
    assert_array_equal(read_points(tmp_path / "a.npy", STILL), PLACES)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"points": np.ones((4, 3))}, "3 coordinates for each point"),
        ({"points": np.ones((4, 5))}, r"\[point, axis\]"),
        ({"points": PLACES, "u": np.ones(5)}, "point has 4 points"),
    ],
)
def test_wrong_points_are_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, **arrays), STILL)


def test_values_on_a_shape_need_their_places(tmp_path, steady):
    with pytest.raises(InputError, match='"points" is missing'):
        read(save(tmp_path, **steady.inputs, u=np.ones((3, 4, 5))), steady.problem)


def test_a_published_comsol_export_is_read_whole(shared_data):
    with pytest.warns(LatentnoWarning, match='columns "Re", "v", "p"'):
        found = read(shared_data / "lid_driven_a4.dat", STILL)
    assert found["u"].size == 10201 and found["u"].max() == pytest.approx(1, abs=1e-3)


def test_given_inputs_hold_for_every_sample(tmp_path, steady):
    given = {"a": np.array([2.0])}
    with open_inputs(save(tmp_path, s=steady.inputs["s"]), steady.problem, (), given) as data:
        assert_same(data.inputs(1), s=steady.inputs["s"][1:], a=[2, 2])
    with pytest.warns(LatentnoWarning, match="its a is not used"):
        assert_array_equal(
            read(save(tmp_path, **steady.inputs), steady.problem, given=given)["a"], [2] * 3
        )
    with pytest.raises(InputError, match="give a file with the inputs: s"):
        open_inputs(None, steady.problem, (), given).__enter__()


def test_evaluate_compares_at_scattered_points(command, trained_run, tmp_path):
    model = latentno.load(trained_run)
    inputs, places = model.problem.sample(2), {"t": [0.5, 1], "points": [[0.7], [0.2], [0.4]]}
    values = 1.25 * model.predict(inputs, **places)["u"]
    values[0, 0, 0] = np.nan
    outcome = command(
        "evaluate", trained_run, "--data", save(tmp_path, **inputs, **places, u=values), "--json"
    )
    assert outcome.json["rel_l2"] == pytest.approx(0.2, rel=1e-3)
    assert "1 of 12 values are missing" in outcome.err


@pytest.mark.filterwarnings("ignore:this model is|the mesh.s own error")
def test_evaluate_follows_a_shape_that_varies(command, mesh_run, tmp_path):
    model = latentno.load(run := mesh_run("plate"))
    inputs = model.problem.sample(2)
    results = model.predict(inputs)
    weights = model.surrogate.where().weights
    wrong = results["T"] + 30 * (weights == weights.max())
    path = save(tmp_path, **inputs, **results | {"T": wrong, "loss": 2 * results["loss"]})
    found = command("evaluate", run, "--data", path, "--json").json
    error = 30 * np.sqrt(weights[weights == weights.max()].sum() / (wrong**2 @ weights))
    assert found["rel_l2"] == pytest.approx(error.mean(), rel=1e-3)
    assert found["rel_l2_by_output"] == pytest.approx({"average": 0, "loss": 0.5}, abs=1e-4)

    # In the hole, on the plate and beyond its end.
    places = {"points": [[1, 0.5], [0.2, 0.2], [1.8, 0.9], [3, 0]]}
    with pytest.warns(LatentnoWarning, match="outside"):
        values = np.nan_to_num(2 * model.predict(inputs, **places)["T"], nan=1)
    outcome = command(
        "evaluate", run, "--data", save(tmp_path, **inputs, **places, T=values), "--json"
    )
    assert outcome.json["rel_l2"] == pytest.approx(0.5, rel=1e-3)
    assert "4 of 8 values are at points outside the shape" in outcome.err
    assert "this model is poor" in outcome.err and "model.windows" not in outcome.err
