"""Time life cycles: against NumPy, against `StageModel`, and with ten times the stages.

.venv/bin/python scripts/benchmark_life_cycle.py
"""

import functools

import jax.numpy as jnp
import numpy as np
from peers import insect_with_numpy as peer
from timing import best_seconds, check_same_mean, describe_machine, seconds

import stochpop as sp

TIMES = np.arange(peer.OUTPUT, peer.DAYS + 1, peer.OUTPUT)
STAGES = ("eggs", "larvae", "pupae", "adults")


def warmth(now):
    season = 4 - 10 * jnp.cos(2 * np.pi * (now.time + 120) / 365)
    return jnp.maximum(season + now.weather, 0)


def patch(number, patches):
    """The insect's four stages. Adults move on to the next patch."""
    names = [f"{stage}_{number}" for stage in STAGES]
    rates = list(peer.MORTALITIES)
    rates[1] = lambda now: peer.MORTALITIES[1] + peer.CROWDING * getattr(now, names[1])
    stages = {
        name: sp.Stage(rate, development=lambda now, it=needed: warmth(now) / it, becomes=later)
        for name, rate, needed, later in zip(
            names, rates, peer.DEGREE_DAYS, names[1:], strict=False
        )
    }
    moves = {f"adults_{(number + 1) % patches}": 0.01} if patches > 1 else None
    births = {names[0]: lambda now: peer.EGGS * warmth(now)}
    return stages | {names[3]: sp.Stage(rates[3], births=births, moves=moves)}


def insect(patches, paths, check=True):
    model = sp.LifeCycle(
        {name: it for number in range(patches) for name, it in patch(number, patches).items()},
        noise=sp.Brownian(peer.SIGMA),
        drivers={"weather": sp.drivers.OrnsteinUhlenbeck(peer.WEATHER, peer.CORRELATION_TIME)},
    )
    start = sp.Start(stages={f"adults_{number}": peer.ADULTS for number in range(patches)})
    run = sp.simulate(model, start, TIMES, paths=paths, dt=peer.DT, check=check)
    return run.stages["adults_0"]


def blowflies(model):
    return sp.simulate(model, sp.Start(1500, 500), 15 * np.arange(21), paths=65_536).adults


def main():
    describe_machine()
    for patches in (1, 10):
        call = functools.partial(insect, patches, 2048, check=False)
        first, again = seconds(call), min(seconds(call), seconds(call))
        each = again / (2048 * peer.DAYS / peer.DT * 4 * patches) * 1e9
        print(
            f"{4 * patches} stages: {each:.1f} ns a path, step and stage; "
            f"{first - again:.1f} s to compile"
        )

    ours = functools.partial(insect, 1, peer.PATHS)
    check_same_mean("NumPy", ours(), peer.simulate(0))
    times = best_seconds({"ours": ours, "NumPy": functools.partial(peer.simulate, 0)}, rounds=3)
    print(
        f"The insect takes {times['ours']:.2f} s, "
        f"{times['NumPy'] / times['ours']:.2f} times as fast as NumPy"
    )

    model = sp.nicholson(8.0, 1e-3, 0.02, 0.175, 15.0, sp.Brownian(0.2))
    stages = {
        "juveniles": sp.Stage(0.02, duration=15.0, becomes="adults"),
        "adults": sp.Stage(0.175, births={"juveniles": model.fertility}),
    }
    models = {"stages": model, "life cycle": sp.LifeCycle(stages, noise=model.noise)}
    times = best_seconds({name: functools.partial(blowflies, it) for name, it in models.items()}, 9)
    print(
        f"A life cycle of two stages takes {times['life cycle'] / times['stages']:.2f} "
        "times StageModel's time"
    )


if __name__ == "__main__":
    main()
