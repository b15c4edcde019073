"""Life cycles for the deterministic analyses, and a solution by another method."""

import math

import jax.numpy as jnp
import numpy as np

import stochpop as sp

Stage = sp.Stage


def two_stages(fertility, young, old, maturation, **forcing):
    juveniles = Stage(young, duration=maturation, becomes="adults")
    adults = Stage(old, births={"juveniles": fertility})
    return sp.LifeCycle({"juveniles": juveniles, "adults": adults}, **forcing)


def grazers(arrivals=1.0):
    return sp.LifeCycle(
        {
            "food": Stage(lambda now: 3 / (1 + now.food) * now.larvae, arrivals=arrivals),
            "larvae": Stage(
                math.log(2.5),
                development=lambda now: 3 * now.food / (1 + now.food),
                becomes="adults",
            ),
            "adults": Stage(2.0, births={"larvae": 5.0}),
        }
    )


def predators(appetite=0.0004, **forcing):
    return sp.LifeCycle(
        {
            "kids": Stage(lambda now: 0.1 + 0.004 * now.hunters, duration=2.0, becomes="prey"),
            "prey": Stage(0.3, births={"kids": lambda now: 2 * jnp.exp(-now.prey / 500)}),
            "cubs": Stage(0.05, duration=3.5, becomes="hunters"),
            "hunters": Stage(0.2, births={"cubs": lambda now: appetite * now.kids}),
        },
        **forcing,
    )


def tangled(resting=0.2, crowding=0.0):
    """Two kinds of birth, linked stages, shares, a loop of timed stages, and males."""

    def crowded(rate, name):
        return (lambda now: rate / (1 + crowding * getattr(now, name))) if crowding else rate

    return sp.LifeCycle(
        {
            "active": Stage(
                0.3,
                development=crowded(0.6, "total"),
                becomes={"feeding": 0.5, "males": 0.4},
                moves={"resting": crowded(0.4, "laying"), "drifters": 0.1},
            ),
            "resting": Stage(0.05, development=resting, becomes="feeding", moves={"active": 0.7}),
            "drifters": Stage(0.4, moves={"active": 0.2}, births={"drifters": 0.1}),
            "feeding": Stage(0.2, duration=1.5, becomes={"laying": crowded(0.9, "males")}),
            "laying": Stage(
                0.3,
                duration=0.8,
                becomes="feeding",
                births={"active": crowded(6.0, "feeding"), "resting": 1.0},
            ),
            "males": Stage(0.5),
        }
    )


def upwind(model, cells):
    """The change in a life cycle with so many cells in each timed stage, and who is in which."""
    timed = {k: (it.duration, it.development) != (None, None) for k, it in model.stages.items()}
    owner = np.repeat(list(timed), [cells if each else 1 for each in timed.values()])
    at = {name: np.flatnonzero(owner == name) for name in timed}

    def change(counts, births=1.0):
        now = type("Now", (), {k: counts[it].sum() for k, it in at.items()})
        now.total, result = counts.sum(), 0 * counts

        def value(rate):
            return rate(now) if callable(rate) else rate

        for name, stage in model.stages.items():
            own = counts[at[name]]
            result[at[name]] -= value(stage.mortality) * own
            result[at[name][0]] += value(stage.arrivals or 0)
            for other, rate in (stage.births or {}).items():
                result[at[other][0]] += births * value(rate) * own.sum()
            for other, rate in (stage.moves or {}).items():
                result[at[name]] -= value(rate) * own
                if timed[name] and timed[other]:
                    result[at[other]] += value(rate) * own
                else:
                    result[at[other][0]] += value(rate) * own.sum()
            if timed[name]:
                speed = 1 / stage.duration if stage.duration else value(stage.development)
                result[at[name]] -= np.diff(speed * cells * own, prepend=0)
                shares = {stage.becomes: 1} if isinstance(stage.becomes, str) else stage.becomes
                for other, share in (shares or {}).items():
                    result[at[other][0]] += value(share) * speed * cells * own[-1]
        return result

    return change, owner


def extrapolated(figures, cells=16):
    """To cells of no width, for a method of the first order."""
    found = [np.array(figures(cells * 2**level)) for level in range(3)]
    return (found[0] - 6 * found[1] + 8 * found[2]) / 3
