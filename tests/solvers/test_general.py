"""The general step, against reference values, closed forms and the faster steppers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import stochpop as sp
from stochpop.core.context import assigned
from stochpop.solvers.founders import ByStage
from stochpop.solvers.general import setup as general
from stochpop.solvers.general.ring import Ring
from stochpop.solvers.sizing import shared_timings
from tests.cases import CANNIBALISM_START, assert_gradient, cannibalism, order
from tests.life_cycles import REFERENCES, insect, worst_error

NOISE = sp.Brownian(0.2) + sp.Poisson(0.3, -0.4, on="juveniles") + sp.GammaRecruitment(0.2)


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_life_cycles_are_met(name):
    assert worst_error(name, REFERENCES[name][2]) < 2e-3


@pytest.mark.heavy
@pytest.mark.parametrize("name", REFERENCES)
def test_they_are_met_at_second_order(name):
    # A wide range, since the insect's cells do not halve exactly with the step.
    steps = REFERENCES[name][2] * np.array([2, 1 / 2, 1 / 8])
    assert order(steps, [worst_error(name, dt, "float64") for dt in steps]) > 1.8


def test_a_delay_that_follows_the_temperature_gives_the_published_adults():
    def development(now):
        degrees = 15 * (1 - jnp.cos(2 * np.pi * (now.time + 80) / 365))
        return 1 / jnp.minimum(60 + ((degrees - 20) / 2) ** 2, 200)

    births = {"young": lambda now: 11.5 * jnp.exp(-now.adults / 600)}
    model = sp.LifeCycle(
        {
            "young": sp.Stage(0.05, development=development, becomes="adults"),
            "adults": sp.Stage(0.05, births=births, arrivals=lambda now: 1.0 * (now.time < 0.1)),
        }
    )
    run = sp.simulate(model, sp.Start(adults=0), [365, 730, 2190], dt=0.1)
    np.testing.assert_allclose(run.adults[0], [0.558, 36.979, 51.198], rtol=5e-3)


def test_two_stages_of_any_names_give_the_stage_models_paths():
    noise, times = lambda young: sp.Brownian(0.2) + sp.Brownian(0.1, on=young), [3.1, 12]
    stages = {
        "calves": sp.Stage(lambda now: 0.1 + 1e-3 * now.cows, 2.9, becomes="cows"),
        "cows": sp.Stage(0.4, births={"calves": lambda now: 4 * jnp.exp(-2e-3 * now.cows)}),
    }
    start = sp.Start(stages={"calves": 200, "cows": 100})
    run = sp.simulate(sp.LifeCycle(stages, noise=noise("calves")), start, times, paths=3)
    model = cannibalism(noise("juveniles"), benefit=0, maturation=2.9)
    same = sp.simulate(model, CANNIBALISM_START, times, paths=3)
    np.testing.assert_allclose(list(run.stages.values()), [same.juveniles, same.adults], 1e-5)
    assert run.adults is None


@pytest.mark.heavy
def test_the_general_step_and_the_step_for_two_stages_agree_on_the_same_noise(monkeypatch):
    def paths():
        model = cannibalism(NOISE, maturation=2.93)
        run = sp.simulate(model, CANNIBALISM_START, [3.01, 12], paths=8, dt=0.05)
        return [run.juveniles, run.adults, run.births, run.noise_factor]

    fast = paths()
    monkeypatch.setattr("stochpop.solvers.stage.setup.suits", lambda *_: False)
    found = paths()
    assert not np.array_equal(fast, found)
    np.testing.assert_allclose(found, fast, rtol=4e-3)


@pytest.mark.heavy
def test_and_so_does_the_step_for_classes(monkeypatch):
    def paths():
        model = sp.ClassModel(
            [0, 0.5, 0.9], lambda now: 1e-3 * now.total, [0.5, 0.4], noise=sp.Brownian(0.2)
        )
        return sp.simulate(
            model, sp.Start(classes=[50, 30, 20]), [3.01, 12], paths=8, dt=0.05
        ).total

    def set_up(model, start, grid, _):
        stages = {f"class_{at}": number for at, number in enumerate(start.classes)}
        return general.set_up(model, ByStage(stages), grid, {})

    fast = paths()
    monkeypatch.setattr("stochpop.solvers.classes.setup.set_up", set_up)
    found = paths()
    assert not np.array_equal(fast, found)
    np.testing.assert_allclose(found, fast, rtol=1e-3)


def test_mixed_stages_follow_the_exponential_of_their_matrix():
    model = sp.LifeCycle(
        {
            "one": sp.Stage(0.1, births={"one": 0.2, "two": 0.3}, moves={"three": 0.5}),
            "two": sp.Stage(0.4, moves={"one": 0.6}, arrivals=7),
            "three": sp.Stage(0.2, births={"two": 0.1}),
        }
    )
    rates = np.array([[-0.4, 0.6, 0, 0], [0.3, -1, 0.1, 7], [0.5, 0, -0.2, 0], [0, 0, 0, 0]])
    run = sp.simulate(model, sp.Start(stages={"one": 10}), [6.02], dt=0.05)
    exact = linalg.expm(6.02 * rates) @ [10, 0, 0, 1]
    np.testing.assert_allclose(np.ravel(list(run.stages.values())), exact[:3], rtol=3e-4)


def two_patches(here, there, onward=0.3, back=0.0):
    return sp.LifeCycle(
        {
            "here": sp.Stage(**here, becomes="grown", moves={"there": onward}),
            "there": sp.Stage(**there, becomes="settled", moves={"here": back}),
            "grown": sp.Stage(),
            "settled": sp.Stage(),
        }
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    "there", [{"duration": 8.0}, {"development": lambda now: 0.125 + 0 * now.total}]
)
def test_a_move_keeps_the_development_reached(there):
    # One who moves at time s has done s / 4, and so is grown at s + 8 (1 - s / 4).
    model = two_patches({"duration": 4.0}, there)
    start = sp.Start(stages={"here": np.eye(1000)[0]})
    run = sp.simulate(model, start, [3.9, 6, 8.5], dt=0.02)
    settled = np.exp(-0.3 * np.array([4, 2, 0])) - np.exp(-1.2)
    np.testing.assert_allclose(run.stages["settled"][0], settled, atol=3e-3)
    np.testing.assert_allclose(run.total[0], 1, rtol=1e-4)


@given(*[st.floats(0, 30)] * 3, st.floats(0, 1))
def test_nobody_is_lost_or_negative_at_any_rates(onward, back, speed, share):
    stages = {
        "here": sp.Stage(
            duration=1.1, becomes={"there": share, "grown": 1 - share}, moves={"there": onward}
        ),
        "there": sp.Stage(
            development=sp.Rate(lambda now, it: it * (now.time > 1), it=speed),
            becomes="grown",
            moves={"here": back},
        ),
        "grown": sp.Stage(moves={"here": back}),
    }
    with assigned(shared_timings, {("there", "development"): (32, 32)}):
        run = sp.simulate(
            sp.LifeCycle(stages), sp.Start(stages={"here": 3, "there": 2}), [0.6, 2, 5]
        )
    assert min(each.min() for each in run.stages.values()) >= 0
    np.testing.assert_allclose(run.total, 5, rtol=1e-4)


def test_a_decline_to_1e_minus_20_keeps_its_digits():
    stages = {
        "young": sp.Stage(
            1.2,
            development=lambda now: 0.7 * (now.time % 4 < 2),
            becomes="grown",
            births={"young": 0.2},
        ),
        "grown": sp.Stage(1.2, births={"young": 0.2}),
    }
    run = sp.simulate(sp.LifeCycle(stages), sp.Start(stages={"young": 1}), [47], dt=0.01)
    assert run.total[0, 0] == pytest.approx(np.exp(-47.0), rel=2e-3)


@pytest.mark.heavy
def test_shared_noise_multiplies_a_linear_life_cycle():
    def run(noise):
        model = two_patches({"duration": 4.0, "births": {"there": 1.0}}, {"duration": 2.2})
        return sp.simulate(
            sp.LifeCycle(model.stages, noise=noise), sp.Start(stages={"here": 5}), [7.1], paths=4
        )

    noisy, calm = run(sp.Brownian(0.5) + sp.Poisson(1, -0.5)), run(None)
    for name, sizes in noisy.stages.items():
        np.testing.assert_allclose(sizes, noisy.noise_factor * calm.stages[name], rtol=1e-5)


def test_noise_acts_on_the_stages_that_it_names():
    stages = dict.fromkeys(("one", "two", "three"), sp.Stage())
    model = sp.LifeCycle(stages, noise=sp.Brownian(0.5, on=["one", "three"]))
    run = sp.simulate(model, sp.Start(stages=dict.fromkeys(stages, 1)), [3], paths=4)
    assert run.noise_factor.std() > 0.1
    np.testing.assert_allclose(
        list(run.stages.values()), [run.noise_factor, np.ones((4, 1)), run.noise_factor], 1e-5
    )


@pytest.mark.heavy
def test_gradients_reach_every_number():
    def size(values):
        mortality, duration, speed, births, move, arrivals, share, sigma, spread, take, first = (
            values
        )
        stages = {
            "eggs": sp.Stage(
                mortality, duration, becomes={"larvae": share}, moves={"larvae": move}
            ),
            "larvae": sp.Stage(
                lambda now: 1e-2 * now.larvae,
                development=lambda now: speed * jnp.exp(now.heat),
                becomes="adults",
            ),
            "adults": sp.Stage(0.2, births={"eggs": births}, arrivals=arrivals),
        }
        model = sp.LifeCycle(
            stages,
            noise=sp.Brownian(sigma, on="larvae"),
            drivers={"heat": sp.drivers.OrnsteinUhlenbeck(spread, 2.0)},
            events=[sp.Harvest([2.1], share=take, of="adults")],
        )
        return sp.simulate(model, sp.Start(stages={"eggs": first}), [7.3], paths=2).total.mean()

    assert_gradient(size, [0.1, 1.37, 0.61, 2, 0.2, 1, 0.8, 0.2, 0.3, 0.4, 20], rtol=1e-4)


@pytest.mark.heavy
def test_a_duration_of_whole_steps_has_the_equations_gradient_under_jit_too():
    # Of those who enter at 1 a unit of time, exp(-0.1 τ) (t - τ) have come through by time t.
    def grown(duration):
        stages = {
            "young": sp.Stage(0.1, duration, becomes="grown", arrivals=1),
            "grown": sp.Stage(),
        }
        return sp.simulate(sp.LifeCycle(stages), sp.Start(stages={"young": 0}), [10]).stages[
            "grown"
        ][0, 0]

    exact = -np.exp(-0.3) * (1 + 0.7)
    assert jax.grad(grown)(3.0) == pytest.approx(exact, rel=0.02)
    assert jax.jit(jax.grad(grown))(3.0) == pytest.approx(exact, rel=0.02)


def test_a_rate_of_development_that_turns_negative_is_named():
    with pytest.raises(sp.SimulationError, match=r"eggs\.development is negative.* time 5\.25"):
        sp.simulate(insect(lambda now: 5 - now.time), sp.Start(adults=1), [10])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.Stage(becomes="adults"), "needs a duration or a development"),
        (lambda: sp.Stage(development=-0.1), "development = -0.1"),
        (lambda: sp.Stage(duration=1, development=1), "both"),
        (lambda: sp.Stage(births={"eggs": -1}), r"births\.eggs = -1"),
        (lambda: sp.Stage(births=4.0), "a dictionary such as"),
        (lambda: sp.Stage(duration=1, becomes={"a": 0.7, "b": 0.7}), "add up to 1.4"),
        (lambda: sp.LifeCycle({"adults": sp.Stage(births={"adult": 1})}), "did you mean 'adults'"),
        (lambda: sp.LifeCycle({"total": sp.Stage()}), "rename"),
        (lambda: sp.LifeCycle({"young prey": sp.Stage()}), "underscores"),
        (
            lambda: insect(drivers={"eggs": sp.drivers.OrnsteinUhlenbeck(1, 1)}),
            "named like a stage",
        ),
        (lambda: insect(noise=sp.Brownian(0.1, on=["eggs", "larva"])), "did you mean 'larvae'"),
        (lambda: insect(events=[sp.Release([1], number=5)]), "give into= eggs"),
        (lambda: sp.simulate(insect(), sp.Start(stages={"egg": 1}), [1]), "did you mean 'eggs'"),
        (lambda: sp.simulate(insect(), sp.Start(stages={"adults": [1, 2]}), [1]), "one number"),
        (lambda: sp.simulate(insect(), sp.Start(ages=[0, 1], numbers=[1]), [1]), "give stages="),
    ],
)
def test_bad_input_is_named_with_its_remedy(build, message):
    with pytest.raises(sp.InputError, match=message):
        build()


def test_parameters_have_their_stages_and_drivers_names():
    stages = {
        "larvae": sp.Stage(duration=12.0, becomes="adults"),
        "adults": sp.Stage(births={"larvae": 4}),
    }
    model = sp.LifeCycle(stages, drivers={"warmth": sp.drivers.OrnsteinUhlenbeck(1, 2)})
    assert {"larvae.duration", "adults.births.larvae", "warmth.sigma"} < sp.parameters(model).keys()
    assert sp.with_parameters(model, {"duration": 3}).stages["larvae"].duration == 3


@pytest.mark.parametrize("is_fixed", [True, False])
@given(
    st.lists(st.floats(0, 0.999), min_size=3, max_size=3),
    st.lists(st.floats(0, 1), min_size=3, max_size=3),
    st.integers(0, 9),
)
def test_a_ring_loses_just_those_who_leave_it(is_fixed, phases, shares, filling):
    """A CPU counts them at the exit, and a GPU or a gradient over all cells."""
    length = jnp.float32(7.4 if is_fixed else 8)
    ring = Ring(jnp.ones((10, 3)), jnp.array([filling, 0, 9]), jnp.array(phases))
    ring = ring._replace(counts=ring.in_cells(jnp.diff(ring.edges(length), axis=0)))
    advance = length * jnp.array(shares)
    leavers = ring.leavers(length, advance, is_fixed)
    of_all = jax.jvp(lambda it: ring.leavers(length, it, is_fixed), (advance,), (advance,))[0]
    staying = ring.without_leavers(length, advance, is_fixed).sum(0)
    np.testing.assert_allclose([leavers, of_all, length - staying], [advance] * 3, atol=1e-5)
