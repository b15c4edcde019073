import dataclasses

import numpy as np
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
    ],
)
def test_bad_counts_are_refused(changes, message):
    with pytest.raises(sp.InputError, match=message):
        sp.Counts(**{"times": [0, 1, 2], "adults": [1, 2, 3]} | changes)
