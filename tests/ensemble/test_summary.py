import numpy as np
import pytest

from stochpop.ensemble.summary import QUANTILES, summarise


@pytest.mark.parametrize("name", ["mean", *QUANTILES])
def test_standard_errors_match_the_spread_of_repeats(name):
    repeats = 800
    samples = np.random.default_rng(0).lognormal(0, 0.5, (4000, repeats))
    summary = summarise(np.arange(repeats), {"size": samples})
    # The spread of the repeats is itself known to 1 / sqrt(2 × 800), or 2.5%.
    assert summary[f"{name}_error"].mean() == pytest.approx(summary[name].std(), rel=0.1)


def test_errors_that_too_few_paths_cannot_give_are_left_blank():
    summary = summarise(np.zeros(1), {"size": np.arange(20.0)[:, None]}).iloc[0]
    assert summary["median"] == 9.5
    assert summary["median_error"] > 0
    assert np.isnan(summary["q975_error"])
