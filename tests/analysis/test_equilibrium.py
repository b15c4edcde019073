import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import stochpop as sp
from tests.cases import cannibalism, linear, nicholson, reference

BIRTHS, DEATHS = np.array([0, 2, 1, 0]), np.array([0.1, 0.05, 0.1, 0.3])
CROWDING, ONWARD = np.array([1e-3, 2e-3, 1e-3, 3e-3]), np.array([0.5, 0.3, 0.4, 0])


def kapur(memory=None):
    def felt(now):
        return now.total if memory is None else now.memory

    return sp.ClassModel(
        fertility=lambda now: BIRTHS * jnp.maximum(1 - felt(now) / 2000, 0),
        mortality=lambda now: DEATHS + CROWDING * felt(now),
        progression=ONWARD[:-1],
        memory=memory,
    )


def everyone(found):
    return [found, *found.others]


@settings(max_examples=10)
@example(2, 2, 50)
@given(st.floats(1.05, 1e4), st.floats(0.01, 2), st.floats(0.01, 100))
def test_nicholsons_rightmost_root_is_lamberts(net_reproduction, mortality, maturation):
    found = sp.equilibrium(
        sp.nicholson(net_reproduction * mortality, 1e-3, 0, mortality, maturation)
    )
    delay, adults = mortality * maturation, math.log(net_reproduction)
    assert found.adults == pytest.approx(1000 * adults, rel=1e-9)
    for each, gain in zip(everyone(found), (1 - adults, net_reproduction), strict=True):
        root = special.lambertw(gain * delay * math.exp(delay)) / maturation - mortality
        assert each.roots[0] == pytest.approx(root, rel=1e-6, abs=1e-10)
        assert each.stable == (root.real < 0)


@pytest.mark.parametrize("k", [1.2, 2.8])
def test_nicholsons_hopf_boundary(k):
    def at(maturation):
        fecundity = 0.175 * math.exp(k + 1 + 0.02 * maturation)
        return sp.equilibrium(nicholson(fecundity=fecundity, maturation=maturation))

    boundary = math.acos(-1 / k) / math.sqrt(k**2 - 1) / 0.175
    assert at(boundary * (1 - 1e-6)).stable
    assert not at(boundary * (1 + 1e-6)).stable
    assert at(boundary).roots[0] == pytest.approx(0.175j * math.sqrt(k**2 - 1), rel=1e-8)


def test_without_delay_the_root_is_the_slope_of_growth():
    found = sp.equilibrium(nicholson(maturation=0))
    assert found.roots == pytest.approx([-0.175 * math.log(8 / 0.175)])
    assert (found.juveniles, found.start(2).adults) == pytest.approx((0, 2 * found.total))


def test_cannibals_settle_where_the_reference_does_as_stages_and_as_ages():
    stages, last = sp.equilibrium(cannibalism()), reference("cannibalism")[-1]
    ages = sp.AgeModel(
        lambda age, now: jnp.where(age < 3, 0, 4 * jnp.exp(-2e-3 * now.adults)),
        lambda age, now: jnp.where(age < 3, 0.1 + 1e-3 * now.adults, 0.4 - 1e-4 * now.juveniles),
        max_age=10,
        maturation=3,
    )
    for found in (stages, sp.equilibrium(ages)):
        assert (found.juveniles, found.adults) == pytest.approx(tuple(last)[1:3], rel=1e-7)
        assert found.roots[0] == pytest.approx(stages.roots[0], rel=1e-8)
        assert [each.stable for each in everyone(found)] == [True, False]


@pytest.mark.heavy
def test_cannibals_can_persist_where_zero_is_stable():
    found = sp.equilibrium(cannibalism(fecundity=0.5, crowding=1e-4, benefit=2e-3))
    assert [each.stable for each in everyone(found)] == [True, False, True]
    # The adults live on their young alone: their mortality is 0 to eleven digits.
    adults = optimize.brentq(lambda a: 0.5 * a / math.exp(a / 1e4) - 20 - 0.2 * a, 1e3, 1e5)
    assert (found.juveniles, found.adults) == pytest.approx((200, adults), rel=1e-8)


@pytest.mark.parametrize("margin", [2, 1 + 1e-7])
def test_an_allee_effect_gives_three_equilibria_however_close(margin):
    def fertility(now):
        return 0.4 * margin * now.adults / 70 * jnp.exp(1 - now.adults / 70)

    found = everyone(sp.equilibrium(linear(fertility=fertility, juvenile_mortality=0)))
    adults = [-70 * special.lambertw(-1 / math.e / margin, branch).real for branch in (-1, 0)]
    assert [each.adults for each in found] == pytest.approx([*adults, 0], rel=1e-6)
    assert [each.stable for each in found] == [True, False, True]


def test_kapurs_equilibrium_is_that_of_his_equations_11_and_19():
    def exits(total):
        return DEATHS + CROWDING * total + ONWARD

    def phi(total):
        products, births = np.cumprod(exits(total)), BIRTHS * (1 - total / 2000)
        return births[1] / products[1] + births[2] * ONWARD[1] / products[2] - 1 / ONWARD[0]

    total = optimize.brentq(phi, 0, 2000, xtol=1e-12)
    shares = np.array([ONWARD[:i].prod() * exits(total)[i + 1 :].prod() for i in range(4)])
    for memory in (None, sp.kernels.Exponential(0.5)):
        found = sp.equilibrium(kapur(memory))
        np.testing.assert_allclose(found.classes, total * shares / shares.sum(), rtol=1e-10)
        assert found.stable


@pytest.mark.parametrize(
    "memory", [sp.kernels.Gamma(6, 4), sp.kernels.Tabulated([2, 4, 6], [0, 1, 0])], ids=repr
)
def test_a_memory_destabilises_it_and_the_simulation_grows_as_the_root_says(memory):
    found, times = sp.equilibrium(kapur(memory)), np.arange(40, 80, 0.5)
    assert not found.stable
    run = sp.simulate(
        kapur(memory), found.start(1 + 1e-7), times, paths=1, dt=0.02, dtype="float64"
    )
    # A growing oscillation obeys a recurrence of two terms, whose roots are exp(λ × step).
    changes = np.diff(np.asarray(run.total[0]))
    terms = np.linalg.lstsq(np.column_stack([changes[1:-1], changes[:-2]]), changes[2:])[0]
    root = np.log(np.roots([1, *-terms])[0]) / 0.5
    assert (root.real, abs(root.imag)) == pytest.approx(
        (found.roots[0].real, found.roots[0].imag), rel=5e-3
    )


@pytest.mark.parametrize("mean", [1, 6])
def test_counted_roots_agree_with_the_eigenvalues_of_a_whole_shape(mean):
    whole, near = (sp.equilibrium(kapur(sp.kernels.Gamma(mean, s))) for s in (4, 4 + 1e-9))
    assert near.roots[0] == pytest.approx(whole.roots[0], rel=1e-7)


def test_smooth_schedules_with_migration_agree_with_upwind_differences():
    def rates(xp, age, juveniles, adults):
        fertility = 3 * age**2 * xp.exp(-age / 2 - adults / 80)
        mortality = 0.2 + 0.1 * age + adults / 400 * xp.exp(-age) + juveniles / 2000
        return fertility, mortality, 5 * xp.exp(-age / 3 - juveniles / 300)

    def rate(which):
        return lambda age, now: rates(jnp, age, now.juveniles, now.adults)[which]

    found = sp.equilibrium(sp.AgeModel(rate(0), rate(1), 6, rate(2), maturation=1.5))

    def upwind(cells):
        width = 6 / cells
        ages = np.append(width * (np.arange(cells) + 0.5), 6)

        def flow(counts):
            young = counts[ages < 1.5].sum()
            fertility, mortality, migration = rates(np, ages, young, counts.sum() - young)
            ageing = np.concatenate([[fertility @ counts], counts[:-1] / width, [0]])
            return -np.diff(ageing) - mortality * counts + width * migration * (ages < 6)

        counts = optimize.root(flow, width * found.density(ages)).x
        slopes = np.array([flow(counts + 1e-20j * unit).imag * 1e20 for unit in np.eye(cells + 1)])
        roots = np.linalg.eigvals(slopes)
        roots = roots[roots.imag >= 0]
        return np.array([counts.sum(), roots[roots.real.argmax()]])

    coarse, middle, fine = upwind(40), upwind(80), upwind(160)
    expected = (8 * fine - 6 * middle + coarse) / 3
    np.testing.assert_allclose([found.total, found.roots[0]], expected, rtol=2e-4)
    assert not found.others


def test_migration_in_and_out():
    found = sp.equilibrium(sp.AgeModel(0.3, 0.5, 10, migration=2.0))
    assert (found.total, *found.roots) == pytest.approx((20 / 0.2, -0.2))
    with pytest.raises(sp.InputError, match="no equilibrium"):
        sp.equilibrium(sp.AgeModel(0.8, 0.5, 10, migration=2.0))
    harvested = sp.AgeModel(0.8, lambda age, now: 0.5 + now.total / 1000, 3, migration=-2.0)
    totals = [each.total for each in everyone(sp.equilibrium(harvested))]
    assert totals == pytest.approx(np.roots([-1e-3, 0.3, -6]))


def test_a_run_stays_at_an_equilibrium():
    found = sp.equilibrium(cannibalism())
    run = sp.simulate(cannibalism(), found.start(), [0, 1, 5], paths=1, dt=0.02)
    np.testing.assert_allclose(run.adults[0], found.adults, rtol=2e-4)
    np.testing.assert_allclose(run.births[0], found.births, rtol=2e-4)


def test_a_linear_model_has_only_zero_and_its_root_is_the_intrinsic_rate():
    found = sp.equilibrium(linear())
    assert (found.total, found.stable, found.others) == (0, False, ())
    assert found.roots[0] == pytest.approx(sp.demography(linear()).intrinsic_rate)


def test_what_cannot_be_listed_is_reported():
    with pytest.warns(sp.StochpopWarning, match="at every size"):
        assert not sp.equilibrium(linear(fertility=0.4, juvenile_mortality=0)).stable
    with pytest.warns(sp.StochpopWarning, match="near a size of 100"):
        sp.equilibrium(linear(fertility=lambda now: jnp.where(now.adults > 100, 0, 2)))
    late = sp.AgeModel(lambda age, now: jnp.where(age > 1 + now.total / 100, 2, 0), 0.5, 20)
    with pytest.raises(sp.InputError, match="depends on the size"):
        sp.equilibrium(late)
    with pytest.raises(sp.InputError, match="give time="):
        sp.equilibrium(linear(fertility=lambda now: now.time))
