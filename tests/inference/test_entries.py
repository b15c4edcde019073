"""One entry of an array or a list has a name of its own."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochpop as sp

SIZES = [40.0, 0.0, 20.0, 10.0]
START = sp.Start(classes=SIZES)
DEATHS = np.array([0.1, 0.2, 0.3, 0.4])
MODEL = sp.ClassModel([0.0] * 4, DEATHS.tolist(), [0.0] * 3)
TIMES = np.arange(1.0, 7)
TOTALS = np.exp(-np.outer(TIMES, DEATHS)) @ [40, 0, 20, 70]


def fit(**options):
    options = {"observation": sp.LogNormal(0.05), "starts": 1, "iterations": 10} | options
    return sp.fit(MODEL, START, sp.Counts(TIMES, total=TOTALS), **options)


@given(st.dictionaries(st.integers(0, 3), st.floats(0, 1e6)))
def test_only_the_entries_named_change(changes):
    start = sp.with_parameters(START, {f"classes[{at}]": value for at, value in changes.items()})
    assert start.classes.tolist() == [changes.get(at, size) for at, size in enumerate(SIZES)]
    assert START.classes.tolist() == SIZES


def test_an_entry_of_a_new_array_and_its_gradient():
    start = sp.with_parameters(START, {"classes[0]": 7, "classes": [1, 2]})
    assert start.classes.tolist() == [7, 2]
    change = jax.grad(lambda x: sp.with_parameters(START, {"classes[2]": x}).classes @ DEATHS)
    assert change(5.0) == pytest.approx(0.3)


def test_an_entry_of_a_list_that_holds_functions():
    model = sp.ClassModel([0.0, 2.0], [lambda now: 0.1, 0.2], [1.0])
    assert sp.parameters(sp.with_parameters(model, {"mortality[1]": 0.5}))["mortality.1"] == 0.5


def test_entries_are_fitted_bounded_and_profiled(tmp_path):
    free = ["start.classes[3]", "mortality[0]"]
    found = fit(free=free, bounds={"start.classes[3]": (5, 200)}, profile=["model.mortality[0]"])
    assert found.estimates == pytest.approx(dict(zip(free, [70, 0.1], strict=True)), 0.01)
    assert found.start.classes.tolist() == [40, 0, 20, found.estimates[free[0]]]
    assert "mortality[0]" in found.profiles
    found.save(tmp_path / "fit.json")
    assert sp.load_fit(tmp_path).intervals == found.intervals


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["start.classes[4]"]}, "has 4 entries; give an index from 0 to 3"),
        ({"free": ["start.classes[-1]"]}, "from 0 to 3"),
        ({"free": ["observation.sigma[0]"]}, "is no list"),
        ({"free": ["start.classes[1]"]}, r"classes\[1\] = 0 cannot start"),
        ({"free": ["start.classes[0]", "start.classes"]}, "twice"),
        ({"free": ["start.classes[0]"], "bounds": {"start.classes[2]": (0, 99)}}, "not free"),
        ({"free": ["start.classes[0]"], "bounds": {"start.classes": (0, 9)}}, "between 0 and 9"),
        ({"free": ["start.classes"], "bounds": {"start.classes[0]": (0, 9)}}, "between 0 and 9"),
    ],
)
def test_bad_entries(options, message):
    with pytest.raises(sp.InputError, match=message):
        fit(**options)


@pytest.mark.parametrize("value", [-1, [1, 2], sp.PerPath([1, 2])])
def test_an_entry_takes_one_valid_number(value):
    with pytest.raises(sp.InputError, match=r"classes\[2\]"):
        sp.with_parameters(START, {"classes[2]": value})
