"""Age classes with memory: how long a memory of crowding sets a population cycling?

Kapur shows that a mortality which follows past totals leaves the equilibrium where it was, but may
make it unstable. Here all classes share that mortality, so the total obeys a delayed logistic
equation, whose equilibrium and stability have closed forms to check against. Time is in years.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

sys.stdout.reconfigure(errors="backslashreplace")  # for a console that lacks some characters
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default="results/memory", help="folder for the figure")
parser.add_argument("--paths", type=int, default=500)
parser.add_argument("--dt", type=float, default=0.05, help="the step, in years")
args = parser.parse_args()

FERTILITY, PROGRESSION, MORTALITY = [0, 2, 1], [0.5, 0.3], 0.1
CROWDING, SHAPE, SIGMA = 1e-3, 4, 0.05
memories, years = np.arange(1, 5.1, 0.5), np.arange(0, 400.1, 0.5)
start, settled = sp.Start(classes=[200, 100, 50]), years >= 200
taper = np.hanning(settled.sum())  # so that a part of a cycle does not bias the mean


def population(memory):
    return sp.ClassModel(
        fertility=FERTILITY,
        mortality=lambda now: MORTALITY + CROWDING * now.memory,
        progression=PROGRESSION,
        memory=sp.kernels.Gamma(mean=memory, shape=SHAPE),
        noise=sp.Brownian(sigma=SIGMA),
    )


def with_error(by_path):
    return by_path.mean(), by_path.std(ddof=1) / np.sqrt(len(by_path))


equilibria, totals, means, swings = [], [], [], []
for memory in memories:
    equilibria.append(sp.equilibrium(population(memory)))
    run = sp.simulate(population(memory), start, years, paths=args.paths, dt=args.dt)
    totals.append(np.asarray(run.total, float))
    means.append(with_error(np.average(totals[-1][:, settled], axis=1, weights=taper)))
    swings.append(with_error(np.log(totals[-1][:, settled]).std(axis=1)))

# The equilibrium is unstable once a small departure grows. A finer grid places that memory.
growth = [each.roots[0].real for each in equilibria]
near = np.interp(0, growth, memories) + np.array([-0.1, 0, 0.1])
critical = np.interp(0, [sp.equilibrium(population(each)).roots[0].real for each in near], near)

# With r the growth rate when rare, a departure grows as exp(st) if s + r (1 + s m / n)⁻ⁿ = 0,
# for a gamma kernel of mean m and shape n. Noise lowers r by σ²/2, and with it the mean total.
matrix = np.diag(PROGRESSION, -1) - np.diag(MORTALITY + np.array([*PROGRESSION, 0]))
matrix[0] += FERTILITY
rate, angle = np.linalg.eigvals(matrix).real.max(), np.pi / (2 * SHAPE)
exact_critical = SHAPE * np.tan(angle) / (rate * np.cos(angle) ** SHAPE)
exact_total, exact_mean = rate / CROWDING, (rate - SIGMA**2 / 2) / CROWDING

sizes = [each.total for each in equilibria]
print(
    f"Equilibrium over all memories: {min(sizes):.2f} to {max(sizes):.2f}; exact {exact_total:.2f}"
)
print(f"It is unstable past a mean memory of {critical:.2f} years; exact {exact_critical:.2f}")
print(f"With noise the long-run mean is {exact_mean:.1f} at every memory. Simulated:")
for at in (0, 4, -1):
    mean, swing = "{:.1f} +/- {:.1f}".format(*means[at]), "{:.4f} +/- {:.4f}".format(*swings[at])
    print(f"  memory {memories[at]:g}: mean {mean}; standard deviation of log total {swing}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for at, style, colour in ((-1, "--", "#d55e00"), (0, "-", "#08306b")):
    left.plot(years, totals[at][0], style, color=colour, label=f"{memories[at]:g}-year memory")
left.set(xlabel="time (years)", ylabel="total", xlim=(0, 150), ylim=(0, 1.25 * totals[-1][0].max()))
left.set_title("(a) One path each, on the same noise", loc="left")
left.legend(frameon=False, ncols=2, loc="upper left")
values, errors = np.transpose(swings)
right.errorbar(memories, values, 1.96 * errors, fmt="-o", color="#08306b", ms=4, label="simulated")
right.axvline(exact_critical, color="#d55e00", linestyle="--", label="exact onset without noise")
right.set(xlabel="mean memory (years)", ylabel="standard deviation of log total", ylim=(0, None))
right.set_title("(b) Long-run swings", loc="left")
right.legend(frameon=False, loc="upper left")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"memory.{kind}", dpi=200)
print(f"Wrote {args.out / 'memory.png'} and .pdf")
