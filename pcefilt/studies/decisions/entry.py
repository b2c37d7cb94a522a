"""`decide`: minimise an expected cost, subject to requirements that hold with a stated probability."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pcefilt.forecasts.findings import DIVERGING
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.outlook import Outlook
from pcefilt.modelling.symbols import by_name
from pcefilt.numerics.check import Check, percent
from pcefilt.runtime.errors import DivergenceError, InfeasibleError, check_count, warn_accuracy
from pcefilt.runtime.memory import explains_memory
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.beliefs import read_belief
from pcefilt.studies.decisions.assessment import Assessment
from pcefilt.studies.decisions.choices import Choices
from pcefilt.studies.decisions.goals import Goals
from pcefilt.studies.decisions.plan import ByName, Plan
from pcefilt.studies.decisions.planner import FINE, QUICK, Planner
from pcefilt.studies.decisions.runs import Runs

_MOST_RUNS = 2**20
_MOST_BLACK_BOX_RUNS = 2**14
_FEWEST_RUNS = 64
_NOTABLE_FAILURES = 1e-5  # A higher probability of failure is reported, as in a forecast.
_NOTABLE_STEP_ERROR = 0.007  # It is reported if the steps of noisy paths move a probability by more.


@explains_memory
def decide(
    model: BaseModel,
    belief: Any,
    times: Any,
    *,
    choose: Mapping[Any, Any],
    cost: Any = None,
    final_cost: Any = None,
    require: Mapping[Any, float] | None = None,
    start: Plan | Mapping[Any, Any] | None = None,
    inputs: Any = None,
    time_unit: str | None = None,
    max_runs: int | None = None,
    integrator: Integrator | None = None,
) -> Plan:
    """Choose parameters, initial values, doses or inputs that minimise an expected cost and meet the requirements.

    It searches on the Galerkin forecast where that is accurate, and else on runs of the model. It then checks the cost
    and each probability by fresh runs, and corrects the plan until they agree. The minimum is a local one, from the
    best of several starts.

    Parameters
    ----------
    model : Model or BlackBox
    belief : mapping, State or Tracker
        What is known at the first of the `times`. It needs no entry for what is chosen, and a choice replaces one.
    times : array_like or float
        The time of the belief, and then those at which the cost and the requirements count. A number is the end.
    choose : mapping
        The bounds ``(lower, upper)`` of each choice: a parameter, a state for its initial value, an input, or a symbol
        in `inputs`. An input gets a value for each interval, and its bounds may be such arrays too.
    cost, final_cost : sympy.Expr
        Formulas of states, parameters, outputs, inputs and the time. `cost` is averaged over the later times, and
        `final_cost` is added at the last. A chosen input has the value of the interval that ends at each time.
    require : mapping, optional
        For each condition, the probability with which it must hold at all the later times together.
    start : Plan or mapping, optional
        Where the search begins. The inputs of an earlier plan are moved on to the new times. A call that starts from a
        plan is taken as a step of a controller, which spends no time on accuracy beyond what is promised.
    inputs : DataFrame or mapping, optional
        The other inputs, as in `propagate`. A cell may hold a symbol of `choose`, such as the amount of one dose.
    time_unit, integrator
        As in `propagate`.
    max_runs : int, optional
        The most runs of each check. By default 2²⁰, and 2¹⁴ for a black box.

    Raises
    ------
    InfeasibleError
        If no plan meets the requirements. Its ``plan`` is the one that comes nearest.

    Examples
    --------
    >>> x, rate = sp.symbols("x rate")
    >>> belief = {x: pf.normal(0, 1)}
    >>> plan = pf.decide(pf.Model({x: rate}), belief, [0, 1], choose={rate: (0, 5)}, cost=rate, require={x > 0: 0.95})
    >>> print(f"{plan.values['rate']:.2f} {plan.probabilities[x > 0]:.3f}")
    1.65 0.950
    """
    prior = read_belief(model, belief)
    goals = Goals(model._working(), cost, final_cost, require)
    choices = Choices(model, prior, choose, Outlook(times, None, inputs, time_unit), integrator, goals.names)
    goals.bind(choices)
    runs = Runs(choices, goals)
    if max_runs is None:
        max_runs = _MOST_BLACK_BOX_RUNS if runs.dynamics.is_black_box else _MOST_RUNS
    check_count("max_runs", max_runs, _FEWEST_RUNS)

    planner = Planner(runs, max_runs, QUICK if isinstance(start, Plan) else FINE)
    assessment = planner.best(_first_point(choices, start))
    plan = _plan_of(runs, planner.surrogate.method, assessment)
    if assessment.failure_probability >= DIVERGING:
        raise DivergenceError(
            f"Under the best plan that was found, with {', '.join(plan.values.lines())}, the model fails or the cost "
            f"is undefined with a probability of {percent(assessment.failure_probability)}. Narrow the bounds or the "
            "belief to where both are defined."
        )
    if assessment.shortfall:
        raise InfeasibleError(_why_infeasible(goals, assessment), plan)
    if plan.check.doubt:
        warn_accuracy(plan.check.doubt)
    return plan


def _first_point(choices: Choices, start: Plan | Mapping[Any, Any] | None) -> np.ndarray | None:
    if start is None:
        return None
    if isinstance(start, Plan):
        return choices.bounds.nearest_point(choices.moved_on(start.values, start._choices.times))
    return choices.bounds.nearest_point(by_name(start, choices.bounds.ends, "start"))


def _plan_of(runs: Runs, method: str, assessment: Assessment) -> Plan:
    candidate = runs.choices.candidate(assessment.point)
    doubt = " ".join([*candidate.timeline.start.doubts, *_doubts(runs, assessment)]) or None
    form = f"found by {method}, and checked at {len(assessment.weights):,} fresh nodes"
    check = Check(
        verified=doubt is None,
        error=float(assessment.errors.max(initial=0.0)),
        model_runs=runs.count,
        failed_runs=int(np.isnan(assessment.costs).sum()),
        method=method,
        form="one run, as nothing is uncertain" if runs.is_certain else form,
        doubt=doubt,
    )
    return Plan(
        ByName(candidate.values),
        assessment.cost,
        assessment.cost_error,
        dict(zip(runs.goals.stated, assessment.probabilities.tolist(), strict=True)),
        dict(zip(runs.goals.stated, assessment.errors.tolist(), strict=True)),
        check,
        _choices=runs.choices,
        _candidate=candidate,
    )


def _doubts(runs: Runs, assessment: Assessment) -> Iterator[str]:
    if assessment.failure_probability > _NOTABLE_FAILURES:
        yield (
            f"Under this plan the model fails, or the cost is undefined, with a probability of "
            f"{assessment.failure_probability:.2g}. A failed run meets no requirement, and the cost is that of the "
            "others."
        )
    if assessment.has_heavy_tail:
        yield (
            f"The expected cost of {assessment.cost:.4g} is dominated by rare outcomes, so it may be off by far more "
            "than its standard error. Choose a cost that grows more slowly, such as one of a logarithm."
        )
    for condition, error, allowed in zip(runs.goals.stated, assessment.errors, assessment.allowed_errors, strict=True):
        if error > 2 * allowed:
            yield f"The probability of {condition} has a standard error of {error:.2g}. Raise max_runs."
    if runs.step_error > _NOTABLE_STEP_ERROR:
        yield (
            f"The steps of the paths with process noise may move a probability by {runs.step_error:.2g}. Give more "
            "times, so that the steps are shorter."
        )


def _why_infeasible(goals: Goals, assessment: Assessment) -> str:
    entries = zip(goals.stated, goals.levels, assessment.probabilities, strict=True)
    missed = [
        f"{condition} holds with the probability {reached:.4g} at best, where {level:g} is required"
        for condition, level, reached in entries
        if reached < level
    ]
    together = " together" if len(goals.levels) > 1 else ""
    return (
        f"No plan was found that meets the requirements{together}: {'; '.join(missed)}. Widen the bounds, or ask for "
        "less. The plan that comes nearest is in this error's `plan`."
    )
