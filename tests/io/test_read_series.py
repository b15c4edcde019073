import datetime
import math
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochpop as sp
from tests.cases import real_data


def daily(first, days, **columns):
    dates = pd.date_range(first, periods=days)
    return pd.DataFrame({"time": dates, "value": np.arange(days) - 5.0, **columns})


def counted(*dates, **options):
    return sp.read_counts(pd.DataFrame({"time": dates, "total": 1}), total="total", **options)


def test_a_file_is_read_in_the_order_of_time(tmp_path):
    file = tmp_path / "weather.csv"
    file.write_text("Station 4\n\nDate;Mean °C\n15.01.2021;−1,5\n13.01.2021;2\n14.01.2021;0,25\n")
    series = sp.read_series(file, "date", "mean °c")
    assert (series.times, series.values.tolist()) == ((0, 1, 2), [2, 0.25, -1.5])
    assert (series.between, series.clock) == ("linear", "days since 2021-01-13")


def test_numbers_have_no_clock():
    series = sp.read_series(pd.DataFrame({"time": [3, 3.5], "value": [1, 2]}), between="steps")
    assert (series.times, series.between, series.clock) == ((3, 3.5), "steps", None)


@pytest.mark.parametrize(
    ("unit", "first", "second"),
    [
        (None, -3, -2),
        ("hours", -72, -48),
        ("weeks", -3 / 7, -2 / 7),
        ("years", -3 / 365.25, -2 / 365.25),
        ("calendar months", -3 / 29, -2 / 29),
        ("calendar years", -3 / 29 / 12, -2 / 29 / 12),
    ],
)
def test_a_series_takes_the_clock_of_counts(unit, first, second):
    counts = counted("2020-03-01", "2020-04-01", time_unit=unit)
    series = sp.read_series(daily("2020-02-27", 40), clock=counts)
    assert series.clock == counts.clock == f"{unit or 'days'} since 2020-03-01"
    assert series.times[:2] == pytest.approx([first, second])
    assert [series.times[3], series.times[34]] == pytest.approx(counts.times)


def test_counts_take_the_clock_of_a_series_or_of_text():
    series = sp.read_series(daily("2020-02-27", 5))
    assert counted("2020-03-01", clock=series).times == [3]
    assert counted("2020-03-01", clock=" weeks since 2020-02-23T00:00").times == [1]


def test_days_fall_within_the_whole_months_of_monthly_counts():
    counts = counted("Jan 2021", "Mar 2021")
    series = sp.read_series(daily("2021-02-01", 29), clock=counts)
    assert counts.clock == "calendar months since 2021-01-01"
    assert series.times[::14] == (1, 1.5, 2)


def test_time_zones():
    hours = pd.DataFrame({"time": ["2020-03-01 01:00+01:00", "2020-03-01 02:00+01:00"], "value": 1})
    assert sp.read_series(hours, clock="hours since 2020-03-01T00:00Z").times == (0, 1)
    assert sp.read_series(hours, clock="hours since 2020-03-01").times == (1, 2)
    with pytest.raises(sp.InputError, match="has a time zone and the dates have none"):
        counted("2020-03-01", clock=sp.read_series(hours))


@pytest.mark.parametrize("blank", [True, False])
@pytest.mark.parametrize("mean_over", [None, "weeks"])
def test_a_gap_is_named_with_the_option_that_bridges_it(blank, mean_over):
    frame = daily("2020-03-02", 21)
    frame = frame.assign(value=frame.value.drop([2, 8, 9])) if blank else frame.drop([2, 8, 9])
    message = r"between 2020-03-09 \(row \d+\) and 2020-03-12 .* 3 days.*_gap=3\."
    for max_gap in (None, 2.9):
        with pytest.raises(sp.InputError, match=message):
            sp.read_series(frame, max_gap=max_gap, mean_over=mean_over)
    series = sp.read_series(frame, max_gap=3, mean_over=mean_over)
    expected = [-11 / 6, 5.6, 12] if mean_over else np.delete(np.arange(21) - 5, [2, 8, 9])
    assert series.values == pytest.approx(expected)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from(["h", "D", "W", "MS", "ME", "YS"]),
    st.sampled_from(["days", "years", "calendar months"]),
    st.sets(st.integers(2, 12), max_size=8),
)
def test_any_missing_row_is_a_gap_and_no_calendar_is(spacing, unit, dropped):
    dates = pd.date_range("2019-12-25", periods=14, freq=spacing)
    frame, options = pd.DataFrame({"time": dates, "value": 1.0}).drop(list(dropped)), {}
    if dropped:
        with pytest.raises(sp.InputError, match="max_gap") as refusal:
            sp.read_series(frame, time_unit=unit)
        options["max_gap"] = float(re.search(r"max_gap=(.*)\.$", str(refusal.value))[1])
    assert len(sp.read_series(frame, time_unit=unit, **options).times) == len(frame)


def test_empty_cells_at_the_ends_only_shorten_the_series():
    frame = pd.DataFrame({"time": range(5), "value": [None, 1, 2, 3, None]})
    assert sp.read_series(frame).times == (1, 2, 3)


def test_a_code_for_no_value_is_pointed_out():
    frame = pd.DataFrame({"time": range(4), "value": [3, -999.9, 2, 8]})
    with pytest.warns(sp.StochpopWarning, match=r"row 2.*missing=\[-999.9\]"):
        sp.read_series(frame)
    assert sp.read_series(frame, missing=[-999.9], max_gap=math.inf).times == (0, 2, 3)
    assert sp.read_series(frame.assign(value=[990, 999, 1003, 1020])).values[1] == 999


@pytest.mark.parametrize(("period", "code"), [("weeks", "W"), ("months", "M"), ("years", "Y")])
def test_means_are_those_of_whole_periods(period, code):
    frame = daily("2019-12-03", 1000).assign(value=np.random.default_rng(0).normal(size=1000))
    means = frame.groupby(frame.time.dt.to_period(code)).value.mean()
    starts = np.array((means.index.start_time - frame.time[0]).days)
    series = sp.read_series(frame, mean_over=period)
    last = None if (frame.time.iloc[-1] + pd.Timedelta(days=1)) > means.index[-1].end_time else -1
    assert series.between == "steps"
    assert series.values == pytest.approx(means.to_numpy()[1:last])
    assert series.times == tuple(starts[1:last])
    linear = sp.read_series(frame, mean_over=period, between="linear", max_gap=366)
    assert linear.times[:-1] == tuple((starts[:-1] + starts[1:]) / 2)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (daily("2020-01-01", 1), {}, "fewer than two values"),
        (daily("2020-01-01", 3).iloc[[0, 1, 1]], {}, "row 3 repeats the time of row 2"),
        (daily("2020-01-01", 3), {"between": "cubic"}, "between"),
        (daily("2020-01-01", 3), {"max_gap": -1}, "max_gap = -1"),
        (daily("2020-01-01", 3), {"mean_over": "month"}, "'months'"),
        (daily("2020-01-01", 40), {"mean_over": "months"}, "fewer than two whole months"),
        (daily("2020-01-01", 40)[::7], {"mean_over": "days"}, "further apart than days"),
        (daily("2020-01-01", 3), {"clock": "2020-01-01"}, "write 'days since"),
        (daily("2020-01-01", 3), {"clock": "moons since 2020-01-01"}, "unit of clock"),
        (daily("2020-01-01", 3), {"clock": datetime.date(2020, 1, 1)}, "give counts, a series"),
        (daily("2020-01-01", 3), {"clock": sp.Counts([0], total=[1])}, "plain numbers.*origin="),
        (daily("2020-01-01", 3), {"clock": "days since 2020-01", "time_unit": "days"}, "leave out"),
        (daily("2020-01-01", 3, time=range(3)), {"clock": "days since 2020-01"}, "not a date"),
        (daily("2020-01-01", 3, time=range(3)), {"mean_over": "days"}, "needs dates"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.read_series(frame, **options)


def test_the_tsetse_files_share_a_clock():
    counts = sp.read_counts(
        real_data("tsetse_counts.csv"), "Mon-yr", total="Mean", date_order="dmy"
    )
    heat = sp.read_series(real_data("tsetse_temperatures.csv"), "Date", "MeanC", clock=counts)
    assert (len(counts), np.isnan(counts.total).sum()) == (325, 78)
    assert heat.times[0] == (datetime.date(1959, 10, 9) - datetime.date(1990, 7, 1)).days
    assert (len(heat.times), heat.values[0], heat.values[-1]) == (21085, 26.94, 20.75)
