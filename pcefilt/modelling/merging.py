"""Finds the entry that was written last, in a prior such as ``{**prior, **result.final, x: 4.0}``.

A `State` has strings for keys, so that dict holds both ``x`` and ``"x"``. Python leaves ``x`` in its early position,
although its value was written last. So the position does not show whether ``x`` overrides the result or is left over
from `prior`.

The variables of a result remember the entries that their fit was given (see `provenance`). A symbol's entry that is one
of those is left over, and any other is an override. Where that leaves a doubt, the prior is refused.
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
    """The prior of one name: a scalar random variable, or the formula of an initial value."""

    name: str
    value: Any
    has_string_key: bool = False
    source: Source | None = None

    @cached_property
    def given(self) -> Given:
        return Given.of(self.name, self.value)

    @property
    def own_source(self) -> Source | None:
        """The result that the value was taken from, if it had this same name there."""
        return self.source if self.source is not None and self.source.name == self.name else None

    @property
    def is_merged(self) -> bool:
        """Whether the entry came into the prior as part of a whole result, as by ``**result.final``."""
        return self.has_string_key and self.own_source is not None


def latest_entries(entries: Sequence[Entry]) -> tuple[dict[str, Entry], Origin]:
    """Return the entry that holds for each name, and the origin of a fit that starts from them."""
    origin: Origin = frozenset().union(*{entry.source.origin for entry in entries if entry.source is not None})
    priors = _EarlierPriors(origin)
    latest = {entry.name: entry for entry in entries}
    # These are the entries whose name comes again later in the dict.
    earlier = {entry.name: entry for entry in entries if entry is not latest[entry.name]}
    # These seem to override a result, as the fit that gave it did not start from them.
    overrides = [entry for entry in earlier.values() if latest[entry.name].is_merged and not priors.is_original(entry)]
    is_same_prior = any(priors.is_original(entry) for entry in earlier.values())
    # Several new distributions, with no entry of the fit's prior beside them, are not overrides. They are another
    # prior, which the result replaces.
    is_another_prior = not is_same_prior and len(overrides) > 1 and all(entry.given.std for entry in overrides)
    for entry in overrides:
        if priors.matches(entry) or _is_tuned(latest[entry.name]):
            raise _unclear_order(entry.name)
        if is_another_prior:
            continue
        if not is_same_prior or priors.predates(entry):
            raise _unclear_order(entry.name)
        latest[entry.name] = entry

    has_result = any(entry.is_merged for entry in entries)
    serial = new_germs([HERMITE])[0].serial  # Germs are numbered as they are made, so this dates the fit.
    new = {
        entry.given._replace(overrode=has_result and latest[entry.name] is entry, serial=serial)
        for entry in entries
        if not entry.is_merged and not priors.matches(entry)
    }
    return latest, origin | new


class _EarlierPriors:
    """The entries that earlier fits were given, against which a new entry is compared."""

    def __init__(self, origin: Origin) -> None:
        self._by_name: dict[str, list[Given]] = {}
        for given in origin:
            self._by_name.setdefault(given.name, []).append(given)
        self._last_fit = max((given.serial for given in origin), default=0)

    def matches(self, entry: Entry) -> list[Given]:
        """Return the earlier entries that have the same name and the same moments."""
        return [given for given in self._by_name.get(entry.name, ()) if given.is_like(entry.given)]

    def is_original(self, entry: Entry) -> bool:
        """Return whether an earlier fit had this entry in its prior, and not as the override of a result."""
        return any(not given.overrode for given in self.matches(entry))

    def predates(self, entry: Entry) -> bool:
        """Return whether a variable is older than the last fit, whose call may then have replaced it."""
        germs = getattr(entry.value, "germs", ())
        return bool(germs) and all(germ.serial < self._last_fit for germ in germs)


def _is_tuned(entry: Entry) -> bool:
    """Tell whether an entry comes from `tune`. That often starts from a changed prior, so no order can be inferred."""
    return entry.source is not None and entry.source.is_tuned


def _unclear_order(name: str) -> ModelError:
    return ModelError(
        f"The prior has both a symbol's entry and a result's value for {name!r}, and a dict does not show which was "
        f"written last. To override the result, use the name as the key, as in {{**prior, **result.final, {name!r}: "
        "value}. To keep the result's value, leave the symbol's entry out."
    )
