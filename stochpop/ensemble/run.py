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

_POPULATION = ("total", "juveniles", "adults", "natives", "migrants", "memory", "births")
_NOISE = ("log_noise", "log_juvenile_noise")


class Run(eqx.Module):
    """Simulated paths. Each quantity is an array of shape (paths, times).

    What a model lacks is None. The arrays are NumPy's, except under `jit`, `vmap` or `grad`.

    Attributes:
        times: The output times.
        total, juveniles, adults: Numbers of individuals.
        births: The birth rate u(t, 0), per unit of time.
        log_noise: The logarithm of the Doléans–Dade exponential X(t) that acts on adults.
        log_juvenile_noise: That of the juveniles' X(t), or None if it is the same.
        natives, migrants: Those born in the population, and those who moved into it.
        density: Individuals per unit of age at the `ages` asked for, on a third axis.
        groups: The number in each age group asked for, by name.
        classes: The number in each class, on a third axis.
        memory: The weighted past total that a class model's rates see.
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
    natives: Values | None = None
    migrants: Values | None = None
    ages: Float[Any, " ages"] | None = None
    density: Float[Any, "paths times ages"] | None = None
    groups: dict[str, Values] | None = None
    classes: Float[Any, "paths times classes"] | None = None
    memory: Values | None = None

    @property
    def noise_factor(self) -> Values:
        """X(t): what noise alone has multiplied an adult cohort by since the start."""
        return arrays_for(self.log_noise).exp(self.log_noise)

    def quantities(self) -> dict[str, Values]:
        """All counts and rates of shape (paths, times), with groups and classes by name."""
        found = self._present(_POPULATION)
        found |= {f"group_{name}": values for name, values in (self.groups or {}).items()}
        if self.classes is not None:
            found |= {f"class_{i}": self.classes[..., i] for i in range(self.classes.shape[-1])}
        return found

    def summary(self, *quantities: str) -> "pd.DataFrame":
        """Means and quantiles at each time, with their Monte Carlo standard errors."""
        from stochpop.ensemble.summary import summarise

        everything = self.quantities() | self._present(_NOISE)
        for name in quantities:
            check_choice("quantity", name, everything)
        chosen = {name: everything[name] for name in quantities or self.quantities()}
        return summarise(np.asarray(self.times), chosen)

    def to_xarray(self) -> "xr.Dataset":
        """The paths, labelled by `path` and `time`, and by `age`, `group` or `age_class`."""
        import xarray as xr

        axes = ("path", "time")
        arrays: dict[str, Any] = {
            name: (axes, np.asarray(values))
            for name, values in self._present(_POPULATION + _NOISE).items()
        }
        labels: dict[str, Any] = {
            "path": np.arange(len(self.total)),
            "time": np.asarray(self.times),
        }
        if self.density is not None:
            arrays["density"], labels["age"] = ((*axes, "age"), self.density), self.ages
        if self.groups is not None:
            arrays["groups"] = ((*axes, "group"), np.stack(list(self.groups.values()), -1))
            labels["group"] = list(self.groups)
        if self.classes is not None:
            arrays["classes"] = ((*axes, "age_class"), self.classes)
            labels["age_class"] = np.arange(self.classes.shape[-1])
        return xr.Dataset(arrays, labels)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.total) != 2:
            return f"Run(total of shape {np.shape(self.total)})"
        paths, last = len(self.total), self.times[-1]
        lines = [
            f"{paths:,} path{'s' * (paths > 1)} at {len(self.times):,} times. At time {last:g}:"
        ]
        width = max(map(len, self.quantities()))
        for name, values in self.quantities().items():
            final = np.asarray(values[:, -1], float)
            line = f"  {name:<{width}}  {plain(final[0], 6)}"
            if paths > 1:
                low, high = np.quantile(final, [0.025, 0.975])
                error = final.std(ddof=1) / np.sqrt(paths)
                line = f"  {name:<{width}}  mean {with_error(final.mean(), error)} (standard error)"
                line += f", 95% of paths in {plain(low)} to {plain(high)}"
            lines.append(line)
        return "\n".join(lines)

    def _present(self, names: tuple[str, ...]) -> dict[str, Values]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
