"""Rates written as text, and the numbers that they name."""

import math
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochpop as sp
from stochpop.inference.fitting import encoding
from stochpop.io.experiment import parse_experiment
from stochpop.models import catalogue
from stochpop.models.expressions import evaluate, parse
from stochpop.models.laws import LAWS

LOGISTIC = """
times = [2, 5]
start = { adults = 10 }

[parameters]
crowding = 0.002

[model]
kind = "stage"
maturation = 0
juvenile_mortality = 0
fertility = { formula = "peak", peak = 0.9 }
adult_mortality = "0.2 + crowding * adults"
"""
# Half of the crowding is now in the births.
SHARED = LOGISTIC.replace('"peak"', '"peak - crowding * adults"').replace("0.002", "0.001")


def logistic(time, rate=0.7, crowding=0.002):
    return rate / (crowding + (rate / 10 - crowding) * np.exp(-rate * np.asarray(time)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x**2 / 4 - -x", 8.5),
        ("-x**2 + 2**-1 + (-x)**3", -35.5),
        ("exp(x) + log(x) + sqrt(x)", math.exp(3) + math.log(3) + math.sqrt(3)),
        ("sin(pi / x) * cos(x) + tanh(x)", math.sin(math.pi / 3) * math.cos(3) + math.tanh(3)),
        ("min(x, 5, 2) + max(x, 1) + abs(1 - x) + floor(x / 2)", 8),
        ("logistic(x) + logistic(-1000 * x)", 1 / (1 + math.exp(-3))),
        ("mod(-x, 2) + x % 2.5", 1.5),
        ("(x > 1) + (x >= 3) + (x < 3) - (x <= 3)", 1),
        ("(1 < x < 2) + 2 * (1 < x < 4)", 2),
        ("(x > 1 and x > 2 and x > 4) + 2 * (x > 4 or not x > 5)", 2),
        ("where(x > 4, 1 / 0, 7) + where(x, 1, 2)", 8),
        ("1_000 *\n  x", 3000),
        ("max(log(-x), 1)", math.nan),
        ("min(1, log(-x))", math.nan),
    ],
)
def test_a_formula_has_its_value_on_plain_and_on_traced_numbers(text, expected):
    for x in (3.0, jnp.float32(3)):
        assert evaluate(parse(text), {"x": x}) == pytest.approx(expected, rel=1e-6, nan_ok=True)


def _joined(parts):
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply}
    functions = {"min": min, "max": max}
    return st.builds(
        lambda name, a, b: (
            (f"({a[0]}) {name} ({b[0]})", operators[name](a[1], b[1]))
            if name in operators
            else (f"{name}({a[0]}, {b[0]})", functions[name](a[1], b[1]))
        ),
        st.sampled_from([*operators, *functions]),
        parts,
        parts,
    )


LEAVES = st.floats(-9, 9).map(lambda it: (repr(it), it)) | st.just(("µ", 0.3))


@settings(derandomize=True, deadline=None, database=None)
@given(st.recursive(LEAVES, _joined, max_leaves=12))
def test_any_arithmetic_comes_to_its_value(case):
    assert evaluate(parse(case[0]), {"µ": 0.3}) == case[1]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.text("xe019._+-*/%()[],<>=^ jé", max_size=10))
def test_any_text_is_a_formula_or_is_refused(text):
    try:
        tree = parse(text)
    except sp.InputError:
        return
    names = dict.fromkeys(re.findall(r"\w+", text), 2.0)
    assert isinstance(evaluate(tree, names), float)


@pytest.mark.parametrize(
    ("text", "at", "slope"),
    [
        ("where(x > 0, log(x), 0) + x", 0.0, 1),
        ("where(x > 1, sqrt(x - 1) / x**0.5, 2 * x)", 0.0, 2),
        ("sqrt(max(x, 0)) + x", -1.0, 1),
        ("min(3 * x, 5) + max(x, 4)", 1.0, 3),
    ],
)
def test_a_side_that_is_not_taken_leaves_the_slope_alone(text, at, slope):
    for differentiate in (jax.grad, jax.jacfwd):
        assert differentiate(lambda x: evaluate(parse(text), {"x": x}))(at) == slope


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("adults.size", "write a name by itself"),
        ("np.exp(1)", "write a name by itself"),
        ("[adults][0]", "use numbers, names"),
        ("print('a')", "has the character"),
        ("print(1)", "calls print, which is not a function"),
        ("ln(adults)", "did you mean 'log'"),
        ("adults^2", "write a power with"),
        ("2 adults", "write \\* for a product"),
        ("2(adults)", "write \\* for a product"),
        ("0,2", "decimals with a point"),
        ("1 if time > 2 else 0", "write where"),
        ("lambda * adults", "reserved word 'lambda'"),
        ("time == 2", "equality"),
        ("exp(1, 2)", "give it 1 argument"),
        ("max(1)", "two or more"),
        ("0.1 # + adults", "has the character '#'"),
        ("1e999 * adults", "finite decimal"),
        ("9**9**9", "adult_mortality = inf is not valid"),
        ("adult", "reads 'adult'.*did you mean 'adults'"),
        ("age", "reads 'age'"),
        ("1+" * 1500, "2,000 at most"),
        ("-" * 1900 + "1", "more than 100"),
        ("(" * 900 + "1" + ")" * 900, "more than 100"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_a_formula_is_refused_with_a_remedy(text, message):
    with pytest.raises(sp.InputError, match=message):
        parse_experiment(LOGISTIC.replace("0.2 + crowding * adults", text))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["parameters.spare=1"], "parameters.spare is in no formula"),
        (["parameters.adults=1"], "named like a stage"),
        (["parameters.time=1"], "cannot name a number"),
        (["parameters.peak=1"], "peak is also in"),
        (["model.fertility.peek=1"], "did you mean 'peak'"),
        (["crowding=other", "parameters.other=crowding"], "defined by itself"),
        (["maturation=crowding"], "maturation = Formula.*give one number"),
        (["start={density='exp(-crowding * age)'}"], "a start cannot share"),
        (
            ["crowding=a0", *(f"parameters.a{n}=a{n + 1} + a{n + 1}" for n in range(12))],
            "keep that to 2,000",
        ),
    ],
)
def test_numbers_that_are_unused_or_unclear_are_refused(changes, message):
    with pytest.raises(sp.InputError, match=message):
        parse_experiment(LOGISTIC, changes)


@pytest.mark.parametrize(("text", "uses"), [(LOGISTIC, 1), (SHARED, 2)], ids=["own", "shared"])
def test_a_named_number_is_one_parameter_with_its_whole_gradient(text, uses):
    it = parse_experiment(text)
    assert sp.parameters(it.model).keys() == {
        "peak",
        "crowding",
        "juvenile_mortality",
        "maturation",
    }

    def last(model):
        return sp.simulate(model, it.start, it.times, dt=0.01, check=False).adults[0, -1]

    value, slopes = jax.value_and_grad(last)(it.model)
    assert value == pytest.approx(logistic(5), rel=1e-3)
    exact = (logistic(5, crowding=0.002 + 1e-9) - logistic(5)) / 1e-9
    assert sp.parameters(slopes)["crowding"] == pytest.approx(uses * exact, rel=1e-3)
    grid = {"crowding": [0.001, 0.003]}
    swept = sp.sweep(sp.summarise, it.model, it.start, it.times, paths=1, dt=0.01, grid=grid)
    expected = logistic(5, crowding=uses * np.array(grid["crowding"]))
    np.testing.assert_allclose(swept.adults_mean.sel(time=5), expected, rtol=1e-3)


@pytest.mark.heavy
def test_formulas_of_age_serve_as_rates_and_as_a_density():
    it = parse_experiment("""
        times = [1]
        parameters = { onset = 1.0, older = "age > onset" }
        start = { density = { formula = "first * exp(-age)", first = 100 } }
        model = { kind = "age", max_age = 12, fertility = "0.5 * older", mortality = "2 / 2" }
    """)
    assert sp.parameters(it.model) == {"onset": 1, "mortality": 1}
    run = sp.simulate(it.model, it.start, [0.5], dt=0.02, check=False)
    assert run.births[0, 0] == pytest.approx(50 * math.exp(-1), rel=1e-3)  # Lefebvre's case II
    with pytest.raises(sp.InputError, match="a comparison with age cannot share"):
        parse_experiment(it.text, ["mortality=older"])


def test_a_model_with_formulas_is_stored_whole_and_pickles():
    model = parse_experiment(SHARED).model
    for copy in (pickle.loads(pickle.dumps(model)), encoding.decode(encoding.encode(model))):
        assert (repr(copy), sp.parameters(copy)) == (repr(model), sp.parameters(model))


def test_every_driver_event_and_law_is_in_the_catalogue():
    listed = {part.make for part in catalogue.PARTS if part.kind}
    drivers = [getattr(sp.drivers, name) for name in sp.drivers.__all__]
    assert {*drivers, sp.Harvest, sp.Release, sp.Ceiling, *LAWS.values()} <= listed


def test_a_shared_number_has_one_value_on_each_path():
    it = parse_experiment("""
        times = [3]
        start = { stages = { eggs = 100 } }
        parameters = { pace = { kind = "per_path", source = [0.1, 0.2] } }
        [model]
        kind = "life_cycle"
        stages.eggs = { development = "pace", mortality = "2 * pace" }
    """)
    eggs = sp.simulate(it.model, it.start, it.times, paths=2, check=False).stages["eggs"]
    reached = np.array([0.3, 0.6])
    np.testing.assert_allclose(eggs[:, 0], 100 * (1 - reached) * np.exp(-2 * reached), 1e-4)


@pytest.mark.heavy
def test_formulas_serve_for_classes_for_noise_and_for_events():
    it = parse_experiment("""
        times = [5]
        start = { classes = [10, 5] }
        noise = { kind = "brownian", sigma = "0.1 * total / (total + 5)" }
        events = { kind = "harvest", times = [2], share = "0.2 * (total > 3)", of = "class_1" }
        [model]
        kind = "classes"
        fertility = [0, "1 + sin(time)"]
        mortality = "0.001 * total"
        progression = "1 / 2"
    """)
    model = sp.ClassModel(
        [0, lambda now: 1 + jnp.sin(now.time)],
        lambda now: 0.001 * now.total,
        0.5,
        noise=sp.Brownian(lambda now: 0.1 * now.total / (now.total + 5)),
        events=[sp.Harvest([2], share=lambda now: 0.2 * (now.total > 3), of="class_1")],
    )
    runs = [sp.simulate(each, it.start, [5], paths=4, check=False) for each in (it.model, model)]
    np.testing.assert_allclose(*(run.classes for run in runs), rtol=1e-5)


def test_a_shared_number_is_a_constant_to_the_formulas_of_demography():
    model = parse_experiment(SHARED).model
    assert sp.equilibrium(model).adults == pytest.approx(350, rel=1e-5)
    found = sp.growth_rate(model)
    assert (found.method, found.value) == ("exact", pytest.approx(0.7))
