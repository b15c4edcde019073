"""Bad input gets one line with the name, the value and a remedy."""

import dataclasses
import gc
import math
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochpop as sp
from tests.cases import cannibalism, linear, nicholson, only_noise

UNIFORM = sp.distributions.Uniform


def run(model=None, start=None, times=(0, 1), **settings):
    return sp.simulate(model or linear(), start or sp.Start(adults=1), times, **settings)


BAD = {
    "jump = -1 ": lambda: sp.Poisson(0.1, -1),
    "a possible jump = -1.2 ": lambda: sp.Poisson(0.1, UNIFORM(-1.2, 0)),
    "rate = -0.1 ": lambda: sp.Poisson(-0.1, 0.5),
    "Poisson rate = 100 .*lower dt": lambda: run(only_noise(sp.Poisson(100, 0.1))),
    "sigma = nan ": lambda: sp.Brownian(math.nan),
    "on = 'adult' .*'adults'": lambda: linear(sp.Brownian(0.1, on="adult")),
    "noise = 0.2 ": lambda: linear(0.2),
    "added to noise = 0.2 ": lambda: sp.Brownian(0.1) + 0.2,
    "fecundity = inf ": lambda: nicholson(fecundity=math.inf),
    "crowding = '1' ": lambda: nicholson(crowding="1"),
    "crowding = True ": lambda: nicholson(crowding=True),
    "predation = -1 ": lambda: cannibalism(predation=-1),
    r"adult_mortality has shape \(2,\)": lambda: nicholson(adult_mortality=[0.1, 0.2]),
    "maturation = -1 ": lambda: nicholson(maturation=-1),
    "maturation = Uniform.*PerPath": lambda: nicholson(maturation=UNIFORM(1, 2)),
    "maturation = PerPath.* reaches 0": lambda: run(linear(maturation=sp.PerPath(UNIFORM(0, 2)))),
    "fertility = -2 ": lambda: run(eqx.tree_at(lambda model: model.fertility, linear(), -2.0)),
    r"fertility is a function of \(a, b\)": lambda: linear(fertility=lambda a, b: a),
    "fertility cannot be compiled.*jax.numpy": lambda: run(
        linear(fertility=lambda n: np.exp(n.time))
    ),
    "fertility returned None": lambda: run(linear(fertility=lambda now: None)),
    "no now.adult; did you mean 'adults'": lambda: run(linear(fertility=lambda now: now.adult)),
    "on = 'juveniles' .*use nicholson": lambda: sp.additive_nicholson(
        1, 1, 1, 1, 1, sp.Brownian(1, on="juveniles")
    ),
    "adults = -5 ": lambda: sp.Start(adults=-5),
    "the start has nothing": sp.Start,
    "the start has adults and density": lambda: sp.Start(adults=1, density=np.exp),
    r"density\(1\.0\d*\) = -": lambda: run(start=sp.Start(density=lambda age: 1 - age)),
    "density has not fallen to 0": lambda: run(start=sp.Start(density=lambda age: 1.0)),
    "size = PerPath.* in a density": lambda: run(
        start=sp.Start(density=sp.Rate(lambda age, size: size, size=sp.PerPath([1, 2])))
    ),
    "maturation = 5 .*max_age = 4": lambda: run(sp.AgeModel(1, 1, 4, maturation=5)),
    "maturation = 0 .*gamma recruitment": lambda: run(
        sp.AgeModel(1, 1, 4, maturation=0, noise=sp.GammaRecruitment(1))
    ),
    "acts on adults, but this model has no stages": lambda: sp.AgeModel(
        1, 1, 4, noise=sp.Brownian(1, on="adults")
    ),
    "Start with adults cannot start this AgeModel": lambda: run(sp.AgeModel(1, 1, 4)),
    "ages = 5 .*max_age = 4": lambda: run(sp.AgeModel(1, 1, 4), ages=[1, 5]),
    "age_groups.'old'. = {": lambda: run(sp.AgeModel(1, 1, 4), age_groups={"old": {1: 2, 3: 4}}),
    "classes differ": lambda: sp.ClassModel([0, 1], 0.1, [0.5, 0.3]),
    r"fertility\[1\] = -1 ": lambda: sp.ClassModel([0, -1], 0.1, 0.5),
    "classes has 1 values, not 2": lambda: run(sp.ClassModel([0, 1], 0, 1), sp.Start(classes=[1])),
    "mortality returned 3 values": lambda: run(
        sp.ClassModel([0, 1], lambda now: jnp.ones(3), 1), sp.Start(classes=[1, 1])
    ),
    "weights = .* enclose no area": lambda: sp.kernels.Tabulated([0, 1], [0, 0]),
    "adults has 1 values, not 2": lambda: sp.History([0, 1], [5]),
    "maturation = 2 .*back only 1,": lambda: run(start=sp.History([-1, 0], [5, 5])),
    "history has no juveniles": lambda: run(
        linear(fertility=lambda now: 1 / now.total), sp.History([-2, 0], [5, 5])
    ),
    r"times\[2\] = 1 does not come after 2": lambda: run(times=[0, 2, 1]),
    r"times\[0\] = -1 is before the start": lambda: run(times=[-1, 1]),
    "times = nan ": lambda: run(times=[0, math.nan]),
    r"times has shape \(0,\)": lambda: run(times=[]),
    "times is traced": jax.jit(lambda: run(times=jnp.arange(3.0))),
    "takes 1e.12 steps": lambda: run(dt=1e-12),
    "dt = 0 ": lambda: run(dt=0),
    "paths = 2.5 ": lambda: run(paths=2.5),
    "seed = -1 ": lambda: run(seed=-1),
    "dtype = 'float16' ": lambda: run(dtype="float16"),
    "float64.*enable_x64": jax.jit(lambda: run(dtype="float64")),
    "covers times 0 to 0.5": lambda: run(only_noise(sp.NoisePath([0, 0.5], [0, 1]))),
    "1 rows, but paths = 2": lambda: run(only_noise(sp.NoisePath([0, 1], [[0, 1]])), paths=2),
    "no parameter 'fecundty'; did you mean 'fecundity'": lambda: sp.with_parameters(
        nicholson(), {"fecundty": 1}
    ),
    "'sigma' is ambiguous": lambda: sp.with_parameters(
        linear(sp.Brownian(1) + sp.GammaRecruitment(1)), {"sigma": 1}
    ),
    "benefit = -1 ": lambda: sp.with_parameters(cannibalism(), {"benefit": -1}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(sp.InputError, match=message) as caught:
        BAD[message]()
    assert "\n" not in str(caught.value)
    assert "; " in str(caught.value)


def test_models_are_immutable():
    for model in (nicholson(), sp.with_parameters(nicholson(), {"fecundity": 2})):
        with pytest.raises(dataclasses.FrozenInstanceError):
            model.maturation = 3


def test_a_run_does_not_keep_its_model_alive():
    model = only_noise(sp.NoisePath([0, 1], [0, 1]))
    values = weakref.ref(model.noise.values)
    run(model)
    del model
    gc.collect()
    assert values() is None


def test_parameters_are_found_and_replaced_by_name():
    noise = sp.Brownian(0.1) + sp.Brownian(0.2, on="adults") + sp.Poisson(0.3, UNIFORM(-0.5, 0))
    model = cannibalism(noise)
    changed = sp.with_parameters(model, {"brownian2.sigma": 0.7, "adult_mortality": 1, "low": -0.9})
    assert changed.noise.terms[1].sigma == 0.7
    assert changed.adult_mortality.adult_mortality == 1
    assert sp.parameters(changed)["low"] == -0.9
    assert sp.parameters(model)["brownian2.sigma"] == 0.2
    assert sp.parameters(linear(fertility=sp.Rate(lambda now, peak: peak, peak=3)))["peak"] == 3


def test_a_list_of_noises_and_swapped_arguments_get_their_remedies():
    with pytest.raises(sp.InputError, match=r"added with \+"):
        sp.AgeModel(1, 1, 3, noise=[sp.Brownian(0.1)])
    with pytest.raises(sp.InputError, match=r"function of \(age, now\), in that order"):
        sp.simulate(sp.AgeModel(1, lambda now, age: 0.1 * age, 3), sp.Start(newborns=1), [1])
