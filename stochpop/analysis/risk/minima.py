"""The least counts of many paths, as a histogram that gives the risk at any threshold."""

import dataclasses

import numpy as np
from jaxtyping import Float

from stochpop.analysis.estimate import binomial_band
from stochpop.analysis.risk.curve import Band
from stochpop.ensemble.parallel.tallies import Extremes, Histogram, Tally

_PER_UNIT = 1024  # bins in a unit of the logarithm


def tally_minima(lowest: Float[np.ndarray, " paths"]) -> Tally:
    """Of the logarithms of the least counts over the threshold, which thus ends a bin."""
    return {
        "minima": Histogram.of(np.ceil(lowest * _PER_UNIT).astype(np.int64)),
        "range of minima": Extremes(lowest.min(), lowest.max()),
    }


@dataclasses.dataclass(frozen=True)
class Minima:
    threshold: float
    bins: Histogram
    logs: Extremes

    @staticmethod
    def of(tally: Tally, threshold: float) -> "Minima":
        return Minima(threshold, tally["minima"], tally["range of minima"])

    @property
    def ends(self) -> Float[np.ndarray, "2"]:
        return self.threshold * np.exp([self.logs.least, self.logs.greatest])

    def at_most(self, levels: Float[np.ndarray, " levels"]) -> Band:
        """The band allows for every path of a level's own bin to lie on either side of it."""
        below = np.r_[0, self.bins.counts.cumsum()]
        places = np.log(levels / self.threshold) * _PER_UNIT - (self.bins.first - 1)
        places = np.select([levels >= self.ends[1], levels < self.ends[0]], [np.inf, 0], places)
        places, paths = places.clip(0, len(below) - 1), int(below[-1])
        lower = binomial_band(below[np.floor(places).astype(int)], paths)[0]
        upper = binomial_band(below[np.ceil(places).astype(int)], paths)[1]
        return Band(np.interp(places, np.arange(len(below)), below) / paths, lower, upper)
