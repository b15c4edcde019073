"""Measure the orders of convergence of the stage solver. Takes a few minutes.

    .venv/bin/python scripts/convergence.py

With noise, every step size is given the same sampled noise, and is compared with a far finer
run on it. The strong error is the mean of the absolute differences in the final adults. The
weak error is the mean of the differences of their logarithms, for which sharing the noise, and
pairing each Brownian path with its mirror image, removes nearly all sampling error.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import stochpop as sp

CANNIBALISM = {
    "fecundity": 4,
    "crowding": 2e-3,
    "juvenile_mortality": 0.1,
    "adult_mortality": 0.4,
    "maturation": 3,
    "predation": 1e-3,
    "benefit": 1e-4,
}
START = sp.Start(juveniles=200, adults=100)
STEPS = 2.0 ** -np.arange(1, 5)
FINE, END, PATHS, BATCHES = 2.0**-8, 8, 4096, 10


def order(errors):
    return np.polyfit(np.log(STEPS), np.log(np.abs(errors)), 1)[0]


def without_noise():
    cases = {
        "nicholson": (sp.nicholson(8, 1e-3, 0.02, 0.175, 15), sp.Start(1500, 500)),
        "cannibalism": (sp.cannibalism(**CANNIBALISM), START),
    }
    for name, case in cases.items():
        file = Path(__file__).parents[1] / f"tests/reference/{name}.csv"
        times, *exact = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)

        def error(dt, dtype=None, case=case, times=times, exact=exact):
            run = sp.simulate(*case, times, dt=dt, dtype=dtype)
            return np.abs(np.concatenate([run.juveniles, run.adults]) / exact - 1).max()

        errors = [error(dt / 2, "float64") for dt in STEPS]
        print(
            f"{name}, no noise: order {order(errors):.2f} in float64; in float32 the "
            f"largest relative error {error(0.05):.1e} at dt 0.05, "
            f"and {error(0.0493):.1e} between steps at dt 0.0493"
        )


def with_noise(name, increments, finer=1, **noise):
    steps = np.append(STEPS, FINE) / finer
    generator, times = np.random.default_rng(0), steps[-1] * np.arange(END / steps[-1] + 1)
    strong, weak = [], []
    for _ in range(BATCHES):
        path = increments(generator, (PATHS, len(times)), steps[-1]).cumsum(1)
        model = sp.cannibalism(**CANNIBALISM, noise=sp.NoisePath(times, path, **noise))
        *coarse, fine = (
            sp.simulate(
                model, START, [END], paths=PATHS, dt=dt, dtype="float64", check=False
            ).adults
            for dt in steps
        )
        strong.append([np.abs(adults - fine).mean() for adults in coarse])
        weak.append([np.log(adults / fine).mean() for adults in coarse])
    report = []
    for kind, errors in (("strong", np.array(strong)), ("weak", np.array(weak))):
        without_one = [order(np.delete(errors, i, 0).mean(0)) for i in range(BATCHES)]
        jackknife = np.std(without_one) * np.sqrt(BATCHES - 1)
        report.append(f"{kind} order {order(errors.mean(0)):.2f} ± {jackknife:.2f}")
    print(f"{name}: {', '.join(report)}", flush=True)


def brownian(generator, shape, step):
    half = generator.normal(0, step**0.5, (shape[0] // 2, shape[1]))
    return np.concatenate([half, -half])


def catastrophes(generator, shape, step):
    return np.log(0.5) * generator.poisson(0.2 * step, shape)


if __name__ == "__main__":
    without_noise()
    with_noise("Brownian", brownian, intensity=0.3, variance=1)
    with_noise("Brownian on adults", brownian, intensity=0.3, variance=1, on="adults")
    with_noise("Poisson", catastrophes)
    with_noise(
        "Brownian, state-dependent",
        brownian,
        finer=4,  # at longer steps its errors of first and second order partly cancel
        intensity=lambda now: 0.6 * jnp.tanh(now.adults / 600),
        variance=1,
    )
