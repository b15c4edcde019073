"""Means and quantiles over paths, each with its Monte Carlo standard error."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


def summarise(
    times: Float[np.ndarray, " times"], quantities: Mapping[str, Float[np.ndarray, "paths times"]]
) -> pd.DataFrame:
    """One row for each quantity and time. With one path, the errors are unknown and so NaN."""
    return pd.concat(
        [
            pd.DataFrame({"quantity": name, "time": times, **_statistics(np.asarray(values))})
            for name, values in quantities.items()
        ],
        ignore_index=True,
    )


def _statistics(values: Float[np.ndarray, "paths times"]) -> dict[str, np.ndarray]:
    paths = len(values)
    unknown = np.full(values.shape[1], np.nan)
    deviation = values.std(0, dtype=float, ddof=1) if paths > 1 else unknown
    columns = {"mean": values.mean(0, dtype=float), "mean_error": deviation / np.sqrt(paths)}
    ordered = np.sort(values, axis=0)
    for name, level in QUANTILES.items():
        # The rank of a sample quantile is binomial; two of its deviations span four errors.
        reach = 2 * np.sqrt(level * (1 - level) / paths)
        low, middle, high = (_quantile(ordered, level + side * reach) for side in (-1, 0, 1))
        resolved = reach < level < 1 - reach
        columns |= {name: middle, f"{name}_error": (high - low) / 4 if resolved else unknown}
    return columns


def _quantile(ordered: Float[np.ndarray, "paths times"], level: float) -> np.ndarray:
    below, share = divmod(min(max(level, 0), 1) * (len(ordered) - 1), 1)
    lower, upper = (ordered[min(int(below) + i, len(ordered) - 1)].astype(float) for i in (0, 1))
    return lower + share * (upper - lower)
