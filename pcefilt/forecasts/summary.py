"""The table of means, stds and intervals, which says where a moment is not to be relied on."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

_WIDE = 0.3  # a std over this share of the 95% interval is looked into; a normal's is 0.255
_BULK = np.linspace(0.005, 0.995, 100)


class NotedTable(pd.DataFrame):
    """A DataFrame that prints its ``attrs["note"]`` below it. What is derived from it is a plain one."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs['note']}"

    def _repr_html_(self) -> str:
        from html import escape

        return f"{super()._repr_html_()}<p>{escape(self.attrs['note'])}</p>"


def summary_of(
    names: Sequence[str], means: np.ndarray, stds: np.ndarray, quantiles: Callable[[np.ndarray], np.ndarray]
) -> pd.DataFrame:
    lower, upper = quantiles(np.array([0.025, 0.975]))
    table = pd.DataFrame({"mean": means, "std": stds, "2.5%": lower, "97.5%": upper}, index=list(names))
    if (wide := stds > _WIDE * (upper - lower) + 1e-9 * np.abs(means)).any():
        wide &= stds**2 > 2 * quantiles(_BULK).var(axis=0)  # the outermost 1% holds most of the variance
    if wide.any():
        table = NotedTable(table)
        listed = ", ".join(map(repr, table.index[wide][:8]))
        table.attrs["note"] = f"The mean and std of {listed} hang on the far tail, so go by the quantiles."
    return table


def as_text(summary: pd.DataFrame) -> str:
    return "\n".join([summary.to_string(float_format="{:.5g}".format, max_rows=30), *summary.attrs.values()])
