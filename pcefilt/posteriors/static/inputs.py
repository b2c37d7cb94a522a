"""The few inputs through which a prediction depends on its germs. A measurement changes nothing else.

They are the sums of Gaussian germs that the prediction uses, its other germs, and the *lookups*: the variables that an
earlier posterior holds at nodes. As a function of its germs a lookup is a staircase, so it counts as an unknown of its
own, to which `Unknowns` gives a smooth prior.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import LEGENDRE
from pcefilt.algebra.polynomials.germs import Germ, locate, new_germs
from pcefilt.algebra.representations.distribution import WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.expansion import as_expansion
from pcefilt.algebra.series.formulas import Formula, Linear, constant, for_each, in_order, of_germ
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import expand
from pcefilt.algebra.series.substitution import OfValues
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable, concatenate

_ROUNDING = 1e-12  # A slope below this share of its row's norm is a rounding error, and must not tie in a germ.


class Inputs:
    """The inputs of a vector `y`, or those `of_both` it and the vector `x` that is to be updated.

    Attributes
    ----------
    size : int
    cost : int
        About how many operations it takes to evaluate `y` at one point.
    """

    def __init__(self, y: RandomVariable, x: RandomVariable, *, of_both: bool = False) -> None:
        self._x = x
        formulas = np.append(y._all_formulas, x._all_formulas) if of_both else y._all_formulas
        self._lookups = _lookups_tied_to(formulas, x)
        # A germ that is not Gaussian is never part of a sum, so each placeholder is a coordinate of the program.
        self._placeholders = new_germs([LEGENDRE] * len(self._lookups))
        leaves = dict(zip(self._lookups, map(of_germ, self._placeholders), strict=True))
        formulas = _rewritten(formulas, leaves)
        self._program = Program([*formulas, *leaves.values()])
        self._of_y = Program(formulas[: y.size])
        self._formulas_of_x = formulas[y.size :]
        self.size = len(self._program.families)
        self.cost = self._of_y.cost

    def predict(self, values: np.ndarray) -> np.ndarray:
        """Return the components of `y` at ``(size, Q)`` values of the inputs."""
        return self._of_y.at_germs(self._program.germs_at(values), self._program.germs)

    def x_at(self, values: np.ndarray) -> np.ndarray:
        """Return the components of `x` at ``(size, Q)`` values of the inputs, which must be those `of_both`."""
        return Program(self._formulas_of_x).at_germs(self._program.germs_at(values), self._program.germs)

    def prior(self) -> RandomVariable:
        """Return the vector of the inputs, on the germs of `x` and `y`."""
        germs = [germ for germ in self._program.germs if germ not in self._placeholders]
        sources = _germ_vector(germs)
        if self._lookups:
            series = [as_expansion(_series_of(each).function) for each in self._lookups]
            rows = np.array([each.coefficients_on(self._x.basis, self._x.germs) for each in series])
            sources = concatenate([sources, self._x._with(rows, np.array(self._lookups))])
        return self._weights([*germs, *self._placeholders]) @ sources

    def _weights(self, germs: Sequence[Germ]) -> np.ndarray:
        """Return the ``(size, germs)`` weight of each germ in each input. The rows are orthonormal."""
        weights = self._program.germs_at(np.eye(self.size)).T
        places = locate(germs, self._program.germs)
        return np.where(places >= 0, weights[:, places], 0.0)

    def substituted(self, inputs: RandomVariable) -> RandomVariable:
        """Return `x` with these variables in place of the inputs. What is independent of them keeps its germs."""
        x = self._x
        formulas = x._all_formulas
        replacements = {}
        for lookup, weights in zip(self._lookups, self._weights(self._placeholders).T, strict=True):
            replacements[lookup] = inputs._all_formulas[weights.argmax()]

        touched = set(self._program.germs)
        steps = in_order(formulas, lambda step: () if step in replacements else step.operands)
        leaves = [step for step in steps if not step.operands and not touched.isdisjoint(step.function.germs)]
        affine = [leaf for leaf in leaves if leaf.is_affine]
        curved = [leaf for leaf in leaves if not leaf.is_affine]
        germ_leaves = {germ: of_germ(germ) for leaf in curved for germ in leaf.function.germs}
        replacements |= self._substituted_leaves([*affine, *germ_leaves.values()], inputs)
        for leaf in curved:
            operands = tuple([replacements[germ_leaves[germ]] for germ in leaf.function.germs])
            replacements[leaf] = Formula(OfValues(leaf.function), operands)
        return _variable(_rewritten(formulas, replacements), x.degree)

    def _substituted_leaves(self, leaves: list[Formula], inputs: RandomVariable) -> dict[Formula, Formula]:
        """Split each affine leaf into a sum of the inputs and an independent rest, and join that to the new inputs."""
        if not leaves:
            return {}
        own = Program(leaves)
        germs = tuple(dict.fromkeys(own.germs + self._program.germs))
        rows = own.leaves.affine_rows([leaf.function for leaf in leaves])
        slopes = np.pad(rows[:, 1:], [(0, 0), (0, len(germs) - len(own.germs))])
        weights = self._weights(germs)
        loadings = slopes @ weights.T
        rest = slopes - loadings @ weights
        rest[np.abs(rest) < _ROUNDING * np.linalg.norm(slopes, axis=1, keepdims=True)] = 0.0
        joined = _germ_vector(germs).with_coefficients(np.column_stack([rows[:, 0], rest])) + loadings @ inputs
        return dict(zip(leaves, joined._all_formulas, strict=True))


def _germ_vector(germs: Sequence[Germ]) -> RandomVariable:
    """Return the random vector whose components are these germs."""
    basis = total_degree_basis(tuple([germ.family for germ in germs]), 1)
    return RandomVariable.from_coefficients(np.eye(len(germs), len(germs) + 1, 1), basis, germs)


def _is_lookup(step: Formula) -> bool:
    """Return whether a step of a formula reads a value from the nodes of an earlier posterior."""
    return step.fallback is not None and step.fallback.function.cells is not None


def _series_of(lookup: Formula) -> Formula:
    """Return the polynomial that approximates a lookup."""
    assert lookup.fallback is not None
    return lookup.fallback.series


def _steps_down_to_lookups(formulas: Iterable[Formula]) -> list[Formula]:
    """List the steps of the formulas, operands first, without those inside a lookup."""
    return in_order(formulas, lambda step: () if _is_lookup(step) else step.operands)


def _lookups_tied_to(formulas: np.ndarray, x: RandomVariable) -> list[Formula]:
    """List the lookups in the `formulas`, and those of `x` at the same nodes.

    There are none if a series uses their germs too, since only those germs then tie everything together.
    """
    germs = set(Program(filter(_is_lookup, _steps_down_to_lookups(formulas))).germs)
    if not germs:
        return []
    steps = _steps_down_to_lookups([*formulas, *x._all_formulas])
    if any(not step.operands and not germs.isdisjoint(step.function.germs) for step in steps):
        return []
    return [step for step in steps if _is_lookup(step) and not germs.isdisjoint(Program([step]).germs)]


def _rewritten(formulas: np.ndarray, replacements: Mapping[Formula, Formula]) -> np.ndarray:
    """Return the formulas with some of their steps replaced."""
    built = dict(replacements)
    for step in in_order(formulas, lambda step: () if step in replacements else step.operands):
        if step in replacements:
            continue
        operands = tuple([built[operand] for operand in step.operands])
        if operands == step.operands:
            built[step] = step
            continue
        fallback = step.fallback
        if fallback is not None:  # Its series no longer holds, and is marked as wholly wrong.
            mean = constant(fallback.series.function.coefficients[0])
            fallback = fallback._replace(series=Formula(replace(mean.function, lost_variance=1.0)))
        built[step] = Formula(step.function, operands, fallback)
    return for_each(built.__getitem__, formulas)


def _variable(formulas: np.ndarray, degree: int) -> RandomVariable:
    """Return the variable of these formulas. Its series takes an integral for each only if there is no quicker way."""
    program = Program(formulas)
    like = _germ_vector(program.germs).truncate(max(degree, 1))
    steps = _steps_down_to_lookups(formulas)
    lookups = {step: _series_of(step) for step in steps if _is_lookup(step)}
    if all(lookups.get(step, step).is_affine or isinstance(step.function, Linear) for step in steps):
        # The series of a sum follows from its values at the origin and at the unit vectors.
        values = Program(_rewritten(formulas, lookups)).at_germs(like.coefficients, program.germs)
        values[:, 1:] -= values[:, :1]
        return like._with(values, formulas)
    rule = program.rule_of_table()
    if rule is not None:
        coordinates, weights = rule
        cells = Cells(like.basis.families, program.germs_at(coordinates), weights)
        table = WeightedNodes.at(cells, program.at(coordinates)[None])
        fitted, _ = first_order_series(table, [IDENTITY] * len(formulas))
        return like._with(fitted.coefficients[0], formulas)
    series = expand(formulas, [like], "the posterior")
    return series._with(series.coefficients, formulas)
