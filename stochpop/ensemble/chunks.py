"""Running a kernel over many paths, a chunk at a time, on all cores.

A kernel is `kernel(inputs, stream)`, a pytree of arrays with the paths on their last axis. It
must be hashable, and equal kernels share their compilation.
"""

import collections
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from tqdm.auto import tqdm

from stochpop.core.tracing import is_compiling, is_traced, known
from stochpop.noise.generator import Stream

Kernel = Callable[[PyTree, Stream], PyTree]

# A CPU is fastest when a block's arrays stay in its cache; an accelerator needs enough to do.
_CPU_CHUNK = 1024
_ACCELERATOR_CHUNK = 262_144
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Paths 0 to `paths` - 1 in chunks of one size. The last is filled with its last path."""

    paths: int
    size: int
    progress: bool = False

    @staticmethod
    def of(paths: int, size: int | None, progress: bool = False) -> "Chunks":
        if size is None:
            largest = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
            size = min(largest, 1 << (paths - 1).bit_length())
        else:
            size = min(size, paths)
        return Chunks(paths, size, progress)

    @property
    def firsts(self) -> range:
        return range(0, self.paths, self.size)


def map_paths(kernel: Kernel, inputs: PyTree, key: Any, chunks: Chunks) -> PyTree:
    """The kernel's results for all paths: NumPy arrays, unless JAX is tracing the call."""
    if not (is_traced((inputs, key)) or is_compiling()):
        return _on_threads(kernel, inputs, key, chunks)
    if chunks.size < chunks.paths and not is_compiling() and known((inputs, key)) is not None:
        try:
            return _differentiable(*eqx.partition(inputs, is_traced), kernel, key, chunks)
        except TypeError as error:
            if "forward-mode" not in str(error):
                raise
    return _in_one_program(kernel, inputs, key, chunks)


def each_chunk(work: Callable[[int], Any], chunks: Chunks) -> Iterator[Any]:
    """`work(first path)` for each chunk, in order, with a few chunks under way at a time."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def in_callers_context(first: int) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(first)

    workers = min(cores() if jax.default_backend() == "cpu" else 2, len(chunks.firsts))
    firsts = iter(chunks.firsts)
    running: collections.deque[Future[Any]] = collections.deque()
    bar = tqdm(total=chunks.paths, unit=" paths", unit_scale=True, disable=not chunks.progress)
    with ThreadPoolExecutor(workers) as pool, bar:
        try:
            for first in chunks.firsts:
                while len(running) < 4 * workers and (upcoming := next(firsts, None)) is not None:
                    running.append(pool.submit(in_callers_context, upcoming))
                yield running.popleft().result()
                bar.update(min(chunks.size, chunks.paths - first))
        finally:
            pool.shutdown(cancel_futures=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_chunk(kernel: Kernel, size: int, inputs: PyTree, key: Array, span: Array) -> PyTree:
    first, last = span
    paths = first + jnp.minimum(jnp.arange(size, dtype=jnp.uint32), last - first)
    return kernel(inputs, Stream(key, paths))


def _pull_back_chunk(
    kernel: Kernel, size: int, free: PyTree, fixed: PyTree, key: Array, span: Array, weights: PyTree
) -> PyTree:
    def run(free: PyTree) -> PyTree:
        return _weighted(_run_chunk(kernel, size, eqx.combine(free, fixed), key, span), weights)

    return jax.vjp(run, free)[1](weights)[0]


@functools.cache
def _compiled(function: Callable[..., PyTree], backend: str) -> Any:
    options = _CPU_OPTIONS if backend == "cpu" else None
    return jax.jit(function, static_argnums=(0, 1), compiler_options=options)


def _span(first: int, chunks: Chunks) -> np.ndarray:
    return np.array([first, chunks.paths - 1], np.uint32)


def _on_threads(kernel: Kernel, inputs: PyTree, key: Any, chunks: Chunks) -> PyTree:
    inputs, key = jax.device_put((inputs, key))
    compiled = _compiled(_run_chunk, jax.default_backend())
    run = functools.partial(compiled, kernel, chunks.size)
    results = jax.tree.map(
        lambda shape: np.empty((*shape.shape[:-1], chunks.paths), shape.dtype),
        compiled.eval_shape(kernel, chunks.size, inputs, key, _span(0, chunks)),
    )

    def work(first: int) -> None:
        count = min(chunks.size, chunks.paths - first)
        parts = jax.tree.leaves(run(inputs, key, _span(first, chunks)))
        for whole, part in zip(jax.tree.leaves(results), parts, strict=True):
            whole[..., first : first + count] = np.asarray(part)[..., :count]

    collections.deque(each_chunk(work, chunks), maxlen=0)
    return results


@functools.partial(jax.jit, static_argnums=(0, 3))
def _in_one_program(kernel: Kernel, inputs: PyTree, key: Any, chunks: Chunks) -> PyTree:
    spans = np.stack([_span(first, chunks) for first in chunks.firsts])
    run = functools.partial(_run_chunk, kernel, chunks.size, inputs, key)
    if len(spans) == 1:
        return jax.tree.map(lambda leaf: leaf[..., : chunks.paths], run(spans[0]))
    # Without the checkpoint a reverse pass would hold the steps of every chunk at once.
    parts = jax.lax.map(jax.checkpoint(run, prevent_cse=False), spans)
    return jax.tree.map(
        lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., : chunks.paths],
        parts,
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 4))
def _differentiable(free: PyTree, fixed: PyTree, kernel: Kernel, key: Any, chunks: Chunks) -> PyTree:
    """Outside jit, both passes of a gradient see plain values, so both can run on all cores."""
    return map_paths(kernel, eqx.combine(free, fixed), key, chunks)


def _forward(free: PyTree, fixed: PyTree, kernel: Kernel, key: Any, chunks: Chunks) -> PyTree:
    free, fixed, key = jax.custom_derivatives.custom_vjp_primal_tree_values((free, fixed, key))
    return map_paths(kernel, eqx.combine(free, fixed), key, chunks), (free, fixed, key)


def _backward(kernel: Kernel, chunks: Chunks, saved: PyTree, weights: PyTree) -> PyTree:
    free, fixed, key = saved
    # Results that the caller did not use then cost nothing.
    weights = jax.tree.map(
        lambda weight: None if isinstance(weight, jax.custom_derivatives.SymbolicZero) else weight,
        weights,
    )
    if is_traced((saved, weights)) or is_compiling():

        def run(free: PyTree) -> PyTree:
            return _weighted(_in_one_program(kernel, eqx.combine(free, fixed), key, chunks), weights)

        return jax.vjp(run, free)[1](weights)[0], None, None

    free, fixed, key = jax.device_put(saved)
    weights = jax.tree.map(np.asarray, weights)
    pull_back = _compiled(_pull_back_chunk, jax.default_backend())

    def work(first: int) -> PyTree:
        def cut(weight: np.ndarray) -> np.ndarray:
            part = np.zeros((*weight.shape[:-1], chunks.size), weight.dtype)
            part[..., : chunks.paths - first] = weight[..., first : first + chunks.size]
            return part

        span, parts = _span(first, chunks), jax.tree.map(cut, weights)
        slopes = pull_back(kernel, chunks.size, free, fixed, key, span, parts)
        return jax.tree.map(lambda slope: np.asarray(slope, float), slopes)

    slopes = functools.reduce(functools.partial(jax.tree.map, np.add), each_chunk(work, chunks))
    return jax.tree.map(lambda slope, leaf: jnp.asarray(slope, leaf.dtype), slopes, free), None, None


def _weighted(results: PyTree, weights: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, weight: None if weight is None else leaf, results, weights)


_differentiable.defvjp(_forward, _backward, symbolic_zeros=True)
