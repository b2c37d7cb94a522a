"""Finds the entry that was written last, in a prior such as ``{**prior, **result.final, x: 4.0}``.

A `State` has strings for keys. So this dict holds both ``x`` and ``"x"``, and ``x`` keeps its early place even though
it was written last. Position cannot tell, but history can: a state's variables know what their fit was given, and an
entry that is none of those is new.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.instants import Past
from pcefilt.modelling.starts import is_start
from pcefilt.runtime.errors import warn_accuracy


class Entry(NamedTuple):
    name: str
    has_string_key: bool
    variable: RandomVariable
    value: Any = None  # as it was given, perhaps with its origin


class Given(NamedTuple):
    """An entry of an earlier prior, by its moments, so that it is known again when it is rebuilt or loaded."""

    name: str
    mean: float
    std: float
    overrode: bool = False  # whether it took the place of a state's variable
    is_rough: bool = False  # whether it is known only as a file kept it, in Gaussian coordinates
    serial: int = 0  # of the first germ after its fit began; files do not keep it

    @classmethod
    def of(cls, name: str, variable: RandomVariable) -> Given:
        series = variable.coefficients  # `std` would warn of what the series of a wide prior loses
        return cls(name, float(series[0]), float(np.linalg.norm(series[1:])))

    def is_like(self, other: Given) -> bool:
        if self.is_rough and self.std and other.std:
            return abs(self.mean - other.mean) <= 0.25 * max(self.std, other.std)
        return math.dist(self[1:3], other[1:3]) <= 1e-9 * math.hypot(self.mean, self.std)


Origin = frozenset[Given]
"""All that a fit, and the fits that it continues, were given."""


class _Number(float):
    """A float that can hold an origin."""


def with_origin(name: str, value: Any, origin: Origin, *, tuned: bool = False, past: Past = ()) -> Any:
    """The same number or variable, as the outcome for `name` of a fit or a tuning that was given `origin`."""
    if is_start(value):
        return value
    outcome: Any = _Number(value) if isinstance(value, float) else copy.copy(value)
    outcome._origin = name, origin, tuned, past or past_of(value)
    return outcome


def past_of(value: Any) -> Past:
    """That of the state which a variable comes from."""
    return tag[3] if (tag := getattr(value, "_origin", None)) else ()


def _is_older(variable: RandomVariable, serial: int) -> bool:
    return bool(variable.germs) and all(germ.serial < serial for germ in variable.germs)


def latest_entries(entries: Sequence[Entry]) -> tuple[dict[str, RandomVariable], Origin]:
    """The variable that holds for each name, and the origin of a fit that starts from them."""
    moments = [Given.of(name, variable) for name, _, variable, _ in entries]
    tags = [getattr(entry.value, "_origin", None) for entry in entries]
    origin: Origin = frozenset().union(*{tag[1] for tag in tags if tag})
    latest = {entry.name: place for place, entry in enumerate(entries)}
    merged = {place for place, tag in enumerate(tags) if tag and entries[place][:2] == (tag[0], True)}
    earlier: dict[str, list[Given]] = {}
    for given in origin:
        earlier.setdefault(given.name, []).append(given)
    matches = [[given for given in earlier.get(each.name, ()) if given.is_like(each)] for each in moments]
    old = {place for place, found in enumerate(matches) if any(not given.overrode for given in found)}

    shadowed = {entry.name: place for place, entry in enumerate(entries) if place != latest[entry.name]}
    rivals = {name: place for name, place in shadowed.items() if latest[name] in merged and place not in old}
    if old.isdisjoint(shadowed.values()) and not all(matches[place] for place in rivals.values()):
        # Nothing is left of the old prior. This is another one, unless it would make the merge pointless.
        numbers = [not moments[place].std for place in rivals.values()]
        unsure = set(rivals) if any(numbers) or len(rivals) == 1 else set()
        rivals = rivals if all(numbers) and len(rivals) == len(merged) else {}
    else:  # an override is either written again, or left over in the prior that it went into
        unsure = {name for name, place in rivals.items() if matches[place]}
        # A variable that is older than the fit may also be the prior's own, which the fit's call replaced.
        began = max((given.serial for given in origin), default=0)
        unsure |= {name for name, place in rivals.items() if _is_older(entries[place].variable, began)}
    # Tuning often starts from a changed prior, so the unchanged one may as well come first as last.
    tuned = {entry.name for place, entry in enumerate(entries) if place in merged and entry.value._origin[2]}
    unsure, rivals = {*unsure, *rivals.keys() & tuned}, {name: rivals[name] for name in rivals.keys() - tuned}
    for name in sorted(unsure):
        warn_accuracy(
            f"The prior has both a symbol and a result's value for {name!r}, and a dict does not show which was "
            f"written last. The {'symbol' if name in rivals else 'result'}'s entry is used. To override a result, use "
            f"the name as the key, as in {{**prior, **result.final, {name!r}: value}}; otherwise leave the symbol out."
        )
    latest |= rivals
    new = {
        each._replace(overrode=bool(merged) and latest[each.name] == place, serial=new_germs([HERMITE])[0].serial)
        for place, each in enumerate(moments)
        if place not in merged and not matches[place]
    }
    return {name: entries[place].variable for name, place in latest.items()}, origin | new
