"""The law of one subject's values, given the parameters of its population and its own covariates."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from pcefilt.algebra.arithmetic import componentwise
from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.algebra.variable import RandomVariable
from pcefilt.io.frames import as_table
from pcefilt.io.names import match_columns
from pcefilt.io.reader.tables import read_table
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.population import SCALES, Population
from pcefilt.modelling.symbols import as_speed, name_of, real_symbol, single_keys, symbol_names
from pcefilt.runtime.errors import DataError, ModelError, suggestion


class Law(NamedTuple):
    """The normal distribution of a subject's n values on their scales, at each of Q values of the parameters.

    It has ``(n, Q)`` `means`, and the ``(n, n, Q)`` lower triangular `roots` of the covariances.
    """

    means: np.ndarray
    roots: np.ndarray

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the values that have these ``(n, Q)`` independent standard normal `scores`."""
        return self.means + np.sum(self.roots * scores, axis=1)


class Effect(NamedTuple):
    """One parameter of a population, with the `correlations` of its random effect with those before it."""

    name: str
    scale: str
    typical: sp.Expr
    spread: sp.Expr
    correlations: tuple[sp.Expr, ...]

    @property
    def varies(self) -> bool:
        """Whether it has a random effect. Otherwise it follows from the covariates."""
        return not self.spread.is_zero

    @property
    def is_correlated(self) -> bool:
        return not all(each.is_zero for each in self.correlations)

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return self.typical, self.spread, *self.correlations


@dataclass(frozen=True)
class RandomEffects:
    """The random effects of one subject: all its parameters that have a `population`.

    The `constants` are the subject's covariates, and any known parameters in the formulas.
    """

    effects: tuple[Effect, ...]
    constants: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, model: BaseModel, prior: Mapping[Any, Any]) -> RandomEffects:
        """Collect the populations that `with_named_unknowns` left in a prior. A later entry replaces an earlier."""
        latest = {name_of(as_speed(part, model.states)): key for key in prior for part in single_keys([key])}
        effects: list[Effect] = []
        for key, value in prior.items():
            if not isinstance(value, Population):
                continue
            names = [name_of(as_speed(part, model.states)) for part in single_keys([key])]
            kept = [place for place, name in enumerate(names) if latest[name] is key]
            unrelated = (sp.S.Zero,) * len(effects)
            for place in kept:
                correlations = unrelated + tuple(value.correlation[place][other] for other in kept if other < place)
                formulas = (value.typicals[place], value.spreads[place], correlations)
                effects.append(Effect(names[place], value.scales[place], *formulas))
        found = cls(tuple(effects))
        found._check(model)
        return found

    def _check(self, model: BaseModel) -> None:
        for effect in self.effects:
            for name in sorted(symbol_names(effect.formulas) & {*self.names, *model.states, model.time}):
                raise ModelError(
                    f"The population of {effect.name!r} depends on {name!r}, which varies by time or subject. "
                    "Its formulas take shared parameters and covariates. Put any other dependence into the model."
                )
            bounds = model.link(effect.name)
            link = SCALES[effect.scale]
            if link.lower < bounds.lower or bounds.upper < link.upper:
                raise ModelError(
                    f"With scale={effect.scale!r}, the subjects' {effect.name!r} would leave its bounds "
                    f"({bounds.lower:g}, {bounds.upper:g}). Drop the bounds, or choose a scale that keeps them: 'log' "
                    "stays above 0, and 'logit' between 0 and 1."
                )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(effect.name for effect in self.effects)

    @cached_property
    def links(self) -> list[Transform]:
        return [SCALES[effect.scale] for effect in self.effects]

    @cached_property
    def _formulas(self) -> tuple[sp.Expr, ...]:
        return tuple(formula for effect in self.effects for formula in effect.formulas)

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """The parameters of the population and the covariates, in the order of their first use."""
        return tuple(dict.fromkeys(name for each in self._formulas for name in sorted(symbol_names([each]))))

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each symbol that is itself a typical value, a spread or a correlation."""
        bounds: dict[str, tuple[float, float]] = {}
        for effect, link in zip(self.effects, self.links, strict=True):
            ranges = [(link.lower, link.upper), (0.0, math.inf)] + [(-1.0, 1.0)] * len(effect.correlations)
            bounds |= {each.name: ends for each, ends in zip(effect.formulas, ranges, strict=True) if each.is_Symbol}
        return bounds

    def given(self, constants: Mapping[str, float]) -> RandomEffects:
        """Return the same effects, with those of the `constants` that they use."""
        known = {**self.constants, **{name: constants[name] for name in self.symbols if name in constants}}
        zeros = {real_symbol(name): sp.S.Zero for name, value in known.items() if value == 0}
        spreads = [effect.spread.xreplace(zeros) for effect in self.effects]
        effects = list(self.effects)
        for place in (place for place, spread in enumerate(spreads) if spread.is_zero):
            # An effect without spread has no score, so no other may be correlated with it.
            effects[place] = effects[place]._replace(spread=sp.S.Zero, correlations=(sp.S.Zero,) * place)
            for later in range(place + 1, len(effects)):
                row = effects[later].correlations
                effects[later] = effects[later]._replace(correlations=(*row[:place], sp.S.Zero, *row[place + 1 :]))
        return RandomEffects(tuple(effects), known)

    @np.errstate(all="ignore")
    def law(self, parameters: Mapping[str, Any], count: int) -> Law:
        """Return the law on the scales, at `count` values of the `parameters`. It has NaN where it is undefined."""
        terms = iter(as_function(self._formulas)({**self.constants, **parameters}))
        size = len(self.effects)
        means = np.empty((size, count))
        spreads = np.empty((size, count))
        roots = np.zeros((size, size, count))
        for row, link in enumerate(self.links):
            means[row] = link.inverse(next(terms))
            spreads[row] = next(terms)
            correlations = list(islice(terms, row))
            roots[row, row] = 1.0
            # This is Cholesky's method. NumPy's would raise an error for all matrices if one were not definite.
            if self.effects[row].is_correlated:
                for column, correlation in enumerate(correlations):
                    explained = np.sum(roots[row, :column] * roots[column, :column], axis=0)
                    roots[row, column] = (correlation - explained) / roots[column, column]
                roots[row, row] = np.sqrt(1 - np.sum(roots[row, :row] ** 2, axis=0))
        means[np.isinf(means) | (spreads < 0)] = np.nan
        return Law(means, spreads[:, None] * roots)

    def values(self, parameters: Mapping[str, Any], scores: np.ndarray) -> np.ndarray:
        """Return the ``(names, Q)`` values in their own units, for a subject with these independent `scores`."""
        return by_row(self.links, self.law(parameters, scores.shape[1]).at(scores)).reshape(scores.shape)

    def variables(self, parameters: Mapping[str, RandomVariable]) -> dict[str, RandomVariable]:
        """Return the values of a new subject as random variables, given those of the `parameters`."""
        scores = [normal(0.0, 1.0) for _ in self.effects]
        variables = {}
        for place, effect in enumerate(self.effects):
            # An effect that is correlated with earlier ones depends on their scores too.
            rows = slice(0 if effect.is_correlated else place, place + 1)
            alone = (effect._replace(correlations=()),)
            needed = replace(self, effects=self.effects[rows] if effect.is_correlated else alone)
            names = [name for name in needed.symbols if name in parameters]
            operands = [*(parameters[name] for name in names), *scores[rows]]
            function = partial(_last_value, needed, names)
            variables[effect.name] = componentwise(function, *operands, name=f"The population of {effect.name!r}")
        return variables


def _last_value(effects: RandomEffects, names: Sequence[str], *arguments: np.ndarray) -> np.ndarray:
    """Return the last of the effects, from the parameters with these `names` and then the scores."""
    arrays = np.broadcast_arrays(*arguments)
    rows = np.reshape(arrays, (len(arrays), -1))
    return effects.values(dict(zip(names, rows, strict=False)), rows[len(names) :])[-1].reshape(arrays[0].shape)


def read_covariates(data: Any, names: Collection[str]) -> dict[str, float]:
    """Return the value of each covariate, from one subject's table or from a mapping to constants."""
    if not names:
        return {}
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = {name_of(key): [value] for key, value in data.items()} or None
    if data is None or isinstance(data, np.ndarray | tuple):
        raise _absent(next(iter(names)), ())
    table = read_table(data) if isinstance(data, str | os.PathLike) else as_table(data, [], None)
    columns = match_columns(list(names), table.cells)
    covariates = {}
    for name in names:
        if name in table.attrs.get("text_columns", ()):
            raise DataError(f"The covariate {name!r} needs numbers, but its column holds text. Code it as 0 and 1.")
        if name not in columns:
            raise _absent(name, list(table.cells)[1:])
        values = table.readings({columns[name]: name})[name]
        distinct = np.unique(values[~np.isnan(values)])
        if not len(distinct):
            raise DataError(f"The covariate {name!r} is missing in every row. Fill it in, or leave this subject out.")
        if len(distinct) > 1:
            raise DataError(
                f"The covariate {name!r} changes from {distinct[0]:g} to {distinct[-1]:g}, but a population takes one "
                "value for each subject. Make it an input of the model, and write its effect into the equations."
            )
        covariates[name] = float(distinct[0])
    return covariates


def _absent(name: str, columns: Sequence[str]) -> ModelError:
    hint = f" {suggestion(name, columns)}" if columns else ""
    return ModelError(
        f"A pf.population has the symbol {name!r}, which is neither in the prior nor a column of the data. Give a "
        f"parameter an entry in the prior, and a covariate a column or a number.{hint}"
    )
