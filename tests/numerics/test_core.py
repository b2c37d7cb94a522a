"""The parts of `maximise` and `integrate` that have an answer of their own."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.verification import verify
from pcefilt.numerics.weights import pareto_shape


def test_a_part_of_a_budget_spends_the_whole():
    meter = SimpleNamespace(runs=100, work=1000.0)
    whole = Budget(meter, most_runs=1100, most_work=5000.0)
    half = whole.share(0.5)
    assert (whole.remaining, half.remaining, whole.next_runs(30).remaining) == (400, 200, 30)
    meter.runs += 250
    meter.work += 2500
    assert (whole.remaining, half.remaining) == (150, 0)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_the_tail_of_pareto_weights_is_measured(shape):
    weights = stats.genpareto(shape).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert pareto_shape(weights / weights.sum()) == pytest.approx(shape, abs=0.05)


def evenly(law):
    return Weighted(law.ppf((np.arange(4000) + 0.5) / 4000)[None], np.full(4000, 1 / 4000))


@pytest.mark.parametrize(
    ("law", "passes"),
    [(stats.norm(0.2, 1), True), (stats.norm(0.3, 1), False), (stats.norm(0, 1.1), True), (stats.t(5), False)],
)
def test_a_second_set_must_agree_in_the_middle_and_in_the_tails(law, passes):
    assert verify(evenly(stats.norm()), evenly(law)).has_passed == passes
