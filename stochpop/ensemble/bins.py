"""The bins of the histograms from which running quantiles come: one set for each cell.

A positive float's bits rise with its value, about as its logarithm does. The range of a sample of
paths is cut into equal runs of those bits, and each run into one bin more than the sample has
paths in it. So a bin is narrow both in value and in its share of the paths. Before these come a
bin for 0 and one for what lies below the range, and after them one for what lies above it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stochpop.ensemble.parallel.tallies import Extremes

SAMPLE = 1024  # paths, whose quantiles place the bins
_RUNS = 512  # equal stretches of a float's bits, which the sample then divides
BINS = 2 + _RUNS + SAMPLE + 1
_PLACE_BITS = 16  # of the place within a run, which must not overflow when times SAMPLE


class Bins(NamedTuple):
    first: Int[np.ndarray, "cells 1"]  # the bits at which the runs begin
    shift: Int[np.ndarray, "cells 1"]  # each run is 2 ** shift long
    starts: Int[np.ndarray, "cells runs+1"]  # the first bin of each run

    @staticmethod
    def over(positive: Extremes) -> "Bins":
        """A bin for each run, over 1.5 to 3 times a range; over all floats if it is empty."""
        limits, seen = np.finfo(positive.least.dtype), np.isfinite(positive.least)[:, None]
        whole = np.dtype(f"i{limits.dtype.itemsize}")
        low = np.where(seen, positive.least[:, None], 0).view(whole)
        span = np.where(seen, positive.greatest[:, None], limits.max).view(whole) - low
        shift = np.ceil(np.log2((1.5 * span + 1) / _RUNS)).clip(0, limits.bits - _RUNS.bit_length())
        first = np.maximum(low - ((_RUNS // 2 << shift.astype(np.int64)) - span // 2), 0)
        starts = np.tile(2 + np.arange(_RUNS + 1, dtype=np.int32), (len(low), 1))
        return Bins(first.astype(whole), shift.astype(whole), starts)

    def divided(self, counts: Int[np.ndarray, "cells bins"]) -> "Bins":
        """Given the sample's histogram in the bins of `over`."""
        more = np.pad(counts[:, 2 : 2 + _RUNS].cumsum(1), ((0, 0), (1, 0)))
        return self._replace(starts=self.starts + more.astype(np.int32))

    def places(self, values: Float[Array, "cells paths"]) -> Int[Array, "cells paths"]:
        bits = values.view(self.first.dtype) - self.first
        run, kept = bits >> self.shift, jnp.minimum(self.shift, _PLACE_BITS)
        within = ((bits - (run << self.shift)) >> (self.shift - kept)).astype(jnp.int32)
        start, end = (
            jnp.take_along_axis(self.starts, jnp.clip(run + ahead, 0, _RUNS), 1, mode="clip")
            for ahead in (0, 1)
        )
        places = start + ((within * (end - start)) >> kept.astype(jnp.int32))
        return jnp.select([values <= 0, bits < 0], [0, 1], places)

    def ends(self, places: Int[np.ndarray, "cells 1"]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value that falls in a bin of each cell."""
        low = np.select([places == 0, places == 1], [-np.inf, 0], self._edge(places, 0))
        above = places == self.starts[:, -1:]
        return low, np.select([places == 0, above], [0, np.inf], self._edge(places + 1, 1))

    def _edge(self, places: np.ndarray, less: int) -> np.ndarray:
        """The float that lies `less` below the first of a bin."""
        run = (self.starts <= places).sum(1, keepdims=True).clip(1, _RUNS) - 1
        start, end = (np.take_along_axis(self.starts, run + ahead, 1) for ahead in (0, 1))
        kept = np.minimum(self.shift, _PLACE_BITS).astype(np.int64)
        within = -(-((places.clip(start, end) - start) << kept) // (end - start))
        first, shift, kept, run, within = (
            each.astype(np.uint64) for each in (self.first, self.shift, kept, run, within)
        )
        size, bits = self.first.dtype.itemsize, first + (run << shift) + (within << (shift - kept))
        bits = bits.clip(less, np.finfo(f"f{size}").max.view(f"u{size}")) - less
        return bits.astype(f"u{size}").view(f"f{size}").astype(float)
