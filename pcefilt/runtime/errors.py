"""The exceptions and the warning that pcefilt raises, and the checks of simple options."""

from __future__ import annotations

import datetime
import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any


class PcefiltError(Exception):
    """Base class of every error that pcefilt raises on purpose."""


class ModelError(PcefiltError, ValueError):
    """A model, prior, random variable or option cannot be used as given."""


class DataError(PcefiltError, ValueError):
    """Measurements, noise levels or a file cannot be used as given."""


class DivergenceError(PcefiltError):
    """A computation stopped being finite.

    Attributes
    ----------
    time : float or None
        The time that could not be reached.
    result : Result or None
        The rows that were complete before it.
    """

    def __init__(self, message: str, time: float | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.time = time
        self.result = result


class InfeasibleError(ModelError):
    """No plan was found that meets the requirements.

    Attributes
    ----------
    plan : Plan
        The plan that comes nearest, with the probabilities that it reaches.
    """

    def __init__(self, message: str, plan: Any = None) -> None:
        super().__init__(message)
        self.plan = plan


class AccuracyWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside pcefilt."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "pcefilt":
        frame = frame.f_back
        level += 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def refuse_dates(name: str, value: object) -> None:
    """Refuse dates and durations, which NumPy would read as a count of whatever unit they are stored in."""
    if _holds_dates(value):
        raise ModelError(
            f"{name} is a date or a duration, {value!r:.80}, which cannot stand here. Give plain numbers in "
            "the model's unit, such as duration / pd.Timedelta('1h') for hours, and count a date from time 0. "
            "For the date of a result's row, that is result.at(date).time."
        )


def _holds_dates(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, list | tuple):
        return any(map(_holds_dates, value))
    if kind == "O":
        return _holds_dates(value.tolist())
    return kind in ("m", "M") or isinstance(value, datetime.date | datetime.time | datetime.timedelta)


def check_positive(name: str, value: object) -> None:
    """Refuse an option that is not a positive, finite number."""
    refuse_dates(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number from `least` on."""
    refuse_dates(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not one of the `choices`."""
    choices = list(choices)
    if value not in choices:
        raise ModelError(f"{name} must be one of {choices}, got {value!r}.")


def amount(count: int) -> str:
    """Write a count for a message, however large."""
    return f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"


def suggestion(name: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest choice, or else all of them."""
    choices = list(choices)
    close = difflib.get_close_matches(name, choices, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(choices[:20]) or 'nothing'}{', ...' if len(choices) > 20 else ''}."
