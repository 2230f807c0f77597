"""Measurements are read as spreadsheets save them, and what is ambiguous is refused."""

import io
import zipfile

import numpy as np
import pytest

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.problem.measurements import MOST_MEASUREMENTS, read_measurements
from mifem_dolfinx.problem.spreadsheet import MOST_BYTES

TWO = [[0.5, -1, 2.5, 0], [3, 4, 1.5e-5, 0.25]]
PLAIN = "x,y,value,error\n0.5,-1,2.5,\n3,4,1.5e-5,0.25\n"
GERMAN = "x;y;value;error\n0,5;-1;2,5;\n3;4;1,5E-05;0,25\n"
COLUMNS = {"x": [0.5, 3], "y": [-1, 4], "value": [2.5, 1.5e-5], "error": [0, 0.25]}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "wells.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def rows(given, exponential=False):
    return np.column_stack(read_measurements(given, exponential)[:3]).tolist()


def refusal(given, exponential=False):
    with pytest.raises(InputError) as caught:
        read_measurements(given, exponential)
    return str(caught.value)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace(",\n", "\n").rstrip(),
        PLAIN.replace("25\n", "25,\n"),
        PLAIN.replace("-", "\N{MINUS SIGN}"),
        PLAIN.encode("utf-8-sig"),
        GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
        f"Brunnen Süd, 20 °C;;;\n;;;\n{GERMAN};;;\n\n".encode("cp1252"),
        f"sep=;\n{GERMAN}",
        f"sep=|\n{GERMAN.replace(';', '|')}",
        f'"A title with a stray quote\n{PLAIN}',
        f"# {PLAIN}",
        'x,y,value,error\n"0,5",-1,"2,5",\n3,4,"1,5E-05","0,25"\n',
        'Well; ERROR ;"Value\n[m/s]";Y(m);x (m, UTM)\n"a;b";;2,5;-1;0,5\nc;0,25;1,5E-05;4;3\n',
        "x,y,value,error,std,\n0.5,-1,2.5,,n/a,dry\n3,4,1.5e-5,0.25,,\n",
    ],
)
def test_the_ways_to_save_a_table_give_the_same_measurements(saved, content):
    assert rows(saved(content)) == TWO


def test_labels_count_the_lines_of_the_file(saved):
    path = saved('sep=;\nTitle\n\nx;y;value;note\n0;0;1;"two\nlines"\n;;;\n1;0;1\n')
    assert read_measurements(str(path), False).labels == ["line 5", "line 8"]


def test_only_the_values_are_transformed(saved):
    path = saved("value,z,y,x,error\n100,3,2,1,0.5\n")
    assert rows(path, exponential=True) == [[1, 2, 3, pytest.approx(np.log(100)), 0.5]]


@pytest.mark.parametrize(
    ("row", "numbers"),
    [
        ("1,234;0,5;1", [1.234, 0.5, 1]),
        ("1.234;0.500;1", [1.234, 0.5, 1]),
        ("1.234;1234.567;1", [1.234, 1234.567, 1]),
        ("1,234;1.234,5;5.412.345", [1.234, 1234.5, 5412345]),
        ("1.234;1,234.5;5,412,345", [1.234, 1234.5, 5412345]),
        ("1 234;1\u202f234,567;1’234.5", [1234, 1234.567, 1234.5]),
        ("1,234E3;+,5;1", [1234, 0.5, 1]),
        ("1,5;2.5;1", [1.5, 2.5, 1]),
        ("1.234,2.345,3.456", [1.234, 2.345, 3.456]),
        ("1,2,3,,", [1, 2, 3]),
    ],
)
def test_a_number_with_one_reading_is_accepted(saved, row, numbers):
    header = "x;y;value" if ";" in row else "x,y,value"
    assert rows(saved(f"{header}\n{row}")) == [[*numbers, 0]]


@pytest.mark.parametrize(
    "text",
    ["n/a", "<0.01", "#DIV/0!", "nan", "inf", "1e999", "1_000", "5%", "1 23", "1.2.3", "=1+1", "٣"],
)
@pytest.mark.parametrize("column", ["value", "error"])
def test_a_cell_that_is_no_finite_number_is_refused(saved, column, text):
    cells = {"value": 1, "error": 1, column: text}
    path = saved(f"x;y;value;error\n0;0;1\n1;0;{cells['value']};{cells['error']}\n")
    assert refusal(path).startswith(f'wells.csv: line 3, column {column}: "{text}" is not a finite')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;value\n1,234;0.5;1", 'line 2, column x: "1,234" may mean 1.234 or 1234.'),
        ("x;y;value\n1,234;0,5;0.5", '"1,234" may mean'),
        ("x;y;value\n1.234;0,5;1", '"1.234" may mean'),
        ("x;y;value\n1,234;2,345;1", 'add a zero: "1,2340".'),
        ("x\ty\tvalue\n1.234\t2\t1", '"1.234" may mean'),
        ("x;y;value\n512.345;5.412.345;1", '"512.345" may mean 512.345 or 512345.'),
        ("x,y,value\n512.345,5.412.345,1", '"512.345" may mean'),
        ('x,y,value\n"1,234",2,1', '"1,234" may mean'),
        ("x;y;value\n0.5;0;1\n5.412.345;0;1", 'between thousands, but line 2 has "0.5".'),
        ("x,y,value\n1,2,3,5", "line 2: it has 4 cells, and the header has 3. Put decimal commas"),
        ("x,y,value,error\n1,2,3,5,", "line 2: it has 5 cells, and the header has 4."),
        ("x;y;value\n7;1;2;3", "it has 4 cells, and the header has 3. Give every column a heading"),
        ('x,y,value,note\n0,0,1,"a\n1,0,1,b\n', "line 2: a cell is far too long, or it begins"),
        ("x,y,value\n1,,3", "line 2, column y: it is empty."),
        ("x,y,value\n1,2", "line 2, column value: it is empty."),
        ("x,y,value\n1,2,\x1b[2J", r'"\x1b[2J" is not a finite number.'),
        ("x,y,value,error\n1,2,3,-0.1", 'line 2, column error: "-0.1" is negative.'),
        ("x,y,value,Error (%)\n1,2,3,5", 'line 1: the column "Error (%)" is in per cent.'),
        ("x,y,value,X (ft)\n1,2,3,4", 'line 1: the column x appears twice, as "x" and "X (ft)".'),
        ("Title\nx;y;K\n1;2;3", 'line 2: there is no column value. The columns are: "x", "y", "K"'),
        ("Title\nE;N;K\n1,5;2,5;3,5", 'no column x or y or value. The columns are: "E", "N", "K".'),
        ("1,2,3\n4,5,6", 'line 1: there is no column x or y or value. The columns are: "1", "2"'),
        ("x,y,value\n,,\n", "there are no measurements"),
        ("x,y,value\n1,2,3\n0,0,1\n1,2,4", "line 2 and line 4 give different exact values at (1,"),
        ("", "it is empty."),
        (b"\xef\xbb\xbf", "it has no header."),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as CSV."),
        (b"\x89PNG\r\n\x1a\n\0\0", "Save it as CSV."),
    ],
)
def test_a_faulty_file_is_refused_with_the_place_and_the_cause(saved, content, message):
    refused = refusal(saved(content))
    assert refused.startswith("wells.csv: ")
    assert message in refused


@pytest.mark.parametrize(
    "heading", ["errors", "err", "eror", "Std. dev.", "sigma", "σ (m)", "value_error", "+/-"]
)
def test_a_near_miss_of_error_is_refused(saved, heading):
    message = f'there is a column "{heading}", but no column error.'
    assert message in refusal(saved(f"x,y,value,{heading}\n1,2,3,0.1"))
    assert message in refusal({"x": [1], "y": [2], "value": [3], heading: [0.1]})


def test_ordinary_further_columns_are_not_taken_for_errors(saved):
    header = "x,y,value,site,date,operator,order,id,note,station,elevation,Se"
    assert rows(saved(f"{header}\n1,2,3")) == [[1, 2, 3, 0]]


@pytest.mark.parametrize("value", ["0", "-11.5"])
def test_an_exponential_field_needs_positive_values(saved, value):
    message = refusal(saved(f"x,y,value\n1,2,{value}"), exponential=True)
    assert f'line 2, column value: "{value}" is not positive.' in message


def test_a_workbook_a_missing_file_and_a_huge_one_are_refused(saved, tmp_path):
    with zipfile.ZipFile(workbook := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "x,y,value")
    assert "it is a workbook" in refusal(saved(workbook.getvalue()))
    assert refusal(tmp_path / "none.csv") == "none.csv: there is no such file."
    assert "the limit is 20 MB" in refusal(saved(bytes(MOST_BYTES + 1)))


def test_exact_repeats_are_merged_and_noisy_ones_kept(saved):
    path = saved("x,y,value,error\n0,1,3,0.1\n0,1,2,\n-0.0,1.0,2.0,0\n0,1,3,0.1\n")
    assert rows(path) == [[0, 1, 3, 0.1], [0, 1, 2, 0], [0, 1, 3, 0.1]]
    assert read_measurements(path, False).labels == ["line 2", "line 3", "line 5"]


@pytest.mark.slow
def test_the_limit_applies_after_merging(saved):
    most = "x,y,value\n" + "".join(f"{n},0,1\n" for n in range(MOST_MEASUREMENTS))
    assert len(rows(saved(most + "0,0,1"))) == MOST_MEASUREMENTS
    assert "10,001 measurements, and the limit is 10,000." in refusal(saved(most + "0,1,1"))
    assert "more than 100,000 rows" in refusal(saved(most + "0,0,1\n" * 100_000))


class Frame:
    """Has keys and items, but is no `Mapping`, like a pandas DataFrame."""

    def keys(self):
        return iter(COLUMNS)

    def __getitem__(self, key):
        return np.array(COLUMNS[key])


@pytest.mark.parametrize(
    "given",
    [
        COLUMNS,
        COLUMNS | {"error": [None, 0.25], "well": "ignored", 7: None},
        COLUMNS | {"error": np.array([np.nan, 0.25], dtype=np.float32)},
        COLUMNS | {"error": np.ma.masked_equal([9, 0.25], 9)},
        {f" {name.upper()} (m)": tuple(column) for name, column in COLUMNS.items()},
        np.array([tuple(row) for row in TWO], dtype=[(name, float) for name in COLUMNS]),
        Frame(),
    ],
)
def test_columns_may_come_from_python(given):
    assert rows(given) == TWO
    assert read_measurements(given, False).labels == ["row 1", "row 2"]


def test_numbers_from_python_keep_every_bit_and_one_error_serves_all():
    x = [1.234, 0.1 + 0.2, 5e-324, -1e300]
    assert rows({"x": x, "y": x, "value": x, "error": 0.1}) == [[a, a, a, 0.1] for a in x]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (7, "it must be the path of a CSV file, or a mapping"),
        (np.ones((2, 3)), "it must be the path of a CSV file, or a mapping"),
        ({}, "there is no column x or y or value. The columns are: none."),
        ({"x": [], "y": [], "value": []}, "there are no measurements"),
        (COLUMNS | {"y": [1]}, "column y: its length is 1, and that of x is 2."),
        (COLUMNS | {"y": 1}, "column y: it must be a sequence of numbers, not 1."),
        (COLUMNS | {"y": np.ones((2, 2))}, "column y: it must be a sequence of numbers"),
        (COLUMNS | {"y": [1, 10**5000]}, "column y: it must be a sequence of numbers"),
        (COLUMNS | {"value": [1, np.nan]}, 'row 2, column value: "nan" is not a finite number.'),
        (COLUMNS | {"value": [True, 1j]}, 'row 1, column value: "True" is not a finite number.'),
        (COLUMNS | {"error": -1}, 'row 1, column error: "-1" is negative.'),
    ],
)
def test_faulty_columns_from_python_are_refused(given, message):
    assert refusal(given).startswith(message)


def test_a_last_row_that_sums_up_the_others_is_no_measurement(tmp_path):
    path = tmp_path / "wells.csv"
    path.write_text("name,x,y,value\na,0,0,1\nb,1,1,3\nAverage:,0.5,0.5,2\n")
    assert "line 4 is labelled as a total or a mean" in refusal(path)
    path.write_text("kind,x,y,value\nmean,0,0,1\nmean,1,1,3\n")
    assert rows(path) == [[0, 0, 1, 0], [1, 1, 3, 0]]
