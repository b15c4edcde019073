"""An extended Kalman filter for adults whose fertility is base × exp(slope × adults).

It follows the logarithm of the size, which Brownian noise and log-normal errors make all but
Gaussian. It uses nothing of the package.
"""

import math

import numpy as np
from scipy import optimize

FALL_95 = 1.959964**2 / 2
_SUBSTEPS = 4  # of the midpoint rule, between yearly counts


def log_likelihood(base, slope, sigma, *, first, counts, mortality, error):
    """`counts` are a year apart, from a year after the size was `first`."""

    def change(mean, variance):
        size = math.exp(min(mean, 30))
        births = base * math.exp(min(slope * size, 3))
        return births - mortality - sigma**2 / 2, 2 * births * slope * size * variance + sigma**2

    mean, variance, total, step = math.log(first), 0.0, 0.0, 1 / _SUBSTEPS
    for seen in map(math.log, counts):
        for _ in range(_SUBSTEPS):
            drift, spreading = change(mean, variance)
            drift, spreading = change(mean + step / 2 * drift, variance + step / 2 * spreading)
            mean, variance = mean + step * drift, abs(variance + step * spreading)
        spread = variance + error**2
        total -= (seen - mean) ** 2 / (2 * spread) + math.log(2 * math.pi * spread) / 2 + seen
        mean, variance = mean + variance / spread * (seen - mean), variance * error**2 / spread
    return total


def slope_interval(**known):
    """The estimate of the slope, its 95% profile interval, and the greatest log-likelihood."""

    def profile(slope):
        def loss(logs):
            return -log_likelihood(math.exp(logs[0]), slope, math.exp(logs[1]), **known)

        guess = [math.log(known["mortality"]) - slope * np.mean(known["counts"]), math.log(0.1)]
        return -optimize.minimize(loss, guess, method="Nelder-Mead", tol=1e-3).fun

    reach = 3 / np.max(known["counts"])  # farther out, the filter is too far from linear
    top = optimize.minimize_scalar(lambda slope: -profile(slope), bounds=(-reach, reach))
    ends = [
        optimize.brentq(lambda slope: profile(slope) + top.fun + FALL_95, top.x, end, xtol=1e-6)
        for end in (-reach, reach)
    ]
    return top.x, tuple(ends), -top.fun
