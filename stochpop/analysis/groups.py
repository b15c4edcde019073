"""Running independent groups of paths, each of which is summed up before it leaves the device.

The scatter between groups gives the error of statistics for which single paths do not.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stochpop.ensemble.chunks import Chunks
from stochpop.ensemble.mapping import Kernel, map_paths
from stochpop.noise.generator import Stream


@dataclasses.dataclass(frozen=True)
class _AsOnePath:
    kernel: Kernel
    size: int

    def __call__(self, inputs: PyTree, stream: Stream) -> PyTree:
        paths = stream.paths * np.uint32(self.size) + jnp.arange(self.size, dtype=jnp.uint32)
        results = self.kernel(inputs, Stream(stream.key, paths, stream.purpose))
        return jax.tree.map(lambda leaf: leaf[..., None], results)


def map_groups(
    kernel: Kernel, inputs: PyTree, key: Any, groups: int, size: int, progress: bool
) -> PyTree:
    """The kernel's results for each group of `size` paths, with the groups on a new last axis."""
    return map_paths(_AsOnePath(kernel, size), inputs, key, Chunks(groups, 1, progress))


def by_path(tree: PyTree) -> PyTree:
    """Results that have an entry for each path of each group, in the order of the paths."""
    return jax.tree.map(lambda leaf: leaf.T.ravel(), tree)
