"""Evaluates a model's outputs.

The solvers know nothing of outputs. An output is a function of the variables that they carry, so it is evaluated
afterwards, at nodes of the joint distribution of those variables.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.representations.distribution import WeightedNodes
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.series.external import Pointwise
from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.base_model import PLACEHOLDER
from pcefilt.modelling.black_box import absent_function
from pcefilt.modelling.symbols import real_symbol
from pcefilt.solvers.codegen.galerkin_plan import polynomial_degree
from pcefilt.solvers.dynamics import Dynamics

_NEGLIGIBLE = 1e-3
"""An output that is undefined with at most this probability is still reported."""


Known = Mapping[str, Any]
"""The time, the inputs and the known parameters, by name. Each is a number, or a column with one for each row."""


@dataclass(frozen=True)
class Outputs:
    """The outputs of a model, and the place of each variable in what a result reports."""

    dynamics: Dynamics

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The outputs that can be evaluated. A black box that was loaded without its functions has none."""
        return tuple(name for name, output in self.dynamics.model.outputs.items() if output is not absent_function)

    @cached_property
    def shown(self) -> list[int]:
        """The places of the solvers' variables that are reported."""
        return [place for place, name in enumerate(self.dynamics.variables) if name != PLACEHOLDER]

    @cached_property
    def reported_names(self) -> tuple[str, ...]:
        """The states, the uncertain parameters and the outputs."""
        return (*(self.dynamics.variables[place] for place in self.shown), *self.names)

    def known(self, time: Any, inputs: Mapping[str, Any]) -> Known:
        """Collect what the outputs need besides the variables. An input that has no value yet is NaN."""
        model = self.dynamics.model
        known = {**self.dynamics.known, **dict.fromkeys(model.inputs, math.nan), **inputs}
        if model.time is not None:
            known[model.time] = time
        return known

    def known_at_rows(self, times: np.ndarray, inputs: np.ndarray) -> Known:
        """Collect what the outputs need at several `times`, each of which has a row of `inputs`."""
        columns = {name: inputs[:, [place]] for place, name in enumerate(self.dynamics.model.inputs)}
        return self.known(times[:, None], columns)

    def evaluate(self, variables: Iterable[np.ndarray], known: Known) -> np.ndarray:
        """Return the outputs along a new first axis, from an array for each variable. An undefined value is NaN."""
        given = dict(zip(self.dynamics.variables, variables, strict=True))
        shape = np.broadcast_shapes(*map(np.shape, given.values()))
        values = np.empty((len(self.names), *shape))
        for place, name in enumerate(self.names):
            values[place] = self._evaluate_one(name, {**known, **given})
        values[np.isinf(values)] = np.nan
        return values

    def at_nodes(self, table: WeightedNodes, known: Known) -> np.ndarray:
        """Return the ``(rows, outputs, nodes)`` values. An output that is often undefined at a row is NaN there."""
        values = self.evaluate([*table.paths.swapaxes(0, 1), *table.constants], known).swapaxes(0, 1)
        has_failed = np.isnan(table.paths).any(axis=1, keepdims=True)
        undefined_weight = (np.isnan(values) & ~has_failed) @ table.weights
        is_undefined = undefined_weight > _NEGLIGIBLE * table.weights.sum()
        return np.where(has_failed | is_undefined[..., None], np.nan, values)

    def make_linear_exact(self, moments: np.ndarray, of_variables: Moments, known: Known) -> None:
        """Correct the ``(2, rows, outputs)`` `moments` where they follow from those of the variables.

        Nodes integrate with a small error, which would show in an output such as ``2 * x`` or ``a + b``.
        """
        model = self.dynamics.model
        means, stds = of_variables
        unknowns = frozenset(map(real_symbol, self.dynamics.variables))
        at_means = {**known, **dict(zip(self.dynamics.variables, means.T[..., None], strict=True))}
        for place, name in enumerate(self.names):
            formula = model.outputs[name]
            if not isinstance(formula, sp.Expr) or polynomial_degree(formula, unknowns) not in (0, 1):
                continue
            moments[0, :, place] = np.ravel(_function_of(formula)(at_means)[0])
            used = formula.free_symbols & unknowns
            if len(used) == 1:
                (variable,) = used
                slope = _function_of(formula.diff(variable))(at_means)[0]
                moments[1, :, place] = np.ravel(np.abs(slope)) * stds[:, self.dynamics.variables.index(variable.name)]
        moments[np.isinf(moments)] = np.nan

    def _evaluate_one(self, name: str, values: Mapping[str, Any]) -> Any:
        model = self.dynamics.model
        output = model.outputs[name]
        if isinstance(output, sp.Expr):
            return _function_of(output)(values)[0]

        def at_point(*arguments: float) -> Any:
            states, parameters = np.split(np.array(arguments), [len(model.states)])
            return np.squeeze(output(states, parameters))[()]

        arrays = [values[each] for each in model.states + model.parameters]
        with np.errstate(all="ignore"):
            return Pointwise(at_point, f"The output {name!r}")(*arrays)


@lru_cache(maxsize=1024)
def _function_of(formula: sp.Expr) -> ArrayFunction:
    return as_function([formula])
