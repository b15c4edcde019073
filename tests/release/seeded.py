"""A program of every kind of model, noise and analysis, written against release 0.1.0."""

import jax
import jax.numpy as jnp
import numpy as np

import stochpop as sp

RATES = (4.0, 2e-3, 0.1, 0.4)
START = sp.Start(juveniles=200, adults=100)
DENSITY = sp.Start(density=lambda age: 100 * np.exp(-age), newborns=20)
CLASSES = sp.Start(classes=[50, 30, 20])
TIMES = [0, 2.1, 5, 12]
WHITE = sp.Brownian(0.2)
JUMPS = sp.Poisson(0.4, sp.distributions.Uniform(-0.5, 0.1))
CENSUS = sp.Counts(
    np.arange(1, 13), adults=[104, 121, 118, 150, 171, 166, 201, 188, 230, 214, 251, 240]
)
SEEN = sp.NegativeBinomial(0.1)


def stages(noise=WHITE, maturation=3.0):
    return sp.nicholson(*RATES, maturation, noise)


def logistic(noise=WHITE):
    return sp.nicholson(0.6, 2e-3, 0.0, 0.35, 0, noise)


def seasonal(now):
    return 0.4 + 0.1 * jnp.cos(now.time)


def ages(noise=WHITE):
    def fertility(age, now):
        return 1.5 * (age > 1.3) * jnp.exp(-1e-3 * now.total)

    return sp.AgeModel(fertility, sp.laws.Makeham(0.2, 0.1, 0.1), 20, maturation=1.3, noise=noise)


def migrants():
    def mortality(age, now):
        return 0.3 + 0.02 * now.time / (1 + jnp.minimum(age, 4))

    arrivals = sp.laws.Piecewise(2.0, [3.0, 0.0])
    return sp.AgeModel(0.4, mortality, 6, arrivals, 2, noise=sp.Brownian(0.2, on="adults"))


def classes(memory=None):
    def mortality(now):
        return 0.2 + 1e-3 * (now.memory if memory else now.total)

    return sp.ClassModel([0, 0.5, 0.9], mortality, [0.5, 0.4], memory, noise=WHITE)


def paths(model, start=START, **options):
    run = sp.simulate(model, start, TIMES, paths=3, seed=7, **options)
    return run.to_xarray().data_vars


def columns(table):
    return {name: table[name] for name in table.select_dtypes("number")}


def estimates(**named):
    return {name: [each.value, each.error] for name, each in named.items()}


def risk(model, start, threshold, **options):
    found = sp.extinction(model, start, [5, 12.1], threshold=threshold, seed=3, **options)
    times = estimates(mean=found.restricted_mean_time, least=found.expected_minimum)
    return columns(found.summary()) | times


def gradient():
    def adults(values):
        model = sp.nicholson(*values[:5], sp.Brownian(values[5]))
        return sp.simulate(model, START, [12], paths=4, seed=1).adults.mean()

    return {"gradient": jax.grad(adults)(np.array([*RATES, 3.1, 0.2], np.float32))}


def demography():
    found = {"stages": stages(), "ages": ages(), "classes": classes()}
    found = {name: sp.demography(model) for name, model in found.items()}
    return {
        name: [it.intrinsic_rate, it.net_reproduction, it.generation_time, it.life_expectancy]
        for name, it in found.items()
    } | found["stages"].sensitivities


def equilibria():
    found = [sp.equilibrium(model) for model in (stages(), classes(sp.kernels.Exponential(2)))]
    return {"totals": [it.total for it in found], "roots": [it.roots[0].real for it in found]}


def growth():
    staged = stages(sp.Brownian(0.3, on="adults"))
    return estimates(
        exact=sp.growth_rate(stages(WHITE + JUMPS)),
        simulated=sp.growth_rate(staged, horizon=100, paths=16, seed=2),
        critical=sp.critical_value(stages(), "sigma"),
    )


def long_run():
    found = sp.long_run(logistic(), sp.Start(adults=270), 200, paths=64, seed=4)
    return estimates(mean=found.mean, median=found.quantile(0.5), high=found.share_above(300))


def sweep():
    grid = {"sigma": [0.1, 0.3], "adult_mortality": [0.3, 0.5]}
    found = sp.sweep(sp.summarise, stages(), START, [12], paths=16, seed=5, grid=grid)
    return {name: found[name] for name in ("adults_mean", "total_median")}


def likelihood(noise):
    found = sp.log_likelihood(
        logistic(noise), sp.Start(adults=100), CENSUS, observation=SEEN, particles=50, filters=2
    )
    return {"value": float(found)}


def fit(noise, **options):
    found = sp.fit(
        logistic(noise),
        sp.Start(adults=100),
        CENSUS,
        free=["adult_mortality"],
        observation=SEEN,
        dt=0.5,
        **options,
    )
    return columns(found.summary()) | {"log_likelihood": float(found.log_likelihood)}


def from_tables():
    law = sp.fit_mortality("gompertz", [0, 1, 2, 3, 4], [10, 17, 28, 44, 62], [1000] * 5)
    viability = sp.count_viability(CENSUS.times, CENSUS.adults)
    table = sp.life_table([0, 1, 2, 3], lx=[1, 0.6, 0.3, 0.1], maternity=[0, 1.2, 1.8, 0.9])
    return law.estimates | {
        "viability": [viability.mu, viability.sigma2],
        "risk": viability.extinction([50], threshold=200).probability,
        "table": sp.demography(table).intrinsic_rate,
        "sample": SEEN.sample(CENSUS.adults, seed=1),
    }


RECORD = sp.NoisePath([0, 4, 13], [0, 0.5, -0.2], intensity=0.7)
PAST = sp.History([-4, 0], adults=[60, 100])
DRAWN = sp.PerPath(sp.distributions.LogNormal(0.4, 0.2))
PROGRAMS = {
    "nicholson": lambda: paths(stages()),
    "every noise": lambda: paths(
        stages(WHITE + JUMPS + sp.GammaRecruitment(0.3) + RECORD, 2.9), dtype="float64"
    ),
    "cannibalism": lambda: paths(
        sp.cannibalism(
            *RATES, 2.9, sp.Poisson(0.5, -0.3, on="juveniles"), predation=1e-3, benefit=1e-4
        )
    ),
    "appended noise": lambda: paths(
        sp.additive_nicholson(*RATES[:3], DRAWN, sp.PerPath([2.0, 3.3]), WHITE), PAST
    ),
    "no delay": lambda: paths(
        sp.StageModel(0.5, 0, seasonal, 0, noise=sp.Brownian(lambda now: 2 / now.adults**0.5)),
        sp.Start(adults=100, time=-1.5),
    ),
    "ages": lambda: paths(ages(), DENSITY, ages=[0.5, 2], age_groups={"old": (2, np.inf)}),
    "migration": lambda: paths(migrants(), sp.History([-3, 0], births=[30, 40])),
    "classes": lambda: paths(classes(sp.kernels.Gamma(2.0, 2.5)), CLASSES),
    "statistics": lambda: columns(sp.summarise(stages(), START, TIMES, paths=3).summary()),
    "gradient": gradient,
    "risk": lambda: risk(stages(WHITE + JUMPS), START, 70, of="adults", paths=64),
    "risk by class": lambda: risk(classes(), CLASSES, 70, paths=64),
    "rare risk": lambda: risk(
        logistic(), sp.Start(adults=100), 50, method="rare", paths=1000, dtype="float64"
    ),
    "demography": demography,
    "equilibria": equilibria,
    "growth": growth,
    "long run": long_run,
    "sweep": sweep,
    "exact likelihood": lambda: likelihood(None),
    "filtered likelihood": lambda: likelihood(WHITE),
    "trajectory fit": lambda: fit(None),
    "particle fit": lambda: fit(sp.Brownian(0.05), particles=100, iterations=10, dtype="float64"),
    "tables": from_tables,
}


def results_of(name):
    return {key: np.asarray(value, float).tolist() for key, value in PROGRAMS[name]().items()}
