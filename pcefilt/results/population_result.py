"""What `smooth` returns for a population: a `JointResult` that also describes its subjects, and new ones."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.distributions.copies import independent_copy
from pcefilt.algebra.distributions.libraries import as_random_variable
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.representations.distribution import NODE_COUNT, WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.series.cells import Cells
from pcefilt.forecasts.state import ModelState
from pcefilt.forecasts.summary import Table
from pcefilt.io.names import listing
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.levels import is_uncertain
from pcefilt.modelling.provenance import Source, with_source
from pcefilt.modelling.random_effects import Effect, RandomEffects
from pcefilt.modelling.starts import names_in
from pcefilt.numerics.weights import resample
from pcefilt.results.identifiability import noted
from pcefilt.results.joint_result import JointResult, load_experiments
from pcefilt.results.result import Result
from pcefilt.results.saved.description import build_expression, describe_expression
from pcefilt.results.saved.encoding import Arrays
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.options import real_float


class PopulationResult(JointResult):
    """The `JointResult` of a prior with a `population`. Each of its `experiments` is a subject.

    Its states hold the parameters of the population, such as ``"typical[ka]"`` and ``"spread[ka]"``, and each subject's
    values, such as ``"ka[7]"``. In `prior`, the latter are only about as wide as a subject is before the data.
    """

    _effects: dict[Hashable, RandomEffects]

    def __init__(self, joint: JointResult, effects: Mapping[Hashable, RandomEffects]) -> None:
        vars(self).update(vars(joint), _effects=dict(effects))

    @cached_property
    def _drawn_names(self) -> tuple[str, ...]:
        """The parameters and the initial values that the subjects draw from a population."""
        return tuple(dict.fromkeys(name for effects in self._effects.values() for name in effects.names))

    @cached_property
    def _covariates(self) -> pd.DataFrame:
        """The numbers that the populations' formulas take from each subject."""
        table = pd.DataFrame([effects.constants for effects in self._effects.values()], self._index)
        return table[[name for name in table if name not in self._shared]]

    @cached_property
    def _representative(self) -> Hashable:
        """A subject that draws all its values from the population. The prior may have fixed some of another's."""
        return max(self._effects, key=lambda label: len(self._effects[label].names))

    @property
    def _index(self) -> pd.Index:
        return self.data.index.unique(level=0)

    def individuals(self) -> pd.DataFrame:
        """Return a row for each subject, with the posterior of its own values and with its covariates.

        A parameter such as ``ka`` has the columns ``ka`` for its mean, ``ka std``, ``ka 2.5%`` and ``ka 97.5%``. The
        column ``ka effect`` is the mean of ``spread * z``. Plotted against a covariate, it shows what that may explain.
        """
        rows = []
        for label, result in self.experiments.items():
            effects, weights = self._random_effects(label)
            state = result._initial
            derived = {start.name for start in result._dynamics.starts}
            columns = np.vstack([state.moments, state.quantiles(np.array([0.025, 0.975]))]).T
            row: dict[str, float] = {}
            for name, column in zip(state.names, columns, strict=True):
                if name in self._drawn_names or (name not in self._shared | derived and column[1]):
                    row |= dict(zip([name, f"{name} std", f"{name} 2.5%", f"{name} 97.5%"], column, strict=True))
                if name in effects:
                    row[f"{name} effect"] = effects[name] @ weights
            rows.append(row)
        table = pd.DataFrame(rows, self._index)
        return Table(table.join(self._covariates[self._covariates.columns.difference(table.columns, sort=False)]))

    @cached_property
    def shrinkage(self) -> pd.Series:
        """The shrinkage of each parameter: how far the subjects' estimates lie towards the typical value, from 0 to 1.

        It is 1 − a / b, where a is the std of the subjects' estimated effects, and b that of their true effects.
        Near 0 each subject's own data fix its value. Above about 0.3, plots of the `individuals` hide real differences.
        """
        means: dict[str, list[float]] = {}
        sums: dict[str, np.ndarray] = {}
        for label in self.experiments:
            effects, weights = self._random_effects(label)
            for name, row in effects.items():
                means.setdefault(name, []).append(row @ weights)
                sums[name] = sums.get(name, 0.0) + np.array([row, row**2])
        shrinkage = {}
        for name, own in means.items():
            first, second = sums[name] / len(own)
            shrinkage[name] = 1 - math.sqrt(np.var(own) / ((second - first**2) @ weights)) if len(own) > 1 else math.nan
        return pd.Series(shrinkage, name="shrinkage", dtype=float)

    def _random_effects(self, label: Hashable) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return a subject's ``spread * z`` by parameter at the nodes of the posterior, and the weights of those."""
        effects = self._effects[label]
        values, weights = values_at_nodes(self.experiments[label])
        rows = zip(effects.effects, effects.links, effects.law(values, len(weights)).means, strict=True)
        return {each.name: link.inverse(values[each.name]) - mean for each, link, mean in rows if each.varies}, weights

    def new_subject(self, **covariates: Any) -> dict[str, Any]:
        """Return the prior of one more subject, for `propagate`, `simulate`, or a fit to that subject's own data.

        It includes both the variation between subjects and the uncertainty of the population's parameters. The model's
        inputs and doses are not part of it: pass those to the call that takes this prior.

        Parameters
        ----------
        **covariates : number or distribution
            A value for each covariate, and for whatever else the subjects were given different numbers of.

        Examples
        --------
        >>> x, slope, dose = sp.symbols("x slope dose")
        >>> data = {n: pd.DataFrame({"x": [2.0 * n], "dose": n}) for n in (1, 2, 3)}
        >>> prior = {x: pf.population(slope * dose, spread=0.1), slope: pf.lognormal(0, 1)}
        >>> result = pf.smooth(pf.Model({x: 0}), prior, data, noise_std=0.01)
        >>> print(f"{result.new_subject(dose=5)['x'].mean():.0f}")
        10
        """
        result = self.experiments[self._representative]
        dynamics = result._dynamics
        effects = self._effects[self._representative]
        own = self._own_entries(result)
        self._check_covariates(covariates, own)

        # Each node pairs a draw of the population's parameters with the scores of a new subject.
        posterior, weights = values_at_nodes(result)
        nodes = resample(weights, NODE_COUNT)
        values = {name: row[nodes] for name, row in posterior.items()}
        draws = {name: _at_nodes(name, covariates[name]) for name in effects.symbols if name in covariates}
        scores = np.random.default_rng(0).permutation(sobol_normals(len(effects.names), NODE_COUNT), axis=1)
        drawn = effects.values(values | draws, scores)
        if np.isnan(drawn).any():
            raise ModelError(
                f"The population of {effects.names[np.isnan(drawn).any(axis=1).argmax()]!r} is undefined for "
                f"{covariates}, as its typical value is out of range. Give covariates like those of the subjects."
            )
        values |= dict(zip(effects.names, drawn, strict=True))

        # The prior is built up in layers, of which the later ones replace the earlier.
        working = dynamics.model
        needed = {*working.states, *working.parameters, *dynamics.noise_parameters, *names_in(working, dynamics.starts)}
        names = [name for name in result._unknowns(with_starts=True) if name in needed and name not in own]
        prior: dict[str, Any] = {start.name: start.entry for start in dynamics.starts}
        prior |= {name: float(values[name][0]) for name in self.model.states if name not in prior}
        prior |= {name: with_source(value, Source(name, frozenset())) for name, value in dynamics.known.items()}
        prior |= self._state_at_nodes(result, {name: values[name] for name in names}, scores, nodes)
        prior |= own | covariates
        return {name: value for name, value in prior.items() if name in needed and value is not None}

    def _own_entries(self, result: Result) -> dict[str, Any]:
        """Return the prior of each name that `each` gave the subjects, or None where their priors differ."""
        formulas = {start.name: start.entry for start in result._dynamics.starts}
        names = [*result._dynamics.variables, *result._dynamics.known]
        entries: dict[str, Any] = {}
        for name in (name for name in names if name not in self._shared and name not in self._drawn_names):
            if len({_fingerprint(each, name) for each in self.experiments.values()}) > 1:
                entries[name] = None
            elif name in result._dynamics.known:
                entries[name] = result._dynamics.known[name]
            else:
                entries[name] = formulas.get(name) or independent_copy(result._history.prior[name])
        return entries

    def _check_covariates(self, given: Mapping[str, Any], own: Mapping[str, Any]) -> None:
        allowed = list(dict.fromkeys([*self._covariates, *own]))
        for name in given:
            if name in self.model.inputs and name not in allowed:
                raise ModelError(f"{name!r} is an input of the model. Pass it to the forecast, as inputs={{...}}.")
            if name not in allowed:
                raise ModelError(f"{name!r} is not a covariate of this population. {suggestion(name, allowed)}")
        missing = [name for name in allowed if name not in given and own.get(name) is None]
        if missing:
            raise ModelError(
                f"The subjects differ in {listing(missing)}, so a new one needs a value for each. Pass them by name, "
                f"as in new_subject({missing[0]}=...)."
            )

    def _state_at_nodes(
        self, result: Result, values: dict[str, np.ndarray], scores: np.ndarray, nodes: np.ndarray
    ) -> ModelState:
        """Return a state whose variables have these `values` at equally weighted nodes.

        The coordinates of a node are the new subject's `scores`, followed by those of one of the posterior's `nodes`.
        """
        start = result._initial
        assert start.distribution.cells is not None
        points = np.vstack([scores, start.distribution.cells.points[: len(values), nodes]])
        cells = Cells((HERMITE,) * len(points), points, np.full(len(nodes), 1 / len(nodes)))
        table = WeightedNodes.at(cells, np.array([list(values.values())])).with_fitted_cells()
        series, moments = first_order_series(table, [start.series.transforms[start.place_of(name)] for name in values])
        return ModelState(
            time=math.nan,
            names=tuple(values),
            germs=tuple(replace(germ, doubts=tuple(self.doubts)) for germ in new_germs(cells.families)),
            expansion=series,
            function=table,
            function_moments=Moments(moments.means[0], moments.stds[0]),
        )

    def _noted(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Add the notes on the shared parameters only. For the subjects' own values, `shrinkage` serves instead."""
        subject = self.experiments[self._representative]
        return noted(
            summary,
            [name for name in subject._unknowns(with_starts=False) if name in self._shared],
            subject.prior,
            subject.initial,
        )

    def _parameters_and_starts(self) -> dict[str, pd.DataFrame]:
        subject = self.experiments[self._representative]
        summary = subject.initial.summary()
        summary = pd.DataFrame(
            summary.loc[[name for name in subject._unknowns(with_starts=True) if name in self._shared]]
        )
        tables = {"Population": self._noted(summary), "Subjects": self.shrinkage.to_frame()}
        return {title: table for title, table in tables.items() if len(table)}

    def _encoded(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = super()._encoded()
        for part, effects in zip(header["experiments"], self._effects.values(), strict=True):
            part["covariates"] = dict(effects.constants)
            part["effects"] = [
                [each.name, each.scale, *map(describe_expression, each.formulas)] for each in effects.effects
            ]
        return header, arrays


def values_at_nodes(result: Result) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return one subject's variables at the start by name, at the nodes of the posterior, and the weights of those."""
    table = result._initial.distribution.table()
    return dict(zip(result._initial.names, table.node_values[0], strict=True)), table.weights / table.weights.sum()


def _fingerprint(result: Result, name: str) -> Any:
    """Return something that is equal in two subjects if their priors of a name are alike."""
    dynamics = result._dynamics
    for start in dynamics.starts:
        if start.name == name:
            return start
    if name not in dynamics.variables:
        return dynamics.known.get(name)
    return tuple(f"{moment[dynamics.variables.index(name)]:.9g}" for moment in result._history.prior.moments)


def _at_nodes(name: str, covariate: Any) -> Any:
    """Return a new subject's covariate as a number, or as a draw for each node if it is a distribution."""
    if is_uncertain(covariate):
        return as_random_variable(covariate).sample(NODE_COUNT, rng=0)
    number = real_float(covariate)
    if not math.isfinite(number):
        raise ModelError(f"The covariate {name!r} must be a finite number or a distribution, got {covariate!r}.")
    return number


def load_study(header: dict[str, Any], arrays: Arrays, model: BaseModel) -> JointResult:
    """Rebuild the result of several experiments, which may be the subjects of a population."""
    joint = load_experiments(header, arrays, model)
    if "effects" not in header["experiments"][0]:
        return joint
    effects = {}
    for part in header["experiments"]:
        decoded = []
        for name, scale, *trees in part["effects"]:
            typical, spread, *correlations = map(build_expression, trees)
            decoded.append(Effect(name, scale, typical, spread, tuple(correlations)))
        effects[part["name"]] = RandomEffects(tuple(decoded), part["covariates"])
    return PopulationResult(joint, effects)
