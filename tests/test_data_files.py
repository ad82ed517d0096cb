"""Array files: what is read from them, what is refused, and what is written."""

import pickle
import subprocess
import sys
import textwrap
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from latentno.errors import ComputationError, InputError, LatentnoWarning
from latentno.io.data import writers
from latentno.io.data.dataset import read_dataset
from latentno.io.data.writers import open_writer
from latentno.io.problem_files import Problem

quiet = pytest.mark.filterwarnings("ignore::latentno.errors.LatentnoWarning")


@pytest.fixture(autouse=True)
def no_unexpected_warnings(request):
    if not request.node.get_closest_marker("filterwarnings"):
        warnings.simplefilter("error", LatentnoWarning)


SHARED = Path(__file__).parents[2] / "shared" / "data"
SUFFIXES = [".npz", ".mat", ".v73.mat", ".h5", ".nc", ".csv"]

T = np.array([0, 0.25, 0.5, 1])
X = np.array([0, 0.1, 0.4, 0.7, 1])
S = np.arange(15.0).reshape(3, 5) / 7
U = np.arange(60.0).reshape(3, 4, 5) / 7


def make_problem(space="x", start=0, unknowns=("u",), **inputs):
    """Diffusion with each input as a source. An input is given by its axes, as in s="xy"."""
    scalar = {"prior": "uniform", "range": [0, 1]}
    field = {"prior": "rbf", "length": 0.5, "std": 1.0, "points": 5}
    zero = [f"{name} = 0" for name in unknowns]
    return Problem(
        unknowns=list(unknowns),
        equations=[" + ".join([f"{name}_t = laplacian({name})", *inputs]) for name in unknowns],
        initial=zero,
        domain={"t": [0, 1], **{axis: [start, 1] for axis in space}},
        boundary={f"{axis}_{end}": zero for axis in space for end in ("min", "max")},
        inputs={
            name: {"over": list(over), **field} if over else scalar for name, over in inputs.items()
        },
    )


SOURCE = make_problem(s="x")
PLAIN = make_problem()
PLATE = make_problem("xy", s="yx", h="t", k="")


def read(path, problem=SOURCE, *mapping, **options):
    with read_dataset(path, problem, mapping=mapping, **options) as data:
        return data.coordinates | data.inputs() | data.unknowns()


def assert_same(found, **expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_array_equal(found[name], np.asarray(values, float), strict=True)


def save(folder, **arrays):
    np.savez(folder / "data.npz", **arrays)
    return folder / "data.npz"


def write(path, problem=SOURCE):
    with open_writer(path, problem, count=3, coordinates={"t": T, "x": X}) as writer:
        writer.append({"s": S, "u": U}, {"s": ("x",), "u": ("t", "x")})
    return path


def test_native_file_is_read_whole_or_in_part(tmp_path):
    with read_dataset(save(tmp_path, t=T, x=X, s=S, u=U), SOURCE) as data:
        assert data.count == 3
        assert_same(data.coordinates, t=T, x=X)
        assert_same(data.input_coordinates["s"], x=X)
        assert_same(data.inputs(1, 2), s=S[1:2])
        assert_same(data.unknowns(2, 99), u=U[2:])
        assert_same(data.unknowns(3), u=U[3:])


@pytest.mark.parametrize("shape", [(5,), (1, 5), (5, 1)])
def test_a_vector_of_integers_is_one_sample(tmp_path, shape):
    assert_same(read(save(tmp_path, S=np.arange(5).reshape(shape))), s=[range(5)])


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(3)), st.permutations(range(4)), st.permutations(range(5)))
def test_any_order_of_axes_and_points_gives_the_same_arrays(tmp_path_factory, axes, times, points):
    shuffled = U[:, times][:, :, points].transpose(axes)
    folder = tmp_path_factory.mktemp("order")
    path = save(folder, t=T[times, None], grid=X[None, points], s=S[:, points], result=shuffled)
    order = ",".join(["sample", "t", "x"][axis] for axis in axes)
    assert_same(read(path, SOURCE, "x=grid", f"u=result:{order}"), t=T, x=X, s=S, u=U)


def test_an_input_may_have_its_own_points(tmp_path):
    path = save(tmp_path, x=X, s=[[3, 1]], s_x=[1, 0])
    with read_dataset(path, SOURCE) as data:
        assert_same(data.input_coordinates["s"], x=[0, 1])
        assert_same(data.inputs(), s=[[1, 3]])


def test_a_square_array_outside_npz_is_read_with_a_warning(tmp_path):
    square = np.arange(25.0).reshape(5, 5)
    scipy.io.savemat(tmp_path / "a.mat", {"t": X, "x": X, "u": square})
    with pytest.warns(LatentnoWarning, match=r"read as \[t, x\].*--map u=u:x,t"):
        assert_array_equal(read(tmp_path / "a.mat", PLAIN)["u"], [square])
    assert_array_equal(read(tmp_path / "a.mat", PLAIN, "u=:x,t")["u"], [square.T])
    assert_array_equal(read(save(tmp_path, t=X, x=X, u=square), PLAIN)["u"], [square])


def test_samples_in_columns_are_pointed_out(tmp_path):
    with pytest.warns(LatentnoWarning, match="the only order that fits"):
        assert_same(read(save(tmp_path, x=X, s=S.T)), x=X, s=S)
    with pytest.warns(LatentnoWarning, match="--map s=s:x,sample"):
        assert_same(read(save(tmp_path, s=S.T)), s=S.T)


def test_a_misnamed_coordinate_is_pointed_out(tmp_path):
    with pytest.warns(LatentnoWarning, match="evenly spaced.*x=nodes"):
        read(save(tmp_path, nodes=X, s=S))


def test_an_unknown_named_like_a_coordinate_in_another_case_is_not_confused(tmp_path):
    found = read(save(tmp_path, T=U[0], x=X), make_problem(unknowns=("T",)))
    assert_same(found, x=X, T=U[:1])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_labels_settle_the_order(tmp_path, engine):
    square = np.arange(25.0).reshape(5, 5)
    arrays = xarray.Dataset({"s": (("position", "member"), square)}, {"position": X[::-1]})
    arrays.to_netcdf(tmp_path / "a.nc", engine=engine)
    assert_same(read(tmp_path / "a.nc", SOURCE, "x=position"), x=X, s=square[::-1].T)


def test_netcdf_fill_values_and_foreign_axes_are_refused(tmp_path):
    holed = xarray.Dataset({"s": ("x", [1, np.nan, 3])})
    holed.to_netcdf(tmp_path / "a.nc", encoding={"s": {"_FillValue": -999}}, engine="h5netcdf")
    with pytest.raises(InputError, match="NaN"):
        read(tmp_path / "a.nc")
    xarray.Dataset({"s": (("y", "x"), S)}).to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"axes \[y, x\] does not fit"):
        read(tmp_path / "b.nc")


def test_groups_and_structs_are_searched(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"x": X, "s": S, "note": "text"}})
    assert_same(read(tmp_path / "a.mat"), x=X, s=S)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["train/s"], file["test/s"] = S, 2 * S
    with pytest.raises(InputError, match='both "test/s" and "train/s"'):
        read(tmp_path / "a.h5")
    assert_same(read(tmp_path / "a.h5", SOURCE, "s=test/s"), s=2 * S)


@pytest.mark.parametrize(
    ("arrays", "mapping", "message"),
    [
        ({"src": S}, [], 'input "s" is missing.*src.*--map s=ARRAY'),
        ({"source": S}, ["s=sorce"], 'Did you mean "source"'),
        ({"s": S}, ["q=s"], 'the problem has no "q"'),
        ({"s": S}, ["s"], "NAME=ARRAY"),
        ({"s": S}, ["s=:t,x"], 'no axis "t"'),
        ({"s": S}, ["s=:x,x"], "twice"),
        ({"s": S}, ["s=:x"], "has 2 dimensions"),
        ({"s": S, "x": X}, ["s=:x,sample"], "does not fit"),
        ({"s": S, "x": T}, [], 'x has 4 points.*"s_x"'),
        ({"s": U}, [], r"does not fit s\[sample, x\]"),
        ({"s": S, "u": U[:2], "t": T, "x": X}, [], '"s" has 3, "u" has 2'),
        ({"s": np.where(S == 1, np.nan, S)}, [], r"NaN.*\[1, 2\]"),
        ({"s": S + 1j}, [], "complex"),
        ({"s": np.array([{}, {}])}, [], "objects"),
        ({"s": ["a", "b"]}, [], "text"),
        ({"s": S[:0]}, [], "empty"),
        ({"s": S, "x": S}, [], "not a mesh"),
        ({"s": S, "x": [0, 0.5, 0.5, 0.7, 1]}, [], "0.5 more than once"),
        ({}, [], "no arrays"),
    ],
)
def test_a_wrong_file_is_refused_on_opening(tmp_path, arrays, mapping, message):
    with pytest.raises(InputError, match=message):
        read_dataset(save(tmp_path, **arrays), SOURCE, mapping=mapping)


def test_a_caller_may_require_an_unknown(tmp_path):
    with pytest.raises(InputError, match='unknown "u" is missing.*"u1"'):
        read(save(tmp_path, s=S, u1=U), require_unknowns=True)


@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_a_file_cut_short_is_named(tmp_path, suffix, share):
    path = write(tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"a{suffix}: the file is (empty|damaged)"):
        read(path)


def test_a_pickle_is_never_loaded(tmp_path):
    (tmp_path / "a.npy").write_bytes(pickle.dumps(S))
    with pytest.raises(InputError, match="pickles are never loaded"):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "shape", "initial"),
    [
        ("burgers_shock.mat", (1, 100, 256), lambda x: -np.sin(np.pi * x)),
        ("KdV.mat", (1, 201, 512), lambda x: np.cos(np.pi * x)),
        ("AC.mat", (1, 201, 512), lambda x: x**2 * np.cos(np.pi * x)),
        ("burgers1d.dat", (1, 11, 101), lambda x: -np.sin(np.pi * x)),
    ],
)
@quiet
def test_published_solutions_need_no_flags(name, shape, initial):
    if not (SHARED / name).exists():
        pytest.skip(f"the published solution {name} is not at hand")
    found = read(SHARED / name, make_problem(start=-1))
    assert found["u"].shape == shape == (1, len(found["t"]), len(found["x"]))
    assert_allclose(found["u"][0, 0], initial(found["x"]), atol=1e-4)


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    sizes=st.tuples(*[st.integers(1, 3)] * 5),
    step=st.integers(1, 3),
    dtype=st.sampled_from([np.float32, np.float64]),
)
@quiet
def test_what_is_written_reads_back(tmp_path_factory, suffix, sizes, step, dtype):
    count = sizes[0]
    keys = ["t", "x", "y", "s_x"]
    coordinates = {key: X[1 : size + 1] for key, size in zip(keys, sizes[1:], strict=True)}
    dimensions = {"s": ("y", "s_x"), "h": ("t",), "k": (), "u": ("t", "x", "y"), "error_bound": ()}
    random = np.random.default_rng(0)
    arrays = {
        name: random.normal(size=(count, *(len(coordinates[key]) for key in axes))).astype(dtype)
        for name, axes in dimensions.items()
    }
    path = tmp_path_factory.mktemp("written") / f"a{suffix}"
    with open_writer(path, PLATE, count=count, coordinates=coordinates) as writer:
        for start in range(0, count, step):
            writer.append({name: arrays[name][start : start + step] for name in arrays}, dimensions)
    del arrays["error_bound"], coordinates["s_x"]
    assert_same(read(path, PLATE), **coordinates, **arrays)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("problem", "name", "values", "axes"), [(SOURCE, "s", S, "x"), (PLAIN, "u", U[:1], "tx")]
)
@quiet
def test_npy_holds_one_array(tmp_path, problem, name, values, axes):
    path = tmp_path / "a.npy"
    with pytest.warns(LatentnoWarning, match="keeps no coordinates"):
        writer = open_writer(path, problem, count=len(values), coordinates={"t": T, "x": X})
    with writer:
        writer.append({name: values[:2]}, {name: tuple(axes)})
        writer.append({name: values[2:]}, {name: tuple(axes)})
    assert_same(read(path, problem), **{name: values})
    with pytest.raises(InputError, match="holds one array"):
        open_writer(path, SOURCE, count=3, coordinates={}, names=["s", "u"])


def test_netcdf_opens_labelled_in_xarray(tmp_path):
    with xarray.open_dataset(write(tmp_path / "a.nc")) as file:
        assert file.u.dims == ("sample", "t", "x")
        assert_array_equal(file.u.sel(t=0.5, x=0.7), U[:, 2, 3])


def test_a_large_mat_file_becomes_version_7_3(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "_MATLAB_5_BYTES", 100)
    path = write(tmp_path / "a.mat")
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as file:
        assert_array_equal(file["u"], U.T)
        assert file["u"].attrs["MATLAB_class"] == b"double"


@pytest.mark.parametrize("suffix", [".h5", ".nc", ".v73.mat", ".npy"])
@quiet
def test_memory_does_not_grow_with_the_samples(tmp_path, suffix):
    block, path = np.ones((100, 1000)), tmp_path / f"a{suffix}"
    tracemalloc.start()
    with open_writer(path, SOURCE, count=8000, coordinates={"x": np.linspace(0, 1, 1000)}) as file:
        for _ in range(80):
            file.append({"s": block}, {"s": ("x",)})
    with read_dataset(path, SOURCE) as data:
        assert_same(data.inputs(7900), s=block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    path.unlink()
    assert peak < 40 * block.nbytes


@pytest.mark.parametrize(
    ("name", "message"), [("a.xyz", "suffix"), ("no/a.h5", "does not exist"), ("b.nc", "folder")]
)
def test_a_wrong_path_is_refused_before_any_work(tmp_path, name, message):
    (tmp_path / "b.nc").mkdir()
    with pytest.raises(InputError, match=message):
        open_writer(tmp_path / name, SOURCE, count=1, coordinates={})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_interruption_keeps_the_earlier_file(tmp_path, suffix):
    path = write(tmp_path / f"a{suffix}")
    writer = open_writer(path, SOURCE, count=6, coordinates={"x": X})
    with pytest.raises(KeyboardInterrupt), writer:
        writer.append({"s": -S}, {"s": ("x",)})
        raise KeyboardInterrupt
    assert_same(read(path), t=T, x=X, s=S, u=U)
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_larger_than_the_disk_is_refused_at_once(tmp_path):
    writer = open_writer(tmp_path / "a.h5", SOURCE, count=10**15, coordinates={"x": X})
    with pytest.raises(ComputationError, match="MB free"), writer:
        writer.append({"s": S}, {"s": ("x",)})


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_running_out_of_room_gives_one_message(tmp_path):
    script = """
        import resource, sys
        import numpy as np
        from latentno.errors import ComputationError
        from latentno.io.data.writers import open_writer
        from latentno.io.problem_files import load_problem
        problem = load_problem("diffusion-reaction-1d")
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        grid = {"x": np.linspace(0, 1, 1000)}
        for path in sys.argv[1:]:
            try:
                with open_writer(path, problem, count=20, coordinates=grid) as writer:
                    for _ in range(20):
                        writer.append({"s": np.ones((1, 1000))}, {"s": ("x",)})
            except ComputationError as error:
                print(error)
    """
    paths = [tmp_path / f"a{suffix}" for suffix in [*SUFFIXES, ".npy"]]
    for path in paths:
        path.write_text("earlier")
    command = [sys.executable, "-B", "-c", textwrap.dedent(script), *paths]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("could not be written (File too large)") == len(paths)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * len(paths)
