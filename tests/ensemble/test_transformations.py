"""`simulate` under jit, vmap and grad."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochpop as sp
from tests import cases
from tests.cases import CANNIBALISM_START, assert_gradient, cannibalism, linear, only_noise

TIMES = [4.0, 9.1]


@pytest.mark.heavy
def test_gradients_reach_every_rate_the_noise_the_start_and_the_maturation():
    def final(values):
        noise = sp.Brownian(values[7], on="adults") + sp.Poisson(0.3, values[8])
        noise += sp.Poisson(0.3, sp.distributions.Uniform(values[9], 0.2))
        model = sp.cannibalism(
            *values[:5],
            noise + sp.GammaRecruitment(values[10]),
            predation=values[5],
            benefit=values[6],
        )
        return sp.simulate(model, sp.Start(*values[11:]), TIMES, paths=8).total.mean()

    assert_gradient(final, [4, 2e-3, 0.1, 0.4, 3.1, 1e-3, 1e-4, 0.2, -0.3, -0.5, 0.4, 200, 100])


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["density", "history"])
def test_gradients_reach_closures_and_the_other_starts(kind):
    def final(values):
        model = linear(
            fertility=lambda now: values[0] / (1 + now.adults / 50), maturation=values[1]
        )
        start = sp.History([-3, -1, 0], values[2] * np.array([1.0, 3, 2]))
        if kind == "density":
            start = sp.Start(density=lambda age: values[2] * (age < 6) * np.exp(-age / 4))
        return sp.simulate(model, start, TIMES).adults.sum()

    assert_gradient(final, [2.0, 2.1, 10.0])


@pytest.mark.heavy
def test_maturation_gradient_is_that_of_the_equation_even_on_a_node():
    def final(maturation, dt):
        model = cases.nicholson(maturation=maturation)
        return sp.simulate(model, cases.NICHOLSON_START, [33], dt=dt).adults[0, 0]

    exact = float(final(15.02, 0.02) - final(14.98, 0.02)) / 0.04
    assert float(jax.grad(final)(15.0, 0.0625)) == pytest.approx(exact, rel=0.01)


@pytest.mark.heavy
def test_jit_and_vmap_over_maturation_and_seed_give_the_plain_result():
    def final(maturation, seed):
        model = cannibalism(sp.Brownian(0.2), maturation=maturation, benefit=0, fecundity=1)
        return sp.simulate(model, CANNIBALISM_START, TIMES, paths=5, seed=seed, chunk_size=2).total

    maturations, seeds = np.array([0, 0.25, 3.1, 30.0]), np.arange(4)
    plain = [final(*each) for each in zip(maturations, seeds, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(final))(maturations, seeds), plain, rtol=2e-5)


@pytest.mark.heavy
def test_every_way_of_differentiating_many_chunks_agrees():
    def final(model):
        return sp.simulate(model, sp.Start(30, 10), [5], paths=200, chunk_size=64).adults.mean()

    model = linear(sp.Brownian(0.2))
    on_threads = jax.tree.leaves(jax.grad(final)(model))
    compiled = jax.tree.leaves(eqx.filter_jit(eqx.filter_grad(final))(model))
    np.testing.assert_allclose(on_threads, compiled, rtol=1e-4)
    forwards = jax.jvp(final, (model,), (jax.tree.map(np.ones_like, model),))[1]
    assert forwards == pytest.approx(float(sum(on_threads)), rel=1e-4)


def test_a_model_without_delay_is_differentiated_whole():
    slopes = jax.grad(lambda model: sp.simulate(model, sp.Start(adults=1), [2]).adults.sum())(
        linear(maturation=0)
    )
    assert slopes.fertility == pytest.approx(2 * np.exp(0.4), rel=1e-5)


def test_gradients_that_are_not_pathwise_are_refused():
    def final(model):
        return sp.simulate(model, sp.Start(adults=1), [2]).adults.sum()

    by_rate = jax.grad(lambda rate: final(only_noise(sp.Poisson(rate, -0.5))))
    for gradient in (by_rate, jax.jit(by_rate)):
        with pytest.raises(sp.InputError, match="Poisson rate has no pathwise gradient"):
            gradient(0.3)
    with pytest.raises(sp.InputError, match=r"maturation = 0 .* no gradient"):
        jax.grad(lambda maturation: final(linear(maturation=maturation)))(0.0)


def test_new_values_and_seeds_do_not_compile_again():
    def run(value, seed):
        noise = sp.Brownian(value) + sp.Poisson(value, -value)
        model = cases.nicholson(
            noise,
            fecundity=seed + 1,
            maturation=3 + value / 2,
            adult_mortality=lambda now: value * 2,
        )
        return sp.simulate(model, sp.Start(seed, value), TIMES, paths=2048 + seed, seed=seed).total

    with cases.compilations() as first:
        run(0.1, 0)
    with cases.compilations() as second:
        run(0.3, 5)
    assert first
    assert not second


def test_a_rate_follows_the_variables_that_it_reads():
    settings = {}

    def fertility(now):
        table = settings["table"]
        return (
            jax.jit(lambda time: jnp.interp(time, np.arange(2.0), table))(now.time)
            * settings["scale"]
        )

    model = linear(fertility=fertility, maturation=0)
    for scale, level in ((1.0, 0.5), (2.0, 0.5), (2.0, 0.25)):
        settings.update(scale=scale, table=np.full(2, level))
        assert sp.simulate(model, sp.Start(adults=1), [0]).births[0, 0] == scale * level


def test_a_path_depends_only_on_the_seed_and_its_number(monkeypatch):
    noise = sp.Brownian(0.2) + sp.Poisson(0.3, sp.distributions.Uniform(-0.5, 0))

    def totals(**settings):
        return sp.simulate(linear(noise), CANNIBALISM_START, TIMES, **settings).total

    whole = totals(paths=5000, seed=1)
    np.testing.assert_allclose(totals(paths=10, seed=1, chunk_size=3), whole[:10], rtol=1e-5)
    monkeypatch.setattr("stochpop.ensemble.parallel.workers.cores", lambda: 7)
    np.testing.assert_array_equal(totals(paths=4500, seed=1), whole[:4500])
    assert len(np.unique(whole, axis=0)) == len(whole)
    assert not np.isin(totals(paths=5000, seed=2**32 + 1)[:, 0], whole[:, 0]).mean() > 0.01


def test_without_the_check_a_compiled_run_has_no_call_to_the_host():
    def lowered(check):
        def final(seed):
            return sp.simulate(linear(), CANNIBALISM_START, TIMES, seed=seed, check=check).total

        return jax.jit(final).lower(0).as_text()

    assert "callback" in lowered(True)
    assert "callback" not in lowered(False)
