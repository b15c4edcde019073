"""An insect whose development follows random weather, written by hand in NumPy on all cores.

Each timed stage is a ring of cells with a pointer for each path. Survival multiplies the whole
ring, and only the few cells at either end are gathered and scattered. The step is of second order.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from peers import job

PATHS, DAYS, DT, OUTPUT = 16_384, 480, 0.25, 30
SIGMA, WEATHER, CORRELATION_TIME = 0.1, 2.0, 5.0
DEGREE_DAYS, CELLS = (60, 200, 90), (24, 64, 32)  # the cells are those that stochpop chooses
MORTALITIES, CROWDING, EGGS, ADULTS = (0.01, 0.01, 0.005, 0.08), 2e-5, 0.3, 50.0
CHUNK = 8192  # the quickest on two threads
SINGLE = np.float32


class Ring:
    def __init__(self, length, paths):
        self.length, self.paths = length, np.arange(paths)
        self.counts = np.zeros((length + 2, paths), SINGLE)
        self.cell, self.phase = np.zeros(paths, int), np.zeros(paths, SINGLE)

    def places(self, ahead):
        return (self.cell + ahead) % len(self.counts) * len(self.paths) + self.paths

    def take(self, advance):
        """Those who finish as the clock advances."""
        flat, leaving = self.counts.reshape(-1), 0
        room, left = 1 - self.phase, advance
        for ahead in range(int((self.phase + advance).max()) + 1):
            places = self.places(ahead - self.length)
            there = flat[places]
            gone = there * np.minimum(left / room, 1)
            flat[places], leaving = there - gone, leaving + gone
            room, left = SINGLE(1), np.maximum(left - room, 0)
        return leaving

    def put(self, number, advance):
        flat, advance = self.counts.reshape(-1), np.maximum(advance, SINGLE(1e-6))
        room, left, each = 1 - self.phase, advance, number / advance
        clock = self.phase + advance
        for ahead in range(int(clock.max()) + 1):
            flat[self.places(ahead)] += each * np.minimum(left, room)
            room, left = SINGLE(1), np.maximum(left - room, 0)
        passed = np.floor(clock)
        self.cell, self.phase = self.cell + passed.astype(int), clock - passed


def chunk(seed):
    random, dt = np.random.default_rng(seed), SINGLE(DT)
    rings = [Ring(length, CHUNK) for length in CELLS]
    adults, larvae = np.full(CHUNK, ADULTS, SINGLE), np.zeros(CHUNK, SINGLE)
    weather, kept = WEATHER * random.standard_normal(CHUNK, SINGLE), np.exp(-DT / CORRELATION_TIME)
    outputs, every = [], round(OUTPUT / DT)
    for step in range(round(DAYS / DT)):
        normals = random.standard_normal((2, CHUNK), SINGLE)
        season = SINGLE(4 - 10 * np.cos(2 * np.pi * ((step + 0.5) * DT + 120) / 365))
        warmth = np.maximum(season + weather, 0)
        weather = SINGLE(kept) * weather + SINGLE(WEATHER * np.sqrt(1 - kept**2)) * normals[0]
        noise = np.exp(SINGLE(SIGMA * DT**0.5) * normals[1] - SINGLE(SIGMA**2 * DT / 2))
        advances = [
            warmth * SINGLE(DT * n / needed) for n, needed in zip(CELLS, DEGREE_DAYS, strict=True)
        ]
        leaving = [ring.take(advance) for ring, advance in zip(rings, advances, strict=True)]
        staying = rings[1].counts.sum(0)
        before = SINGLE(MORTALITIES[1]) + SINGLE(CROWDING) * larvae
        guess = noise * (staying + leaving[0]) * (1 - dt * before)
        crowded = SINGLE(MORTALITIES[1]) + SINGLE(CROWDING / 2) * (larvae + guess)
        rates = (SINGLE(MORTALITIES[0]), crowded, SINGLE(MORTALITIES[2]), SINGLE(MORTALITIES[3]))
        halves = [np.exp(-dt / 2 * rate) for rate in rates]
        matured = [number * half for number, half in zip(leaving, halves, strict=False)]
        entering = [dt * SINGLE(EGGS) * warmth * (adults * halves[3] + matured[2] / 2), *matured]
        entered = [noise * half * number for half, number in zip(halves, entering, strict=True)]
        for ring, half, number, advance in zip(rings, halves, entered, advances, strict=False):
            ring.counts *= noise * half * half
            ring.put(number, advance)
        larvae = staying * noise * halves[1] ** 2 + entered[1]
        adults = adults * noise * halves[3] ** 2 + entered[3]
        if (step + 1) % every == 0:
            outputs.append(adults)
    return np.array(outputs).T


def simulate(seed):
    seeds = np.random.SeedSequence(seed).spawn(PATHS // CHUNK)
    with ThreadPoolExecutor(job.CORES) as pool:
        return np.concatenate(list(pool.map(chunk, seeds)))
