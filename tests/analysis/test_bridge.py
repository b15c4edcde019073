import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from stochpop.analysis.risk.bridge import _quick_uniform
from stochpop.noise.generator import Stream, as_key


@pytest.mark.heavy
def test_the_hashed_uniforms_have_the_right_tails_and_are_independent_along_a_path():
    stream = Stream(jnp.asarray(as_key(0)), jnp.arange(4096, dtype=jnp.uint32))
    values = np.asarray(
        _quick_uniform(stream, jnp.arange(2048)[:, None], np.dtype("float32")), float
    )
    for level in (1e-5, 1e-3, 0.1, 0.5, 0.999):
        assert stats.binomtest(int((values < level).sum()), values.size, level).pvalue > 1e-4
    for lag in (1, 2, 1024):
        pairs = np.histogram2d(values[lag:].ravel(), values[:-lag].ravel(), 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-4
