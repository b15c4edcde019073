"""Age classes against matrix exponentials and an adaptive solver."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import stochpop as sp
from tests import cases

START = sp.Start(classes=[10, 5, 1])
TIMES = np.array([0, 0.513, 3, 8])
MATRIX = np.array([[-0.5, 2, 1], [0.5, -0.3, 0], [0, 0.3, 0]])  # without mortality


def model(mortality, **more):
    return sp.ClassModel(fertility=[0, 2, 1], mortality=mortality, progression=[0.5, 0.3], **more)


def test_a_linear_model_is_x_times_the_matrix_exponential():
    noise = sp.Brownian(0.3) + sp.Poisson(0.3, -0.5)
    run = sp.simulate(model([0.1, 0.2, 0.6], noise=noise), START, TIMES, paths=8, dt=0.1)
    matrix = MATRIX - np.diag([0.1, 0.2, 0.6])
    quiet = np.array([linalg.expm(matrix * time) @ START.classes for time in TIMES])
    np.testing.assert_allclose(run.classes, run.noise_factor[..., None] * quiet, rtol=1e-4)
    np.testing.assert_allclose(run.births, run.classes @ [0, 2, 1], rtol=1e-5)


def test_rates_of_the_total_converge_at_second_order():
    crowding = np.array([0.01, 0.02, 0.005])

    def slopes(time, classes):
        return MATRIX @ classes - (0.1 + crowding * classes.sum()) * classes

    exact = integrate.solve_ivp(
        slopes, (0, 8), START.classes, t_eval=TIMES, rtol=1e-11, atol=1e-11
    ).y.T
    crowded = model(lambda now: 0.1 + crowding * now.total)
    steps = [0.1, 0.025]
    errors = [
        np.abs(
            sp.simulate(crowded, START, TIMES, dt=dt, dtype="float64").classes[0] / exact - 1
        ).max()
        for dt in steps
    ]
    assert errors[1] < 1e-4
    assert cases.order(steps, errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("kernel", "law"),
    [
        (sp.kernels.Exponential(mean=2), stats.expon(scale=2)),
        (sp.kernels.Gamma(mean=2, shape=3), stats.gamma(3, scale=2 / 3)),
        (sp.kernels.Gamma(mean=2, shape=0.7), stats.gamma(0.7, scale=2 / 0.7)),
        (sp.kernels.Tabulated([0.5, 1.03, 3], [0, 7, 0]), stats.triang(0.53 / 2.5, 0.5, 2.5)),
    ],
)
def test_memory_is_the_weighted_past_total(kernel, law):
    growing = sp.ClassModel([0.5], [0.2], [], memory=kernel)
    run = sp.simulate(growing, sp.Start(classes=[10], past_total=4), TIMES, dt=0.05)
    expected = [
        4 * law.sf(time)
        + (
            law.expect(lambda lag, time=time: 10 * np.exp(0.3 * (time - lag)), lb=0, ub=time)
            if time
            else 0
        )
        for time in TIMES
    ]
    np.testing.assert_allclose(run.memory[0], expected, rtol=1e-4)


def test_rates_of_the_total_and_the_memory_together():
    def slopes(time, state):
        classes, memory = state[:3], state[3]
        mortality = np.array([0.01 * memory, 0.02 * classes.sum(), 0.3])
        return [*(MATRIX @ classes - mortality * classes), (classes.sum() - memory) / 4]

    exact = integrate.solve_ivp(slopes, (0, 8), [10, 5, 1, 16], t_eval=TIMES, rtol=1e-10).y.T
    rates = [lambda now: 0.01 * now.memory, lambda now: 0.02 * now.total, 0.3]
    run = sp.simulate(model(rates, memory=sp.kernels.Exponential(4)), START, TIMES, dt=0.02)
    np.testing.assert_allclose(run.classes[0], exact[:, :3], rtol=2e-4)


def test_parameters_drawn_per_path():
    fertility = sp.PerPath([0.5, 1.0, 2.0])
    drawn = sp.ClassModel([fertility], sp.PerPath([0.1, 0.2, 0.3]), [])
    run = sp.simulate(drawn, sp.Start(classes=[1]), [2], paths=3, dt=0.05)
    np.testing.assert_allclose(run.total[:, 0], np.exp([0.8, 1.6, 3.4]), rtol=1e-4)


@pytest.mark.heavy
def test_gradients_reach_rates_kernel_noise_and_start():
    def final(values):
        remembering = sp.ClassModel(
            [0, values[0], 1],
            lambda now: values[1] * now.memory,
            [values[2], 0.3],
            sp.kernels.Gamma(values[3], 2),
            noise=sp.Brownian(values[4]),
        )
        start = sp.Start(classes=jnp.array([values[5], 5, 1]))
        return sp.simulate(remembering, start, [4.0], paths=4).total.mean()

    cases.assert_gradient(final, [2, 0.01, 0.5, 2, 0.2, 10])


@pytest.mark.filterwarnings("ignore::stochpop.StochpopWarning")
@given(st.lists(st.floats(0, 30), min_size=8, max_size=8))
def test_no_class_is_ever_negative(rates):
    stiff = sp.ClassModel(rates[:3], rates[3:6], rates[6:])
    assert (sp.simulate(stiff, START, [0.1, 1]).classes >= 0).all()
