"""`RandomVariable.given`: a variable under a condition.

The result is the same function, evaluated at germs that a `Transport` has first carried to their distribution under the
condition. A condition is held as its *margin*, a variable that is negative where it holds. The result is labelled with
the condition, so that a second `given` can undo the first and apply both at once. The germs of the condition get a new
version, which keeps the result from being combined with variables that were not given it.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from pcefilt.algebra.conditions import Condition, never_holds
from pcefilt.algebra.counting import counted_atoms
from pcefilt.algebra.polynomials.germs import Germ, affine_basis, conditioned_germ, version_of
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.series.atoms import Atoms, has_atoms, values_at_atoms
from pcefilt.algebra.series.composition import of_germs, probe_points, with_fallbacks
from pcefilt.algebra.series.expansion import E, Expansion, align, in_innovations, joint_truncation
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.formulas import Formula, OrderStatistic, for_each, in_order, mapped, rewritten
from pcefilt.algebra.series.lookups import at_nodes, samples_in
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import expand
from pcefilt.algebra.series.renaming import with_germs
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.transport import Transport, transport_onto
from pcefilt.runtime.errors import ModelError

_OTHER_CONDITION = (
    "One of these variables was `given` a condition, and the other depends on the same inputs without that condition. "
    "They have no joint distribution, so they cannot be combined. Combine them first and give the condition last, as "
    "in (a - b).given(a > 0), or compare their means and quantiles."
)


class _Event(NamedTuple):
    """Identifies a condition by its germs and some of its values, so that it is recognised when it is written again."""

    germs: frozenset[Germ]
    values: bytes

    @classmethod
    def of(cls, margin: Formula) -> _Event:
        program = Program([margin])
        germs = sorted(program.germs, key=lambda germ: germ.serial)
        return cls(frozenset(germs), program.at_germs(probe_points(len(germs)), germs).tobytes())

    @property
    def sources(self) -> frozenset[Hashable]:
        return frozenset([germ.source for germ in self.germs])


@dataclass(frozen=True, eq=False)
class _Given:
    """A label in a formula, which records that its operand is component `row` of `variable` given `event`.

    Attributes
    ----------
    margin : Expansion
        A scalar that is negative where the event holds.
    sources : frozenset
        The sources of the germs of the event, and of all that `variable` was given before.
    germs : frozenset of Germ
        The germs of the result.
    """

    variable: Expansion
    row: int
    margin: Expansion
    event: _Event
    sources: frozenset[Hashable]
    germs: frozenset[Germ]
    lower = -math.inf
    upper = math.inf

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values


def conditioned(variable: E, condition: Condition) -> E:
    """Return `variable` given `condition`, and given all conditions that it was given before."""
    if not isinstance(condition, Condition):
        raise ModelError(f"`given` needs one condition, such as x > 0, got {condition!r}.")
    if math.prod(condition.shape) != 1:
        raise ModelError(
            f"`given` needs one condition, but got an array of shape {condition.shape}. Use its .all() or .any()."
        )
    # Variables from different rows of a path must find the condition in the same germs.
    margin = in_innovations(condition._decided.reshape(()))
    formulas, margins = _with_earlier_conditions(variable._all_formulas, margin._all_formulas.item())
    if len(margins) == 1:
        original, joint = align(variable, margin)
    else:
        in_given_order = [_without_series(each, variable, margin) for each in reversed(margins)]
        original, *parts = align(_without_series(formulas, variable, margin), *in_given_order)
        largest = Formula(OrderStatistic(np.max), tuple([part._all_formulas.item() for part in parts]))
        joint = _without_series(largest, variable, margin)
    transported = _transported(original, joint._all_formulas.item())
    result = variable if transported is None else cast(E, transported)

    event = _Event.of(margin._all_formulas.item())
    earlier = [record.sources for record in _records(variable._all_formulas.flat)]
    sources = event.sources.union(*earlier)
    germs = frozenset(result.germs)

    def recorded(row: int, moved: Formula) -> Formula:
        return mapped(_Given(variable, row, margin, event, sources, germs), moved)

    rows = np.arange(variable.size).reshape(variable.shape)
    return result._with_formulas(for_each(recorded, rows, result._all_formulas))


def _without_series(formulas: np.ndarray | Formula, *like: Expansion) -> Expansion:
    """Return a variable that has only these formulas, for a result whose series is yet to be projected."""
    formulas = np.array(formulas)
    germs = Program(formulas.flat).germs
    basis = affine_basis(germs)
    return like[0]._new(np.zeros((*formulas.shape, basis.size)), basis, germs, joint_truncation(*like), formulas)


def _records(formulas: Iterable[Formula]) -> list[_Given]:
    """List the records of conditioning in the formulas, except of variables that have since been updated or copied."""
    records = []
    for step in in_order(formulas):
        record = step.increasing_map
        if isinstance(record, _Given) and record.germs.issuperset(Program([step]).germs):
            records.append(record)
    return records


def _with_earlier_conditions(formulas: np.ndarray, margin: Formula) -> tuple[np.ndarray, list[Formula]]:
    """Undo the earlier conditions of the formulas. Return what is left, and the new `margin` followed by theirs.

    An earlier condition can stay if each margin is independent of it, or is itself in variables that were given it.
    """
    margins = [margin]
    while True:
        stated = [(_Event.of(each).sources, {record.event for record in _records([each])}) for each in margins]
        conflicting = (
            record
            for record in _records(formulas.flat)
            if any(sources & record.sources and record.event not in events for sources, events in stated)
        )
        record = next(conflicting, None)
        if record is None:
            return formulas, margins
        formulas = _undone(formulas, record.event)
        margins = [*_undone(np.array(margins), record.event), record.margin._all_formulas.item()]


def _undone(formulas: np.ndarray, event: _Event) -> np.ndarray:
    """Rebuild the formulas with the original in place of each variable that was given `event`."""

    def rewrite(step: Formula, operands: tuple[Formula, ...]) -> Formula:
        record = step.increasing_map
        if isinstance(record, _Given) and record.event == event:
            return record.variable._all_formulas.item(record.row)
        if operands == step.operands:
            return step
        if isinstance(record, Atoms):  # Its probabilities were those under the event, and no longer hold.
            return operands[0]
        return Formula(step.function, operands, step.fallback)

    return rewritten(formulas, rewrite)


def _conditional_atoms(formula: Formula, margin: Formula, moved: Formula) -> Atoms | Transform:
    """Return the map that states the distribution of `moved`, which is `formula` where `margin` is negative.

    It is the identity unless the formula is discrete.
    """
    if not has_atoms(formula):
        return IDENTITY
    table = values_at_atoms([formula, margin])
    if table is None:
        return counted_atoms(moved)
    (values, margins), probabilities = table
    if not np.any(margins < 0):
        raise never_holds()
    return Atoms.of(values[margins < 0], probabilities[margins < 0])


def _transported(original: E, margin: Formula) -> E | None:
    """Return the `original` under the event of `margin`, whose germs it must have, or None if they are independent."""
    formulas = list(original._all_formulas.flat)
    own = Program(formulas)
    if samples_in(own.lookups):  # The event must be judged at the very nodes whose values the formulas take.
        margin = Formula(_first, (margin, *formulas))
    event = Program([margin])
    transport = transport_onto(event)
    if set(event.germs).isdisjoint(own.germs):
        return None
    germs = tuple(dict.fromkeys(event.germs + own.germs))
    scalar = original._with(np.zeros(original.basis.size), np.array(margin))
    function = ExternalFunction(
        _Moved(scalar, original, germs, transport),
        lost_variance=max(own.lost_variance, event.lost_variance, transport.lost_variance),
    )
    moved = of_germs(function, germs, original.shape)
    atoms = for_each(_conditional_atoms, original._all_formulas, margin, moved)
    series = expand(for_each(mapped, atoms, moved), [original], "a conditional variable")
    result = series._with_formulas(for_each(mapped, atoms, with_fallbacks(moved, series, function)))

    # The transport depends on the order of the germs, so that is part of the version.
    version = version_of(event.germs, _Event.of(margin).values)
    sources = {germ.source for germ in event.germs}
    moved_germs = [germ for germ in result.germs if germ.source in sources]
    return with_germs(result, {germ: conditioned_germ(germ, version, _OTHER_CONDITION) for germ in moved_germs})


def _first(values: np.ndarray, *_: np.ndarray) -> np.ndarray:
    """Return the first operand. The others are there to bring their germs and their lookups into a formula."""
    return values


@dataclass(frozen=True, eq=False)
class _Moved:
    """Evaluates `variable` after the germs of the event, which come first in `germs`, were transported."""

    margin: Expansion
    variable: Expansion
    germs: tuple[Germ, ...]
    transport: Transport

    def __call__(self, points: np.ndarray) -> np.ndarray:
        event = self.margin._program
        count = len(event.germs)
        before = event.coordinates_at(points[:count])
        scores = np.array([family.to_normal(row) for family, row in zip(event.families, before, strict=True)])
        after = from_normals(event.families, self.transport(scores))
        moved = points.copy()
        moved[:count] += event.germs_at(after - before)
        moved = at_nodes(event.lookups, moved)
        return self.variable._program.at_germs(moved, self.germs).reshape(*self.variable.shape, -1)
