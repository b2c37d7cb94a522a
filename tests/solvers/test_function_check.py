"""`project` checks its expansion, and improves it."""

import numpy as np
import pytest
from scipy import stats

import pcefilt as pf

MEAN, STD = np.exp(0.5), np.sqrt(np.exp(2) - np.exp(1))  # of exp(ξ)


@pytest.mark.parametrize("propagator", [pf.Quadrature(), pf.Regression(tolerance=10)], ids=["Gauss", "regression"])
def test_the_degree_rises_unless_it_is_given(propagator):
    calls = []
    found = propagator.project(lambda v: calls.append(1) or np.exp([v, -v]), pf.normal(0, 1))
    np.testing.assert_allclose([found.mean(), found.std()], [[MEAN] * 2, [STD] * 2], atol=0.01 * STD)
    assert len(calls) < 150
    with pytest.warns(pf.AccuracyWarning, match="Raise the degree"):
        assert propagator.project(np.exp, pf.normal(0, 1), degree=2).basis.degree == 2


def test_a_jump_warns_or_is_tabulated():
    inputs, share = pf.normal(np.zeros(2), 1), stats.norm.sf(1 / np.sqrt(2))
    with pytest.warns(pf.AccuracyWarning, match="max_runs"):
        pf.Quadrature().project(lambda v: float(v.sum() > 1), inputs)
    found = pf.Quadrature().project(lambda v: float(v.sum() > 1), inputs, max_runs=50_000)
    assert (found.mean(), found.var()) == pytest.approx((share, share * (1 - share)), abs=0.004)
    assert set(found.sample(100, rng=0)) == {0, 1}


def test_the_runs_of_a_regression_are_its_whole_budget():
    calls = []
    pf.Regression(runs=20).project(lambda v: calls.append(1) or v**2, pf.normal(0, 1))
    assert len(calls) == 20


def test_a_failure_beyond_the_fit_is_a_warning():
    with pytest.warns(pf.AccuracyWarning, match="fails with a probability"):
        pf.Quadrature().project(lambda v: v if v < 2 else np.nan, pf.normal(0, 1))
