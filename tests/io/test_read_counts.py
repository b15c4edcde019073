import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochpop as sp
from tests.cases import real_data

CLEAN = "day,live adults\n0,948\n2.5,1234\n4,NA\n7,0\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read text, bytes, or a workbook given as a dictionary of sheets."""
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, **options):
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for name, rows in content.items():
                sheet = book.create_sheet(name)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sp.read_counts(path, **{"time": "day", "adults": "live_adults"} | options)

    return read


def table(*rows, header="day;live adults"):
    return "\n".join([header, *rows])


ROWS = [["Day", "Live adults"], [0, 948], [2.5, "1234"], [], [4, None], [7, 0]]
SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page in other cells": ("Zählung\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": "sep=;\nDAY ; Live.Adults;\n0;948;\n2,5;1 234,0;\n4;-;\n7;0;\n;;\n",
    "marks that other cells prove": table("0;948", "2,5;1.234", "4;n/a", "7;0"),
    "spaces": "day   live_adults\n  0   948\n2.5\t1.234e3\n  4   .\n  7   0",
    "title with the names": "Live_adults, day\n" + CLEAN,
    "savetxt": "# day live_adults\n0 948\n2.5 1234\n4 nan\n7 0",
    "write.csv": '"","day","live.adults"\n"1",0,948\n"2",2.5,1234\n"3",4,NA\n"4",7,0',
    "write.table": '"day" "live.adults"\n"1" 0 948\n"5" 2.5 1234\n"6" 4 NA\n"9" 7 0',
    "write.table unquoted": "day\tlive.adults\n1\t0\t948\n2\t2.5\t1234\n3\t4\tNA\n4\t7\t0",
    "margins": "Cage 2, 1957\n\n" + CLEAN.replace("adults", "adults\nd,-") + "Total,2182\nBy us",
    "disorder": "day,live adults\n7,0\n,\n0,948\n# wet\n4,\n2.5,1234",
    "remarks": 'day,live adults,note\n0,948\n2.5,1234,"cold,\nwet"\n4,,lost\n7,０',
    "markdown": "| day | live adults |\n|---|---|\n| 0 | 948 |\n| 2.5 | 1234 |\n| 4 | |\n| 7 | 0 |",
    "workbook": {"about": [["Cage 2"]], "counts": [["A title"], *ROWS]},
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(read, form):
    counts = read(SAME[form])
    np.testing.assert_array_equal(counts.times, [0, 2.5, 4, 7])
    np.testing.assert_array_equal(counts.adults, [948, 1234, np.nan, 0])


@pytest.mark.parametrize(
    ("content", "message", "options", "adults"),
    [
        (
            table("0;9", "1;1,234"),
            "row 3, column 'live_adults'.*thousands=','",
            {"thousands": ","},
            [9, 1234],
        ),
        (table("0;9", "1;1,234"), "decimal=','", {"decimal": ","}, [9, 1.234]),
        (table("0;9", "1;1.234"), "thousands='.'", {"thousands": "."}, [9, 1234]),
        (table("0;9", "1;-999"), "row 3.*negative.*missing=", {"missing": -999}, [9, np.nan]),
        (table("0;9", "1;lost"), "row 3.*'lost'.*missing=", {"missing": ["Lost"]}, [9, np.nan]),
        (
            "day,live adults\n1,5,234\n2,6,300",
            "row 2.*row_names=True",
            {"row_names": True},
            [234, 300],
        ),
        ({"a": ROWS, "b": ROWS[:2]}, "'a' and 'b'.*sheet=", {"sheet": "B"}, [948]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, adults):
    with pytest.raises(sp.InputError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options).adults, adults)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("0;1", "", "2;-1"), "table: row 4, column 'live_adults': '-1' is negative"),
        (table("2;1", "0;1", "2.0;1"), "row 4 repeats the time of row 2"),
        (table("0;1", ";1"), "row 3, column 'day': an empty cell"),
        (table("0;1.5", "1;2,5"), "row 2.*row 3.*different decimal marks"),
        (table("0;1,100", "1;1,23", "2;1,300", "3;1,400"), "row 2.*may be 1100"),
        (table("0;10³"), "not a finite number"),
        (table("0;1_0"), "not a finite number"),
        (table("0;1e999"), "not a finite number"),
        ("day,live adults,note\n0,948,\n1,1,234,\n", "row 3 has 4 cells"),
        ("day,live adults,\n0,948,\n1,1,234\n", "row 3 has 3 cells under 2"),
        ("day live_adults eggs\n0 5 6\n1 7", "row 3 has 2 of 3"),
        ('day,live adults,note\n0,5,"wet\n1,6,\n2,7,dry"\n', "row 2 has an unclosed"),
        ("DAY,live adults,Day\n0,1,2", "columns 1 and 3"),
        ("A title\nday;live adult\n0;1", "row 2 has 'day', 'live adult'; did you mean"),
        (table(), "no data"),
        (table("0;NA"), "no values"),
        ("", "empty"),
        (bytes(range(256)), "neither text nor"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or a locked"),
        ({"a": [*ROWS, ["=A6+1", "=B2"]]}, "row 7.*save it again"),
    ],
)
def test_what_cannot_be_read_is_refused_by_row(read, content, message):
    with pytest.raises(sp.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-27", "2020-03-04"),
        ("27/02/2020", "04/03/2020"),
        ("2/27/2020 12:00 AM", "3/4/2020 0:00"),
        ("27.2.2020", "4.3.2020"),
        ("27 Feb 2020", "March 4th, 2020"),
        ("2020-02-27T00:00:00Z", "2020-03-04T02:00:00+02:00"),
    ],
)
def test_dates_become_days_since_the_first(read, dates):
    assert read(table(*(f"{date};1" for date in dates))).times.tolist() == [0, 6]


def test_options_for_dates(read):
    either = table("03/04/2020;1", "03/05/2020;2")
    with pytest.raises(sp.InputError, match=r"row 2, column 'day'.*'dmy' for 2020-04-03"):
        read(either)
    assert read(either, date_order="dmy").times.tolist() == [0, 30]
    assert read(either, date_order="mdy", time_unit="hours").times.tolist() == [0, 24]
    assert read(either, date_order="mdy", origin="2020-03-01").times.tolist() == [3, 4]
    packed = table("20200227;1", "20200305;1")
    assert read(packed, date_order="ymd", time_unit="weeks").times.tolist() == [0, 1]
    days = [[datetime.datetime(2020, 3, day, hour), 1] for day, hour in ((4, 0), (5, 12))]
    assert read({"a": [ROWS[0], *days]}).times.tolist() == [0, 1.5]
    for content, options, message in [
        (packed, {}, "date_order='ymd'"),
        (CLEAN, {"time_unit": "years"}, "not a date"),
        (table("13/04/2020;1", "04/13/2020;1"), {}, "row 3.*order 'dmy'"),
        (table("1/6/59;1", "1/6/97;1"), {"date_order": "dmy"}, "century"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            read(content, **options)


def test_sums_replicates_and_selection(read):
    jars = "site,jar,day,eggs,larvae\nN,10,0,1,2\nn ,2,0,3,\nN,2,1,5,6\nS,2,0,-1,x"
    columns = {"adults": None, "juveniles": ["eggs", "larvae"], "replicate": "jar"}
    counts = read(jars, **columns, where={"site": "n"})
    assert counts.replicate.tolist() == [2, 2, 10]
    np.testing.assert_array_equal(counts.juveniles, [np.nan, 11, 3])
    assert read(jars, **columns, where={"site": "n", "jar": [10]}).juveniles.tolist() == [3]
    with pytest.raises(sp.InputError, match="no row has site = 'east'"):
        read(jars, **columns, where={"site": "east"})


def test_labels_are_never_merged_or_split_in_silence(read):
    def jars(*labels):
        rows = (f"{label};{day};1" for day, label in enumerate(labels))
        return table(*rows, header="jar;day;live adults")

    for distinct in (["#1", "#2"], ["1.1", "1.10"], ["N+", "N-"]):
        assert list(read(jars(*distinct), replicate="jar").split()) == distinct
    legacy = jars("Åby", "Öby").encode("cp1252")
    assert list(read(legacy, replicate="jar", encoding="cp1252").split()) == ["Åby", "Öby"]
    for content, message in [
        (legacy, "row 2.*encoding="),
        (jars("east", "East"), "row 3.*nearly 'east'"),
        (jars("east", ""), "row 3.*no label"),
        (jars("1", "NaN"), "row 3.*no label"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            read(content, replicate="jar")
    for options in ({"replicate": "jar"}, {"where": {"jar": "east"}}):
        with pytest.warns(sp.StochpopWarning, match="row 4.*'eats' is in no other row"):
            read(jars("east", "east", "eats", "east"), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adults": None}, "no counts are named"),
        ({"adults": 2.5}, "a column's name"),
        ({"adults": 0}, "a position from 1 to 2"),
        ({"melt": ["a"]}, "one new name"),
        ({"files": {"adult": "other.csv"}}, "did you mean 'adults'"),
        ({"decimals": ","}, "did you mean 'decimal'"),
        ({"decimal": ",", "thousands": ","}, "both"),
        ({"decimal": ","}, "row 3.*decimal="),
        ({"encoding": "klingon"}, "not known"),
        ({"sheet": "a"}, "not a workbook"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(sp.InputError, match=message):
        read(CLEAN, **options)


def test_oversize_files_are_refused(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("xl/sharedStrings.xml", bytes(21_000_000))
    for content, message in [
        ((tmp_path / "packed").read_bytes(), "unpacks to over 20 MB"),
        (bytes(20_000_001), "over 20 MB"),
        (CLEAN + "1,1\n" * 200_000, "200,000 rows"),
        (CLEAN + "," * 20_000, "16,384 columns"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            read(content)


def test_experiment_files_stay_strict(tmp_path):
    (tmp_path / "a.toml").write_bytes('title = "Zählung"'.encode("cp1252"))
    with pytest.raises(sp.InputError, match="line 1 is not UTF-8"):
        sp.read_experiment(tmp_path / "a.toml")


@given(
    st.lists(st.integers(0, 10**7), min_size=1, max_size=6),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u202f", ","), ("'", ".")]),
    st.sampled_from([0, 1, 3]),
)
def test_numbers_are_read_right_or_the_marks_are_asked_for(read, wholes, marks, digits):
    values = [whole / 10**digits for whole in wholes]
    spelling = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = [f"{value:,.{digits}f}".translate(spelling) for value in values]
    content = table(*(f"{day};{cell}" for day, cell in enumerate(cells)))
    assert read(content, decimal=marks[1]).adults.tolist() == values
    try:
        outcome = read(content).adults.tolist()
    except sp.InputError as error:
        outcome = values if "decimal=" in str(error) else error
    assert outcome == values


@given(st.text(alphabet='0123456789,;. \t"\n-/#NAe', max_size=30), st.sampled_from(",;\t "))
def test_any_text_is_read_or_refused_in_one_line(read, body, separator):
    try:
        fine = np.isfinite(read(f"day{separator}live_adults\n{body}").times).all()
    except sp.InputError as error:
        fine = "\n" not in str(error)
    assert fine


def test_tribolium_cultures():
    path = real_data("tribolium.csv")
    stages = ["eggs", "larvae", "pupae"]
    counts = sp.read_counts(path, time="day", juveniles=stages, replicate="flour_g")
    plain = np.genfromtxt(path, delimiter=",", names=True)
    assert list(counts.split()) == [4, 8, 16, 32, 64, 128]
    np.testing.assert_array_equal(counts.juveniles, sum(plain[stage] for stage in stages))
