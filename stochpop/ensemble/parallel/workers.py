"""Spreading independent pieces of work over this process's cores and devices."""

import collections
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices() -> list[Any]:
    """All of this process's, unless the caller has chosen one with `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def workers() -> int:
    """More than can compute, so that copying results out leaves nothing idle."""
    return 1 + max(cores(), len(devices())) if on_cpu() else 2 * len(devices())


def in_order(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> Iterator[Result]:
    """`work(item)` for each item, with a few under way at a time. The devices take turns."""
    if len(items) < 2 or getattr(_thread, "crowded", False):
        yield from map(work, items)
        return
    x64, threads = jax.enable_x64.value, threads or workers()

    def on_device(item: Item, device: Any) -> Result:
        # If every thread has work already, what it calls must not start more.
        _thread.crowded = len(items) >= threads
        with jax.enable_x64(x64), jax.default_device(device):
            return work(item)

    # The first device goes by the caller's name for it, since another name would compile again.
    turns = zip(items, itertools.cycle([jax.default_device.value, *devices()[1:]]))
    with ThreadPoolExecutor(threads) as pool:
        submitted = (pool.submit(on_device, *turn) for turn in turns)
        running = collections.deque(itertools.islice(submitted, 2 * threads))
        try:
            while running:
                result = running.popleft().result()
                running.extend(itertools.islice(submitted, 1))
                yield result
        finally:
            pool.shutdown(cancel_futures=True)
