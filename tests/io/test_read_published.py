"""Life tables and deaths as people keep and publish them. All the numbers are made up."""

import math
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochpop as sp
from stochpop.inference.mortality.lifespans import pooled
from stochpop.io.experiment import parse_experiment

FILES = Path(__file__).parent / "tables"
AGES = np.arange(111)
RATES = 2e-4 + 3e-5 * np.exp(0.1 * AGES)
SURVIVORS = np.exp(-np.append(0, np.cumsum(RATES[:-1])))
CHANCES = -np.expm1(-RATES)


@pytest.fixture
def saved(tmp_path):
    def save(*lines, name="table.txt"):
        (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / name

    return save


def survivors(model, ages):
    return np.exp(-model.mortality.cumulative(np.array(ages, float)))


def test_lx_is_not_taken_for_time_lived(saved):
    with pytest.raises(sp.InputError, match="'lx' is another quantity"):
        sp.read_life_table(FILES / "only_lx.csv", nLx="Lx", maternity="births")
    with pytest.raises(sp.InputError, match=r"'L\(x\)' is another quantity"):
        sp.read_life_table(saved("age,L(x)", "0,0.8", "1,0.5"), lx="l(x)")
    with pytest.raises(sp.InputError, match="give lx='lx'"):
        sp.read_life_table(FILES / "only_lx.csv", nLx="lx")
    capitals = sp.read_life_table(saved("AGE,LX", "0,1", "1,0.5"), lx="lx")
    assert survivors(capitals, [1]) == pytest.approx([0.5])


def test_ages_with_and_without_a_unit(saved):
    with pytest.raises(sp.InputError, match=r"row 5.*'3 months' has a unit and '1' has none"):
        sp.read_deaths(FILES / "mixed_units.csv", exposure="exposure")
    with pytest.warns(sp.StochpopWarning, match="one unit"):
        sp.read_life_table(saved("age,mx", "0,1", "1,1", "2 years,1"), mx="mx")
    named = saved("months,mx", "0,1", "1,1", "2 months,1")
    assert sp.read_life_table(named, "months", mx="mx").max_age == 3


def test_an_open_or_first_class_shows_that_ages_are_classes():
    path = FILES / "classes_without_widths.csv"
    table = sp.read_deaths(path, exposure="exposure")
    assert table.widths.tolist() == [1, 1, 1, 1, 1, np.inf]
    assert sp.fit_mortality("gompertz", table).estimates["a"] == pytest.approx(0.007886, abs=1e-6)
    assert sp.read_deaths(path, exposure=3, where={"age": [2, 3]}).widths.tolist() == [1, 1]
    assert sp.read_deaths(path, exposure=3, widths=0).widths[0] == 0


def test_a_last_class_that_may_be_open():
    path = FILES / "open_last_plain.csv"
    with pytest.warns(sp.StochpopWarning, match=r"may be open.*31\.5.*last_width=math.inf"):
        sp.read_life_table(path, nLx="nLx")
    model = sp.read_life_table(path, nLx="nLx", last_width=math.inf)
    assert survivors(model, np.arange(0.005, 300, 0.01)).sum() / 100 == pytest.approx(31.5)
    assert sp.read_life_table(path, nLx="nLx", last_width=10).max_age == 40
    with pytest.warns(sp.StochpopWarning, match="may be open"):
        parse_experiment(
            'times = [0, 1]\n[start]\nnewborns = 1\n[model]\nkind = "life_table"\n'
            "ages = [0, 2, 4, 6]\nnLx = [1.8, 1.4, 1, 0.9]\nmaternity = [0, 1, 1, 1]"
        )


def test_a_file_with_no_header():
    with pytest.raises(sp.InputError, match="age=1, nLx=2, maternity=3"):
        sp.read_life_table(FILES / "no_header.dat", nLx="nLx", maternity="maternity")
    model = sp.read_life_table(FILES / "no_header.dat", age=1, nLx=2, maternity=3)
    middles = np.arange(0.005, 30, 0.01)
    assert model.fertility(middles) @ survivors(model, middles) / 100 == pytest.approx(1.321)


def test_a_schedule_as_raw_counts():
    path = FILES / "deaths_births_population.csv"
    for arguments in ({}, {"mx": "mx"}, {"mx": "deaths"}, {"deaths": "deaths"}):
        with pytest.raises(sp.InputError, match="exposure='population'"):
            sp.read_life_table(path, **arguments)
    model = sp.read_life_table(path, deaths="deaths", exposure="population", births="daughters")
    ages = np.array([0.5, 1.5, 2.5, 30])
    np.testing.assert_allclose(model.mortality(ages), [0.3, 0.1, 0.15, 0.5])
    np.testing.assert_allclose(model.fertility(ages), [0, 0.4, 0.6, 0.2])


def test_chances_of_dying():
    for arguments in ({}, {"mx": "mx"}, {"mx": "qx"}):
        with pytest.raises(sp.InputError, match="qx='qx'"):
            sp.read_life_table(FILES / "qx_only.csv", **arguments)
    model = sp.read_life_table(FILES / "qx_only.csv", qx="qx")
    assert survivors(model, range(5)) == pytest.approx([1, 0.6, 0.48, 0.36, 0.18])
    closed = sp.life_table([0, 2], qx=[0.5, 0.2], maternity=[0, 1])
    assert survivors(closed, [2, 4]) == pytest.approx([0.5, 0.4])
    assert closed.fertility(np.array([3.9, 4.1])).tolist() == [1, 0]
    with pytest.raises(sp.InputError, match="per 1,000"):
        sp.life_table([0, 1], qx=[4.2, 0.3])


def test_deaths_and_exposures_in_two_files():
    path, girls = FILES / "two_files_deaths.txt", {"deaths": "Female", "exposure": "Female"}
    with pytest.raises(sp.InputError, match=re.escape("files={'exposure': path}")):
        sp.read_deaths(path, **girls)
    table = sp.read_deaths(path, **girls, files={"exposure": FILES / "two_files_exposures.txt"})
    assert table.deaths / table.exposure == pytest.approx([0.005, 4 / 5900, 0.0005])
    assert table.widths.tolist() == [1, 1, np.inf]


def test_files_laid_out_as_the_human_mortality_database(saved):
    def write(name, header, years, cells):
        rows = [
            f"  {year}   {'110+' if age == 110 else age:>6}    {cells(year, age)}"
            for year in years
            for age in AGES
        ]
        title = f"Madeupland, {name} (period 1x1), \tLast modified: 03 Apr 2020;  Protocol: v6"
        return saved(title, "", f"  Year   Age   {header}", *rows, name=name)

    lived = np.where(np.isin(AGES, [107, 109, 110]), 0, 1e5)
    died = lived * RATES * (AGES < 106)
    deaths = write("Deaths", "Female Male", [2018, 2019], lambda _, x: f"{died[x]:.2f} .")
    exposures = write(
        "Exposure", "Female Male", [2019, 2018], lambda y, x: f"{lived[x] * (2020 - y):.2f} ."
    )
    both = {"deaths": "female", "exposure": "female", "files": {"exposure": exposures}}
    with pytest.raises(sp.InputError, match=re.escape("where={'Year': '2018'}")):
        sp.read_deaths(deaths, **both)
    table = sp.read_deaths(deaths, **both, where={"Year": "2018"}).between(0, 105)
    assert table.deaths / table.exposure == pytest.approx(RATES[:106] / 2, 1e-3)
    pooled = sp.read_life_table(deaths, **both, add_up=True)
    assert pooled.mortality(AGES[:105] + 0.5) == pytest.approx(RATES[:105] / 1.5, 1e-3)
    assert pooled.mortality(200.0) == pytest.approx(RATES[105] / 4.5)  # 105, 106 and 108

    def row(_, x):
        lx, rate = 1e5 * SURVIVORS[x], "." if x in (107, 109, 110) else f"{RATES[x]:.5f}"
        return (
            f"{rate} {CHANCES[x] if x < 110 else 1:.5f} {lx:.0f} {lx * CHANCES[x] / RATES[x]:.0f}"
        )

    path, year = write("Life tables", "mx qx lx Lx", [2018, 2019], row), {"where": {"year": 2019}}
    with pytest.warns(sp.StochpopWarning, match="from 107 on lack values"):
        models = [sp.read_life_table(path, mx="mx", **year)]
    for column in ({"qx": "qx"}, {"lx": "lx"}, {"nLx": "Lx", "radix": 1e5}):
        models.append(sp.read_life_table(path, **column, **year))
    for model in models:
        assert survivors(model, AGES) == pytest.approx(SURVIVORS, abs=1e-3)


def test_tables_side_by_side():
    path = FILES / "side_by_side.csv"
    with pytest.raises(sp.InputError, match=re.escape("where={'table': 'Females'}")):
        sp.read_life_table(path, lx="lx")
    for choice in ({"lx": "lx", "where": {"table": "Females"}}, {"age": 5, "lx": 7}, {"lx": 7}):
        assert survivors(sp.read_life_table(path, **choice), [1, 2]) == pytest.approx([0.779, 0.67])
    males = sp.read_life_table(path, lx="lx", where={"table": "males"})
    assert survivors(males, [1]) == pytest.approx([0.741])


def test_national_life_tables(saved, tmp_path):
    def check(source, **arguments):
        model = sp.read_life_table(source, **arguments)
        assert survivors(model, AGES[:101]) == pytest.approx(SURVIVORS[:101], abs=1e-4)

    rows = [(x, round(CHANCES[x], 6), round(1e5 * SURVIVORS[x])) for x in range(101)]
    book = openpyxl.Workbook()
    book.active.append(["Contents"])
    for period in ("2020-2022", "2019-2021"):
        sheet = book.create_sheet(period)
        titles = [["National life tables, 2020"], ["This sheet has 2 tables, side by side."]]
        for row in [*titles, ["Males", *[None] * 3, "Females"], ["age", "qx", "lx", None] * 2]:
            sheet.append(row)
        for x, qx, lx in rows:
            sheet.append([x, qx / 2, lx, None, x, qx, lx])
    book.save(tmp_path / "tables.xlsx")
    check(tmp_path / "tables.xlsx", qx="qx", sheet="2020-2022", where={"table": "Females"})

    one_age_column = saved(
        "Period Life Table, 2020",
        "Exact age,Male,,Female,",
        ",Death probability,Number of lives,Death probability,Number of lives",
        *(f'{x},{qx / 2:f},"{lx:,}",{qx:f},"{lx:,}"' for x, qx, lx in rows),
        '"a Probability of dying within 1 year."',
        '"b Number of survivors out of 100,000 born alive."',
    )
    check(one_age_column, age="exact age", qx="death probability", where={"table": "female"})

    ranges = saved(
        '"Table 3. Life table for females: Madeupland, 2020",,',
        ",Probability of dying between ages x and x + 1,Number surviving to age x",
        "Age (years),qx,lx",
        *(f'{x}–{x + 1},{qx:f},"{lx:,}"' for x, qx, lx in rows[:-1]),
        f'100 and over,1.000000,"{rows[-1][2]:,}"',
        '"SOURCE: Office of Statistics, Mortality, 2020.",,',
    )
    check(ranges, age="age (years)", qx="qx")
    check(ranges, age=1, lx=3, thousands=",")


def test_footnotes_and_a_row_for_unknown_ages(saved):
    noted = sp.read_deaths(FILES / "numbered_footnotes.txt", exposure="population")
    with pytest.warns(sp.StochpopWarning, match="'Not stated' is left out, with 1 in 'deaths'"):
        table = sp.read_deaths(FILES / "age_not_stated.txt", exposure="exposure")
    assert table.deaths.tolist() == noted.deaths.tolist() == [21, 3, 2]
    spaced = saved("age deaths n", "0 3 50", "Not stated 4 Not applicable")
    with pytest.warns(sp.StochpopWarning, match="with 4 in"):
        assert sp.read_deaths(spaced, exposure="n").deaths.tolist() == [3]
    path = saved("age,deaths,n", "All ages,9,90", "0,3,50", "UNK,2,", "1,4,40")
    with pytest.warns(sp.StochpopWarning, match="with 2 in"):
        assert sp.read_deaths(path, exposure="n").deaths.tolist() == [3, 4]


def test_the_first_year_before_classes_in_completed_years(saved):
    model = sp.read_life_table(FILES / "infant_class.csv", mx="mx")
    assert list(model.mortality.breaks) == [1, 5, 10]
    assert sp.read_life_table(saved("age,mx", "0-1,1", "1-4,1"), mx="mx").max_age == 5
    with pytest.raises(sp.InputError, match="does not end where"):
        sp.read_life_table(saved("age,mx", "0-1,1", "1-2,1", "3-4,1", "4-5,1"), mx="mx")


def test_no_births_are_written_outside_the_breeding_ages(saved):
    columns, ages = {"lx": "lx", "maternity": "births"}, np.arange(0.5, 3)
    for source in (FILES / "blank_maternity.csv", pd.read_csv(FILES / "blank_maternity.csv")):
        assert sp.read_life_table(source, **columns).fertility(ages).tolist() == [0, 1.2, 1.8]
    spaced = saved("age lx births", "0 1", "1 0.6 1.2", "2 0.3")
    assert sp.read_life_table(spaced, **columns).fertility(ages).tolist() == [0, 1.2, 0]
    with pytest.raises(sp.InputError, match=r"row 3.*0 if none"):
        sp.read_life_table(saved("age,lx,births", "0,1,1", "1,0.6,", "2,0.3,2"), **columns)


def test_a_row_for_each_animal():
    path = FILES / "lifespans.csv"
    for arguments in ({}, {"survivors": 0}, {"deaths": "died"}, {"deaths": "died", "survivors": 0}):
        with pytest.raises(sp.InputError, match="died='died'"):
            sp.read_deaths(path, "days", **arguments)
    table = sp.read_deaths(path, "days", died="died")
    assert (table.alive[0], table.deaths.sum()) == (6, 5)
    lost = (table.alive - table.deaths)[:-1] - table.alive[1:]
    assert dict(zip(table.ages[1:][lost > 0], lost[lost > 0], strict=True)) == {23: 1}
    assert sp.fit_mortality("constant", table).estimates["rate"] == pytest.approx(5 / 144, 1e-3)
    # Each death within the day after its age: the time lived in whole days is geometric.
    daily = sp.fit_mortality("constant", sp.read_deaths(path, "days", died="died", widths=1))
    assert daily.estimates["rate"] == pytest.approx(math.log1p(5 / 144), 1e-5)
    few = sp.read_deaths(pd.DataFrame({"age": [10, 20, 60]}), died=True)
    assert sp.fit_mortality("constant", few).estimates["rate"] == pytest.approx(3 / 90, 1e-3)
    assert sp.read_deaths(path, "days", died=True).deaths.sum() == 6


@pytest.mark.parametrize(("digits", "tolerance"), [(0, 3e-3), (9, 1e-4)])
def test_censored_lifespans_give_the_fit_of_survival_analysis(digits, tolerance):
    random = np.random.default_rng(0)
    lives, escapes = 30 * random.weibull(3, 400), np.minimum(random.uniform(5, 90, 400), 40)
    days, died = np.minimum(lives, escapes).round(digits), lives < escapes
    fit = sp.fit_mortality(
        "weibull", sp.read_deaths(pd.DataFrame({"age": days, "died": died}), died="died")
    )
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(days, ~died), floc=0)
    assert fit.estimates == pytest.approx({"shape": shape, "scale": scale}, tolerance)
    assert fit.dispersion == 1


@given(st.lists(st.tuples(st.integers(1, 40), st.booleans()), min_size=1), st.sampled_from([1, 10]))
def test_a_cohort_keeps_every_death_and_all_the_time_lived(animals, per_day):
    frame = pd.DataFrame([(age / per_day, died) for age, died in animals], columns=["age", "died"])
    table = sp.read_deaths(frame, died="died")
    assert (table.alive[0], table.deaths.sum()) == (len(frame), frame.died.sum())
    assert (table.alive - table.deaths / 2) @ table.widths == pytest.approx(frame.age.sum())


def test_finely_written_lifespans_are_pooled_to_be_drawn():
    ages = [1.001, 2.5, 3.25, 4.125, 7.75]
    table = sp.read_deaths(pd.DataFrame({"age": ages, "died": [1, 0, 1, 1, 1]}), died="died")
    wide = pooled(table)
    assert wide.deaths.tolist() == [2, 2]
    assert 1 - wide.deaths / wide.alive == pytest.approx([4 / 5 * 2 / 3, 0])  # Kaplan and Meier's
    assert wide.widths.sum() == pytest.approx(table.widths.sum())
