import pickle

import numpy as np
import pytest
from scipy import stats

import pcefilt as pf
from pcefilt.algebra.functions import from_function, stepwise

TIMES = np.array([2.0, 5.0, 10.0, 20.0, np.inf])
LEVELS = np.array([-1.0, -0.2, 0.4, 1.0])
CDF = np.append(stats.norm.cdf(LEVELS), 1.0)
MASSES = np.diff(CDF, prepend=0)


def first_time(germs, values=TIMES):
    def index(points):
        return np.searchsorted(LEVELS, points.sum(axis=0) / np.sqrt(germs))

    return stepwise(values, from_function(index, pf.normal(np.zeros(germs)).germs, degree=1))


@pytest.mark.parametrize(("germs", "error"), [(1, 1e-7), (3, 2e-3), (200, 8e-3)])
def test_a_time_that_may_never_come(germs, error):
    time = first_time(germs)
    assert (time.mean(), time.std()) == (np.inf, np.inf)
    assert np.isnan(time.skew())
    assert repr(time).startswith("RandomVariable(median 10 (inf with probability 0.1")
    assert f"{pf.stack([time, 1.0]):.1f}".startswith("[median 10.0 (inf with probability 0.1")
    assert time.cdf(TIMES) == pytest.approx(CDF, abs=error)
    assert time.cdf([1.9, 9.9, 1e9]) == pytest.approx([0, CDF[1], CDF[3]], abs=error)
    assert list(time.quantile([0, 0.3, 0.5, 0.8, 0.9, 1])) == [2, 5, 10, 20, np.inf, np.inf]
    assert set(time.sample(300, rng=0)) == set(TIMES)
    conditions = [time <= 10, time < 10, time < np.inf, time >= np.inf, time > np.inf, (time > 2) & (time <= 10)]
    expected = [CDF[2], CDF[1], CDF[3], MASSES[4], 0, CDF[2] - CDF[0]]
    assert [each.probability() for each in conditions] == pytest.approx(expected, abs=error)
    assert np.minimum(time, 10).mean() == pytest.approx(np.minimum(TIMES, 10) @ MASSES, abs=10 * error)
    assert time.given(time < np.inf).mean() == pytest.approx(TIMES[:4] @ MASSES[:4] / CDF[3], abs=20 * error)


def test_conditions_on_a_time_chain_and_reach_other_variables():
    a = pf.normal()
    time = stepwise(TIMES, from_function(lambda points: np.searchsorted(LEVELS, points[0]), a.germs))
    late = pickle.loads(pickle.dumps(time)).given(time > 5)
    assert late.quantile([0.1, 0.9]).tolist() == [10, np.inf]
    assert time.given(time > 5).mean() == np.inf
    assert time.given(time > 5).given(time < np.inf).mean() == pytest.approx(np.average(TIMES[2:4], 0, MASSES[2:4]))
    assert a.given(time < np.inf).mean() == pytest.approx(stats.truncnorm(-np.inf, 1).mean(), rel=1e-5)
    assert time.given(a > 0).cdf([5, 20]) == pytest.approx([0, 2 * CDF[3] - 1])
    assert pf.stack([time, a]).mean() == pytest.approx([np.inf, 0])
    assert (time + a < 10).probability() == pytest.approx(stats.norm.cdf(0), abs=1e-5)


def test_an_infinity_that_never_occurs_leaves_the_moments_finite():
    time = first_time(1, [1, 2, 3, 4, 5, np.inf])
    law = stats.rv_discrete(values=([1, 2, 3, 4, 5], MASSES))
    assert (time.mean(), time.var()) == pytest.approx((law.mean(), law.var()))
    certain = stepwise(TIMES, pf.stack([1.0, 4.0]))
    assert certain.quantile(0.5).tolist() == certain.mean().tolist() == [5, np.inf]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: first_time(1, TIMES[::-1]), "ascending"),
        (lambda: first_time(1, TIMES[:3]), "from 0 to 2"),
        (lambda: stepwise(TIMES, pf.uniform(0, 4)), "whole values"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises(pf.ModelError, match=message):
        misuse()
