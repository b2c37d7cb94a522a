"""Discrete variables, whose distribution is a table of values and their probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.formulas import Formula, in_order


@dataclass(frozen=True, eq=False)
class Atoms:
    """A discrete distribution, whose ascending `values` may be infinite and have positive `probabilities`.

    It also serves as a label in a formula. As an `IncreasingMap` it is the identity, and it tells the statistics that
    its operand has this distribution, so that they need not integrate.
    """

    values: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Atoms:
        """Sort weighted values, and collect those that are equal."""
        report_mass(float(np.isnan(values) @ weights / weights.sum()), "this variable", "an operation fails")
        kept = (weights > 0) & ~np.isnan(values)
        distinct, places = np.unique(values[kept], return_inverse=True)
        return cls(distinct, np.bincount(places, weights[kept]) / weights[kept].sum())

    @property
    def lower(self) -> float:
        return float(self.values[0])

    @property
    def upper(self) -> float:
        return float(self.values[-1])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values

    def mean(self) -> float:
        return float(self.values @ self.probabilities)

    def variance(self) -> float:
        if np.isinf(self.values).any():
            return np.inf
        return float((self.values - self.mean()) ** 2 @ self.probabilities)

    @property
    def _cumulative(self) -> np.ndarray:
        cumulative = np.cumsum(self.probabilities)
        return cumulative / cumulative[-1]

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of a value up to and including each `x`."""
        return np.append(0.0, self._cumulative)[np.searchsorted(self.values, x, side="right")]

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the least value at which `cdf` reaches each probability."""
        return self.values[np.searchsorted(self._cumulative, probabilities)]


def _source_of(formulas: Sequence[Formula]) -> Formula | None:
    """Find the one step with known `Atoms` through which the formulas depend on the germs, if there is one."""
    source = None
    seen = set(formulas)
    pending = list(seen)
    while pending:
        step = pending.pop()
        if isinstance(step.increasing_map, Atoms):
            if source is not None:
                return None
            source = step
        elif step.operands:
            unseen = set(step.operands) - seen
            seen |= unseen
            pending.extend(unseen)
        elif not step.is_constant:
            return None
    return source


def has_atoms(formula: Formula) -> bool:
    """Tell whether a formula depends on the germs only through one step that is labelled with `Atoms`."""
    return _source_of([formula]) is not None


@np.errstate(all="ignore")
def values_at_atoms(formulas: Sequence[Formula]) -> tuple[list[np.ndarray], np.ndarray] | None:
    """Evaluate functions of one discrete variable at each of its values, or return None if they are not such functions.

    The result is the values of each formula, and the probabilities that they share.
    """
    source = _source_of(formulas)
    if source is None:
        return None
    atoms = source.function.map
    values = {source: atoms.values}
    for step in in_order(formulas, lambda step: () if step is source else step.operands):
        if step.fallback is not None and not step.fallback.function.is_intact():
            return None
        if step.is_constant:
            values[step] = np.full(len(atoms.values), step.function.coefficients[0])
        elif step is not source:
            values[step] = step.function(*[values[operand] for operand in step.operands])
    return [values[formula] for formula in formulas], atoms.probabilities


def atoms_of(formula: Formula) -> Atoms | None:
    """Return the distribution of a formula, if it is a function of one discrete variable alone."""
    table = values_at_atoms([formula])
    if table is None:
        return None
    (values,), probabilities = table
    return Atoms.of(values, probabilities)
