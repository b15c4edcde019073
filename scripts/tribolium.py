"""Fit the cannibalism model to Chapman's six cultures of flour beetles, per gram of flour.

    python scripts/tribolium.py tribolium.csv [--adults-only] [--figure tribolium.png]

The cultures have 4 to 128 g of flour. Only as densities can they share a rate of predation.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

COLUMNS = {"adults": "adults", "juveniles": ["eggs", "larvae", "pupae"]}
FREE = ["fecundity", "juvenile_mortality", "adult_mortality", "predation", "brownian.sigma"]


def densities(path, stages):
    columns = {stage: COLUMNS[stage] for stage in stages}
    counts = sp.read_counts(path, "day", replicate="flour_g", **columns).between(1, None)
    per_gram = {stage: getattr(counts, stage) / counts.replicate.astype(float) for stage in stages}
    return sp.Counts(counts.times, replicate=counts.replicate, **per_gram)


def report(fit):
    """The counts beside simulations, and a baseline that knows no biology but each day's mean."""
    table, days, baseline = fit.filtered, np.unique(fit.data.times), 0.0
    run = sp.simulate(fit.model, fit.start, days, paths=4000, dt=1.0)
    finer = sp.log_likelihood(fit.model, fit.start, fit.data, observation=fit.observation, dt=0.2)
    print(f"The log-likelihood of these estimates at dt = 0.2: {finer!r}")
    for stage in fit.observation:
        logs = np.log(table[f"{stage}_count"])
        variance = (logs - logs.groupby(table["time"]).transform("mean")).var(ddof=0)
        baseline -= len(logs) / 2 * np.log(2 * np.pi * np.e * variance) + logs.sum()
        observed = np.exp(logs.groupby(table["time"]).mean())
        print(f"{stage} per gram on days {days}")
        print(f"  counted, geometric mean {observed.to_numpy().round(1)}")
        print(f"  simulated, median       {np.median(getattr(run, stage), 0).round(1)}")
    free = len(fit.observation) * (len(days) + 1)
    print(f"A mean for each day and stage: log-likelihood {baseline:.1f}, {free} parameters,")
    print(f"  AIC {2 * free - 2 * baseline:.1f}")


def draw(fit, path):
    labels = list(fit.data.split())
    shape = (len(labels), len(fit.observation))
    figure, panels = plt.subplots(*shape, figsize=(11, 13), layout="constrained", squeeze=False)
    for label, row in zip(labels, panels, strict=True):
        for stage, ax in zip(fit.observation, row, strict=True):
            sp.plots.simulated_counts(fit, stage, replicate=label, ax=ax)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--figure")
    parser.add_argument("--adults-only", action="store_true")
    options = parser.parse_args()
    stages = ["adults"] if options.adults_only else list(COLUMNS)
    # Adults alone can hardly tell the death of juveniles from fecundity, so there it is 0.
    death = 0.0 if options.adults_only else 0.03
    free = [name for name in FREE if death or name != "juvenile_mortality"]
    guess = sp.cannibalism(3.0, 0, death, 0.005, 40, sp.Brownian(0.02), predation=0.01, benefit=0)
    fit = sp.fit(
        guess,
        sp.Start(adults=0.5),  # every culture began with one pair to 4 g
        densities(options.data, stages),
        free=[*free, *(f"observation.{stage}.sigma" for stage in stages)],
        observation={stage: sp.LogNormal(0.3) for stage in stages},
        particles=100,
        dt=1.0,
    )
    print(fit)
    report(fit)
    if options.figure:
        draw(fit, options.figure)
