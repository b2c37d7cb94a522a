"""One fit from a dict of options, as experiments and batches make them."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from pcefilt.api import assimilation
from pcefilt.api.full_bayes import FullBayes
from pcefilt.results.result import Result
from pcefilt.runtime.errors import ModelError, suggestion


def fit(data: Any, *, smooth: bool = False, **options: Any) -> Result:
    estimate = assimilation.smooth if smooth else assimilation.assimilate
    return estimate(data=data, progress=False, **options)


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse before the first fit what every fit would refuse."""
    known = ({"smooth"} | inspect.signature(assimilation.assimilate).parameters.keys()) - {"data", "progress"}
    for name in options:
        if name not in known:
            raise ModelError(f"{name!r} is not an option here. {suggestion(str(name), sorted(known))}")
    if not (options.get("smooth") and isinstance(options.get("method"), FullBayes)):
        assimilation.checked_method(options.get("method"), "smooth" if options.get("smooth") else "step")
