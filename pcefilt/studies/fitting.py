"""One fit from a dict of options, as twin experiments and batches make them."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from pcefilt.api import assimilation
from pcefilt.api.full_bayes import FullBayes
from pcefilt.results.result import Result
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.parallel import one_thread
from pcefilt.runtime.warning_capture import recorded_warnings


class Fitted(NamedTuple):
    """A `result`, with the text of its accuracy `warnings`."""

    result: Result
    warnings: list[str]


def fit_quietly(data: Any, *, smooth: bool = False, **options: Any) -> Fitted:
    """Filter or smooth a record. It takes one thread, as their number can change the rounding."""
    estimate = assimilation.smooth if smooth else assimilation.assimilate
    with one_thread(), recorded_warnings() as warnings:
        return Fitted(estimate(data=data, progress=False, **options), warnings)


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse before the first fit what every fit would refuse."""
    known = {"smooth", *inspect.signature(assimilation.assimilate).parameters} - {"data", "progress"}
    for name in options:
        if name not in known:
            raise ModelError(f"{name!r} is not an option here. {suggestion(str(name), sorted(known))}")
    method = options.get("method")
    if not options.get("smooth"):
        assimilation.checked_method(method, "step")
    elif not isinstance(method, FullBayes):
        assimilation.checked_method(method, "smooth")
