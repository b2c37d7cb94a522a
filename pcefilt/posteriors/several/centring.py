"""Tells how an experiment's own coordinates must move with the shared unknowns, if its model is to see no change.

The model sees a subject's value ``typical * exp(spread * z)``, and never its parts. So a change of the typical value or
the spread can be undone by one of z, and a run at a node serves for all of them. This is the centred parametrisation
(Papaspiliopoulos, Roberts and Sköld 2007). `population` states it, and it is recognised where it was written by hand.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.modelling.random_effects import Law
from pcefilt.posteriors.several.joint_target import JointTarget, Part

# A random effect by hand may be mu + tau * z, with the logarithm of a median for mu, and a log-spread or a variance.
_LOCATIONS = (np.positive, np.log)
_SPREADS = (np.positive, np.exp, np.sqrt)
_TRIAL_SCORES = np.array([0.4, -0.9, 1.3])  # in stds of the prior
_TRIAL_STEP = 0.5
_UNDONE = 1e-3  # A change counts as undone if this share of its effect is left. Rounding and step sizes leave less.
_UNSEEN = 0.01  # in stds of the noise


class Placement(NamedTuple):
    """Q affine maps ``matrices @ node + shifts`` of shapes ``(d, d, Q)`` and ``(d, Q)``, with their determinants."""

    matrices: np.ndarray
    shifts: np.ndarray
    log_determinants: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Apply each map to its column of the `nodes`."""
        return np.sum(self.matrices * nodes, axis=1) + self.shifts


@dataclass(frozen=True, eq=False)
class Centring:
    """The random effects of one experiment.

    Attributes
    ----------
    directions : (effects, own) array
        The orthonormal directions of their scores among the own coordinates.
    law : callable
        From the ``(variables, Q)`` shared values to the law of what the model sees.
    absorbed : list of int
        The shared variables that reach the likelihood only through that law.
    """

    directions: np.ndarray
    law: Callable[[np.ndarray], Law]
    absorbed: list[int]

    def held(self, shared: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the `shared` values, with the absorbed ones as they are at an `origin`."""
        held = shared.copy()
        held[self.absorbed] = origin[self.absorbed]
        return held

    @np.errstate(all="ignore")
    def placement(self, shared: np.ndarray, origin: np.ndarray) -> Placement:
        """Return the maps to the own coordinates that do at the `shared` values what a node does at the `held` ones."""
        count, size = self.directions.shape
        there = self.law(shared)
        here = self.law(self.held(shared, origin))
        solved = np.concatenate([here.roots, (here.means - there.means)[:, None]], axis=1)
        for row in range(count):
            solved[row] -= np.sum(there.roots[row, :row, None] * solved[:row], axis=0)
            solved[row] /= there.roots[row, row]
        changes = solved[:, :count] - np.eye(count)[..., None]
        matrices = np.eye(size)[..., None] + np.tensordot(self.directions.T, self.directions.T @ changes, 1)
        log_determinants = np.log(np.abs(np.diagonal(solved))).sum(axis=1)
        return Placement(matrices, self.directions.T @ solved[:, count], log_determinants)


def centrings_of(joint: JointTarget) -> list[Centring]:
    """Return the random effects of each experiment: those that its population states, or else those of its model."""
    recogniser = _Recogniser(joint)
    centrings = {}
    for part in sorted(joint.parts, key=lambda part: -part.likelihood.readings):
        centrings[part] = recogniser.centring(part) if part.effects is None else _stated(part)
    return [centrings[part] for part in joint.parts]


def _stated(part: Part) -> Centring:
    assert part.effects is not None
    scores = _normal_scores(part)
    varying = [place for place, effect in enumerate(part.effects.effects) if effect.varies]
    directions = [scores[part.effect_rows[place]] for place in varying]
    absorbed = [place for row, place in part.shared_places.items() if part.entries[row].enters == "nothing"]
    return Centring(np.reshape(directions, (len(varying), part.size)), partial(_stated_law, part, varying), absorbed)


def _stated_law(part: Part, varying: list[int], shared: np.ndarray) -> Law:
    assert part.effects is not None
    parameters = {part.names[row]: shared[place] for row, place in part.shared_places.items()}
    means, roots = part.effects.law(parameters, shared.shape[1])
    return Law(means[varying], roots[np.ix_(varying, varying)])


def _normal_scores(part: Part) -> dict[int, np.ndarray]:
    """Return the loadings of each own variable that is normal about zero, and independent of the others, by its row."""
    if not part.size:
        return {}
    at_centre = part.own.values(np.zeros((part.size, 1)))
    slopes = part.own.values(np.eye(part.size)) - at_centre
    scores = {}
    for row, pick in enumerate(part.picks):
        if row in part.shared_places or at_centre[pick, 0] or not slopes[pick].any():
            continue
        std = np.linalg.norm(slopes[pick])
        steps = np.array([-3.0, 2.0])
        changes = part.own.values(np.outer(slopes[pick] / std, steps)) - at_centre
        changes[pick] -= std * steps
        if np.abs(changes).max() < 1e-9 * std:
            scores[row] = slopes[pick]
    return scores


class _Term(NamedTuple):
    """A `function` of the variable in one `row` of an experiment's, which has this `place` among the shared ones."""

    row: int
    place: int
    function: np.ufunc


class _HandWritten(NamedTuple):
    """An own variable with this `std`, which the model sees only as ``sum(locations) + spread * variable``."""

    std: float
    spreads: list[_Term]  # There is at most one.
    locations: list[_Term]


def _written_law(effects: Sequence[_HandWritten], shared: np.ndarray) -> Law:
    means = np.zeros((len(effects), shared.shape[1]))
    roots = np.zeros((len(effects), *means.shape))
    for row, effect in enumerate(effects):
        roots[row, row] = effect.std
        for term in effect.spreads:
            roots[row, row] *= term.function(shared[term.place])
        for term in effect.locations:
            means[row] += term.function(shared[term.place])
    return Law(means, roots)


class _Recogniser:
    """Finds the random effects in a model by runs, in which a change of a shared variable is undone by an own one.

    An experiment's readings may hardly depend on an effect. It then has those that others have shown, unless its own
    runs contradict them.
    """

    def __init__(self, joint: JointTarget) -> None:
        self._joint = joint
        points = np.tile(_TRIAL_SCORES, (joint.unknowns.shared.prior.size, 1))
        self._before = joint.unknowns.shared.values(points)
        self._after = joint.unknowns.shared.values(points - _TRIAL_STEP)
        self._shown: set[tuple[str, str, int, np.ufunc]] = set()

    @np.errstate(all="ignore")
    def centring(self, part: Part) -> Centring:
        scores = _normal_scores(part) if part.likelihood.lanes > 1 else {}  # Other runs are too costly.
        effects = []
        free = dict(part.shared_places)
        values = part.values(np.tile(np.roll(_TRIAL_SCORES, 1), (part.size, 1)), self._before)
        for row, loadings in scores.items():
            terms = [_Term(*pair, function) for pair in free.items() for function in _SPREADS]
            undoing = {term: values[row] * np.divide(*self._ends(term)) for term in terms}
            spreads = self._undone(part, values, row, "spread", undoing)[:1]
            spread = self._ends(spreads[0])[0] if spreads else 1.0

            terms = [_Term(*pair, function) for pair in free.items() for function in _LOCATIONS]
            undoing = {term: values[row] + np.subtract(*self._ends(term)) / spread for term in terms}
            locations = self._undone(part, values, row, "location", undoing)
            effects.append(_HandWritten(float(np.linalg.norm(loadings)), spreads, locations))
            for term in spreads + locations:
                free.pop(term.row, None)
        directions = [loadings / effect.std for loadings, effect in zip(scores.values(), effects, strict=True)]
        absorbed = [place for row, place in part.shared_places.items() if row not in free]
        return Centring(np.reshape(directions, (len(effects), part.size)), partial(_written_law, effects), absorbed)

    def _ends(self, term: _Term) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of a term before and after the change."""
        return term.function(self._before[term.place]), term.function(self._after[term.place])

    def _undone(
        self, part: Part, values: np.ndarray, row: int, role: str, undoing: dict[_Term, np.ndarray]
    ) -> list[_Term]:
        """Return the terms whose change from these `values` has no effect, once one `row` has their `undoing` ones."""
        terms = [term for term, own in undoing.items() if np.isfinite(own).all()]
        columns = [values]
        for term in terms:
            changed = values.copy()
            changed[term.row] = self._after[term.place]
            undone = changed.copy()
            undone[row] = undoing[term]
            columns += [changed, undone]
        fit = part.likelihood(np.hstack(columns))
        self._joint.count_part_runs(len(fit.log_likelihood))
        outcomes = np.reshape([fit.residuals, fit.stds], (2, -1, len(columns), values.shape[1]))
        distances = np.sqrt(np.sum(np.square((outcomes - outcomes[:, :, :1]) / outcomes[1, :, :1]), axis=(0, 1)))

        found = []
        for term, effect, left in zip(terms, distances[1::2], distances[2::2], strict=True):
            claim = (role, part.names[row], term.place, term.function)
            if (effect > 0).any() and (left <= _UNDONE * effect).all():
                self._shown.add(claim)
            if claim in self._shown and (left <= _UNDONE * effect + _UNSEEN).all():
                found.append(term)
        return found
