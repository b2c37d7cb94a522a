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
from pcefilt.runtime.parallel import one_thread, run_each
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.studies.fitting import check_options, fit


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
        """The mean, std and 95% interval at each record's last time, indexed by record and variable."""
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
    is_grouped = isinstance(records, pd.DataFrame) and records.index.nlevels > 1
    keyed = _keyed(split_experiments(records, list(model.sensors), model.inputs) if is_grouped else records)
    check_options(options)
    common, own = {"model": model, "prior": prior, **options}, [dict[str, Any]()] * len(keyed)
    if stated_labels(prior, *options.values()):
        priors = ExperimentPriors.split(model, prior, list(labelled(keyed.items())))
        priors.read(model)
        own = [
            {name: pick(options[name], at, name) for name in options} | {"prior": priors.given[at]}
            for at in priors.given
        ]
        common = {"model": model}
    else:
        Prior.read(model, prior)
    outcomes = run_each(
        partial(_fit_quietly, common), list(zip(keyed.values(), own, strict=True)), executor, progress=progress
    )
    results = Results({}, {}, {})
    for key, outcome in zip(keyed, outcomes, strict=True):
        if isinstance(outcome, Exception):
            results.failures[key] = outcome
            continue
        results._results[key], warnings = outcome
        if warnings:
            results.warnings[key] = " ".join(warnings)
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


def _fit_quietly(options: dict[str, Any], data: Any, own: dict[str, Any]) -> tuple[Result, list[str]]:
    with one_thread(), recorded_warnings() as warnings:
        return fit(data, **options, **own), warnings


def _report(results: Results, total: int) -> None:
    if not results:
        key, error = next(iter(results.failures.items()))
        error.add_note(f"All {total} records failed. This is the error of {key!r}.")
        raise error
    findings = [
        f"{len(found)} of {total} records {verdict}; see `{name}`. The first is {key!r}: {found[key]}"
        for found, name, verdict in (
            (results.failures, "failures", "failed"),
            (results.warnings, "warnings", "have doubts"),
        )
        for key in list(found)[:1]
    ]
    if findings:
        warn_accuracy(" ".join(findings))
