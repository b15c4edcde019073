"""How often `fit_mortality`'s 95% intervals hold the truth, on simulated deaths.

python scripts/mortality_recovery.py [data sets for each case]
"""

import sys
import warnings

import numpy as np

import stochpop as sp
from stochpop.models.laws import LAWS

MAKEHAM = {"a": 1e-4, "b": 0.09, "c": 3e-3}
SILER = {"a1": 0.3, "b1": 0.8, "c": 0.04, "a2": 2e-3, "b2": 0.25}
FLIES = {"shape": 3.0, "scale": 20.0, "frailty": 0.4}


def with_exposure(law, ages, exposure, dispersion=1):
    def draw(random):
        mean = exposure * law(ages)
        if dispersion > 1:
            mean = random.gamma(mean / (dispersion - 1), dispersion - 1)
        return {"ages": ages, "deaths": random.poisson(mean), "exposure": exposure + 0 * ages}

    return draw


def cohort(law, ages, size):
    def draw(random):
        living = np.exp(-law.cumulative(np.append(ages, ages[-1] + 1)))
        *deaths, survivors = random.multinomial(size, -np.diff(living, append=0))
        return {"ages": ages, "deaths": deaths, "survivors": survivors}

    return draw


CASES = {
    "Makeham, exposure": ("makeham", MAKEHAM, with_exposure, (np.arange(30.0, 90), 500)),
    "Makeham, variance × 5": ("makeham", MAKEHAM, with_exposure, (np.arange(30.0, 90), 5000, 5)),
    "gamma Weibull, 300 lives": ("gamma_weibull", FLIES, cohort, (np.arange(50.0), 300)),
    "Siler, 3,000 lives": ("siler", SILER, cohort, (np.arange(25.0), 3000)),
}


def main(count):
    warnings.simplefilter("ignore", sp.StochpopWarning)
    for title, (name, truth, design, arguments) in CASES.items():
        draw, random = design(LAWS[name](**truth), *arguments), np.random.default_rng(0)
        fits = [sp.fit_mortality(name, **draw(random)) for _ in range(count)]
        print(f"{title}: {sum(fit.converged for fit in fits)} of {count} converged")
        for parameter, value in truth.items():
            low, high = np.transpose([fit.intervals[parameter] for fit in fits])
            covered = np.mean((low <= value) & (value <= high))
            median = np.median([fit.estimates[parameter] for fit in fits])
            print(
                f"  {parameter:<8} median / truth {median / value:.3f}, "
                f"covered {covered:.1%} ± {np.sqrt(covered * (1 - covered) / count):.1%}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
