"""The cost and the requirements of a decision, and their values along paths of the model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.forecasts.outputs import Outputs
from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.modelling.events import read_condition
from pcefilt.modelling.symbols import ExpressionReader, symbol_names
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.options import real_float
from pcefilt.studies.decisions.choices import Candidate, Choices

FAR = 50.0
"""The margin of a run that has failed, and of a comparison that is false whatever happens."""

_LEAST_SCALE = 1e-3  # The scale of a comparison is at least this share of the size of its sides.
_JUMPS = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod)


class Outcome(NamedTuple):
    """What a plan leads to at each of some nodes.

    Attributes
    ----------
    costs : (nodes,) array
        It is NaN where the run has failed.
    margins : list of (parts, nodes) arrays
        One for each requirement, which holds where no part is positive. A part is one clause at one time.
    """

    costs: np.ndarray
    margins: list[np.ndarray]

    @property
    def worst_margins(self) -> np.ndarray:
        """The ``(requirements, nodes)`` margins of the whole paths."""
        return np.reshape([each.max(axis=0) for each in self.margins], (len(self.margins), len(self.costs)))


class Goals:
    """The cost and the requirements, as formulas.

    Attributes
    ----------
    stated : list
        The conditions as the user wrote them.
    levels : array
        The probability that is required of each.
    names : set of str
        The symbols in all the formulas.
    has_jumps : bool
        Whether a formula can jump, as an indicator does.
    """

    def __init__(self, model: BaseModel, cost: Any, final_cost: Any, require: Any) -> None:
        if cost is None and final_cost is None:
            raise ModelError("There is nothing to minimise. Give cost= or final_cost=, such as cost=(y - 1)**2.")
        require = {} if require is None else require
        if not isinstance(require, Mapping):
            raise ModelError(f"require must map conditions to probabilities, as {{y < 1: 0.95}}, got {require!r:.80}.")
        # In a model without a time of its own, t is the time unless it means something else.
        is_t_taken = "t" in (*model.states, *model.parameters, *model.inputs, *model.outputs)
        self._time = model.time or ("(time)" if is_t_taken else "t")
        reader = ExpressionReader([*model.states, *model.inputs, *model.outputs], self._time)
        self._cost = reader.read(0 if cost is None else cost, "cost")
        self._final_cost = reader.read(0 if final_cost is None else final_cost, "final_cost")
        self.stated = list(require)
        self.levels = np.array([_read_level(*entry) for entry in require.items()])
        conditions = [_read_requirement(condition, reader) for condition in require]
        formulas = sp.Tuple(self._cost, self._final_cost, *conditions)
        self.names = symbol_names(formulas)
        self.has_jumps = formulas.has(*_JUMPS)
        self._clauses = [list(sp.ordered(sp.And.make_args(condition))) for condition in conditions]
        self._scales = {comparison: 1.0 for condition in conditions for comparison in condition.atoms(sp.Rel)}
        self._unaffected: set[sp.Rel] = set()

    def bind(self, choices: Choices) -> None:
        """Check that each symbol has a value, and note which depend on the belief or on the choices."""
        model = choices.model
        varying = [*choices.prior.variables, *model.outputs, *choices.bounds.ends]
        known = [*varying, *choices.prior.known, *model.own_inputs, *model.triggers, self._time]
        unknown = self.names.difference(known)
        if unknown:
            name = min(unknown)
            hint = suggestion(name, [each for each in dict.fromkeys(known) if each != PLACEHOLDER])
            raise ModelError(
                f"The cost or a requirement holds {name!r}, which is no state, parameter, input or output. {hint}"
            )
        self._unaffected = {each for each in self._scales if symbol_names([each]).isdisjoint(varying)}

    def _named_values(self, candidate: Candidate, paths: np.ndarray, belief_values: np.ndarray) -> dict[str, Any]:
        """Return each symbol's values at the later times.

        A chosen input has the value of the interval that ends at each time, so that each of its values counts once.
        """
        timeline = candidate.timeline
        rows = timeline.reported[1:]
        outputs = Outputs(candidate.dynamics)
        variables = [*paths.swapaxes(0, 1), *belief_values[paths.shape[1] :]]
        known = outputs.known_at_rows(timeline.times[rows], timeline.inputs[rows])
        named = {self._time: timeline.times[rows, None], **known}
        named |= {name: np.reshape(value, (-1, 1)) for name, value in candidate.values.items()}
        named |= dict(zip(candidate.dynamics.variables, variables, strict=True))
        if not self.names.isdisjoint(outputs.names):
            named |= dict(zip(outputs.names, outputs.evaluate(variables, known), strict=True))
        return named

    @np.errstate(all="ignore")
    def rescale(self, candidate: Candidate, paths: np.ndarray, belief_values: np.ndarray) -> None:
        """Measure each comparison by the typical distance of its sides, so that its units do not matter."""
        named = self._named_values(candidate, paths, belief_values)
        for comparison in self._scales:
            left, right = _function_of(comparison.lts, comparison.gts)(named)
            distances = np.maximum(np.abs(left - right), _LEAST_SCALE * np.abs(left + right))
            distances = distances[np.isfinite(distances) & (distances > 0)]
            self._scales[comparison] = float(np.median(distances)) if distances.size else 1.0

    @np.errstate(all="ignore")
    def outcome(self, candidate: Candidate, paths: np.ndarray, belief_values: np.ndarray) -> Outcome:
        """Return the outcome of ``(later times, states, nodes)`` `paths` and the belief's values at each node."""
        named = self._named_values(candidate, paths, belief_values)
        has_failed = np.isnan(paths[-1]).any(axis=0)
        zeros = np.zeros((len(paths), len(has_failed)))
        running, final = _function_of(self._cost, self._final_cost)(named)
        costs = (zeros + running).mean(axis=0) + (zeros + final)[-1]
        costs[has_failed | np.isinf(costs)] = np.nan
        margins = []
        for clauses in self._clauses:
            parts = np.concatenate([zeros + self._margin(clause, named) for clause in clauses])
            parts[:, has_failed] = FAR
            margins.append(parts)
        return Outcome(costs, margins)

    def _margin(self, condition: Any, named: Mapping[str, Any]) -> np.ndarray:
        """Return a continuous function that is positive exactly where the condition does not hold."""
        if isinstance(condition, sp.And | sp.Or):
            join = np.maximum if isinstance(condition, sp.And) else np.minimum
            return reduce(join, [self._margin(part, named) for part in condition.args])
        left, right = _function_of(condition.lts, condition.gts)(named)
        # The compression keeps a run that runs away from swamping the others.
        margin = np.fmin(np.arcsinh((left - right) / self._scales[condition]), FAR)
        if isinstance(condition, sp.Lt | sp.Gt):  # A strict comparison fails where its sides are equal.
            margin = margin + np.finfo(float).tiny
        if condition in self._unaffected:  # No plan can change it, so it must not guide the search.
            return np.where(margin > 0, FAR, -FAR)
        return np.maximum(margin, -FAR)


def _read_level(condition: Any, probability: Any) -> float:
    level = real_float(probability)
    if not 0 < level < 1:
        raise ModelError(
            f"The probability of {condition} must lie strictly between 0 and 1, got {probability!r}. Write 0.95 for "
            "95%, and a number such as 0.999 for nearly always."
        )
    return level


def _read_requirement(condition: Any, reader: ExpressionReader) -> Boolean:
    if not isinstance(condition, Boolean) or not condition.atoms(sp.Rel) or condition.has(sp.Eq, sp.Ne):
        raise ModelError(
            f"A requirement must be an inequality in the model's symbols, such as y < 1, or several joined by &, | "
            f"and ~, got {condition!r:.80}."
        )
    where = f"The requirement {condition}"
    read = read_condition(condition.to_nnf(simplify=False), reader.read, where)
    if not read.free_symbols:
        raise ModelError(f"{where} is always {bool(read)}. Leave it out, or correct it.")
    return read


@lru_cache(maxsize=256)
def _function_of(*formulas: sp.Expr) -> ArrayFunction:
    return as_function(formulas)
