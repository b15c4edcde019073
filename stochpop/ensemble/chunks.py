"""Cutting an ensemble into chunks, and working through them on all cores."""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from tqdm.auto import tqdm

# A CPU is fastest when a block's arrays stay in its cache; an accelerator needs enough to do.
# These are the numbers in one such array, and the fewest and the most paths in a chunk.
_CPU_CHUNK = (2**15, 256, 2048)
_ACCELERATOR_CHUNK = (2**24, 4096, 2**18)
if jax.__version_info__ < (0, 11):
    _CPU_CHUNK = (2**16, 512, 2048)  # each operation of a step has a fixed cost to be spread
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Every core already has a chunk, so splitting one loop among them only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_BATCH_PATHS = 4096
_BATCH_RESULTS = 2**21


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Paths 0 to `paths` - 1 in chunks of one size.

    Chunks are handed out in batches, over which the cost of a call into XLA is spread.
    """

    paths: int
    size: int
    progress: bool = dataclasses.field(default=False, compare=False)
    results: int = 1  # how many numbers each path puts out

    @staticmethod
    def of(paths: int, size: int | None, footprint: int, progress: bool = False) -> "Chunks":
        if size is None:
            on_cpu = jax.default_backend() == "cpu"
            numbers, fewest, most = _CPU_CHUNK if on_cpu else _ACCELERATOR_CHUNK
            size = min(max(numbers >> (footprint - 1).bit_length(), fewest), most)
            return Chunks(paths, min(size, 1 << (paths - 1).bit_length()), progress)
        return Chunks(paths, min(size, paths), progress)

    @property
    def per_batch(self) -> int:
        """The most chunks in a batch. It does not depend on `paths`, so neither does the kernel."""
        paths = min(_BATCH_PATHS, _BATCH_RESULTS // self.results)
        return max(1, paths // self.size) if self.size >= 64 else 1

    def batches(self) -> Iterator[range]:
        chunks = -(-self.paths // self.size)
        step = self.size * min(self.per_batch, -(-chunks // (4 * workers())))
        return (range(at, min(at + step, self.paths)) for at in range(0, self.paths, step))

    def each_batch(self, work: Callable[[range], Any]) -> Iterator[Any]:
        """`work(paths)` for each batch, in order, with a few under way at a time."""
        x64, device = jax.enable_x64.value, jax.default_device.value

        def in_callers_context(batch: range) -> tuple[int, Any]:
            with jax.enable_x64(x64), jax.default_device(device):
                return len(batch), work(batch)

        bar = tqdm(total=self.paths, unit=" paths", unit_scale=True, disable=not self.progress)
        with ThreadPoolExecutor(workers()) as pool, bar:
            submitted = (pool.submit(in_callers_context, batch) for batch in self.batches())
            running = collections.deque(itertools.islice(submitted, 2 * workers()))
            try:
                while running:
                    count, result = running.popleft().result()
                    running.extend(itertools.islice(submitted, 1))
                    bar.update(count)
                    yield result
            finally:
                pool.shutdown(cancel_futures=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """One more than can compute, so that copying results out leaves nothing idle."""
    return 1 + (cores() if jax.default_backend() == "cpu" else 1)


@functools.cache
def tuned(function: Callable[..., Any], backend: str) -> Any:
    """`function(kernel, size, count, ...)` compiled for the backend. It cannot be nested in jit."""
    options = _CPU_OPTIONS if backend == "cpu" else None
    return jax.jit(function, static_argnums=(0, 1, 2), compiler_options=options)
