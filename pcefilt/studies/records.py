"""`assimilate_many`: one model fitted to many independent records."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from pcefilt.io.experiments import labelled, split_experiments
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import pick, stated_labels
from pcefilt.modelling.experiment_priors import ExperimentPriors
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.results.result import Result
from pcefilt.runtime.errors import DataError, warn_accuracy
from pcefilt.runtime.parallel import run_each
from pcefilt.studies.fitting import Fitted, check_options, fit_quietly


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[Hashable, Result]):
    """The `Result` of each record that could be fitted, by its key.

    Attributes
    ----------
    failures : dict
        The error of each other record.
    warnings : dict
        The text of the accuracy warnings of each record that had any.
    """

    _results: dict[Hashable, Result]
    failures: dict[Hashable, Exception]
    warnings: dict[Hashable, str]

    def __getitem__(self, key: Hashable) -> Result:
        if key in self.failures:
            raise KeyError(f"The record {key!r} failed: {self.failures[key]}")
        return self._results[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self) -> pd.DataFrame:
        """Return the mean, std and 95% interval at each record's last time, indexed by record and variable."""
        tables = [result.summary() for result in self.values()]
        records = pd.Index(list(self), tupleize_cols=False)
        return pd.concat(tables, keys=records, names=["record", "variable"])

    def __repr__(self) -> str:
        head = f"Results: {len(self)} fitted, {len(self.warnings)} with doubts, {len(self.failures)} failed"
        return f"{head}\n{self.summary().to_string(float_format='{:.5g}'.format, max_rows=30)}"


def assimilate_many(
    model: BaseModel,
    prior: Mapping[Any, Any],
    records: Any,
    *,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Results:
    """Fit each record on its own, from the same prior. A record that fails does not stop the others.

    Parameters
    ----------
    model, prior
        As in `assimilate`. An `each` may give the records values of their own, by key.
    records : mapping, list, DataFrameGroupBy, or DataFrame indexed by (record, time)
        The data of each record: anything that `assimilate` takes. A list's keys are its positions.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to make the fits. It changes no result.
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.
    **options
        Arguments of `assimilate`, and ``smooth=True`` to call `smooth` in its place.

    Returns
    -------
    Results
        A mapping from key to `Result`, with ``failures``, ``warnings`` and ``summary()``.

    Warns
    -----
    AccuracyWarning
        Once, if any record failed or has doubts. If all failed, the first one's error is raised.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> records = {"a": pd.DataFrame({"x": [1.0]}), "b": pd.DataFrame({"x": [-2.0]})}
    >>> results = pf.assimilate_many(pf.Model({x: 0}), {x: pf.normal()}, records, noise_std=1.0, t0=0)
    >>> results.summary()["mean"].round(6).tolist()
    [0.5, -1.0]
    """
    check_arguments(model, prior)
    if isinstance(records, pd.DataFrame) and records.index.nlevels > 1:
        records = split_experiments(records, list(model.sensors), model.inputs)
    keyed = _keyed(records)
    check_options(options)
    if stated_labels(prior, *options.values()):
        priors = ExperimentPriors.split(model, prior, list(labelled(keyed.items())))
        priors.read(model)
        common: dict[str, Any] = {"model": model}
        own_options = [
            {"prior": own_prior} | {name: pick(option, label, name) for name, option in options.items()}
            for label, own_prior in priors.given.items()
        ]
    else:
        Prior.read(model, prior)
        common = {"model": model, "prior": prior, **options}
        own_options = [{} for _ in keyed]
    calls = list(zip(keyed.values(), own_options, strict=True))
    outcomes = run_each(partial(_fit_one, common), calls, executor, progress=progress)

    results = Results({}, {}, {})
    for key, outcome in zip(keyed, outcomes, strict=True):
        if isinstance(outcome, Exception):
            results.failures[key] = outcome
            continue
        results._results[key] = outcome.result
        if outcome.warnings:
            results.warnings[key] = " ".join(outcome.warnings)
    _report(results, len(keyed))
    return results


def _keyed(records: Any) -> dict[Hashable, Any]:
    if isinstance(records, pd.DataFrame | str | bytes | os.PathLike) or not isinstance(records, Iterable):
        raise DataError(
            f"records must be a mapping or a list of records, got a {type(records).__name__}. Split one long table "
            "with table.groupby(column), or use pf.assimilate for a single record."
        )
    if isinstance(records, DataFrameGroupBy):
        records = dict(iter(records))
    keyed = dict(records) if isinstance(records, Mapping) else dict(enumerate(records))
    if not keyed:
        raise DataError("records is empty. Give at least one record.")
    return keyed


def _fit_one(common: dict[str, Any], data: Any, own: dict[str, Any]) -> Fitted:
    return fit_quietly(data, **common, **own)


def _report(results: Results, total: int) -> None:
    """Warn once of all failures and doubts. If every record failed, raise the first one's error."""
    findings = []
    if results.failures:
        key, error = next(iter(results.failures.items()))
        if not results:
            error.add_note(f"All {total} records failed. This is the error of {key!r}.")
            raise error
        count = len(results.failures)
        findings.append(f"{count} of {total} records failed; see `failures`. The first is {key!r}: {error}")
    if results.warnings:
        key, text = next(iter(results.warnings.items()))
        count = len(results.warnings)
        findings.append(f"{count} of {total} records have doubts; see `warnings`. The first is {key!r}: {text}")
    if findings:
        warn_accuracy(" ".join(findings))
