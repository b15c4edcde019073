"""Warning of what a run's paths met: underflow, too long a step, and ages past the last."""

from stochpop.core.errors import warn
from stochpop.ensemble.accuracy.check import StepCheck
from stochpop.ensemble.health import smallest_size, wider_type
from stochpop.ensemble.parallel.tallies import Tally

_LARGEST_OPEN_SHARE = 0.01  # of the population, past max_age, that goes without a warning


def warn_if_unreliable(tally: Tally, check: StepCheck, underflow: bool = True) -> None:
    """From a tally that holds that of a `Health`."""
    paths, lost, _ = tally["doubtful"].value
    (fastest_rate, open_share), grid = tally["strain"].greatest, check.grid
    if lost and underflow:
        warn(
            f"{lost:,} of {paths:,} paths fell below {smallest_size(grid):.0e}, where {grid.dtype} "
            f"loses their digits and then gives 0; if such values matter, {wider_type(grid)}end "
            "sooner, or count in smaller units."
        )
    check.warn_if_inaccurate(fastest_rate)
    warn_of_open_share(open_share)


def warn_of_open_share(share: float) -> None:
    if share > _LARGEST_OPEN_SHARE:
        warn(
            f"up to {share:.1%} of the population was older than max_age, where it keeps the "
            "rates of that age although the model's change; raise max_age."
        )
