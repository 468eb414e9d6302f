import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns.cli.evaluation import evaluate
from fbsnns.cli.numerals import Numerals
from fbsnns.cli.tables import Table, detect_encoding
from tests.helpers import FIXTURES

CLEAN = "name,t,x1,x2\nZoë,0,1,0.5\nb,0.25,-1.5,1250.125\n"


@pytest.fixture(scope="module")
def solution():
    return fbsnns.load(FIXTURES / "format1" / "residual")


@pytest.fixture
def run(solution, tmp_path):
    def run(content, decimal=None):
        path, output = tmp_path / "points.csv", io.StringIO()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            evaluate(
                solution, Table(path, "points.csv", 2, 1.0, detect_encoding(path), decimal), output
            )
        except ValueError:
            assert not output.getvalue()
            raise
        return list(csv.DictReader(io.StringIO(output.getvalue())))

    return run


def test_clean_file_gives_the_solutions_values(run, solution):
    first = run(CLEAN)[0]
    assert list(first) == ["name", "t", "x1", "x2", "u", "du1", "du2", "control1", "reliable"]
    assert first["name"] == "Zoë" and first["reliable"] == "true"
    assert float(first["u"]) == pytest.approx(solution.value(0.0, [1, 0.5])[0], rel=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.strip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1250", "1 250"),
        CLEAN.replace("1250.125", '"1,250.125"').replace("-", "\u2212"),
        CLEAN.replace("t,x1,x2", "T,X1,x_2"),
        'Spots "for t, 2026\n\n' + CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace("\n", ",,\n"),
        'x2,name,x1,t\n"0,5",Zoë,1,0\n"1250,125",b,"-1,5","2,5E-1"\n',
    ],
)
def test_files_as_people_save_them(run, content):
    assert run(content) == run(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "c,0,,1\n", "row 4, column x1: the value is missing"),
        (CLEAN + "c,0,1\n", "row 4, column x2: the value is missing"),
        *(
            (CLEAN + f"c,0,1,{v}\n", "row 4, column x2.*not a number")
            for v in ("a", "nan", "1_0", "1e999")
        ),
        (CLEAN + "c,0,1,20%\n", "row 4, column x2.*0.2 for 20%"),
        (CLEAN + "c,1.5,1,1\n", r"row 4, column t: 1.5 is outside \[0, 1.0\]"),
        (CLEAN + "c,0,5,1,1\n", "row 4, column 5"),
        (CLEAN + 'c,0,1,"2,5"\n', "row 4, column x2.*decimal comma"),
        (CLEAN + '"c,0,1,1\n', "row 4.*quotation"),
        ("t;x1;x2\n0;1,250;1\n", "row 2, column x1: '1,250' is ambiguous"),
        ("t;x1;x2\n0,5;1.250;1\n", "row 2, column x1: '1.250' is ambiguous"),
        ("t,x1\n0,1\n", "column x2 is missing"),
        ("t,x1,x2,x3\n0,1,1,1\n", "column x3 is not among"),
        ("t,x1,x2,X1\n0,1,1,1\n", "column x1 appears twice"),
        ("t,x1,x2\n", "no rows"),
        ("T,x1,x2\n1,1,1\n", "column t is missing, and column T may be a maturity"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_faults_are_located_before_any_output(run, content, message):
    with pytest.raises(ValueError, match=message):
        run(content)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1250", "Plzeňský Prazdroj, České dráhy"),
        ("cp1251", "Сбербанк России"),
        ("cp1252", "Société Générale"),
        ("mac_roman", "Société Générale"),
        ("shift_jis", "トヨタ自動車"),
        ("utf-8", "Łódź"),
        ("ascii", "\x1b[32mgreen\x1b[0m"),
    ],
)
@pytest.mark.parametrize("plain_rows", [0, 20_000])
def test_text_in_a_spreadsheets_encoding_passes_through(run, encoding, name, plain_rows):
    text = "name,t,x1,x2\n" + "plain,0,1,0.5\n" * plain_rows + f'"{name}",0,1,0.5\n'
    assert run(text.encode(encoding))[-1]["name"] == name


def test_quoted_names_may_have_a_space_after_each_comma(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text('"t", "power", "gas"\n0.5, "2", 1\n')
    table = Table(path, "points.csv", 2, 1.0, "utf-8", states=("gas", "power"))
    assert next(table.chunks()).points.tolist() == [[0.5, 1, 2]]


def test_letter_case_counts_only_where_it_tells_a_parameter_from_t(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text('"T",X1,t,VOL\n2,3,0.5,0.25\n')
    table = Table(path, "points.csv", 1, 1.0, "utf-8", None, ("T", "vol"))
    assert next(table.chunks()).points.tolist() == [[0.5, 3, 2, 0.25]]


def test_decimal_option_settles_doubt(run):
    content = "t;x1;x2\n0;1,250;1\n"
    assert [run(content, mark)[0]["x1"] for mark in ",."] == ["1.25", "1250"]


def test_other_columns_pass_through_as_text(run):
    cells = ["=1+1", "@x", "-2+3", "-1.50", "007", " a ", 'say "a,b"', "two\nlines", "a;=1", "NA"]
    text = io.StringIO()
    csv.writer(text).writerows([["=head", "t", "x1", "x2"], *([cell, 0, 1, 1] for cell in cells)])
    got = [row["'=head"] for row in run(text.getvalue())]
    assert got == ["'=1+1", "'@x", "'-2+3", *cells[3:]]


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5), st.sampled_from(".,"))
def test_any_number_survives_either_decimal_mark(values, mark):
    numerals = Numerals("file", ["x"], None, ";")
    got = [numerals.read(1, [repr(value).replace(".", mark)])[0] for value in [*values, 0.5]]
    numerals.finish()
    np.testing.assert_array_equal(got[:-1], values)
