import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import stochpop as sp
from stochpop.io.experiment import parse_experiment

AGES = np.array([0.3, 1.0, 2.5, 7.0])
FORMULAS = [
    (sp.laws.Constant(0.2), lambda x: 0.2 + 0 * x),
    (sp.laws.Piecewise([1, 3], [0.5, 0, 2]), lambda x: np.select([x < 1, x < 3], [0.5, 0], 2)),
    (sp.laws.Gompertz(0.1, 0.3), lambda x: 0.1 * np.exp(0.3 * x)),
    (sp.laws.Gompertz(0.1, 0.0), lambda x: 0.1 + 0 * x),
    (sp.laws.Makeham(a=0.1, b=0.3, c=0.05), lambda x: 0.05 + 0.1 * np.exp(0.3 * x)),
    (
        sp.laws.Siler(2, 3, 0.1, 0.01, 0.4),
        lambda x: 2 / np.exp(3 * x) + 0.1 + np.exp(0.4 * x) / 100,
    ),
    (
        sp.laws.Weibull(0.7, 2),
        lambda x: stats.weibull_min(0.7, scale=2).pdf(x) * np.exp((x / 2) ** 0.7),
    ),
    (sp.laws.GammaWeibull(3, 2, 0.4), lambda x: 1.5 * (x / 2) ** 2 / (1 + 0.4 * (x / 2) ** 3)),
    (sp.laws.GammaWeibull(3, 2, 0), lambda x: 1.5 * (x / 2) ** 2),
    (sp.laws.Survivorship(lambda age: 50 / (1 + age**2)), lambda x: 2 * x / (1 + x**2)),
]


def time_lived(model, edges):
    def alive(age):
        return math.exp(-model.mortality.cumulative(age))

    breaks = model.mortality.breaks
    return [
        integrate.quad(alive, low, high, points=breaks[(low < breaks) & (breaks < high)])[0]
        for low, high in itertools.pairwise(edges)
    ]


@pytest.mark.parametrize(("law", "formula"), FORMULAS)
def test_a_law_has_its_formula_and_that_formulas_integral(law, formula):
    np.testing.assert_allclose(law(AGES), formula(AGES), rtol=1e-13)
    areas = [integrate.quad(formula, 0, age, points=[min(age, 1), min(age, 3)])[0] for age in AGES]
    np.testing.assert_allclose(law.cumulative(AGES), areas, rtol=1e-8)
    assert law.cumulative(0) == 0


def test_gradients_are_right_where_a_formula_divides_by_zero():
    @jax.jit
    @jax.grad
    def slopes(laws):
        return sum(law.cumulative(jnp.array([0.0, 2.0])).sum() for law in laws)

    gompertz, frail = slopes((sp.laws.Gompertz(0.1, 0.0), sp.laws.GammaWeibull(0.5, 2, 0.0)))
    found = [gompertz.a, gompertz.b, frail.shape, frail.scale, frail.frailty]
    np.testing.assert_allclose(found, [2, 0.2, 0, -0.25, -0.5], atol=1e-6)


def test_parameters_of_a_law_are_set_by_name():
    model = sp.AgeModel(sp.laws.Piecewise(2, [0, 1]), sp.laws.Makeham(0.1, 0.2, 0.3), 10)
    changed = sp.with_parameters(model, {"c": 0.5, "breaks": 3})
    assert changed.mortality(0) == pytest.approx(0.6)
    assert changed.fertility([2.5, 3]).tolist() == [0, 1]


@settings(max_examples=25)
@given(
    rows=st.lists(st.tuples(st.floats(0.5, 5), st.floats(0.001, 2)), min_size=3, max_size=6),
    first=st.sampled_from([0, 15]),
)
def test_any_column_of_time_lived_is_reproduced(rows, first):
    widths, falls = np.array(rows).T
    edges, lived = first + np.append(0, widths.cumsum()), widths * np.exp(-falls.cumsum())
    model = sp.life_table(edges[:-1], nLx=1000 * lived, radix=1000, last_width=widths[-1])
    np.testing.assert_allclose(time_lived(model, edges), lived, rtol=1e-9)


def test_an_open_last_interval_holds_the_time_left_and_breeds_for_ever():
    lived, maternity = np.array([0.9, 3.0, 2.5, 6.0]), np.array([0, 0.2, 0.3, 0.1])
    model = sp.life_table([0, 1, 5, 10], nLx=lived, maternity=maternity, last_width=math.inf)
    found = sp.demography(model)
    assert found.life_expectancy == pytest.approx(lived.sum(), rel=1e-11)
    assert found.net_reproduction == pytest.approx(lived @ maternity, rel=1e-11)


def test_intervals_without_deaths_are_kept():
    lived = [1, 0.8, 0.5, 0.5, 0.2]
    model = sp.life_table(range(5), nLx=lived)
    np.testing.assert_allclose(time_lived(model, range(6)), lived, rtol=1e-9)


def test_survivors_and_death_rates_are_reproduced():
    model = sp.life_table([2, 3, 5, 6], lx=[80, 40, 10, 0], radix=100, maternity=[1, 2, 3, 0])
    np.testing.assert_allclose(np.exp(-model.mortality.cumulative([2, 3, 5])), [0.8, 0.4, 0.1])
    assert model.mortality(9) == 2  # half an interval left to live
    assert model.fertility([1, 2, 4, 9]).tolist() == [0, 1, 2, 3]
    model = sp.life_table([0, 1, 5], mx=[0.3, 0.1, 0.2], maternity=[0, 1, 2])
    assert model.mortality([0.5, 1, 50]).tolist() == [0.3, 0.1, 0.2]
    assert (model.max_age, model.fertility([8.9, 9]).tolist()) == (9, [2, 0])


def test_experiment_files_name_laws_and_life_tables():
    rest = "times = [0, 1]\n[start]\nnewborns = 10\n[model]\n"
    table = parse_experiment(
        rest + 'kind = "life_table"\nages = [0, 1]\nmx = [0.1, 0.2]\nlast_width = inf'
    )
    assert table.model.mortality([0, 7]).tolist() == [0.1, 0.2]
    laws = parse_experiment(
        rest + 'kind = "age"\nmax_age = 5\n'
        'fertility = {kind = "gamma_weibull", shape = 1, scale = 2, frailty = 0}\n'
        'mortality = {kind = "life_table", ages = [0, 1], lx = [1, 0.5]}'
    )
    assert (laws.model.fertility(3), laws.model.mortality(3)) == pytest.approx((0.5, math.log(2)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.laws.Piecewise([1, 2], [1, 2]), "values has 2 entries, not 3"),
        (lambda: sp.laws.Piecewise([2, 1], [1, 2, 3]), "does not come after 2"),
        (lambda: sp.laws.Weibull(0, 1), "shape = 0 is not valid"),
        (lambda: sp.laws.Survivorship(0.5), "function of age"),
        (lambda: sp.laws.Constant(sp.PerPath([1, 2]))(3), "differs between paths"),
        (lambda: sp.life_table([0, 1], lx=[1, 0.5], mx=[0, 2]), "give births as maternity"),
        (lambda: sp.life_table([0, 1], lx=[1, 2]), "lx rises to 2 at age 1"),
        (lambda: sp.life_table([5, 10], lx=[900, 800]), "above radix = 1"),
        (lambda: sp.life_table([5, 10], mx=[0.1, 0.2]), "add a row for age 0"),
        (lambda: sp.life_table([0, 1, 2], nLx=[0.9, 0.8, 5]), "set last_width"),
        (lambda: sp.life_table([0, 1, 2], nLx=[1, 0.5, 0.5]), "at one instant"),
        (lambda: sp.life_table([0, 1], mx=[1, 1], maternity=[1]), "maternity has 1 values"),
    ],
)
def test_bad_schedules_are_refused(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()
