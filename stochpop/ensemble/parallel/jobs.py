"""Running the points of a sweep from one set-up, in which each swept number is a `PerPoint`."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from stochpop.core.parameters import PerPoint
from stochpop.ensemble.parallel.chunks import Chunks, best_size, side_by_side, tuned
from stochpop.ensemble.parallel.mapping import Kernel, fold_paths, in_one_program

_LANES = 16  # of a CPU's widest vectors


class Job(NamedTuple):
    """A run of paths, and what to make of them."""

    kernel: Kernel
    inputs: PyTree
    chunks: Chunks
    condense: Callable[[PyTree, range], Any]  # the results of some paths
    finish: Callable[[Any], Any]  # from all that was condensed

    def run(self, key: Any, progress: bool = False) -> Any:
        """`condense` must give tallies."""
        tally = fold_paths(self.kernel, self.inputs, key, self.chunks, self.condense, progress)
        return self.finish(tally)

    def conclude(self, results: PyTree) -> Any:
        return self.finish(self.condense(results, range(self.chunks.paths)))

    @property
    def width(self) -> int:
        """How many points it takes to keep a device busy."""
        return side_by_side(self.chunks.paths, self.chunks.footprint, self.chunks.results)


def at_points(
    job: Job,
    values: Mapping[str, Float[np.ndarray, " points"]],
    keys: UInt32[np.ndarray, "points 2"],
    width: int,
) -> Iterator[PyTree]:
    """The kernel's results at each point, of which `width` are run side by side."""
    paths = job.chunks.paths
    parts = -(-paths // best_size(job.chunks.footprint, job.chunks.results))
    chunks = dataclasses.replace(job.chunks, size=-(-paths // (parts * _LANES)) * _LANES)
    for first in range(0, len(keys), width):
        rows = np.minimum(np.arange(first, first + width), len(keys) - 1)
        chosen = {name: each[rows] for name, each in values.items()}
        found = tuned(_run_points)((job.kernel, chunks), job.inputs, chosen, keys[rows])
        leaves, structure = jax.tree.flatten(found)
        leaves = [np.asarray(leaf) for leaf in leaves]
        for row in range(min(width, len(keys) - first)):
            yield jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])


def _run_points(
    program: tuple[Kernel, Chunks], inputs: PyTree, values: dict[str, Array], keys: Array
) -> PyTree:
    def at_point(values: dict[str, Array], key: Array) -> PyTree:
        def place(node: Any) -> Any:
            return values[node.name].astype(node.source.dtype) if _is_swept(node) else node

        return in_one_program(jax.tree.map(place, inputs, is_leaf=_is_swept), key, *program)

    if len(keys) > 1:
        return jax.vmap(at_point)(values, keys)
    # Under vmap both sides of every branch would run.
    one = at_point(*jax.tree.map(lambda each: each[0], (values, keys)))
    return jax.tree.map(lambda each: each[None], one)


def _is_swept(node: Any) -> bool:
    return isinstance(node, PerPoint)
