"""Events give the same answers wherever they fall in a step."""

import numpy as np
import pytest
from scipy import stats

import stochpop as sp
from stochpop.inference.viability import first_passage

THOUSAND = sp.Start(adults=1000)


def unstructured(mortality=0.0, births=0.0, **others):
    return sp.StageModel(births, 0, mortality, 0, **others)


def assert_risk(risk, exact, paths):
    assert abs(risk - exact) < 4 * np.sqrt(exact * (1 - exact) / paths)


def test_the_risk_sees_every_piece_of_a_step():
    events = [sp.Harvest([1.05], share=0.99), sp.Release([1.2], number=990, into="adults")]
    dip = sp.extinction(unstructured(events=events), THOUSAND, [1, 1.05, 2], threshold=20, dt=0.25)
    np.testing.assert_array_equal(dip.probability, [0, 1, 1])
    assert dip.expected_minimum.value == pytest.approx(10, rel=1e-4)

    model, threshold = unstructured(1, events=[sp.Harvest([1.01], share=0.01)]), 990 * np.exp(-1.15)
    late = sp.extinction(model, THOUSAND, [1.149, 1.151, 1.2], threshold=threshold, dt=0.25)
    np.testing.assert_array_equal(late.probability, [0, 1, 1])
    assert late.expected_minimum.value == pytest.approx(990 * np.exp(-1.2), rel=1e-4)


@pytest.mark.parametrize("method", ["direct", pytest.param("rare", marks=pytest.mark.heavy)])
def test_brownian_noise_is_followed_after_an_event(method):
    model = unstructured(noise=sp.Brownian(0.5), events=[sp.Harvest([0.01], share=0.5)])
    risk = sp.extinction(model, THOUSAND, [0.2], threshold=400, paths=8000, dt=0.25, method=method)
    after = np.log(500 / 400) + stats.norm(-0.125 * 0.01, 0.05).ppf((np.arange(999) + 0.5) / 999)
    exact = np.mean([first_passage(0.19, it, -0.125, 0.25) for it in after])
    assert_risk(risk.probability[-1], exact, 8000)


def test_a_jump_falls_on_its_own_side_of_an_event():
    """Any jump is fatal before the release and after the harvest, and none is between them."""
    noise = sp.Poisson(1, sp.distributions.Uniform(-0.6, -0.5))
    events = [
        sp.Release([0.05], number=1e9, into="adults"),
        sp.Harvest([0.15], number=lambda now: now.total - 1e3),
    ]
    model, times = unstructured(noise=noise, events=events), [0.05, 0.15, 0.22]
    risk = sp.extinction(model, THOUSAND, times, threshold=700, paths=8000, dt=0.25)
    for found, exposed in zip(risk.probability, [0.05, 0.05, 0.12], strict=True):
        assert_risk(found, -np.expm1(-exposed), 8000)
