"""A run goes on from its end, and a start by age is where it says."""

import dataclasses

import jax
import numpy as np
import pytest

import stochpop as sp
from tests.cases import linear
from tests.life_cycles import KINDS, alike, insect

FORCING = {
    "noise": sp.Brownian(0.2) + sp.Poisson(0.5, -0.3),
    "drivers": {
        "cold": sp.drivers.OrnsteinUhlenbeck(0.05, 2),
        "luck": sp.drivers.Redrawn(sp.distributions.Uniform(0, 0.1), every=2),
    },
}


def crowded(kind, **forcing):
    def death(now):
        return 0.2 + now.cold + now.luck + 1e-3 * (now.memory if kind == "classes" else now.total)

    if kind == "stages":
        model = sp.StageModel(0.9, 0.1, death, 3.9, **FORCING | forcing)
        return model, sp.Start(40, sp.PerPath(sp.distributions.Uniform(50, 70)))
    return alike(kind, 0.5, death, **FORCING | forcing)


def assert_same(second, whole, rtol):
    for name, values in second.quantities().items():
        np.testing.assert_allclose(values, whole.quantities()[name], rtol, 1e-6, err_msg=name)
    np.testing.assert_allclose(second.log_noise, whole.log_noise, atol=1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_seed_continues_the_same_paths(kind):
    (model, start), few = crowded(kind), {"paths": 3, "seed": 5}
    whole = sp.simulate(model, start, [3.1, 9], **few)
    first = sp.simulate(model, start, [3.1], keep_end=True, **few)
    assert_same(sp.simulate(model, first.end, [3.1, 9], **few), whole, 2e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_model_goes_on_from_the_same_cohorts_on_the_same_noise(kind):
    (model, start), few = crowded(kind), {"paths": 3, "dt": 0.05}
    managed = dataclasses.replace(model, events=[sp.Harvest([3, 6], share=0.3)])
    first = sp.simulate(model, start, [3], keep_end=True, **few)
    whole = sp.simulate(managed, start, [3, 9], **few)
    assert_same(
        sp.simulate(managed, first.end, [3, 9], **few),
        whole,
        3e-5 if kind in ("no delay", "life cycle") else 3e-3,
    )


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_another_step_goes_on_from_between_nodes(kind):
    model, start = crowded(
        kind,
        noise=None,
        drivers=dict.fromkeys(("cold", "luck"), sp.drivers.Series([0, 9], [0, 0.1])),
    )
    whole = sp.simulate(model, start, [4.53, 9], dt=0.02)
    first = sp.simulate(model, start, [4.53], dt=0.05, keep_end=True)
    assert_same(sp.simulate(model, first.end, [4.53, 9], dt=0.03), whole, 2e-3)


@pytest.mark.heavy
def test_an_event_at_the_end_acts_once():
    model = sp.StageModel(0, 0, 0, 0, events=[sp.Harvest([1], share=0.5, every=1)])
    for end in (2, 2.1):
        first = sp.simulate(model, sp.Start(adults=64), [end], dt=0.4, keep_end=True)
        for later in (model, sp.with_parameters(model, {"juvenile_mortality": 1})):
            second = sp.simulate(later, first.end, [end, 3], dt=0.4)
            assert second.total.tolist() == [[16, 8]]
            assert second.harvested.tolist() == [[0, 8]]


@pytest.mark.heavy
def test_a_run_that_ends_in_winter_keeps_its_clock():
    whole = sp.simulate(insect(), sp.Start(adults=50), [420])
    first = sp.simulate(insect(), sp.Start(adults=50), [250], keep_end=True)
    changed = sp.with_parameters(insect(), {"adults.mortality": 0.08 + 1e-12})
    assert_same(sp.simulate(changed, first.end, [420]), whole, 1e-4)


def test_each_path_keeps_its_own_parameters_under_another_seed():
    model = linear(fertility=sp.PerPath(sp.distributions.Uniform(0, 1)), maturation=0)
    first = sp.simulate(model, sp.Start(adults=1), [1], paths=2, keep_end=True)
    second = sp.simulate(model, first.end, [2], paths=2, seed=9)
    np.testing.assert_allclose(second.total, first.total**2, rtol=1e-5)
    risk = sp.extinction(model, first.end, [50], threshold=1e-3, paths=2)
    assert risk.probability[0] == (first.total**50 < 1e-3).mean()


def test_what_cannot_go_on_is_refused():
    run = sp.simulate(linear(maturation=0), sp.Start(adults=1), [1], keep_end=True)
    for model, start, times, message in (
        (linear(maturation=0), run.end, [0.5], "before the end at 1"),
        (linear(maturation=0), run, [2], r"give its \.end"),
        (linear(), run.end, [2], "not with other stages"),
    ):
        with pytest.raises(sp.InputError, match=message):
            sp.simulate(model, start, times)


@pytest.mark.parametrize("model", [sp.StageModel(0, 0, 0, 3), sp.AgeModel(0, 0, 10, maturation=3)])
def test_a_start_by_age_matures_group_by_group(model):
    start = sp.Start(ages=[0, 0.01, 2, 4, np.inf], numbers=[7, 0, 20, 5])
    run = sp.simulate(model, start, [0, 0.5, 2, 3.25])
    np.testing.assert_allclose(run.adults[0], [15, 20, 25, 32], rtol=1e-5)
    np.testing.assert_allclose(run.total, 32, rtol=1e-6)


def test_a_new_parameter_is_drawn_for_each_path_and_then_stays_with_it():
    end = sp.simulate(linear(maturation=0), sp.Start(adults=1), [0], keep_end=True).end
    model = linear(fertility=sp.PerPath(sp.distributions.Uniform(0, 1)), maturation=0)
    first = sp.simulate(model, end, [1], paths=2, keep_end=True)
    assert first.total[0] != first.total[1]
    with pytest.warns(sp.StochpopWarning, match="4 paths go on from only 2 ends"):
        second = sp.simulate(model, first.end, [2], paths=4, seed=1, keep_end=True)
    third = jax.jit(lambda end: sp.simulate(model, end, [3], paths=4, seed=2).total)(second.end)
    np.testing.assert_allclose(third, np.tile(first.total**3, (2, 1)), rtol=1e-5)


def test_another_seed_goes_on_from_where_the_paths_ended_within_a_step():
    model = linear(maturation=0, noise=sp.Brownian(0.5))
    first = sp.simulate(model, sp.Start(adults=1), [1.2], paths=4, keep_end=True)
    second = sp.simulate(model, first.end, [1.2], paths=4, seed=1)
    np.testing.assert_allclose(second.total, first.total, rtol=1e-6)


def test_a_further_event_at_the_end_acts():
    yearly = sp.Harvest([1], share=0.5, every=1)
    model = sp.StageModel(0, 0, 0, 0, events=[yearly])
    end = sp.simulate(model, sp.Start(adults=64), [2], keep_end=True).end
    more = dataclasses.replace(model, events=[sp.Harvest([2], share=0.25), yearly])
    assert sp.simulate(more, end, [2]).total.tolist() == [[12]]
