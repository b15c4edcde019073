"""The result of `fit`."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from stochpop.core.checks import as_whole
from stochpop.core.errors import InputError
from stochpop.core.naming import with_parameters
from stochpop.core.parameters import PerPath
from stochpop.core.precision import precision
from stochpop.core.printing import plain
from stochpop.inference.counts import Counts
from stochpop.inference.fitting.profiles import NORMAL_95, Profile, high_points, trace_profile
from stochpop.inference.fitting.summits import Summit
from stochpop.inference.likelihood import LogLikelihood
from stochpop.inference.objective import Objective, Task

_NOISIEST = 3.0  # a standard deviation of one filter's log-likelihood that blurs the intervals
_TRADING = 0.95


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Estimates by maximum likelihood.

    Attributes:
        log_likelihood: At the estimates, from filters that took no part in the search.
        filtered: A row for each count: the mean and standard deviation of each size given the
            counts so far, the count's own log-likelihood, and the effective particles.
        history: The parameters and the log-likelihood at each step of the search.
        profiles: The profile likelihoods that gave intervals, by name.
        unidentified: Groups of names that the data do not bound or cannot tell apart.
    """

    log_likelihood: LogLikelihood
    filtered: pd.DataFrame
    history: pd.DataFrame
    profiles: dict[str, Profile]
    unidentified: tuple[tuple[str, ...], ...]
    _task: Task
    _summit: Summit

    @property
    def estimates(self) -> dict[str, float]:
        pairs = zip(self._task.coordinates, self._summit.point, strict=True)
        return {each.name: float(each.value(position)) for each, position in pairs}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% confidence intervals: from a profile if there is one, or else from the curvature."""
        reach = NORMAL_95 * self._errors[:, None] * [-1, 1] + self._summit.point[:, None]
        pairs = zip(self._task.coordinates, reach, strict=True)
        curved = {each.name: tuple(each.value(ends).tolist()) for each, ends in pairs}
        return curved | {name: profile.interval for name, profile in self.profiles.items()}

    @property
    def correlations(self) -> pd.DataFrame:
        """Of the estimates, on the scale of the search, which is logarithmic for a rate."""
        names = list(self.estimates)
        scaled = self._summit.covariance / np.outer(self._errors, self._errors)
        return pd.DataFrame(scaled, names, names)

    @property
    def aic(self) -> float:
        """Its Monte Carlo error is twice that of the log-likelihood."""
        return 2 * len(self._task.coordinates) - 2 * self.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the search came to rest at a maximum, which may be a local one."""
        return self._summit.converged

    @property
    def model(self) -> Any:
        """The model at the estimates, with the noise that it was given."""
        return self._task.at(self._summit.point)["model"]

    @property
    def start(self) -> Any:
        return self._task.at(self._summit.point)["start"]

    @property
    def observation(self) -> Any:
        return self._task.at(self._summit.point)["observation"]

    @property
    def data(self) -> Counts:
        return self._task.data

    def profile(self, name: str) -> Profile:
        """Compute the profile likelihood of a free parameter, out to about its 99% interval."""
        index = self._task.index_of(name)
        with precision(self._task.dtype):
            objective = Objective(self._task)
            objective.reserve(2**31)  # runs that the search has not used
            leads = high_points(self.profiles.values()) if self.unidentified else []
            return trace_profile(objective, self._summit, index, lambda: None, 0.55, 3.3, leads)

    def draws(self, count: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the free parameters, with their intervals and their correlations."""
        for group in self.unidentified:
            raise InputError(
                f"the data do not bound {' and '.join(group)}, so there is no spread to draw "
                f"from; fix {'one' if len(group) > 1 else 'it'} at a known value and fit again."
            )
        random = np.random.default_rng(as_whole("seed", seed, 0, 2**63 - 1))
        scores = random.normal(size=(as_whole("count", count, 1, 10**7), len(self._errors)))
        scores = scores @ np.linalg.cholesky(self.correlations.to_numpy()).T
        positions, columns = self._summit.point + scores * self._errors, {}
        for at, each in enumerate(self._task.coordinates):
            if each.name in self.profiles:
                positions[:, at] = self.profiles[each.name]._position(scores[:, at])
            columns[each.name] = each.value(positions[:, at])
        return pd.DataFrame(columns)

    def uncertain_model(self, count: int = 1000, seed: int = 0) -> Any:
        """The model with a joint draw of its free parameters for each path, for `extinction`."""
        draws, values = self.draws(count, seed), {}
        for each in self._task.coordinates:
            if each.parts[0] != "model":
                continue
            if each.entry is not None:
                raise InputError(
                    f"{each.owner} is an array, which cannot differ between paths; "
                    "loop over the rows of fit.draws() instead."
                )
            values[".".join(each.parts[1:])] = PerPath(draws[each.name].to_numpy())
        return with_parameters(self.model, values)

    def summary(self) -> pd.DataFrame:
        """A row for each free parameter."""
        loose, intervals = {name for group in self.unidentified for name in group}, self.intervals
        rows = [
            (name, value, *intervals[name], self._source(name), name not in loose)
            for name, value in self.estimates.items()
        ]
        columns = ["parameter", "estimate", "lower", "upper", "interval_from", "identified"]
        return pd.DataFrame(rows, columns=columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, counts included, for `load_fit`."""
        from stochpop.inference.fitting.saving import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        task, table = self._task, self.summary()
        how = "one trajectory" if task.particles == 1 else f"{task.particles:,} particles"
        lines = [
            f"Fit to {len(self.filtered):,} censuses by {how}: log-likelihood "
            f"{self.log_likelihood!r}, AIC {self.aic:.1f}, {'not ' * (not self.converged)}converged"
        ]
        width = table["parameter"].str.len().max()
        for name, value, low, high, source, identified in table.itertuples(index=False):
            shown = plain(value, 4) if identified else "unidentified"
            ends = f"95%: {plain(low, 4)} to {plain(high, 4)}{' (profile)' * (source == 'profile')}"
            lines.append(f"  {name:<{width}}  {shown:<12} {ends}")
        return "\n".join(lines + [f"Note: {note}" for note in self._problems() + self._remarks()])

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self._summit.covariance))

    def _source(self, name: str) -> str:
        return "profile" if name in self.profiles else "curvature"

    def _problems(self) -> list[str]:
        problems = [
            f"the data cannot tell {' from '.join(group)}, so these are not identified; "
            "fix one at a known value, or count another stage."
            if len(group) > 1
            else f"the data do not bound {group[0]}, so it is not identified; fix it."
            for group in self.unidentified
        ]
        if not self.converged:
            problems.append(
                "the fit did not converge, so its estimates and intervals may be wrong; fit "
                "again from fit.model, with more iterations or particles or fewer free parameters."
            )
        if _NOISIEST < self._summit.noise < np.inf:
            problems.append(
                f"one filter's log-likelihood varies by {self._summit.noise:.2g}, which blurs the "
                "intervals; use more particles, or a model that suits the counts better."
            )
        return problems

    def _remarks(self) -> list[str]:
        loose = {name for group in self.unidentified for name in group}
        remarks = [
            f"{one} and {other} trade off (correlation {value:.3f}), so the data say more about "
            "the pair than about either."
            for (one, other), value in self.correlations.stack().items()
            if one < other and abs(value) > _TRADING and not {one, other} & loose
        ]
        remarks += [
            f"the interval of {name} reaches the end of its range."
            for name, profile in self.profiles.items()
            if any(profile._open) and name not in loose
        ]
        if self._task.particles == 1:
            remarks.append("the intervals assume that all the scatter is in the counting.")
        return remarks
