"""The life cycles that have reference values, and one linear model in each of its forms."""

import json

import jax.numpy as jnp
import numpy as np

import stochpop as sp
from tests.cases import CHECKOUT

KNOWN = json.loads((CHECKOUT / "tests/reference/life_cycles.json").read_text())


def warmth(now):
    return jnp.maximum(4 - 10 * jnp.cos(2 * np.pi * (now.time + 120) / 365), 0)


def insect(warmth=warmth, **forcing):
    def needing(degree_days):
        return lambda now: warmth(now) / degree_days

    crowded = lambda now: 0.01 + 2e-5 * now.larvae  # noqa: E731
    stages = {
        "eggs": sp.Stage(0.01, development=needing(60), becomes="larvae"),
        "larvae": sp.Stage(crowded, development=needing(200), becomes="pupae"),
        "pupae": sp.Stage(0.005, development=needing(90), becomes="adults"),
        "adults": sp.Stage(0.08, births={"eggs": lambda now: 0.3 * warmth(now)}),
    }
    return sp.LifeCycle(stages, **forcing)


def grazers():
    def intake(now):
        return 3 / (1 + now.food)

    return sp.LifeCycle(
        {
            "food": sp.Stage(lambda now: intake(now) * now.larvae, arrivals=1),
            "larvae": sp.Stage(
                np.log(2.5), development=lambda now: intake(now) * now.food, becomes="adults"
            ),
            "adults": sp.Stage(2, births={"larvae": 5}),
        }
    )


def predators():
    return sp.LifeCycle(
        {
            "young_prey": sp.Stage(lambda now: 0.1 + 0.004 * now.predators, 2, becomes="prey"),
            "prey": sp.Stage(0.3, births={"young_prey": lambda now: 2 * jnp.exp(-now.prey / 500)}),
            "young_predators": sp.Stage(0.05, 3.5, becomes="predators"),
            "predators": sp.Stage(
                0.2, births={"young_predators": lambda now: 4e-4 * now.young_prey}
            ),
        }
    )


# Each with its start and the step at which its accuracy is stated.
REFERENCES = {
    "insect": (insect, {"adults": 50}, 0.25),
    "grazers": (grazers, {"food": 1, "adults": 0.3}, 0.02),
    "predators": (predators, {"prey": 200, "predators": 20}, 0.1),
}


def worst_error(name, dt, dtype="float32"):
    """Relative to each stage's peak."""
    (model, stages, _), known = REFERENCES[name], KNOWN[name]
    run = sp.simulate(model(), sp.Start(stages=stages), known["times"], dt=dt, dtype=dtype)
    return max(np.abs(it[0] - known[key]).max() / max(known[key]) for key, it in run.stages.items())


def alike(kind, birth, death, **forcing):
    """A model of this kind, and a start of 100, whose total obeys N' = (birth − death) N.

    The rates are numbers or functions of `now`.
    """
    if kind == "no delay":
        return sp.StageModel(birth, 0, death, 0, **forcing), sp.Start(adults=100)
    if kind == "classes":
        model = sp.ClassModel([birth] * 2, [death] * 2, [0.5], sp.kernels.Gamma(1, 1.5), **forcing)
        return model, sp.Start(classes=[60, 40])
    if kind == "ages":
        birth, death = (
            (lambda age, now, it=it: it(now)) if callable(it) else it for it in (birth, death)
        )
        return sp.AgeModel(birth, death, 3, maturation=1, **forcing), sp.Start(40, 60)
    if kind == "stages":  # whose juveniles cannot breed
        assert birth == 0
        return sp.StageModel(0, death, death, 1.1, **forcing), sp.Start(40, 60)
    stages = {
        "young": sp.Stage(
            death,
            development=lambda now: 0.8 + 0 * now.total,
            becomes="grown",
            births={"young": birth},
        ),
        "grown": sp.Stage(death, births={"young": birth}),
    }
    return sp.LifeCycle(stages, **forcing), sp.Start(stages={"young": 40, "grown": 60})


KINDS = ("no delay", "classes", "ages", "stages", "life cycle")
