"""The measured data sets that ship with the package."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from pcefilt.runtime.errors import DataError

_NAMES = ("lynx_hare", "nile")


def example_data(name: str) -> pd.DataFrame:
    """Return a measured data set that ships with pcefilt, indexed by year.

    Parameters
    ----------
    name : {"lynx_hare", "nile"}
        ``"lynx_hare"`` has the columns ``hare`` and ``lynx``: thousands of pelts collected by the Hudson's
        Bay Company, 1900-1920 (Hewitt 1921). ``"nile"`` has the column ``flow``: the annual flow at Aswan
        in 10⁸ m³, 1871-1970 (Cobb 1978).

    Examples
    --------
    >>> pf.example_data("lynx_hare").loc[1900].to_dict()
    {'hare': 30.0, 'lynx': 4.0}
    """
    if name not in _NAMES:
        raise DataError(f"There is no example data set {name!r}. Choose one of: {', '.join(_NAMES)}.")
    with (resources.files("pcefilt.models") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, index_col="year", dtype=float)
