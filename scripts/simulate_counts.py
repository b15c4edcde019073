"""Write the simulated counts in experiments/."""

from pathlib import Path

import numpy as np

import stochpop as sp

FOLDER = Path(__file__).parents[1] / "experiments"


def write(name, about, columns):
    rows = np.column_stack(list(columns.values()))
    header = f"# Simulated by scripts/simulate_counts.py: {about}\n{','.join(columns)}"
    np.savetxt(FOLDER / name, rows, fmt="%d", delimiter=",", header=header, comments="")


def blowflies():
    noise = sp.Brownian(sigma=0.14, on="adults") + sp.GammaRecruitment(sigma=1.6)
    model = sp.nicholson(3.5, 1 / 620, 0.0, 0.13, 14.0, noise)
    days = np.arange(0, 721, 2)
    run = sp.simulate(model, sp.Start(juveniles=3000, adults=950), days, seed=1, dt=1.0)
    total = sp.NegativeBinomial(cv=0.025).sample(run.adults[0], seed=1)
    write("blowflies_simulated.csv", "these are not real flies", {"day": days, "total": total})


def two_stages():
    model = sp.nicholson(8.0, 1e-3, 0.06, 0.175, 15.0, sp.Brownian(sigma=0.05))
    days = np.arange(3, 151, 3)
    run = sp.simulate(model, sp.Start(juveniles=1500, adults=500), days, seed=1, dt=1.0)
    juveniles, adults = sp.NegativeBinomial(cv=0.15).sample([run.juveniles[0], run.adults[0]], 1)
    columns = {"day": days, "juveniles": juveniles, "adults": adults}
    write("two_stages_simulated.csv", "this is no real population", columns)


if __name__ == "__main__":
    blowflies()
    two_stages()
