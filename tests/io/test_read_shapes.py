"""Counts as people keep them. The files in tables/ are made up."""

import datetime
import re
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochpop as sp
from stochpop.io.beside import FilesBeside
from stochpop.tasks.fit import _read

FILES = Path(__file__).parent / "tables"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Save text, or a workbook given as a list of rows."""
    folder = tmp_path_factory.mktemp("shapes")

    def save(content, name="table"):
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(folder / name)
        return folder / name

    return save


def refusal(source, **arguments):
    with pytest.raises(sp.InputError) as caught:
        sp.read_counts(source, **arguments)
    return str(caught.value)


def test_stacked_blocks_are_all_read(saved):
    counts = sp.read_counts(FILES / "stacked_blocks.csv", "date", total="count")
    assert counts.times.tolist() == [0, 7, 14, 35, 42, 49]
    assert counts.total.tolist() == [12, 15, 21, 40, 52, 47]
    turned = saved("Voles\nday,n\n0,NA\nTotal,5\n\nPage 2\nN,Day,rain\n7,1,0\nday,n\n2,8")
    np.testing.assert_array_equal(sp.read_counts(turned, "day", total="n").total, [np.nan, 7, 8])
    by_position = sp.read_counts(FILES / "stacked_blocks.csv", 1, total=2)
    assert by_position.total.tolist() == counts.total.tolist()


def test_titles_tell_tables_apart(saved):
    path = saved("North\nday,n\n0,5\n1,6\n\nSouth\nday,n\n0,7\n1,8")
    assert "where={'table': 'North'}" in refusal(path, time="day", total="n")
    assert sp.read_counts(path, "day", total="n", where={"table": "south"}).total.tolist() == [7, 8]
    assert list(sp.read_counts(path, "day", total="n", replicate="table").split()) == [
        "North",
        "South",
    ]
    with pytest.warns(sp.StochpopWarning, match="different titles") as told:
        sp.read_counts(saved("North\nday,n\n0,5\nSouth\nday,n\n1,8"), "day", total="n")
    assert told[0].filename == __file__
    with pytest.warns(sp.StochpopWarning, match="rows 2 to 3 look like data"):
        sp.read_counts(saved("day,seen\n0,5\n1,6\nday,n\n2,8"), "day", total="n")


def test_dates_that_a_spreadsheet_swapped(saved):
    with pytest.warns(sp.StochpopWarning, match="row 4.*2023-04-05.*swapped day and month"):
        counts = sp.read_counts(FILES / "half_converted_dates.xlsx", "date", total="count")
    assert counts.times.tolist() == [0, 7, 14, 21, 28]
    assert counts.total.tolist() == [5, 8, 13, 20, 26]
    with pytest.warns(sp.StochpopWarning, match="swapped"):
        exported = sp.read_counts(saved("d,n\n06/25/2020,1\n2020-02-07,2\n07/16/2020,3"), "d", "n")
    assert exported.times.tolist() == [0, 7, 21]
    rows = [["d", "n"], ["22/03/2023", 1], [datetime.datetime(2023, 4, 5), 2]]
    assert "may be 2023-05-04" in refusal(saved(rows), time="d", total="n")
    right = sp.read_counts(saved([*rows, ["19/04/2023", 3]]), "d", total="n")
    assert right.times.tolist() == [0, 14, 28]


@pytest.mark.parametrize(
    "months",
    [
        ("199912", "200002"),
        ("199912.0", "200002.0"),
        ("1999-12", "2000-02"),
        ("Dec 1999", "February 2000"),
        ("12/1999", "2/2000"),
    ],
)
def test_months_without_days(saved, months):
    path = saved("t,n\n{},1\n{},2".format(*months))
    assert sp.read_counts(path, "t", "n").times.tolist() == [0, 2]
    assert sp.read_counts(path, "t", "n", time_unit="days").times.tolist() == [0, 62]
    years = sp.read_counts(path, "t", "n", time_unit="years", origin="1999-06")
    assert years.times == pytest.approx([6 / 12, 8 / 12])


def test_year_and_month_in_one_number():
    counts = sp.read_counts(FILES / "year_month.csv", "month", total="count")
    assert counts.times.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "times",
    [
        (202151, 202152, 202201),
        (2021364, 2021365, 2022001),
        (2111, 2112, 2201),
        (20213, 20214, 20221),
        (2021.11, 2021.12, 2022.01),
        (211230, 211231, 220101),
        (30122021, 31122021, 1012022),
    ],
)
def test_other_dates_packed_into_numbers_are_told(saved, times):
    with pytest.warns(sp.StochpopWarning, match="read as a plain number"):
        sp.read_counts(saved("t,n\n{},1\n{},2\n{},3".format(*times)), "t", "n")


@pytest.mark.parametrize(
    "foot",
    [
        "Source: county survey, 2018",
        "Source: 2018, 2019",
        "* provisional, 2017",
        "1. Counted on 3 May, 2017\n2. Rounded to 5",
        "Notes\n1,Counts are of 12 plots\n2,See page 4",
        "Total,123\n(a) 3 plots, 2 observers",
    ],
)
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_notes_at_the_foot(saved, foot, separator):
    text = f"year,count\n2015,41\n2016,38\n2017,44\n{foot}".replace(",", separator)
    assert sp.read_counts(saved(text), "year", "count").adults.tolist() == [41, 38, 44]


def test_a_row_of_data_is_never_taken_for_a_note_in_silence(saved):
    assert sp.read_counts(FILES / "source_note.csv", "year", "count").adults.tolist() == [
        41,
        38,
        44,
    ]
    start = "day,n\n0,5\n1,6\n"
    assert "row 4" in refusal(saved(start + "2O,7"), time="day", total="n")
    for last, message in [("late autumn,7", "row 4.*as a note"), ("unknown,7", "row 4.*7 in 'n'")]:
        with pytest.warns(sp.StochpopWarning, match=message):
            assert len(sp.read_counts(saved(start + last), "day", "n")) == 2


def test_a_column_for_each_year():
    path = FILES / "wide_years.csv"
    arguments = {"time": "year", "total": "count", "replicate": "population"}
    assert "melt={'year': '2001:2004'}" in refusal(path, **arguments)
    for columns in ("2001:2004", "2001:", range(2001, 2005), [2, 3, 4, 5]):
        for source in (path, pd.read_csv(path), pd.read_csv(path, index_col=0)):
            if columns == [2, 3, 4, 5] and source is not path:
                continue
            counts = sp.read_counts(source, **arguments, melt={"year": columns})
            assert counts.times.tolist() == [2001, 2002, 2003, 2004] * 2
            assert counts.replicate.tolist() == ["north"] * 4 + ["south"] * 4
            np.testing.assert_array_equal(counts.total, [120, np.nan, 104, 98, 33, 35, np.nan, 41])


def test_a_column_for_each_population(saved):
    path = saved("year,north,south,Total\n2001,3,4,7\n2002,5,6,11")
    arguments = {"time": "year", "adults": "count"}
    assert "melt={'site': 'north:south'}" in refusal(path, **arguments, replicate="site")
    counts = sp.read_counts(path, **arguments, replicate="site", melt={"site": "north:south"})
    assert counts.split()["south"].adults.tolist() == [4, 6]
    twice = refusal(path, **arguments, melt={"site": "north:"}, add_up=True)
    assert "twice; give where={'site': ['north', 'south']}" in twice
    chosen = {"melt": {"site": "north:"}, "where": {"site": ["north", "south"]}}
    assert sp.read_counts(path, **arguments, **chosen, add_up=True).adults.tolist() == [7, 11]


def test_rows_are_added_up_on_request():
    path, arguments = FILES / "pooled_traps.csv", {"time": "date", "total": "count"}
    assert "add_up=True" in refusal(path, **arguments)
    assert sp.read_counts(path, **arguments, add_up=True).total.tolist() == [67, 44]
    by_trap = sp.read_counts(path, **arguments, replicate="trap", add_up=True)
    assert by_trap.total.tolist() == [62, 30, 5, 14]


def test_empty_labels_in_rows_that_are_not_kept(saved):
    voles = {"time": "year", "total": "count", "where": {"species": "vole"}}
    assert sp.read_counts(FILES / "blank_label_elsewhere.csv", **voles).total.tolist() == [
        14,
        22,
        9,
    ]
    head = "year,species,count\n2019,vole,1\n2020,,2\n"
    with pytest.warns(sp.StochpopWarning, match="row 3.*leaves it out"):
        sp.read_counts(saved(head + "2021,vole,3"), **voles)
    assert "merged cells" in refusal(saved(head + "2019,shrew,3\n2020,,4"), **voles)


@pytest.mark.parametrize(
    "text",
    [
        "0 5.5 9\n1 6 9",
        "0;5,5;9\n1;6;9",
        "0, 5.5, 9\n1, 6, 9",
        "Cage 2 in 1957\nday live adults eggs\n0 5.5 9\n1 6 9\nSource: us, 1958",
        [["Cage 2"], [0, 5.5], [1, 6, 9]],
    ],
)
def test_columns_by_position(saved, text):
    counts = sp.read_counts(saved(text), 1, 2)
    assert (counts.times.tolist(), counts.adults.tolist()) == ([0, 1], [5.5, 6])


def test_positions_lose_no_row_and_are_not_mixed_up_with_names(saved):
    assert "row 1" in refusal(saved("0,5x\n1,6"), time=1, total=2)
    assert "row 1" in refusal(saved("O,5\n1,6"), time=1, total=2)
    assert "in quotes" in refusal(saved("day,1,2\n0,5,6"), time="day", total=2)
    path = saved("day,2019\n0,5")
    assert "header=1" in refusal(path, time=1, total=2)
    assert sp.read_counts(path, 1, 2, header=1).adults.tolist() == [5]


def test_data_frames():
    dates = pd.to_datetime(["2020-02-27", "2020-03-04", "2020-03-05"])
    frame = pd.DataFrame({"N": pd.array([4, None, 6], "Int64"), "jar": list("aab")}, dates)
    for source in (frame.rename_axis("date"), frame.assign(date=dates.date)):
        counts = sp.read_counts(source, "date", 1, replicate="jar")
        assert counts.times.tolist() == [0, 6, 7]
        np.testing.assert_array_equal(counts.adults, [4, np.nan, 6])
    assert sp.read_counts(pd.DataFrame([[0, 5, 9], [1, 6, 9]]), 0, 1).adults.tolist() == [5, 6]
    negative = refusal(pd.DataFrame({"time": [0, 1], "n": [1, -1]}), total="n")
    assert re.match("the DataFrame: row 2, column 'n'", negative)


def test_a_formatted_cell_in_a_far_column_takes_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for row in [["day", "n"], *([day, 3] for day in range(1000))]:
        book.active.append(row)
    book.active["XFD1"].number_format = book.active["XFD9"].number_format = "0.00"
    book.save(tmp_path / "far.xlsx")
    read = sp.read_counts
    tracemalloc.start()
    counts = read(tmp_path / "far.xlsx", "day", "n")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts.adults.sum() == 3000
    assert peak < 60e6  # rows as long as the header would take 130 MB


def test_the_data_table_of_an_experiment_takes_the_options(saved):
    saved("site,2001,2002\nb,3,4\na,1,2", "young.csv")
    path = saved("site,2001,2002\na,10,20\nb,30,40", "old.csv")
    table = {"file": "old.csv", "time": "year", "adults": "value", "juveniles": "value"}
    table |= {"replicate": 1, "melt": {"year": "2001:"}, "files": {"juveniles": "young.csv"}}
    counts = _read(table, FilesBeside(path.parent), None)[0]
    assert (counts.adults.tolist(), counts.juveniles.tolist()) == ([10, 20, 30, 40], [1, 2, 3, 4])


@given(st.lists(st.lists(st.integers(0, 3000), min_size=3, max_size=3), min_size=1, max_size=4))
def test_wide_and_stacked_tables_add_up_as_their_numbers_do(saved, rows):
    lines = [f"s{at},{','.join(map(str, row))}" for at, row in enumerate(rows)]
    for between in ("\n", "\n\nsite,2001,2002,2003\n"):
        path = saved("site,2001,2002,2003\n" + between.join(lines))
        counts = sp.read_counts(path, "year", "n", melt={"year": "2001:2003"}, add_up=True)
        assert counts.adults.tolist() == np.sum(rows, 0).tolist()
