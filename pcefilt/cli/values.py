"""Reads the values of options. No text is evaluated."""

from __future__ import annotations

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import NamedTuple, TypeVar

Value = TypeVar("Value")

_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}


class Distribution(NamedTuple):
    """A distribution as it was typed. It is built later, so that parsing the options imports nothing heavy."""

    family: str
    first: float
    second: float


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def whole_number(text: str) -> int:
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0")
    return int(text)


def boolean(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise ArgumentTypeError(f"{text!r} is neither true nor false")
    return _TRUTHS[text.lower()]


def number_or_date(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def name_or_position(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def character(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)


def line_numbers(text: str) -> list[int]:
    """Read a list such as ``1,2,10-12``."""
    lines: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,7})(?:-(\d{1,7}))?\s*", part)
        if not match:
            raise ArgumentTypeError(f"{text!r} is not a list of lines such as 1,2,10-12")
        lines += range(int(match[1]), int(match[2] or match[1]) + 1)
    return lines


def interval(text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise ArgumentTypeError(f"{text!r} is not a range such as 0:10")
    low, high = map(number, text.split(":"))
    return low, high


def time_grid(text: str) -> tuple[float, float, int]:
    """Read ``START:STOP:STEP`` as the first time, the step and the number of rows."""
    if text.count(":") == 2:
        start, stop, step = map(number, text.split(":"))
        if step > 0 and 0 <= (stop - start) / step < 2e6:
            return start, step, math.floor((stop - start) / step + 1e-9) + 1
    raise ArgumentTypeError(f"{text!r} is not START:STOP:STEP, such as 0:10:0.1, with 1 to 2 million rows")


def prior_value(text: str) -> float | Distribution:
    match = re.fullmatch(r"\s*(?:pf\.)?(normal|lognormal|uniform)\(([^,]*),([^,]*)\)\s*", text)
    if match:
        return Distribution(match[1], number(match[2]), number(match[3]))
    try:
        return number(text)
    except ArgumentTypeError:
        forms = "a number, normal(MEAN,STD), lognormal(MU,SIGMA) or uniform(LOW,HIGH)"
        raise ArgumentTypeError(f"{text!r} is not {forms}") from None


def named(read: Callable[[str], Value], *, optional: bool = False) -> Callable[[str], tuple[str, Value]]:
    """Return a reader of ``NAME=VALUE``. An `optional` name that is left out is the empty string."""

    def pair(text: str) -> tuple[str, Value]:
        name, _, value = text.rpartition("=")
        if not name and not optional:
            raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
        return name.strip(), read(value)

    return pair
