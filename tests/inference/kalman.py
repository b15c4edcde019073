"""Geometric Brownian motion seen with log-normal error, whose likelihood is known exactly."""

import numpy as np

import stochpop as sp

MORTALITY = 0.5
TRUTH = np.array([0.55, 0.2, 0.15, 100.0])  # fertility, process noise, error, first size


def parts(parameters, noise=None):
    fertility, sigma, error, first = parameters
    model = sp.StageModel(fertility, 0.0, MORTALITY, 0.0, noise=sp.Brownian(sigma) + noise)
    return model, sp.Start(adults=first), sp.LogNormal(error)


def counts(times, seed=0):
    """Drawn without the package."""
    fertility, sigma, error, first = TRUTH
    random, gaps = np.random.default_rng(seed), np.diff(times, prepend=0)
    changes = random.normal((fertility - MORTALITY - sigma**2 / 2) * gaps, sigma * np.sqrt(gaps))
    return first * np.exp(changes.cumsum() + random.normal(0, error, len(times)))


def run(parameters, times, values):
    """For each count that is present: its log-likelihood, and the log size's mean and variance."""
    fertility, sigma, error, first = parameters
    mean, variance, now, rows = np.log(first), 0.0, 0.0, []
    for time, seen in zip(times, np.log(values), strict=True):
        if np.isnan(seen):
            continue
        mean += (fertility - MORTALITY - sigma**2 / 2) * (time - now)
        variance, now = variance + sigma**2 * (time - now), time
        spread = variance + error**2
        term = -((seen - mean) ** 2) / (2 * spread) - np.log(2 * np.pi * spread) / 2 - seen
        mean, variance = mean + variance / spread * (seen - mean), variance * error**2 / spread
        rows.append((term, mean, variance))
    return np.array(rows).T


def log_likelihood(parameters, times, values):
    return run(parameters, times, values)[0].sum()


def gradient(parameters, times, values):
    steps = 1e-5 * np.diag(parameters)
    up, down = ([log_likelihood(parameters + s * h, times, values) for h in steps] for s in (1, -1))
    return (np.array(up) - down) / (2 * np.diag(steps))
