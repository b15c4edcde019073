import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import stochpop as sp

JARS = sp.Counts(
    times=[2, 0, 2, 0, 5], adults=[4, 3, None, 1, 0], replicate=["b", "b", "a", "a", "a"]
)


def test_rows_are_sorted_by_replicate_then_time():
    assert JARS.replicate.tolist() == list("aaabb")
    np.testing.assert_array_equal(JARS.times, [0, 2, 5, 0, 2])
    np.testing.assert_array_equal(JARS.adults, [1, np.nan, 0, 3, 4])
    assert JARS.total is None
    assert repr(JARS) == "Counts(5 rows of adults, times 0 to 5, 2 replicates, 1 missing)"


def test_split_and_between():
    jars = JARS.split()
    assert list(jars) == ["a", "b"]
    assert jars["b"].replicate is None
    assert jars["b"].adults.tolist() == [3, 4]
    assert jars["b"].split() == {None: jars["b"]}
    assert JARS.between(2, 5).times.tolist() == [2, 5, 2]
    assert JARS.between(last=0).adults.tolist() == [1, 3]
    with pytest.raises(sp.InputError, match="times run from 0 to 5"):
        JARS.between(3, 4)


def test_counts_cannot_be_changed():
    given = np.array([1.0, 2.0])
    counts = sp.Counts(times=[0, 1], total=given)
    given[0] = 9
    assert counts.total[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        counts.total[0] = 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        counts.total = given


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"adults": [1, -2, 3]}, r"adults\[1\] = -2"),
        ({"adults": [1, 2, np.inf]}, r"adults\[2\] = inf"),
        ({"adults": [1, 2]}, "2 values, not 3"),
        ({"adults": "total"}, "not a list of numbers"),
        ({"adults": None}, "no counts"),
        ({"times": [1, 0, 1]}, r"times\[2\] repeats the time of times\[0\].*replicate="),
        ({"times": [0, np.nan, 1]}, r"times\[1\] = nan"),
        ({"times": [1, 1, 1], "replicate": [7, 8, 7]}, "for replicate 7"),
        ({"replicate": ["a", 1, "b"]}, "mixed"),
        ({"replicate": [1, None, 2]}, "missing"),
        ({"stages": {"adults": [1, 2, 3]}}, "adults is given twice"),
        ({"stages": {"a + b": [1, 2, 3], "b+a": [1, 2, 3]}}, "given twice"),
        ({"stages": {"a + a": [1, 2, 3]}}, "a name twice"),
        ({"stages": {"a + total": [1, 2, 3]}}, "stage 'total'"),
        ({"stages": {"first instar": [1, 2, 3]}}, "stage 'first instar'"),
        ({"stages": {3: [1, 2, 3]}}, "give a name"),
        ({"stages": ["eggs"]}, "dictionary"),
        ({"stages": {"eggs": [1, -1, 3]}}, r"eggs\[1\] = -1"),
        ({"stages": {"times": [1, -1, 3]}}, r"times\[1\] = -1"),
        ({"clock": "days"}, "days since"),
    ],
)
def test_bad_counts_are_refused(changes, message):
    with pytest.raises(sp.InputError, match=message):
        sp.Counts(**{"times": [0, 1, 2], "adults": [1, 2, 3]} | changes)


STAGED = sp.Counts(
    [1, 0, 0],
    juveniles=[7, 8, 9],
    replicate=["a", "a", "b"],
    stages={"larvae": [1, 2, None], ("young", "mature"): [4, 5, 6]},
    clock="days since 2020-04-03T00:00",
)


def test_stages_and_the_clock_follow_the_rows():
    assert list(STAGED.stages) == ["larvae", "young + mature", "juveniles"]
    assert STAGED.split()["a"].stages["larvae"].tolist() == [2, 1]
    assert STAGED.between(0, 0).stages["young + mature"].tolist() == [5, 6]
    changed = dataclasses.replace(STAGED, juveniles=None, adults=[0, 0, 0])
    assert list(changed.stages) == ["larvae", "young + mature", "adults"]
    copies = (STAGED.split()["b"], STAGED.between(1), changed, pickle.loads(pickle.dumps(STAGED)))
    assert {each.clock for each in copies} == {"days since 2020-04-03"}


def test_adults_are_a_stage_like_any_other():
    assert sp.Counts([0], stages={"adults": [3]}).adults == [3]
    assert list(JARS.stages) == ["adults"]


def test_stages_are_read_from_columns():
    frame = pd.DataFrame({"time": [0, 1], "small": [1, 2], "large": [3, None], "flies": [5, 6]})
    counts = sp.read_counts(frame, stages={"larvae": ["small", "large"], "young+old": "flies"})
    np.testing.assert_equal(counts.stages, {"larvae": [4, np.nan], "young + old": [5, 6]})


def test_viability_adds_up_stages_unless_they_overlap():
    apart = sp.Counts([0, 1, 2], stages={"calves": [1, 2, 3], "cows + bulls": [9, 9, 17]})
    assert sp.count_viability(apart).mu == pytest.approx(np.log(2) / 2)
    with pytest.raises(sp.InputError, match="cows is in two"):
        sp.count_viability(sp.Counts([0, 1, 2], stages=apart.stages | {"cows": [1, 1, 1]}))
