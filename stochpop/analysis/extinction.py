"""The entry point for the risk of quasi-extinction, and its result."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from stochpop.analysis.curve import Band, RiskCurve
from stochpop.analysis.estimate import Estimate, around, binomial_band, mean_of
from stochpop.analysis.question import Question
from stochpop.core.checks import POSITIVE, Range, as_fixed, as_increasing, as_whole, check_kind
from stochpop.core.errors import InputError, check_choice
from stochpop.core.naming import parameters
from stochpop.core.parameters import PerPath
from stochpop.core.precision import precision
from stochpop.core.printing import plain
from stochpop.core.tracing import is_compiling, is_traced
from stochpop.ensemble.simulate import MOST_PATHS
from stochpop.models.base import Model
from stochpop.models.starts import History, Start

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_THRESHOLD = Range(
    "give a count above 1e-30, since a population that only shrinks never is 0", 1e-30
)
PROBABILITY = Range("give a probability between 0 and 1", 0, high=1 - 1e-15)
_FEWEST_PATHS = {"direct": 2, "rare": 1000}
# Shares of the run at which the risk is kept for quantiles, closer together early on.
_FINE = np.linspace(0, 1, 1025) ** 2


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Extinction(RiskCurve):
    """A risk curve, with the time to extinction and the least abundance on the way.

    Attributes:
        method, paths: How it was found.
        restricted_mean_time: The mean time from the start to the first touch, in which
            survivors count with the length of the run.
        expected_minimum: The mean over paths of the least count in the run.
    """

    method: str
    paths: int
    restricted_mean_time: Estimate
    expected_minimum: Estimate
    _question: Question
    _fine: Band
    _minima: Float[np.ndarray, " paths"]  # sorted

    @property
    def median_time(self) -> Estimate:
        return self.time_quantile(0.5)

    def time_quantile(self, level: float) -> Estimate:
        """How long after the start the risk reaches `level`; infinity if not within the run."""
        level, elapsed = as_fixed("level", level, PROBABILITY), _FINE * self._question.duration

        def reached(curve: np.ndarray) -> float:
            at = int(np.argmax(curve >= level))
            if curve[at] < level:
                return np.inf
            near = slice(max(at - 1, 0), at + 1)
            return float(np.interp(level, curve[near], elapsed[near]))

        value, latest, soonest = map(reached, self._fine)
        error = (latest - soonest) / 3.92 if np.isfinite(latest) else np.nan
        return Estimate(value, error, soonest, latest)

    def by_threshold(self, thresholds: Any = None) -> "pd.DataFrame":
        """The risk by the last time at other thresholds, by counting the paths' minima.

        By default there are 40, over the range that the minima reached.
        """
        import pandas as pd

        if thresholds is None:
            ends = min(self._minima[0], self.threshold), self._minima[-1]
            thresholds = np.unique(np.geomspace(*ends, 40))
        levels = np.atleast_1d(as_fixed("thresholds", thresholds, POSITIVE, (0, 1)))
        band = Band.counted(np.searchsorted(self._minima, levels, side="right"), self.paths)
        return pd.DataFrame({"threshold": levels, **band._asdict()})

    def sensitivities(self, *names: str) -> "pd.DataFrame":
        """The slope of the risk by the last time against each parameter, with its error.

        Each costs a few more runs. By default, every single number of the model is taken. The
        start's numbers, and lists, are taken if named; a list is scaled as a whole, and its
        `value` is its mean.

        Returns:
            A row for each parameter: its `value`; the `slope` with its standard `error` and
            95% limits; and the `elasticity`, the relative change of the risk over that of the
            parameter, with its error.
        """
        from stochpop.analysis.risk_slopes import risk_slopes

        return risk_slopes(self._question, float(self.probability[-1]), names)

    def to_xarray(self) -> "xr.Dataset":
        """The curve by `time`, and the risk by the last time by `threshold`."""
        levels = self.by_threshold().set_index("threshold").add_suffix("_by_threshold")
        return self.summary().set_index("time").to_xarray().merge(levels.to_xarray())

    def _lines(self) -> list[str]:
        median, duration = self.median_time, self._question.duration
        rows = {
            "median time": median if np.isfinite(median.value) else f"more than {duration:g}",
            "restricted mean time": self.restricted_mean_time,
            "expected minimum": self.expected_minimum,
            "paths": f"{self.paths:,}, by the {self.method} method",
        }
        return [*super()._lines(), *(f"  {name:<22}{value}" for name, value in rows.items())]


def extinction(
    model: Model,
    start: Start | History,
    times: Any,
    *,
    threshold: float,
    of: str = "total",
    method: str = "direct",
    paths: int = 10_000,
    seed: Any = 0,
    dt: float = 0.25,
    dtype: Any = None,
    progress: bool = False,
) -> Extinction:
    """The chance that a population has touched a threshold by each time, between steps too.

    Args:
        model, start, seed, dt, dtype, progress: As for `simulate`.
        times: Increasing times. The statistics of the whole run reach to the last.
        threshold: The count at or below which the population is taken to be lost.
        of: The count that is watched: "total", "adults" or "juveniles".
        method: "direct" counts paths. "rare" splits those in danger, for risks too small to count.
        paths: How many paths.
    """
    check_problem(model, of, (start, seed, threshold), "extinction")
    check_choice("method", method, _FEWEST_PATHS)
    paths = as_whole("paths", paths, _FEWEST_PATHS[method], MOST_PATHS // 2)
    threshold = as_fixed("threshold", threshold, _THRESHOLD)
    times = as_increasing("times", times)
    with precision(dtype) as dtype:
        question = Question(
            model, start, times, threshold, of, method, paths, seed, dt, dtype, progress
        )
    fate, duration = question.fates(), question.duration
    elapsed, places = np.unique(np.r_[times - start.time, _FINE * duration], return_inverse=True)
    events = np.searchsorted(np.sort(fate.touched), elapsed, side="right")
    band = Band.counted(events, paths)
    mean_time = mean_of(np.minimum(fate.touched, duration))

    if events[0] == paths and _is_certain(start):
        band = Band(*np.ones((3, len(elapsed))))
    elif method == "rare":
        risks = question.replicates(elapsed)
        band = Band.replicated(risks, band.upper)
        lost = mean_of(np.trapezoid(risks, elapsed, axis=0))
        mean_time = around(duration - lost.value, lost.error, risks.shape[1] - 1)
    if band.probability[-1] == 0:
        # No scatter is no proof: an unseen share of paths may be lost at any time.
        unseen = binomial_band(0, paths)[1]
        mean_time = Estimate(duration, np.nan, float(duration * (1 - unseen)), duration)

    minima = np.sort(threshold * np.exp(fate.lowest.astype(float)))
    curve, fine = (Band(*np.array(band)[:, rows]) for rows in np.split(places, [len(times)]))
    note = _note(question, curve, int(events[0]))
    return Extinction(
        times,
        *curve,
        threshold,
        of,
        note,
        method,
        paths,
        mean_time,
        mean_of(minima),
        question,
        fine,
        minima,
    )


def check_problem(model: Any, of: str, others: Any, caller: str) -> None:
    check_kind("model", model, Model, "a model such as sp.nicholson(...)")
    check_choice("of", of, [name for name in model.quantities if name not in ("time", "memory")])
    if is_traced((model, others)) or is_compiling():
        raise InputError(
            f"{caller} cannot run under jit, vmap or grad; call it with plain numbers. "
            "The slopes of a risk come from its .sensitivities()."
        )


def _is_certain(start: Start | History) -> bool:
    return not any(isinstance(value, PerPath) for value in parameters(start).values())


def _note(question: Question, curve: Band, lost_at_start: int) -> str:
    if lost_at_start:
        share = lost_at_start / question.paths
        where = "" if share == 1 else f" on {plain(100 * share)}% of paths"
        return f"The {question.of} is already at or below the threshold at the start{where}."
    if curve.probability[-1] == 0:
        advice = " For smaller risks use method='rare'." if question.method == "direct" else ""
        return f"No path touched the threshold, so only the upper limit is informative.{advice}"
    if curve.lower[-1] == 0:
        return "Too few replicates reached the threshold for this to be trusted; use more paths."
    return ""
