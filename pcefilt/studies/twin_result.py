"""What `twin_experiment` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.studies.metrics import scores


@dataclass(frozen=True)
class Trial:
    """One method on one run's data. The tables have a row per time and a column per estimated variable."""

    mean: pd.DataFrame
    std: pd.DataFrame
    truth: pd.DataFrame
    nees: np.ndarray
    seconds: float
    warnings: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class TwinResult:
    """The scores of several methods on the same simulated records, and the errors behind them.

    Attributes
    ----------
    variables : list of str
        The variables that are scored.
    after : float
        Only later times are scored.
    """

    _trials: dict[str, dict[int, Trial | Exception]]
    variables: list[str]
    after: float

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per method. The scores leave out its failed runs.

        With e the error of the mean and σ the posterior std, and averaged over whatever is left:

        ``rmse``
            The root of the mean of e² over runs, times and variables.
        ``rmse_over_runs``
            The root of its mean over runs (van Dijk et al. 2024, Eq. 54).
        ``rmse_over_variables``
            The root of its mean over variables, which DAPPER reports.
        ``rmse_posterior``
            √(e² + σ²), the error of the whole posterior (Pajonk's thesis, Eqs. C.1 and C.2).
        ``relative_error``
            ‖e‖ / ‖truth‖ (Eq. C.3).
        ``reliability``
            The variance of ``rmse_posterior`` between runs, over its squared mean (Eq. 4.36). Smaller is better.
        ``coverage``
            The share of errors within 1.96 σ, which should be 0.95.
        ``nees``
            eᵀP⁻¹e per variable, in Gaussian coordinates, which should be 1. NaN if the expansions were not stored.
        ``seconds``
            The median processor time of a run. It is the only column that differs between repetitions.
        ``warned``, ``failed``
            The numbers of runs with an `AccuracyWarning`, and with an error.
        """
        rows = {}
        for method, trials in self._trials.items():
            done = list(self._done(method).values())
            rows[method] = {
                **self._scores(done),
                "seconds": np.median([trial.seconds for trial in done]) if done else np.nan,
                "warned": sum(bool(trial.warnings) for trial in done),
                "failed": len(trials) - len(done),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    @property
    def failures(self) -> dict[tuple[str, int], Exception]:
        """The error of each failed run, by method and seed."""
        return {
            (method, seed): trial
            for method, trials in self._trials.items()
            for seed, trial in trials.items()
            if isinstance(trial, Exception)
        }

    def errors(self, method: str) -> pd.DataFrame:
        """Return the mean minus the truth, by seed and time, for all times and all estimated variables."""
        return self.means(method) - self.truths(method)

    def means(self, method: str) -> pd.DataFrame:
        """Return the posterior means, laid out like `errors`."""
        return self._stacked(method, "mean")

    def stds(self, method: str) -> pd.DataFrame:
        """Return the posterior standard deviations, laid out like `errors`."""
        return self._stacked(method, "std")

    def truths(self, method: str) -> pd.DataFrame:
        """Return the true values, laid out like `errors`."""
        return self._stacked(method, "truth")

    def by_run(self, method: str) -> pd.DataFrame:
        """Return the scores, time and warning of each seed that did not fail."""
        rows = {
            seed: {**self._scores([trial]), "seconds": trial.seconds, "warning": " ".join(trial.warnings)}
            for seed, trial in self._some_done(method).items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("seed")
        return table.drop(columns=["rmse_over_runs", "reliability"])

    def by_time(self, method: str) -> pd.DataFrame:
        """Return the scores at each time, over the runs. It includes the times up to `after`."""
        trials = list(self._some_done(method).values())
        arrays = self._arrays(trials)
        times = trials[0].mean.index
        return pd.DataFrame([scores(*(array[:, [row]] for array in arrays)) for row in range(len(times))], times)

    def _done(self, method: str) -> dict[int, Trial]:
        if method not in self._trials:
            raise ModelError(f"No method is named {method!r}. {suggestion(str(method), map(str, self._trials))}")
        return {seed: trial for seed, trial in self._trials[method].items() if isinstance(trial, Trial)}

    def _some_done(self, method: str) -> dict[int, Trial]:
        done = self._done(method)
        if not done:
            raise ModelError(f"Every run of {method!r} failed. The errors are in `failures`.")
        return done

    def _stacked(self, method: str, part: str) -> pd.DataFrame:
        tables = {seed: getattr(trial, part) for seed, trial in self._some_done(method).items()}
        return pd.concat(tables, names=["seed", "time"])

    def _arrays(self, trials: list[Trial]) -> list[np.ndarray]:
        """Return the arguments of `scores`, for all times."""
        means = np.array([trial.mean[self.variables] for trial in trials])
        stds = np.array([trial.std[self.variables] for trial in trials])
        truths = np.array([trial.truth[self.variables] for trial in trials])
        return [means - truths, stds, truths, np.array([trial.nees for trial in trials])]

    def _scores(self, trials: list[Trial]) -> dict[str, float]:
        if not trials:
            nothing = np.full((1, 1, 1), np.nan)
            return dict.fromkeys(scores(nothing, nothing, nothing, nothing), np.nan)
        scored = trials[0].mean.index > self.after
        return scores(*(array[:, scored] for array in self._arrays(trials)))

    def __repr__(self) -> str:
        runs = len(next(iter(self._trials.values())))
        lines = [f"Twin experiment: {runs} runs", self.table.to_string(float_format="{:.3g}".format)]
        first_failures = {method: (seed, error) for (method, seed), error in reversed(self.failures.items())}
        lines += [f"{method} failed at seed {seed}: {error}" for method, (seed, error) in first_failures.items()]
        return "\n".join(lines)
