import numpy as np
import pytest

import stochpop as sp
from tests.cases import real_data


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "table.txt").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "ages",
    [
        ("0", "1-4", "5-9", "10+"),
        ("<1", "1 – 4", "5 to 9", "10 and over"),
        ("0-1", "1-5", "5-10", "≥10"),
        ("Under 1 year", "1-4 years", "5-9 years", "10+ years"),
        ("[0,1)", "[1,5)", "[5,10)", "10 +"),
    ],
)
def test_classes_of_age(saved, ages):
    rows = [f"{age};{deaths};100" for deaths, age in enumerate(ages)]
    table = sp.read_deaths(saved("Age;Deaths;Years", *rows[::-1]), exposure="years")
    assert table.ages.tolist() == [0, 1, 5, 10]
    assert table.widths.tolist() == [1, 4, 5, np.inf]
    assert table.deaths.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["0;1;9", "04-Jan;1;9"], "row 3, column 'age'.*not an age"),
        (["0-4;1;9", "10-14;1;9"], "row 2.*does not end where"),
        (["0-4;1;9", "5;1;9"], "row 3.*no end"),
        (["5+;1;9", "9;1;9"], "row 2.*is open"),
        (["5;1;9", "6;1;9", "5;1;9"], "row 4.*repeats the age of row 2.*where="),
        (["6 months;1;9", "7 years;1;9"], "row 3.*another unit"),
        (["-1;1;9"], "row 2.*not an age"),
        (["0;1;9", "1;NA;9"], "row 3, column 'deaths'"),
        (["0;1;9", "1;1;0"], "row 3, column 'years'.*some died"),
    ],
)
def test_bad_deaths_are_refused_by_row(saved, rows, message):
    with pytest.raises(sp.InputError, match=message):
        sp.read_deaths(saved("age;deaths;years", *rows), exposure="years")


def test_a_cohort_with_an_open_class(saved):
    path = saved("day,males,females", "0,1,2", "1,3,4", "2+,5,5")
    table = sp.read_deaths(path, "day", ["males", "females"], survivors=0)
    assert table.alive.tolist() == [20, 17, 10]
    same = sp.fit_mortality("constant", [0, 1], [3, 7], survivors=10)
    assert sp.fit_mortality("constant", table).estimates == pytest.approx(same.estimates)


def test_an_open_class_with_exposure_is_left_out_in_words(saved):
    path = saved("age,deaths,years", "0,10,100", "1,10,100", "2+,90,100")
    fit = sp.fit_mortality("constant", sp.read_deaths(path, exposure="years"))
    assert fit.estimates["rate"] == pytest.approx(0.1)
    assert "open class is left out" in repr(fit)


def test_a_life_table_gives_its_survivors_back(saved):
    path = saved(
        "Voles, life table\tLast changed: 4 May 2020",
        "Year  Age    lx    Lx  births",
        "2018  0    1000   700  0",
        "2019  0    1000   750  0",
        "2019  1-4   500  1200  0.5",
        "2019  5+    100   200  0.25",
    )
    model = sp.read_life_table(path, lx="lx", maternity="births", where={"year": 2019})
    np.testing.assert_allclose(np.exp(-model.mortality.cumulative([1, 5])), [0.5, 0.1])
    assert model.fertility(50.0) == 0.25  # the last class is open
    lived = sp.read_life_table(path, nLx="Lx", radix=1000, where={"year": 2019})
    ages = np.linspace(1, 5, 2001)
    assert np.trapezoid(np.exp(-lived.mortality.cumulative(ages)), ages) == pytest.approx(1.2, 1e-5)
    with pytest.raises(sp.InputError, match="mx=, lx= or nLx="):
        sp.read_life_table(path)


def test_a_life_table_takes_the_options_of_its_model(saved):
    path, noise = saved("age,mx", "0,0.5", "1,0.2"), sp.Brownian(0.1)
    model = sp.read_life_table(path, mx="mx", last_width=4, maturation=1, noise=noise)
    assert (model.max_age, model.maturation, model.noise) == (5, 1, noise)
    with pytest.raises(sp.InputError, match="did you mean 'radix'"):
        sp.read_life_table(path, mx="mx", radx=1000)


def test_egypt_from_its_file():
    model = sp.read_life_table(real_data("egypt_1997.csv"), nLx="nLx", maternity="maternity")
    middles = np.arange(0.005, 50, 0.01)
    births = model.fertility(middles) * np.exp(-model.mortality.cumulative(middles))
    assert 0.01 * births.sum() == pytest.approx(1.527414, abs=1e-6)
