"""`population` states that the subjects of a study draw a parameter from a common distribution, which is learnt too."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import sympy as sp

from pcefilt.algebra.distributions.constructors import uniform
from pcefilt.algebra.distributions.libraries import as_random_variable
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.each import is_each
from pcefilt.modelling.levels import is_uncertain, positive_copy
from pcefilt.modelling.symbols import as_expression, name_of, real_symbol, single_keys
from pcefilt.runtime.errors import ModelError, check_choice

SCALES = {"log": Transform(0.0, math.inf), "linear": Transform(), "logit": Transform(0.0, 1.0)}
"""The map from the scale on which the subjects are normal to a parameter's own units."""

_MOST_OUTSIDE = 0.02  # A typical value's prior may have this much beyond the range of its scale. That part is cut off.


@dataclass(frozen=True)
class Population:
    """What `population` returns. Each field has an entry for each parameter, which for `correlation` is a row.

    An entry is a formula or a random variable. The rows of `correlation` end before its diagonal.
    """

    typicals: tuple[Any, ...]
    spreads: tuple[Any, ...]
    scales: tuple[str, ...]
    correlation: tuple[tuple[Any, ...], ...]


def population(
    typical: Any, *, spread: Any, scale: Literal["log", "linear", "logit"] | list[str] = "log", correlation: Any = None
) -> Population:
    """State in a prior that each subject draws its own value from a distribution, which is learnt from all of them.

    A subject is one experiment of the data. On the log scale its value is ``typical * exp(spread * z)``, with a
    standard normal z of its own: a random effect. A key such as ``(v, q)`` takes lists, and their z may be correlated.

    Only `smooth` learns a population, from data by subject. In a forecast, it is the distribution of one new subject.
    Its formulas may not depend on a state, on the time, or on another parameter that has a population.

    Parameters
    ----------
    typical : distribution, number or formula
        The median among subjects, in the parameter's own units. A distribution is its prior, and the result calls it
        ``typical[ka]``. A symbol of a formula has an entry in the prior, or else it is a covariate: a column of the
        data with one value for each subject.
    spread : distribution, number or formula
        The standard deviation among subjects, on the `scale`. A distribution gives the unknown ``spread[ka]``, which is
        positive and independent of all else. With 0, the value follows from the covariates alone.
    scale : {"log", "linear", "logit"}
        The scale on which the subjects are normal. Values are positive with "log", and between 0 and 1 with "logit".
    correlation : "unknown" or matrix, optional
        The correlation of the z. If it is unknown, every correlation matrix is equally likely a priori, and the result
        has ``correlation[v,q]``. For two parameters, a number, a symbol or a distribution will do.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = {name: pd.DataFrame({"x": [value]}) for name, value in zip("abcde", [1.0, 2.0, 3.0, 4.0, 5.0])}
    >>> prior = {x: pf.population(pf.normal(0, 100), spread=1.0, scale="linear")}
    >>> pf.smooth(pf.Model({x: 0}), prior, data, noise_std=1.0).individuals()["x"].round(1).tolist()
    [2.0, 2.5, 3.0, 3.5, 4.0]
    """
    typicals = tuple(_term(each, "typical value") for each in _as_list(typical))
    count = len(typicals)
    if not count:
        raise ModelError("pf.population has an empty list of typical values. Give one for each name of its key.")
    spreads = tuple(_term(each, "spread") for each in _for_each(spread, count, "spread"))
    scales = tuple(_for_each(scale, count, "scale"))
    for each_typical, each_spread, each_scale in zip(typicals, spreads, scales, strict=True):
        check_choice("scale", each_scale, SCALES)
        _check_typical(each_typical, each_scale)
        if _is_number(each_spread) and each_spread < 0:
            raise ModelError(f"The spread of pf.population is {float(each_spread):g}. Give one that is not negative.")
    return Population(typicals, spreads, scales, _correlation_matrix(correlation, count))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value]


def _for_each(value: Any, count: int, option: str) -> list[Any]:
    """Return a value for each of `count` parameters. A single value is repeated."""
    values = _as_list(value)
    if len(values) not in (1, count):
        raise ModelError(
            f"pf.population has {count} typical values, but {len(values)} for {option}=. Give one, or one for each."
        )
    return values * (count // len(values))


def _term(value: Any, what: str) -> sp.Expr | RandomVariable:
    """Return a distribution as a scalar random variable, and anything else as a formula."""
    if is_each(value):
        raise ModelError(
            f"The {what} of pf.population is a pf.each. Write a symbol there, and give that symbol the pf.each in the "
            "prior."
        )
    if is_uncertain(value):
        variable = as_random_variable(value)
        if variable.size != 1:
            raise ModelError(f"Each {what} of pf.population must be a scalar, got the shape {variable.shape}.")
        return variable.reshape(())
    if isinstance(value, RandomVariable):
        value = value.mean()
    if isinstance(value, float) and not math.isfinite(value):
        raise ModelError(f"The {what} of pf.population is {value}. Give a finite number, a distribution or a formula.")
    return as_expression(value, f"The {what} of pf.population, unless it is a distribution,")


def _is_number(term: Any) -> bool:
    return isinstance(term, sp.Expr) and not term.free_symbols


def _check_typical(typical: sp.Expr | RandomVariable, scale: str) -> None:
    """Refuse a typical value outside the range of its scale. It was most likely given on that scale."""
    if isinstance(typical, RandomVariable):
        ends = typical.quantile([_MOST_OUTSIDE, 1 - _MOST_OUTSIDE])
    elif _is_number(typical):
        ends = np.full(2, float(typical))
    else:
        return
    link = SCALES[scale]
    for end in ends:
        if not link.lower < end < link.upper:
            raise ModelError(
                f"With scale={scale!r} the typical value lies between {link.lower:g} and {link.upper:g}, but this one "
                f"reaches {end:.3g}. It is in the parameter's own units: give it a prior such as pf.lognormal or "
                "pf.uniform, or pass scale='linear'."
            )


def _correlation_matrix(given: Any, count: int) -> tuple[tuple[Any, ...], ...]:
    """Return the part of the matrix below its diagonal."""
    if given is None:
        return tuple((sp.S.Zero,) * row for row in range(count))
    error = ModelError(
        f"correlation must be 'unknown', or a symmetric and positive definite {count} by {count} matrix with ones on "
        f"its diagonal, got {given!r:.80}. For a covariance, give its stds as spread= and its correlations here."
    )
    if count == 1:
        raise ModelError("A correlation needs several parameters, as in (v, q): pf.population([V, Q], ...).")
    if isinstance(given, str):
        if given != "unknown":
            raise error
        rows = [[uniform(-1.0, 1.0) if other < row else 1 for other in range(count)] for row in range(count)]
    else:
        is_table = isinstance(given, sp.MatrixBase | pd.DataFrame)
        rows = [_as_list(row) for row in _as_list(np.array(given) if is_table else given)]
        if count == 2 and [len(row) for row in rows] == [1]:
            rows = [[1, rows[0][0]], [rows[0][0], 1]]
        if [len(row) for row in rows] != [count] * count or not _is_correlation_matrix(rows):
            raise error
    return tuple(tuple(_term(each, "correlation") for each in row[:place]) for place, row in enumerate(rows))


def _is_correlation_matrix(rows: list[list[Any]]) -> bool:
    """Check the entries that are numbers, with zeros for the others, which must mirror each other."""
    numbers = np.zeros((len(rows), len(rows)))
    has_unknowns = False
    for row, column in np.ndindex(numbers.shape):
        entry = rows[row][column]
        term = _term(entry, "correlation")
        if _is_number(term):
            numbers[row, column] = float(term)
        elif entry is rows[column][row] or (isinstance(entry, sp.Expr) and entry == rows[column][row]):
            has_unknowns = True
        else:
            return False
    is_definite = has_unknowns or np.linalg.eigvalsh(numbers).min() > 1e-9
    return bool(is_definite and np.allclose(numbers, numbers.T) and np.allclose(np.diag(numbers), 1))


def has_population(prior: Any) -> bool:
    return isinstance(prior, Mapping) and any(isinstance(value, Population) for value in prior.values())


def refuse_population(prior: Any) -> None:
    """Raise an error if the prior of a fit to one record has a population."""
    if has_population(prior):
        raise ModelError(
            "The prior has a pf.population, but the data are one record. Give pf.smooth the data by subject: as "
            "{name: table}, as table.groupby(column), or by read_data's experiment=. To fit one more subject of a "
            "population that has been fitted, take result.new_subject() as the prior."
        )


def without_populations(prior: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in prior.items() if not isinstance(value, Population)}


def with_named_unknowns(prior: Mapping[Any, Any]) -> dict[Any, Any]:
    """Replace each distribution within a population by a symbol, such as ``typical[ka]``.

    The distribution becomes that symbol's entry in the prior, unless the prior has one already. A population that a
    later entry replaces is left out, together with its distributions.
    """
    if not has_population(prior):
        return dict(prior)
    latest = {name_of(part): key for key in prior for part in single_keys([key])}
    entries: dict[Any, Any] = {}

    def named(term: Any, kind: str, key: Any, *names: str) -> sp.Expr:
        """Return a formula as it is, and a distribution as the symbol ``kind[names]``, whose entry this adds."""
        if not isinstance(term, RandomVariable):
            return term
        name = f"{kind}[{','.join(names)}]"
        if name not in latest and all(latest[each] is key for each in names):
            entries[name] = positive_copy(term, name) if kind == "spread" else term
        return real_symbol(name)

    for key, value in prior.items():
        if not isinstance(value, Population):
            entries[key] = value
            continue
        names = list(map(name_of, single_keys([key])))
        if len(names) != len(value.typicals):
            raise ModelError(
                f"The key {key} has {len(names)} names, but its pf.population has {len(value.typicals)} typical "
                "values. Give one for each name."
            )
        typicals = tuple(named(term, "typical", key, name) for name, term in zip(names, value.typicals, strict=True))
        spreads = tuple(named(term, "spread", key, name) for name, term in zip(names, value.spreads, strict=True))
        correlation = tuple(
            tuple(named(term, "correlation", key, other, name) for other, term in zip(names, row, strict=False))
            for name, row in zip(names, value.correlation, strict=True)
        )
        if any(latest[name] is key for name in names):
            entries[key] = replace(value, typicals=typicals, spreads=spreads, correlation=correlation)
    return entries
