import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

import stochpop as sp
from tests.analysis.life_cycles import (
    Stage,
    extrapolated,
    grazers,
    predators,
    tangled,
    two_stages,
    upwind,
)


def ricker(now, fecundity):
    return fecundity * jnp.exp(-now.adults / 1000)


def blowflies(fecundity, young, old, maturation, **forcing):
    return two_stages(sp.Rate(ricker, fecundity=fecundity), young, old, maturation, **forcing)


def everyone(found):
    return [found, *found.others]


def test_blowflies_in_five_stages_and_grazers_have_their_published_sizes():
    names = ["eggs", "larvae", "pupae", "immatures", "adults"]
    rows = zip(names, names[1:], (0.6, 5, 5.9, 4.1), (0.07, 0.004, 0.003, 0.0025), strict=False)
    stages = {name: Stage(rate, duration=time, becomes=after) for name, after, time, rate in rows}
    stages["adults"] = Stage(0.27, births={"eggs": lambda now: 8.5 * jnp.exp(-now.adults / 600)})
    found = sp.equilibrium(sp.LifeCycle(stages))
    assert found.stages["adults"] == found.adults == pytest.approx(2015.67, abs=0.005)
    gain = 0.27 * 15.6 * (1 - found.adults / 600) * math.exp(0.27 * 15.6)
    assert found.roots == pytest.approx(special.lambertw(gain, range(6)) / 15.6 - 0.27, rel=1e-7)
    grazed = sp.equilibrium(grazers())
    assert (grazed.stages["adults"], grazed.others) == (pytest.approx(0.305430, abs=5e-7), ())


@settings(max_examples=8)
@example(2, 2, 50)
@given(st.floats(1.05, 1e4), st.floats(0.01, 2), st.floats(0.01, 50))
def test_nicholsons_rightmost_root_is_lamberts(net_reproduction, mortality, maturation):
    found = sp.equilibrium(blowflies(net_reproduction * mortality, 0, mortality, maturation))
    delay, adults = mortality * maturation, math.log(net_reproduction)
    assert found.adults == pytest.approx(1000 * adults, rel=1e-9)
    for each, gain in zip(everyone(found), (1 - adults, net_reproduction), strict=True):
        root = special.lambertw(gain * delay * math.exp(delay)) / maturation - mortality
        assert each.roots[0] == pytest.approx(root, rel=1e-6, abs=1e-10)


def test_nicholsons_hopf_boundary():
    def at(delay):
        return sp.equilibrium(blowflies(0.175 * math.exp(3.8 + 0.02 * delay), 0.02, 0.175, delay))

    boundary = math.acos(-1 / 2.8) / math.sqrt(2.8**2 - 1) / 0.175
    assert [at(boundary * share).stable for share in (1 - 1e-6, 1, 1 + 1e-6)] == [
        True,
        False,
        False,
    ]


def allee(margin):
    return lambda now: 0.4 * margin * now.adults / 70 * jnp.exp(1 - now.adults / 70)


def cannibals(fecundity, crowding, benefit):
    return (
        lambda now: fecundity * jnp.exp(-crowding * now.adults),
        lambda now: 0.1 + 1e-3 * now.adults,
        lambda now: 0.4 - benefit * now.juveniles,
    )


@pytest.mark.parametrize(
    "rates",
    [cannibals(4, 2e-3, 1e-4), cannibals(0.5, 1e-4, 2e-3), (allee(1 + 1e-6), 0, 0.4)],
    ids=["cannibals", "adults who live on their young", "a close pair"],
)
def test_two_stages_agree_with_a_stage_model(rates):
    ours, theirs = (everyone(sp.equilibrium(it(*rates, 3))) for it in (two_stages, sp.StageModel))
    for one, other in zip(ours, theirs, strict=True):
        assert one.stages == pytest.approx(other.stages, rel=1e-7)
        assert one.births == pytest.approx(other.births, rel=1e-7)
        count = min(len(one.roots), len(other.roots))
        assert count > 0
        assert one.roots[:count] == pytest.approx(other.roots[:count], rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [grazers(), predators(0.001), tangled(0.2, 0.01), tangled(0.0, 0.01)],
    ids=["development follows food", "predators", "linked stages", "a stalled linked stage"],
)
def test_sizes_and_roots_agree_with_upwind_differences(model):
    found = sp.equilibrium(model)
    start = found.start().stages

    def by_cells(cells):
        change, owner = upwind(model, cells)
        guess = [it.reshape(cells, -1).sum(1) if np.ndim(it) else [it] for it in start.values()]
        counts = np.concatenate(guess)
        for _ in range(4):  # Newton's method
            steps = 1e-6 * np.diag(counts + counts.mean())
            slopes = np.array([(change(counts + h) - change(counts - h)) / h.sum() for h in steps])
            counts = counts - np.linalg.solve(slopes.T / 2, change(counts))
        roots = np.linalg.eigvals(slopes / 2)
        # Upwind differences damp cycles, so their order may differ; but none lies further right.
        assert roots.real.max() < found.roots[0].real + 0.01
        nearest = [roots[np.abs(roots - root).argmin()] for root in found.roots[:2]]
        return [*nearest, *(counts[owner == name].sum() for name in found.stages)]

    with jax.enable_x64(True):
        expected = extrapolated(by_cells)
    np.testing.assert_allclose([*found.roots[:2], *found.stages.values()], expected, rtol=3e-3)


def fast_and_slow():
    fast = Stage(
        0.1,
        development=lambda now: 0.4 / (1 + now.fast / 2000),
        becomes="adults",
        moves={"slow": lambda now: now.adults / 1000},
    )
    slow = Stage(0.05, duration=5, becomes="adults", moves={"fast": 0.3})
    adults = Stage(0.5, births={"fast": lambda now: 12 * jnp.exp(-now.adults / 100)})
    return sp.LifeCycle({"fast": fast, "slow": slow, "adults": adults})


@pytest.mark.parametrize(
    ("model", "first", "last", "dt"),
    [
        (grazers(), 8, 16, 0.005),
        pytest.param(predators(0.001), 40, 100, 0.05, marks=pytest.mark.heavy),
        pytest.param(fast_and_slow(), 40, 80, 0.05, marks=pytest.mark.heavy),
    ],
    ids=["development follows food", "predators", "linked stages"],
)
def test_a_simulated_departure_goes_as_the_root_says(model, first, last, dt):
    found, times = sp.equilibrium(model), np.arange(first, last, 0.4)
    runs = [
        sp.simulate(model, found.start(scale), times, paths=1, dt=dt, dtype="float64", check=False)
        for scale in (1 - 1e-2, 1 + 1e-2)
    ]
    assert np.mean(runs[0].total[0]) == pytest.approx(found.total, rel=1e-2)
    # An oscillation obeys a recurrence of two terms, whose roots are exp(λ × step).
    changes = np.diff(np.asarray(runs[1].total[0]) - np.asarray(runs[0].total[0]))
    terms = np.linalg.lstsq(np.column_stack([changes[1:-1], changes[:-2]]), changes[2:])[0]
    root, expected = np.log(np.roots([1, *-terms])[0]) / 0.4, found.roots[0]
    assert (root.real, abs(root.imag)) == pytest.approx((expected.real, expected.imag), rel=0.02)


def test_species_may_be_absent_and_then_the_root_is_their_rate_of_invasion():
    both, prey, nobody = everyone(pickle.loads(pickle.dumps(sp.equilibrium(predators(0.001)))))
    assert both.stages["kids"] == pytest.approx(0.2 * math.exp(0.175) / 0.001)
    assert prey.stages["prey"] == pytest.approx(500 * (math.log(2 / 0.3) - 0.2))
    assert (prey.stages["cubs"], prey.stages["hunters"], nobody.total) == (0, 0, 0)
    invader = sp.demography(predators(0.001), of="hunters", stages=prey.stages)
    assert prey.roots[0] == pytest.approx(invader.intrinsic_rate)


def test_competitors_have_the_four_equilibria_of_lotka_and_volterra_at_unlike_scales():
    one = Stage(lambda now: 0.5 + now.one / 1e7 + 2 * now.two, births={"one": 1.5})
    two = Stage(lambda now: -1 + now.two + 3 * now.one / 1e7)
    found = everyone(sp.equilibrium(sp.LifeCycle({"one": one, "two": two})))
    sizes = [list(each.stages.values()) for each in found]
    np.testing.assert_allclose(sizes, [[2e6, 0.4], [1e7, 0], [0, 1], [0, 0]], rtol=1e-9)
    assert [each.stable for each in found] == [False, True, True, False]


def test_an_infection_may_be_absent():
    stages = {
        "well": Stage(0.01, arrivals=10, moves={"ill": lambda now: 0.001 * now.ill}),
        "ill": Stage(0.01, duration=7, becomes="immune"),
        "immune": Stage(0.01),
    }
    endemic, free = everyone(sp.equilibrium(sp.LifeCycle(stages)))
    assert endemic.stages["well"] == pytest.approx(10 / -math.expm1(-0.07))
    assert (free.stages, free.stable) == (
        pytest.approx({"well": 1e3, "ill": 0, "immune": 0}),
        False,
    )


def test_two_loosely_joined_patches_with_allee_effects_have_three_times_three_equilibria():
    def patch(name, other):
        return Stage(
            lambda now: 0.3 + getattr(now, name) / 200,
            births={name: lambda now: getattr(now, name) / (10 + getattr(now, name))},
            moves={other: 0.001},
        )

    found = everyone(sp.equilibrium(sp.LifeCycle({"a": patch("a", "b"), "b": patch("b", "a")})))
    assert (len(found), sum(each.stable for each in found)) == (9, 4)


def ring(patches):
    def patch(at):
        def beside(name):
            return {f"{name}{(at + side) % patches}": 0.05 for side in (-1, 1)}

        def births(now):
            return 3 * jnp.exp(-getattr(now, f"adults{at}") / 100)

        return {
            f"eggs{at}": Stage(0.1, duration=1, becomes=f"larvae{at}"),
            f"larvae{at}": Stage(0.1, duration=4, becomes=f"pupae{at}", moves=beside("larvae")),
            f"pupae{at}": Stage(0.1, duration=2, becomes=f"adults{at}"),
            f"adults{at}": Stage(0.2, births={f"eggs{at}": births}, moves=beside("adults")),
        }

    return sp.LifeCycle({k: it for at in range(patches) for k, it in patch(at).items()})


@pytest.mark.heavy
def test_ten_like_patches_behave_as_one():
    found, adults = sp.equilibrium(ring(10)), math.log(3 / 0.2) - 0.7
    assert [found.stages[f"adults{at}"] for at in range(10)] == pytest.approx([100 * adults] * 10)
    root = special.lambertw((1 - adults) * 1.4 * math.exp(1.4)) / 7 - 0.2
    assert found.roots[0] == pytest.approx(root, rel=1e-7)


def test_arrivals_a_stalled_stage_and_one_that_nobody_enters():
    seeds = Stage(0.1, development=lambda now: now.rain, becomes="plants", arrivals=2.0)
    model = sp.LifeCycle(
        {"seeds": seeds, "plants": Stage(0.5)}, drivers={"rain": sp.drivers.OrnsteinUhlenbeck(1, 1)}
    )
    dry, wet = (sp.equilibrium(model, drivers={"rain": rain}) for rain in (0, 0.5))
    assert (dry.stages, dry.others) == (pytest.approx({"seeds": 20, "plants": 0}), ())
    assert dry.roots == pytest.approx([-0.1, -0.5])
    assert dry.start().stages["seeds"][0] == pytest.approx(20)
    assert (wet.stages["plants"], *wet.roots) == pytest.approx((4 * math.exp(-0.2), -0.5))
    with pytest.raises(sp.InputError, match="driver rain"):
        sp.equilibrium(model)


def test_a_sweep_has_each_stage():
    found = sp.sweep(sp.equilibrium, blowflies(8, 0, 0.175, 15), grid={"fecundity": [0.35, 8]})
    np.testing.assert_allclose(found["adults"], 1000 * np.log([2, 8 / 0.175]))
    assert found["stable"].values.tolist() == [True, False]


def test_what_cannot_be_listed_is_reported():
    with pytest.warns(sp.StochpopWarning, match="neutral"):
        assert not sp.equilibrium(two_stages(0.4, 0, 0.4, 2)).stable
    with pytest.raises(sp.InputError, match="no equilibrium"):
        sp.equilibrium(sp.LifeCycle({"food": Stage(arrivals=1.0)}))
    assert sp.equilibrium(blowflies(1, 0, 0.5, 2, events=sp.Ceiling(700, of="adults"))).stable
    for model in (
        blowflies(1, 0, 0.5, 2, events=sp.Ceiling(690, of="adults")),
        sp.StageModel(1, 0, 0.5, 2, events=sp.Ceiling(700)),
        blowflies(1, 0, 0.5, 2, events=sp.Release([1], number=1, into="adults")),
    ):
        with pytest.raises(sp.InputError, match=r"(ceiling|release).*sp.long_run"):
            sp.equilibrium(model)
