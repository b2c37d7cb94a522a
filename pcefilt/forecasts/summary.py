"""The tables that results give, among them the summary, which says where a moment is not to be relied on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from pcefilt.algebra.representations.nodes import Moments
from pcefilt.modelling.symbols import as_speed, name_of

_WIDE = 0.3
"""A std above this share of the 95% interval may be due to the far tail. That of a normal is 0.255."""

_BULK = np.linspace(0.005, 0.995, 100)
"""The quantiles at these probabilities give the variance without the outermost 1%."""

_MOST_LISTED = 8


class Table(pd.DataFrame):
    """A DataFrame whose columns may be asked for by their symbols too, as in ``result.mean[x]``."""

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list):
            return super().__getitem__([self._label(each) for each in key])
        return super().__getitem__(self._label(key))

    def _label(self, key: Any) -> Any:
        if isinstance(key, sp.Expr) and key not in self.columns:
            return name_of(as_speed(key, self.columns))
        return key


class NotedTable(pd.DataFrame):
    """A DataFrame that prints its ``attrs["note"]`` below it. What is derived from it is a plain one."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs['note']}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{escape(self.attrs['note'])}</p>"


def summary_of(names: Sequence[str], moments: Moments, quantiles: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
    """Return the table of the means, the stds and the 95% intervals."""
    means, stds = moments
    lower, upper = quantiles(np.array([0.025, 0.975]))
    table = pd.DataFrame({"mean": means, "std": stds, "2.5%": lower, "97.5%": upper}, index=list(names))
    is_wide = stds > _WIDE * (upper - lower) + 1e-9 * np.abs(means)
    if is_wide.any():
        is_wide &= stds**2 > 2 * quantiles(_BULK).var(axis=0)  # The outermost 1% holds most of the variance.
    if is_wide.any():
        table = NotedTable(table)
        listed = ", ".join(map(repr, table.index[is_wide][:_MOST_LISTED]))
        table.attrs["note"] = f"The mean and std of {listed} are dominated by the far tail, so go by the quantiles."
    return table


def as_text(summary: pd.DataFrame) -> str:
    """Return a summary as it is printed, with its note."""
    return "\n".join([summary.to_string(float_format="{:.5g}".format, max_rows=30), *summary.attrs.values()])
