"""Cases with known answers, for the studies of extinction and persistence."""

import numpy as np
from scipy import stats

import stochpop as sp

START = sp.Start(adults=1000)


def geometric(growth, sigma, noise=None):
    """dA = growth A dt + sigma A dW."""
    return sp.StageModel(0.5 + growth, 0, 0.5, 0, noise=sp.Brownian(sigma) + noise)


def passage(time, threshold, growth, sigma):
    """The chance that `geometric` has fallen from `START` to the threshold."""
    depth, drift, spread = np.log(threshold / 1000), growth - sigma**2 / 2, sigma * np.sqrt(time)
    mirror = 2 * drift * depth / sigma**2 + stats.norm.logcdf((depth + drift * time) / spread)
    return stats.norm.cdf((depth - drift * time) / spread) + np.exp(mirror)


def logistic(growth, crowding, sigma):
    """dA = A (growth − crowding A) dt + sigma A dW, and its stationary law."""
    model = sp.StageModel(growth, 0, lambda now: crowding * now.adults, 0, noise=sp.Brownian(sigma))
    return model, stats.gamma(2 * growth / sigma**2 - 1, scale=sigma**2 / (2 * crowding))
