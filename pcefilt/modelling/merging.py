"""Finds the entry that was written last, in a prior such as ``{**prior, **result.final, x: 4.0}``.

A `State` has strings for keys. So this dict holds both ``x`` and ``"x"``, and ``x`` keeps its early place even though
it was written last. Position cannot tell, but history can: a result's variables know what their fit was given, and an
entry that is none of those is new.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.modelling.provenance import Given, Origin, Source
from pcefilt.runtime.errors import ModelError


@dataclass(frozen=True, eq=False)
class Entry:
    """What a prior says of one name: a scalar random variable, or the formula of an initial value."""

    name: str
    value: Any
    has_string_key: bool = False
    source: Source | None = None

    @cached_property
    def given(self) -> Given:
        return Given.of(self.name, self.value)

    @property
    def own_source(self) -> Source | None:
        """The source, unless the value had another name there."""
        return self.source if self.source is not None and self.source.name == self.name else None

    @property
    def is_merged(self) -> bool:
        """Whether it came into the prior as part of a whole result."""
        return self.has_string_key and self.own_source is not None


def latest_entries(entries: Sequence[Entry]) -> tuple[dict[str, Entry], Origin]:
    """Return the entry that holds for each name, and the origin of a fit that starts from them."""
    origin: Origin = frozenset().union(*{entry.source.origin for entry in entries if entry.source is not None})
    history = _History(origin)
    latest = {entry.name: entry for entry in entries}
    shadowed = {entry.name: entry for entry in entries if entry is not latest[entry.name]}
    rivals = [entry for entry in shadowed.values() if latest[entry.name].is_merged and not history.is_original(entry)]
    is_same_prior = any(history.is_original(entry) for entry in shadowed.values())
    # Several new distributions, with nothing of the old prior beside them, are another prior that the result replaces.
    is_another_prior = not is_same_prior and len(rivals) > 1 and all(entry.given.std for entry in rivals)
    for entry in rivals:
        if history.matches(entry) or _is_tuned(latest[entry.name]):
            raise _unclear_order(entry.name)
        if is_another_prior:
            continue
        if not is_same_prior or history.predates(entry):
            raise _unclear_order(entry.name)
        latest[entry.name] = entry

    has_result = any(entry.is_merged for entry in entries)
    serial = new_germs([HERMITE])[0].serial
    new = {
        entry.given._replace(overrode=has_result and latest[entry.name] is entry, serial=serial)
        for entry in entries
        if not entry.is_merged and not history.matches(entry)
    }
    return latest, origin | new


class _History:
    """Compares entries with those that earlier fits were given."""

    def __init__(self, origin: Origin) -> None:
        self._by_name: dict[str, list[Given]] = {}
        for given in origin:
            self._by_name.setdefault(given.name, []).append(given)
        self._last_fit = max((given.serial for given in origin), default=0)

    def matches(self, entry: Entry) -> list[Given]:
        return [given for given in self._by_name.get(entry.name, ()) if given.is_like(entry.given)]

    def is_original(self, entry: Entry) -> bool:
        """Return whether an earlier fit had this entry in its prior, and not as the override of a result."""
        return any(not given.overrode for given in self.matches(entry))

    def predates(self, entry: Entry) -> bool:
        """Return whether a variable is older than the last fit, whose call may then have replaced it."""
        germs = getattr(entry.value, "germs", ())
        return bool(germs) and all(germ.serial < self._last_fit for germ in germs)


def _is_tuned(entry: Entry) -> bool:
    """Tuning often starts from a changed prior, so the unchanged one may as well come before it as after it."""
    return entry.source is not None and entry.source.is_tuned


def _unclear_order(name: str) -> ModelError:
    return ModelError(
        f"The prior has both a symbol's entry and a result's value for {name!r}, and a dict does not show which was "
        f"written last. To override the result, use the name as the key, as in {{**prior, **result.final, {name!r}: "
        "value}. To keep the result's value, leave the symbol's entry out."
    )
