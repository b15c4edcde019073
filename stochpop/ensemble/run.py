"""The result of `simulate`."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from stochpop.core.errors import check_choice
from stochpop.core.printing import plain, with_error
from stochpop.core.tracing import arrays_for, is_traced

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Values = Float[Any, "paths times"]

_POPULATION = ("total", "juveniles", "adults", "births")
_NOISE = ("log_noise", "log_juvenile_noise")


class Run(eqx.Module):
    """Simulated paths. Each quantity is an array of shape (paths, times).

    The arrays are NumPy's, except under `jit`, `vmap` or `grad`.

    Attributes:
        times: The output times.
        total, juveniles, adults: Numbers of individuals.
        births: The birth rate u(t, 0), per unit of time.
        log_noise: The logarithm of the Doléans–Dade exponential X(t) that acts on adults.
        log_juvenile_noise: That of the juveniles' X(t), or None if it is the same.
        failure_time: When each path stopped being finite, or infinity.
    """

    times: Float[Any, " times"]
    failure_time: Float[Any, " paths"]
    total: Values
    births: Values
    log_noise: Values
    juveniles: Values | None = None
    adults: Values | None = None
    log_juvenile_noise: Values | None = None

    @property
    def noise_factor(self) -> Values:
        """X(t): what noise alone has multiplied an adult cohort by since the start."""
        return arrays_for(self.log_noise).exp(self.log_noise)

    def summary(self, *quantities: str) -> "pd.DataFrame":
        """Means and quantiles at each time, with their Monte Carlo standard errors."""
        from stochpop.ensemble.summary import summarise

        for name in quantities:
            check_choice("quantity", name, self._present(_POPULATION + _NOISE))
        return summarise(np.asarray(self.times), self._present(quantities or _POPULATION))

    def to_xarray(self) -> "xr.Dataset":
        """The paths, labelled by `path` and `time`."""
        import xarray as xr

        present = self._present(_POPULATION + _NOISE)
        return xr.Dataset(
            {name: (("path", "time"), np.asarray(values)) for name, values in present.items()},
            {"path": np.arange(len(self.total)), "time": np.asarray(self.times)},
        )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.total) != 2:
            return f"Run(total of shape {np.shape(self.total)})"
        paths, last = len(self.total), self.times[-1]
        lines = [
            f"{paths:,} path{'s' * (paths > 1)} at {len(self.times):,} times. At time {last:g}:"
        ]
        for name, values in self._present(_POPULATION).items():
            final = np.asarray(values[:, -1], float)
            line = f"  {name:<10}{plain(final[0], 6)}"
            if paths > 1:
                low, high = np.quantile(final, [0.025, 0.975])
                error = final.std(ddof=1) / np.sqrt(paths)
                line = f"  {name:<10}mean {with_error(final.mean(), error)} (standard error)"
                line += f", 95% of paths in {plain(low)} to {plain(high)}"
            lines.append(line)
        return "\n".join(lines)

    def _present(self, names: tuple[str, ...]) -> dict[str, Values]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
