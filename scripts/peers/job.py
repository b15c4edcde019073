"""The benchmark job: Nicholson's blowflies under Brownian noise, in float32."""

import os

FECUNDITY = 8.0
CROWDING = 1e-3
JUVENILE_MORTALITY = 0.02
ADULT_MORTALITY = 0.175
MATURATION = 15.0
SIGMA = 0.2
JUVENILES = 1500.0
ADULTS = 500.0

PATHS = 65_536
DAYS = 300.0
DT = 0.25
# One output ends each delay, which is the easiest case for the hand-written solvers.
DELAYS = round(DAYS / MATURATION)
STEPS_PER_DELAY = round(MATURATION / DT)

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
