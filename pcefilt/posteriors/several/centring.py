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
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_unknowns import Experiment

# A random effect by hand may be mu + tau * z, with the logarithm of a median for mu, and a log-spread or a variance.
_LOCATIONS = (np.positive, np.log)
_SPREADS = (np.positive, np.exp, np.sqrt)
_TRIAL_SCORES = np.array([0.4, -0.9, 1.3])  # It is tested at these arbitrary points, in stds of the prior.
_TRIAL_STEP = 0.5  # From each, a shared variable is changed by so many stds.
_UNDONE = 1e-3  # A change counts as undone if this share of its effect is left. Rounding and step sizes leave less.
_UNSEEN = 0.01  # An effect on the readings below so many stds of their noise contradicts nothing.


class AffineMaps(NamedTuple):
    """Q maps ``matrices @ node + shifts``, with arrays of the shapes ``(d, d, Q)`` and ``(d, Q)``."""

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
        It takes the ``(variables, Q)`` shared values, and returns the normal law of the effects that the model sees.
    absorbed : list of int
        The shared variables that reach the likelihood only through that law, such as a typical value and a spread.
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
    def maps(self, shared: np.ndarray, origin: np.ndarray) -> AffineMaps:
        """Return for each column of `shared` values the map that undoes the change of the absorbed ones.

        The model sees the same at the image of a node, given the `shared` values, as at the node itself given the
        `held` ones.
        """
        count, size = self.directions.shape
        there = self.law(shared)
        here = self.law(self.held(shared, origin))
        # This solves there.means + there.roots @ image = here.means + here.roots @ node, by forward substitution.
        solved = np.concatenate([here.roots, (here.means - there.means)[:, None]], axis=1)
        for row in range(count):
            solved[row] -= np.sum(there.roots[row, :row, None] * solved[:row], axis=0)
            solved[row] /= there.roots[row, row]
        changes = solved[:, :count] - np.eye(count)[..., None]
        matrices = np.eye(size)[..., None] + np.tensordot(self.directions.T, self.directions.T @ changes, 1)
        log_determinants = np.log(np.abs(np.diagonal(solved))).sum(axis=1)
        return AffineMaps(matrices, self.directions.T @ solved[:, count], log_determinants)


def centrings_of(joint: JointDensity) -> list[Centring]:
    """Return the random effects of each experiment: those that its population states, or else those of its model."""
    recogniser = _Recogniser(joint)
    centrings = {}
    for experiment in sorted(joint.experiments, key=lambda experiment: -experiment.likelihood.readings):
        centrings[experiment] = recogniser.centring(experiment) if experiment.effects is None else _stated(experiment)
    return [centrings[experiment] for experiment in joint.experiments]


def _stated(experiment: Experiment) -> Centring:
    """Return the random effects that an experiment's `population` entries state."""
    assert experiment.effects is not None
    scores = _normal_scores(experiment)
    varying = [place for place, effect in enumerate(experiment.effects.effects) if effect.varies]
    directions = [scores[experiment.effect_rows[place]] for place in varying]
    absorbed = [place for row, place in experiment.shared_places.items() if experiment.entries[row].enters == "nothing"]
    return Centring(
        np.reshape(directions, (len(varying), experiment.size)), partial(_stated_law, experiment, varying), absorbed
    )


def _stated_law(experiment: Experiment, varying: list[int], shared: np.ndarray) -> Law:
    means, roots = experiment.population_law(shared)
    return Law(means[varying], roots[np.ix_(varying, varying)])


def _normal_scores(experiment: Experiment) -> dict[int, np.ndarray]:
    """Return the loadings of each own variable that is normal about zero, and independent of the others, by its row."""
    if not experiment.size:
        return {}
    at_centre = experiment.own.values(np.zeros((experiment.size, 1)))
    slopes = experiment.own.values(np.eye(experiment.size)) - at_centre
    scores = {}
    for row, source in enumerate(experiment.sources):
        if row in experiment.shared_places or at_centre[source, 0] or not slopes[source].any():
            continue
        std = np.linalg.norm(slopes[source])
        steps = np.array([-3.0, 2.0])
        changes = experiment.own.values(np.outer(slopes[source] / std, steps)) - at_centre
        changes[source] -= std * steps
        if np.abs(changes).max() < 1e-9 * std:
            scores[row] = slopes[source]
    return scores


class _Term(NamedTuple):
    """A `function` of a shared variable, which has this `row` in its experiment and this `place` among the shared."""

    row: int
    place: int
    function: np.ufunc


class _HandWritten(NamedTuple):
    """An own variable with this `std`, which the model sees only as ``sum(locations) + spread * variable``."""

    std: float
    spreads: list[_Term]  # There is at most one.
    locations: list[_Term]


def _written_law(effects: Sequence[_HandWritten], shared: np.ndarray) -> Law:
    """Return the law of random effects that were written by hand, at ``(variables, Q)`` `shared` values."""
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

    def __init__(self, joint: JointDensity) -> None:
        self._joint = joint
        points = np.tile(_TRIAL_SCORES, (joint.unknowns.shared.prior.size, 1))
        self._before = joint.unknowns.shared.values(points)
        self._after = joint.unknowns.shared.values(points - _TRIAL_STEP)
        self._shown: set[tuple[str, str, int, np.ufunc]] = set()

    @np.errstate(all="ignore")
    def centring(self, experiment: Experiment) -> Centring:
        """Return the random effects of one experiment. Each own normal variable is tried as the score of one."""
        scores = _normal_scores(experiment) if experiment.likelihood.lanes > 1 else {}  # Other runs are too costly.
        effects = []
        unused = dict(experiment.shared_places)
        values = experiment.values(np.tile(np.roll(_TRIAL_SCORES, 1), (experiment.size, 1)), self._before)
        for row, loadings in scores.items():
            # If a term is the spread, the score undoes its change by the inverse factor.
            terms = [_Term(*pair, function) for pair in unused.items() for function in _SPREADS]
            undoing = {term: values[row] * np.divide(*self._ends(term)) for term in terms}
            spreads = self._undone(experiment, values, row, "spread", undoing)[:1]
            spread = self._ends(spreads[0])[0] if spreads else 1.0

            # If a term is a location, the score undoes its change by the opposite shift, divided by the spread.
            terms = [_Term(*pair, function) for pair in unused.items() for function in _LOCATIONS]
            undoing = {term: values[row] + np.subtract(*self._ends(term)) / spread for term in terms}
            locations = self._undone(experiment, values, row, "location", undoing)
            effects.append(_HandWritten(float(np.linalg.norm(loadings)), spreads, locations))
            for term in spreads + locations:
                unused.pop(term.row, None)
        directions = [loadings / effect.std for loadings, effect in zip(scores.values(), effects, strict=True)]
        absorbed = [place for row, place in experiment.shared_places.items() if row not in unused]
        return Centring(
            np.reshape(directions, (len(effects), experiment.size)), partial(_written_law, effects), absorbed
        )

    def _ends(self, term: _Term) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of a term before and after the change."""
        return term.function(self._before[term.place]), term.function(self._after[term.place])

    def _undone(
        self, experiment: Experiment, values: np.ndarray, row: int, role: str, undoing: dict[_Term, np.ndarray]
    ) -> list[_Term]:
        """Return the terms whose change can be undone by the own variable in one `row`.

        From these `values`, each term is changed alone, and then with that variable set to its `undoing` values. The
        first run must move the readings, and the second must not.
        """
        terms = [term for term, own in undoing.items() if np.isfinite(own).all()]
        columns = [values]
        for term in terms:
            changed = values.copy()
            changed[term.row] = self._after[term.place]
            undone = changed.copy()
            undone[row] = undoing[term]
            columns += [changed, undone]
        fit = experiment.likelihood(np.hstack(columns))
        self._joint.count_experiment_runs(len(fit.log_likelihood))
        outcomes = np.reshape([fit.residuals, fit.stds], (2, -1, len(columns), values.shape[1]))
        changes = (outcomes - outcomes[:, :, :1]) / outcomes[1, :, :1]  # These are in stds of the noise.
        distances = np.sqrt(np.sum(np.square(changes), axis=(0, 1)))

        found = []
        for term, effect, left in zip(terms, distances[1::2], distances[2::2], strict=True):
            claim = (role, experiment.names[row], term.place, term.function)
            if (effect > 0).any() and (left <= _UNDONE * effect).all():
                self._shown.add(claim)
            if claim in self._shown and (left <= _UNDONE * effect + _UNSEEN).all():
                found.append(term)
        return found
