"""Files as pandas, xarray, h5py, MATLAB and COMSOL write them: none is misread in silence."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_data_files import PLAIN, SOURCE, S, X, assert_same, make_problem, read, save

from latentno.errors import InputError, LatentnoWarning
from latentno.io.data import progress, units
from latentno.io.data.dataset import read_dataset
from latentno.io.data.measurements import read_measurements
from latentno.io.problem_files import load_problem

pytestmark = pytest.mark.filterwarnings("error::latentno.errors.LatentnoWarning")

CASES = Path(__file__).parents[2] / "shared" / "cases" / "files"
SWEPT = make_problem(k="")


@pytest.fixture
def table(tmp_path):
    def make(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return make


def source_in(path, *mapping):
    """The input s, and its points if the file states them."""
    with read_dataset(path, SOURCE, mapping=mapping) as data:
        return data.inputs() | data.input_coordinates["s"]


@pytest.mark.parametrize("corner", [None, "x", "X [m]"])
@pytest.mark.parametrize("labels", [[0, 1, 2], [1, 2, 3]])
@pytest.mark.parametrize("points_down", [False, True])
def test_a_data_frame_is_read_whichever_way_it_lies(tmp_path, corner, labels, points_down):
    frame = pandas.DataFrame(S, index=labels, columns=X)
    (frame.T if points_down else frame).to_csv(tmp_path / "a.csv", index_label=corner)
    assert_same(source_in(tmp_path / "a.csv"), s=S, x=X)


@pytest.mark.parametrize(
    "text",
    [
        "x,0,1\n0,1,4\n0.3,2,5\n1,3,6",
        "x,0,0.3,1\n0,1,2,3\n1,4,5,6",
        "x,101,205\n0,1,4\n0.3,2,5\n1,3,6",
        "x,0,0.3,1\n101,1,2,3\n205,4,5,6",
        "case,0,0.3,1\nA,1,2,3\nB,4,5,6",
        ",0.0,0.3,1.0\nA,1,2,3\nB,4,5,6",
        "x=0,x=.3,x=1.\n1,2,3\n4,5,6",
        "x = 0 m,x = 3e-1 m,x = 1 m\n1,2,3\n4,5,6",
        "s(x=0),s(x=.3),s(x=1)\n1,2,3\n4,5,6",
        "x=0;x=,3;x=1\n1;2;3\n4;5;6",
        "x,s[0],s[1]\n0,1,4\n0.3,2,5\n1,3,6",
    ],
)
def test_the_points_are_the_numbers_that_cover_the_axis(table, text):
    assert_same(source_in(table(text)), s=[[1, 2, 3], [4, 5, 6]], x=[0, 0.3, 1])


def test_an_index_with_no_name_may_hold_the_points(tmp_path):
    pandas.DataFrame(S.T, index=X, columns=["s1", "s2", "s3"]).to_csv(tmp_path / "a.csv")
    with pytest.warns(LatentnoWarning, match="no name, and was read as x"):
        assert_same(source_in(tmp_path / "a.csv"), s=S, x=X)


def test_a_word_among_the_points_does_not_turn_the_table(table):
    with pytest.raises(InputError, match='line 5, column "x": "Total" is not a number'):
        read(table("x,0,1\n0,1,4\n0.3,2,5\n1,3,6\nTotal,6,15"))


def test_two_rulers_are_a_question(table):
    path = table("x,0,0.4,1\n0,1,2,3\n0.3,4,5,6\n1,7,8,9")
    with pytest.raises(InputError, match="in the header or in the first column.*s=:x,sample"):
        read(path)
    square = np.arange(1.0, 10).reshape(3, 3)
    assert_same(source_in(path, "s=:x,sample"), s=square.T, x=[0, 0.3, 1])
    assert_same(source_in(path, "s=:sample,x"), s=square, x=[0, 0.4, 1])


@pytest.mark.parametrize(
    "options", [{"header": ["s1", "s2", "s3"], "index": False}, {"header": ["s1", "s2", "s3"]}, {}]
)
def test_few_numbered_columns_may_be_samples(tmp_path, options):
    path = tmp_path / "a.csv"
    pandas.DataFrame(S.T).to_csv(path, **options)
    with pytest.raises(InputError, match="5 rows and 3 numbered columns.*s=:x,sample"):
        read(path)
    assert_same(read(path, SOURCE, "s=:x,sample"), s=S)
    assert_same(read(path, SOURCE, "s=:sample,x"), s=S.T)
    pandas.DataFrame(S.T[:4]).to_csv(path, **options)
    with pytest.warns(LatentnoWarning, match="read as 4 samples of 3 points"):
        read(path)


@pytest.mark.parametrize("labels", [["ref", "#1", "#2"], ["#1", "#2", "#3"], ["#1", "b", "%3"]])
@pytest.mark.parametrize("name", ["sample", "id"])
def test_a_label_may_start_like_a_comment(tmp_path, labels, name):
    frame = pandas.DataFrame(S, index=labels).add_prefix("s_")
    frame.to_csv(tmp_path / "a.csv", index_label=name)
    assert_same(read(tmp_path / "a.csv"), s=S)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,s\n0,1\n# 0.5,7\n1,2\n", "line 3: this was taken for a comment"),
        ("sample,s0,s1\nA,1,2\n#old,3,4\n", "line 3: this was taken for a row"),
        ('s\n1\n""\n2\n', "line 3: a row of empty cells"),
        ("x,s,s2,flux\n0,1,2,3\n1,2,3,4\n", 'columns "s2", "flux"'),
        ("x,s\nmm,W\n0,1\n1,2\n", 'x in "mm"'),
        ("x [cm],s (kW/m^3)\n0,1\n1,2\n", 'in "cm".*in "kW/m\\^3"|in "kW/m\\^3".*in "cm"'),
        ("x,,s\n0,7,1\n1,8,2\n", "column 2 has no name"),
        ("sample,s0,s1\nA,1,2\nTotal,1,2\n", 'row "Total" was read as data'),
        ("x=0 mm,x=1 mm\n1,2\n", 's_x in "mm"'),
    ],
)
def test_nothing_is_left_out_without_a_word(table, text, message):
    with pytest.warns(LatentnoWarning, match=message):
        read(table(text))


@pytest.mark.parametrize("gap", ["NA", "n/a", "#N/A", "", "-", "?", "failed", "#DIV/0!", "None"])
@pytest.mark.parametrize("header", ["sample,s_0,s_1,s_2", "run,s_0,s_1,s_2", ",0,1,2"])
def test_a_first_row_without_values_is_refused_like_any_other(table, header, gap):
    with pytest.raises(InputError):
        read(table(f"{header}\nA,{gap},{gap},{gap}\nB,0,0.5,0\nC,0,0.2,0\n"))


@pytest.mark.parametrize("row", ["m,W/m^3", "[m],[-]", "(m),", "-,-", "metres,K"])
def test_a_row_of_units_is_still_one(table, row):
    assert_same(read(table(f"x,s\n{row}\n0,1\n1,2\n")), x=[0, 1], s=[[1, 2]])


def test_a_column_that_names_no_point_is_refused(table):
    with pytest.raises(InputError, match='"x=1/2" names no point'):
        read(table("x=0,x=1/2,x=1\n1,2,3\n"))


def test_scalar_inputs_tell_samples_apart(table):
    path = table("k,t,x,u\n" + "".join(f"{k},0,{x},{k + x}\n" for k in (7, 5) for x in (0, 1)))
    assert_same(read(path, SWEPT), k=[7, 5], t=[0], x=[0, 1], u=[[[7, 8]], [[5, 6]]])


@pytest.mark.parametrize(
    ("unit", "is_si"),
    [
        *((unit, True) for unit in ("s", "seconds", "W/(m^2*K)", "kg m-3", "m/s²", "1", "Kelvin")),
        *((unit, False) for unit in ("min", "h", "ms", "µm", "°C", "degC", "MPa", "%", "1e-3 m")),
        ("seconds since 2020-01-01", False),
    ],
)
def test_units_other_than_plain_si_are_told_apart(unit, is_si):
    assert units.is_coherent(unit) == is_si


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_the_unit_that_xarray_chooses_for_times_is_named(tmp_path, engine):
    xarray.Dataset(coords={"t": pandas.to_timedelta([0, 60], "s")}).to_netcdf(
        tmp_path / "a.nc", engine=engine
    )
    with pytest.warns(LatentnoWarning, match='t in "minutes".*convert the file'):
        read(tmp_path / "a.nc", PLAIN)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("dtype", "attributes", "bad"),
    [
        ("f4", {}, 9.969209968386869e36),
        ("f8", {}, 9.969209968386869e36),
        ("i4", {}, -2147483647),
        ("i2", {"scale_factor": 0.5, "add_offset": 1.0}, -32767),
        ("i2", {"scale_factor": 0.5, "valid_range": np.array([0, 4], "i2")}, 5),
        ("i2", {"scale_factor": 0.5, "valid_max": 2.0}, 5),
        ("f4", {"valid_min": 0.0}, -999),
        ("f4", {"missing_value": -99.9}, -99.9),
    ],
)
def test_every_mark_of_a_missing_value_counts(tmp_path, engine, dtype, attributes, bad):
    def written(middle):
        values = xarray.Variable("x", np.array([0, middle, 4], dtype), attributes)
        encoding = {"s": {"_FillValue": None}}
        xarray.Dataset({"s": values}).to_netcdf(tmp_path / "a.nc", engine=engine, encoding=encoding)
        return tmp_path / "a.nc"

    with xarray.open_dataset(written(3), engine=engine) as file:
        assert_allclose(read(tmp_path / "a.nc")["s"][0], file.s)
    with pytest.raises(InputError, match=r"missing value, first at index \[1\]"):
        read(written(bad))


def test_netcdf_groups_are_searched(tmp_path):
    arrays = xarray.Dataset({"s": (("x", "member"), S.T)}, {"x": X})
    arrays.to_netcdf(tmp_path / "a.nc", group="runs/first", engine="h5netcdf")
    assert_same(read(tmp_path / "a.nc"), x=X, s=S)


def test_links_are_followed_within_a_file_and_named_beyond_it(tmp_path):
    def linked(**links):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["s"], file["grid/nodes"] = S, X
            file["grid/loop"] = h5py.SoftLink("/grid")
            file.update(links)
        return tmp_path / "a.h5"

    assert_same(read(linked(x=h5py.SoftLink("/grid/nodes"))), x=X, s=S)
    far = h5py.ExternalLink("grid.h5", "/x")
    with pytest.warns(LatentnoWarning, match='"mesh" is a link to /x in grid.h5'):
        read(linked(mesh=far, x=X))
    for links, cause in [
        ({"x": far}, "grid.h5"),
        ({"x": h5py.SoftLink("/#other/x"), "#other": far}, "grid.h5"),
        ({"x": h5py.SoftLink("/x")}, "leads nowhere"),
    ]:
        with pytest.raises(InputError, match=f'"x" is a link.*{cause}'):
            read(linked(**links))


def test_values_that_hdf5_cannot_reach_are_refused_with_the_cause(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        layout = h5py.VirtualLayout(S.shape, float)
        layout[:] = h5py.VirtualSource("gone.h5", "s", S.shape)
        file.create_virtual_dataset("s", layout)
        file.create_dataset("packed", S.shape, float, compression=300, allow_unknown_filter=True)
    with pytest.raises(InputError, match="from gone.h5, which is missing"):
        read(tmp_path / "a.h5")
    with pytest.raises(InputError, match="compressed with filter 300.*hdf5plugin"):
        read(tmp_path / "a.h5", SOURCE, "s=packed")


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**9, 5), "1,000,000,000 samples.*10,000,000"), ((1, 10**10), "too large")],
)
def test_a_small_file_that_declares_a_vast_array_is_refused(tmp_path, shape, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("s", shape, "f4", chunks=True)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.h5", SOURCE, "s=:sample,x")


def test_a_long_file_shows_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", 0)
    read(save(tmp_path, s=np.zeros((2**18, 5), "f2")), progress=True)
    assert " 50%  checking data.npz: 131,072 of 262,144 samples" in capsys.readouterr().err


def matlab_object(name, kind):
    """The element that MATLAB 7 writes for a string, a table or a duration: only a handle."""

    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    def flags(code):
        return element(6, struct.pack("<II", code, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    words = b"".join(element(1, word.encode()) for word in (name, "MCOS", kind))
    return element(14, flags(17) + words + element(14, handle))


def test_matlab_objects_matter_only_where_they_are_wanted(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"s": S, "cells": np.array([1, "a"], object)})
    path.write_bytes(path.read_bytes() + matlab_object("a", "string") + matlab_object("b", "table"))
    assert_same(read(path), s=S)
    with pytest.raises(InputError, match='"a" is a MATLAB string'):
        read(path, SOURCE, "x=a")


@pytest.mark.parametrize("kind", ["table", "string", "datetime", "categorical", "function_handle"])
def test_the_handle_of_an_object_is_not_its_values(tmp_path, kind):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["s"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file["s"].attrs["MATLAB_class"] = np.bytes_(kind)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(InputError, match=f'"s" is a MATLAB {kind}'):
        read(tmp_path / "a.mat")


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    delimiter=st.sampled_from([" ", "    ", ","]),
    time=st.sampled_from(["t={}", "Time={} s"]),
    sweep=st.sampled_from(["k={}", "k={} W/(m^2*K)", "k={}[1/s]"]),
    unit=st.sampled_from(["", " (K)", " (W/(m*K))"]),
    is_numbered=st.booleans(),
)
def test_comsol_may_state_units_and_number_its_solutions(
    tmp_path_factory, delimiter, time, sweep, unit, is_numbered
):
    solutions = [f"{time.format(t)}, {sweep.format(k)}" for k in (7, 5) for t in (0, 0.5)]
    header = [f"u{unit} @ {f'{n}: ' * is_numbered}{text}" for n, text in enumerate(solutions, 1)]
    rows = [delimiter.join(row) for row in (["x (m)", *header], "11234", "05678")]
    path = tmp_path_factory.mktemp("comsol") / "a.txt"
    path.write_text("% Model: a.mph\n% Nodes: 2\n% " + "\n".join(rows))
    u = [[[5, 1], [6, 2]], [[7, 3], [8, 4]]]
    assert_same(read(path, SWEPT), t=[0, 0.5], x=[0, 1], k=[7, 5], u=u)


def test_the_units_of_comsol_are_named(table):
    text = "% Length unit: mm\n% x u (degC) @ t=0 min u (degC) @ t=1 min\n0 1 2\n1 3 4"
    with pytest.warns(LatentnoWarning) as caught:
        read(table(text), PLAIN)
    assert all(f'"{unit}"' in str(caught[0].message) for unit in ("mm", "degC", "min"))


@pytest.mark.parametrize(
    "text",
    [
        "sample,t,x,u\n0,0,0,1\n1,1,1,2\n",
        "k,t,x,u\n0.2,0,0,1\n0.4,1,1,2\n",
        "% x u @ t=0, h=1 u @ t=0, h=2\n0 1 2\n1 3 4\n",
    ],
)
def test_measurements_of_several_samples_are_not_pooled(table, text):
    with pytest.raises(InputError, match="2 samples.*one"):
        read_measurements(table(text), SWEPT)


def test_measurements_of_one_sample_may_say_so(tmp_path, table):
    assert_same(read_measurements(table("sample,t,x,u\nA,0,0,1\n"), SWEPT), t=[0], x=[0], u=[1])
    with pytest.raises(InputError, match="2 samples"):
        read_measurements(save(tmp_path, sample=[0, 1], t=[0, 1], x=[0, 1], u=[1, 2]), SWEPT)
    with pytest.warns(LatentnoWarning, match='t in "min"'):
        read_measurements(table("t (min),x,u\n0,0,1\n"), SWEPT)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("x_by_sample.csv", (3, 11)),
        ("hash_labels.csv", (3, 3)),
        ("no_leading_zero.csv", (1, 5)),
        ("with_string.mat", (3, 11)),
        ("pandas_x_columns.csv", (3, 11)),
        ("group.nc", (3, 11)),
        ("s1_s2_s3.csv", "if each column is"),
        ("first_row_NA.csv", "line 2"),
        ("masked_default_fill.nc", "missing value"),
        ("masked_packed.nc", "missing value"),
        ("masked_reference.nc", "missing value"),
        ("valid_range.nc", "missing value"),
        ("table_v73.mat", "MATLAB table"),
        ("linked_x.h5", "grid.h5"),
        ("cdf5.nc", "CDF-5"),
        ("zstd.nc", "zstd"),
    ],
)
def test_files_from_other_hands(name, expected):
    if not CASES.is_dir():
        pytest.skip("the files are not in ../shared/cases")
    problem = load_problem("diffusion-reaction-1d")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read(CASES / name, problem)
    else:
        assert read(CASES / name, problem)["s"].shape == expected
