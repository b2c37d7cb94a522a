"""`RandomVariable.given`: a variable under a condition.

The result is the same function, evaluated at germs that a `Transport` has first carried to their distribution under the
condition. A condition is held as its *margin*, a variable that is negative where it holds. The result is labelled with
the condition, so that a second `given` can undo the first and apply both at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from pcefilt.algebra.conditions import Condition, never_holds
from pcefilt.algebra.counting import counted_atoms
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.series.atoms import Atoms, has_atoms, values_at_atoms
from pcefilt.algebra.series.composition import of_germs, probe_points, with_fallbacks
from pcefilt.algebra.series.expansion import E, Expansion, align, related
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.formulas import Formula, OrderStatistic, for_each, in_order, mapped, rewritten
from pcefilt.algebra.series.lookups import at_nodes, samples_in
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import expand
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.transport import Transport, transport_onto
from pcefilt.runtime.errors import ModelError


class _Event(NamedTuple):
    """Identifies a condition by its germs and some of its values, so that it is recognised when it is written again."""

    germs: frozenset[Germ]
    values: bytes

    @classmethod
    def of(cls, margin: Formula) -> _Event:
        program = Program([margin])
        germs = sorted(program.germs, key=lambda germ: germ.serial)
        return cls(frozenset(germs), program.at_germs(probe_points(len(germs)), germs).tobytes())


@dataclass(frozen=True, eq=False)
class _Given:
    """A label in a formula, which records that its operand is component `row` of `variable` given `event`.

    Attributes
    ----------
    margin : Expansion
        A scalar that is negative where the event holds.
    germs : frozenset of Germ
        The germs of the event, and of all that `variable` was given before.
    """

    variable: Expansion
    row: int
    margin: Expansion
    event: _Event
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
    variable, margin = related(variable, cast(E, condition._decided.reshape(())))
    like, _ = align(variable, margin)
    formulas, joint_margin = _with_earlier_conditions(list(variable._all_formulas.flat), margin._all_formulas.item())
    result = _transported(like, formulas, joint_margin)

    event = _Event.of(margin._all_formulas.item())
    germs = event.germs.union(*(record.germs for record in _records(variable._all_formulas.flat)))

    def recorded(row: int, moved: Formula) -> Formula:
        return mapped(_Given(variable, row, margin, event, germs), moved)

    rows = np.arange(variable.size).reshape(variable.shape)
    return result._with_formulas(for_each(recorded, rows, result._all_formulas))


def _records(formulas: Iterable[Formula]) -> list[_Given]:
    """List the records of conditioning in the formulas."""
    maps = (step.increasing_map for step in in_order(formulas))
    return [each for each in maps if isinstance(each, _Given)]


def _with_earlier_conditions(formulas: list[Formula], margin: Formula) -> tuple[list[Formula], Formula]:
    """Undo the earlier conditions of the formulas, and join them to the new one, whose `margin` is given.

    An earlier condition can stay if each margin is independent of it, or is itself in variables that were given it.
    """
    margins = [margin]
    while True:
        stated = [(_Event.of(each).germs, {record.event for record in _records([each])}) for each in margins]
        conflicting = (
            record
            for record in _records(formulas)
            if any(germs & record.germs and record.event not in events for germs, events in stated)
        )
        record = next(conflicting, None)
        if record is None:
            return formulas, Formula(OrderStatistic(np.max), tuple(margins))
        undone = _undone([*formulas, *margins], record.event)
        margins = [*undone[len(formulas) :], record.margin._all_formulas.item()]
        formulas = undone[: len(formulas)]


def _undone(formulas: list[Formula], event: _Event) -> list[Formula]:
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

    return list(rewritten(np.array(formulas), rewrite))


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


def _transported(like: E, formulas: list[Formula], margin: Formula) -> E:
    """Build the variable that evaluates `formulas` under the event of `margin`, in the shape and germs of `like`."""
    own = Program(formulas)
    if samples_in(own.lookups):  # The event must be judged at the very nodes whose values the formulas take.
        margin = Formula(_first, (margin, *formulas))
    event = Program([margin])
    transport = transport_onto(event)
    rows = np.arange(like.size).reshape(like.shape)
    original = like._with_formulas(for_each(formulas.__getitem__, rows))
    if set(event.germs).isdisjoint(own.germs):
        return original
    germs = tuple(dict.fromkeys(event.germs + own.germs))
    scalar = like._with(np.zeros(like.basis.size), np.array(margin))
    function = ExternalFunction(
        _Moved(scalar, original, germs, transport),
        lost_variance=max(own.lost_variance, event.lost_variance, transport.lost_variance),
    )
    moved = of_germs(function, germs, like.shape)
    atoms = for_each(_conditional_atoms, original._all_formulas, margin, moved)
    series = expand(for_each(mapped, atoms, moved), [like], "a conditional variable")
    return series._with_formulas(for_each(mapped, atoms, with_fallbacks(moved, series, function)))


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
