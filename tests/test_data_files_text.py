"""Text files as people save them: encodings, tables, COMSOL exports and measurements."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_data_files import PLAIN, SOURCE, assert_same, make_problem, read, save

import latentno
from latentno.errors import InputError, LatentnoWarning
from latentno.io.data.dataset import read_dataset
from latentno.io.data.measurements import read_measurements
from latentno.problem.text import read_text

pytestmark = pytest.mark.filterwarnings("error::latentno.errors.LatentnoWarning")

ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
SYSTEM = make_problem(unknowns=("u", "v"))


@pytest.fixture
def table(tmp_path):
    def make(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return make


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_every_unicode_encoding_gives_the_same_text(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes(f"{mark}ν = 1\r\nb = 2\rc\n".encode(encoding))
    assert read_text(tmp_path / "a") == "ν = 1\nb = 2\nc\n"


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a").write_bytes("a\nµ = 1".encode("cp1252"))
    with pytest.raises(InputError, match="line 2: byte 0xB5.*UTF-8"):
        read_text(tmp_path / "a")


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=6, max_size=6),
    order=st.permutations(range(6)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from(["", "Run 3\n", "# s over x\n\n", "Date,2024\nOperator,Ada\n"]),
    header=st.sampled_from([("sample", "x", "s"), ("Sample", "X [m]", "S (W/m^3)")]),
    gap=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(ENCODINGS),
)
def test_a_long_table_reads_alike_however_it_is_saved(
    tmp_path_factory, values, order, marks, title, header, gap, encoding
):
    delimiter, decimal = marks
    rows = [(row // 3, row % 3 / 2, f"{values[row]:.17e}") for row in order]
    lines = [delimiter.join(map(str, row)).replace(".", decimal) for row in [header, *rows]]
    path = tmp_path_factory.mktemp("long") / "a.csv"
    path.write_bytes((title + gap.join(lines)).encode(encoding))
    assert_same(read(path), x=[0, 0.5, 1], s=np.reshape(values, (2, 3)))


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3,4,5\n6,7,8,9,0\n",
        "Sources\n\n1,5;\u22122;3;4;5;\n6;7;8;9;0;\n",
        "# saved by numpy\n1.5D0 -2 3 4 5\n6 7 8 9 0",
        "s_0,s_1,s_2,s_3,s_4\n1.5,-2,3,4,5\n6,7,8,9,0\n",
        ",0,1,2,3,4\n0,1.5,-2,3,4,5\n1,6,7,8,9,0\n",
        "sample,x1,x2,x3,x4,x5\nB,1.5,-2,3,4,5\nA,6,7,8,9,0\n",
        "sample,s\n1,1.5\n1,-2\n1,3\n1,4\n1,5\n2,6\n2,7\n2,8\n2,9\n2,0\n",
    ],
)
def test_a_matrix_holds_one_sample_per_row(table, text):
    assert_same(read(table(text)), s=[[1.5, -2, 3, 4, 5], [6, 7, 8, 9, 0]])


@pytest.mark.parametrize(
    "text",
    [
        "x,0,0.3,1\nfirst,1,2,3\nsecond,4,5,6",
        "sample,0,0.3,1\n0,1,2,3\n1,4,5,6",
        "x=1,x=0.3,x=0\n3,2,1\n6,5,4",
        "x,s1,s2\n0,1,4\n0.3,2,5\n1,3,6",
    ],
)
def test_a_wide_table_may_state_its_points(table, text):
    with read_dataset(table(text), SOURCE) as data:
        assert_same(data.inputs(), s=[[1, 2, 3], [4, 5, 6]])
        assert_same(data.input_coordinates["s"], x=[0, 0.3, 1])


def test_one_column_with_decimal_commas_is_one_column(table):
    assert_same(read(table("s\n0,5\n1,25\n2\n")), s=[[0.5, 1.25, 2]])


def test_scalar_inputs_are_columns(table):
    problem = make_problem(a="", b="")
    assert_same(read(table("B,a,note\n1,2,first\n3,4,\n"), problem), a=[2, 4], b=[1, 3])
    mixed = make_problem(a="", s="x")
    assert_same(read(table("a,s0,s1\n1,2,3\n4,5,6\n"), mixed), a=[1, 4], s=[[2, 3], [5, 6]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0.25,0.5,0.75,1\n6,7,8,9,0\n", "first row looks like coordinates"),
        ("x;s\n0;1,250\n1;2,500\n", "read as a decimal mark"),
        ("s0,s1,s3\n1,2,3\n", "not numbered one by one"),
        ("position,s\n0,1\n0.2,2\n1,3\n", "x=position"),
    ],
)
def test_a_doubtful_table_says_what_was_assumed(table, text, message):
    with pytest.warns(LatentnoWarning, match=message):
        read(table(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,s\n0,1\n1,abc\n", 'line 3, column "s": "abc" is not a number'),
        ("x,s\n0,abc\n0.5,1\n1,2\n", 'line 2, column "s"'),
        ("1.5,2,x,4,5\n6,7,8,9,0\n", "line 1, column 3"),
        (",2,3\n4.5,5,6\n", "line 1, column 1: the cell is empty"),
        ("x,s\n0,1\n#DIV/0!,2\n1,3\n", 'line 3, column "x"'),
        ("x,s\n0,1\n0.5,\n1,2\n", "missing or NaN at sample = 0, x = 0.5"),
        ("x,s\n0,1\n,3\n1,2\n", "line 3.*has no x"),
        ("x,s\n0,1\n1,2\n0,3\n", "line 4.*second, different value"),
        ("x,s\n0,1\n1,2,5\n", "line 3: 3 cells"),
        ("1,2,3\n4,5,6\n7,8\n", "line 3: 2 cells"),
        ("x,s,s\n0,1,2\n1,2,3\n", "two columns"),
        ("x;s\n0,5;1.000\n1;2\n", "may separate thousands"),
        ("0,5\n1,25\n", "one number or two"),
        ("x,s\n", "no rows"),
        ("x,sorce\n0,1\n1,2\n", 'input "s" is missing'),
    ],
)
def test_a_wrong_table_is_refused_with_its_line(table, text, message):
    with pytest.raises(InputError, match=message):
        read(table(text))


def test_scattered_points_are_not_a_grid(table):
    rows = "\n".join(f"{row / 10},{row / 9},1" for row in range(10))
    with pytest.raises(InputError, match="do not fill a grid of 1 × 10 × 10"):
        read(table(f"t,x,u\n{rows}"), PLAIN)


@pytest.mark.parametrize("delimiter", ["   ", ","])
def test_a_comsol_sweep_gives_one_sample_per_parameter(table, delimiter):
    header = ["X", *(f"u (K) @ t={t}, k={k}" for k in (7, 5) for t in (0, 0.5))]
    rows = [delimiter.join(row) for row in (header, "11234", "05678")]
    text = "% Model: a.mph\n% Nodes: 2\n% " + "\n".join(rows)
    u = [[[5, 1], [6, 2]], [[7, 3], [8, 4]]]
    assert_same(read(table(text), make_problem(k="")), t=[0, 0.5], x=[0, 1], k=[7, 5], u=u)
    with pytest.raises(InputError, match="1 rows, but the header promises 2"):
        read(table(text.rpartition("\n")[0]), make_problem(k=""))


def test_measurements_of_a_system_may_have_gaps(table):
    path = table("Probe log\nsensor;T;pos;u;v;v_std\nA;0,5;1;2;;\nB;1;0;;3;0,1\n")
    found = read_measurements(path, SYSTEM, mapping=["x=pos"])
    assert_same(found, t=[0.5, 1], x=[1, 0], u=[2, np.nan], v=[np.nan, 3], v_std=[np.nan, 0.1])


def test_measurements_may_be_vectors(tmp_path):
    found = read_measurements(save(tmp_path, t=[[1, 0]], x=[[0], [1]], u=[3, 4]), PLAIN)
    assert_same(found, t=[1, 0], x=[0, 1], u=[3, 4])
    with pytest.raises(InputError, match="vectors of equal length"):
        read_measurements(save(tmp_path, t=[1, 0], x=[0], u=[3, 4]), PLAIN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u\n0,1\n", 'coordinate "x" is missing'),
        ("t,x,w\n0,1,2\n", 'unknown "u" is missing'),
        ("t,x,u\n0,1,\n", 'line 2, column "u": the cell is empty'),
        ("t,x,u\n0,2,1\n", "x = 2 is outside the domain"),
        ("t,x,u,u_std\n0,1,1,0\n", "line 2: u_std must be a positive"),
        ("0,1,2\n1,1,2\n", "no header"),
    ],
)
def test_wrong_measurements_are_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(table(text), PLAIN)


@pytest.mark.parametrize("header", ["U Std", "u-std", "u std [K]"])
def test_a_name_may_be_written_as_words(tmp_path, header):
    (path := tmp_path / "probes.csv").write_text(f"t,x,u,{header}\n0.5,0.25,2,0.125\n")
    with pytest.warns(latentno.LatentnoWarning, match="as u_std"):
        found = read_measurements(path, latentno.load_problem("diffusion-reaction-1d"))
    assert found["u_std"].tolist() == [0.125]
