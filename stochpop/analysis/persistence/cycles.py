"""The period of a noisy cycle, from the autocorrelation of groups of paths."""

import numpy as np
import scipy  # which loads `signal` on first use: it would add half a second to every command
from jaxtyping import Float

from stochpop.analysis.estimate import Estimate, around

_LEAST_VARIANCE = 1e-7  # of a logarithm; below it there is only rounding
_LEAST_RISE = 0.03  # of the autocorrelation, from its trough to its peak
_ERRORS = 5  # standard errors by which a rise must exceed 0, since many lags are tried
_AS_HIGH = 0.1  # how far below the highest peak an earlier one may be, and still be the period


def cycle_period(tracks: Float[np.ndarray, "steps paths groups"], dt: float) -> Estimate | None:
    """The first lag at which the autocorrelation has a clear peak about as high as any."""
    groups = tracks.shape[-1]
    covariances = np.array([_autocovariance(tracks[..., group]) for group in range(groups)])
    pooled = covariances.mean(0)
    if pooled[0] < _LEAST_VARIANCE:
        return None
    peaks, about = scipy.signal.find_peaks(pooled, prominence=_LEAST_RISE * pooled[0] / 4)
    rises = covariances[:, peaks] - covariances[:, about["left_bases"]]
    needed = np.maximum(_ERRORS * rises.std(0, ddof=1) / np.sqrt(groups), _LEAST_RISE * pooled[0])
    peaks = peaks[rises.mean(0) > needed]
    if not len(peaks):
        return None
    peak = peaks[np.argmax(pooled[peaks] > pooled[peaks].max() - _AS_HIGH * pooled[0])]

    # The top of a parabola through the nearby lags, and its error by the jackknife.
    reach = min(max(peak // 16, 1), len(pooled) - 1 - peak)
    near = np.arange(-reach, reach + 1)
    others = (groups * pooled - covariances) / (groups - 1)
    curvature, slope, _ = np.polyfit(near, others[:, peak + near].T, 2)
    periods = dt * (peak - slope / (2 * curvature))
    return around(periods.mean(), np.sqrt(groups - 1) * periods.std(), groups - 1)


def _autocovariance(tracks: Float[np.ndarray, "steps paths"]) -> Float[np.ndarray, " lags"]:
    """Up to a third of the record. A taper, later divided out, keeps the ends from biasing it."""
    steps = len(tracks)
    window = scipy.signal.windows.tukey(steps + 2, 0.5)[1:-1, None]
    centred = tracks - np.average(tracks.astype(float), axis=0, weights=window[:, 0])
    length = scipy.fft.next_fast_len(2 * steps, real=True)

    def lagged(values: np.ndarray) -> np.ndarray:
        power = (np.abs(scipy.fft.rfft(values, length, axis=0)) ** 2).mean(1)
        return scipy.fft.irfft(power, length)[: steps // 3]

    return lagged(window * centred) / lagged(window)
