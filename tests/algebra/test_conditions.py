import math
import pickle

import numpy as np
import pytest
import static_problems
from scipy import stats

import pcefilt as pf
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.series.expansion import exact_values

N = stats.norm()


def test_comparisons_and_their_combinations():
    load, strength = pf.normal(10, 1), pf.normal(15, 1)
    assert (load > strength).probability() == pytest.approx(N.sf(5 / 2**0.5))
    assert (~(load < 19)).probability() == pytest.approx(N.sf(9))
    assert ((load > 9) & (11 >= load)).probability() == pytest.approx(1 - 2 * N.sf(1))  # noqa: SIM300
    assert ((load > 11) | (strength < 15)).probability() == pytest.approx(1 - N.cdf(1) / 2, rel=1e-3)
    assert (np.array([9.0, 10.0]) < load).probability() == pytest.approx([N.cdf(1), 0.5])
    assert ((load > 10) & (load < 10 + 1e-6)).probability() == pytest.approx(N.pdf(0) * 1e-6, rel=1e-3)
    assert load == load and load != strength and len({load, strength}) == 2


def test_ties_fall_on_the_right_side():
    count, ramp = pf.random_variable(stats.poisson(3)), np.maximum(pf.normal() * pf.normal(), 0)
    assert [(count < 3).probability(), (count <= 3).probability()] == pytest.approx(stats.poisson(3).cdf([2, 3]))
    assert count.cdf([2.5, 3]) == pytest.approx(stats.poisson(3).cdf([2, 3]))
    found = [each.probability() for each in (ramp < 0, ramp <= 0, ~(ramp <= 0), ramp >= 0, count - count <= 0)]
    assert found == pytest.approx([0, 0.5, 0.5, 1, 1], abs=1e-3)
    assert np.floor(pf.uniform(0, 4)).quantile([0.1, 0.3, 0.6, 0.9]) == pytest.approx([0, 1, 2, 3], abs=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "saddle, two design points",
        "concave parabola, 10 inputs",
        "union of 20 half-spaces",
        "union of unlike branches",
        "corner of 10 uniforms",
        "Student's ratio, 7 inputs",
    ],
)
@pytest.mark.slow
def test_tail_probabilities(name):
    condition, exact = static_problems.TAILS[name]()
    assert condition.probability() == pytest.approx(exact, rel=0.1, abs=0)


@pytest.mark.slow
def test_tail_quantiles_and_distribution_function():
    x = pf.normal(10, 1) * (1 + 0.1 * pf.normal())
    assert x.quantile([1e-6, 1e-8]) == pytest.approx([4.340, 3.561], abs=0.01)
    v, law = pf.normal(np.zeros(3)), stats.chi2(3)
    levels = np.array([1e-7, 1e-3, 0.3, 0.99, 1 - 1e-6])
    found = (v @ v).cdf(law.ppf(levels))
    assert np.minimum(found, 1 - found) == pytest.approx(np.minimum(levels, 1 - levels), rel=0.05)
    np.testing.assert_array_equal(found, (v @ v).cdf(law.ppf(levels)))
    assert (pf.normal() ** 2).cdf([-np.inf, 1e-12, 30]) == pytest.approx(stats.chi2(1).cdf([0, 1e-12, 30]), rel=1e-2)
    assert list((pf.uniform() * pf.uniform()).cdf([-0.1, 1.1])) == [0, 1]


@pytest.mark.slow
def test_a_region_too_thin_to_resolve_warns():
    x = pf.normal(np.zeros(4))
    with pytest.warns(pf.AccuracyWarning, match="too thin"):
        (abs(x @ x - 4) < 1e-7).probability()


@pytest.mark.parametrize(
    ("law", "condition", "expected"),
    [
        (stats.norm(10, 1), lambda x: x > 11, stats.truncnorm(1, np.inf, 10)),
        (stats.norm(), lambda x: (x > 6) & (x < 7), stats.truncnorm(6, 7)),
        (stats.uniform(0, 4), lambda x: x**2 < 4, stats.uniform(0, 2)),
        (stats.expon(), lambda x: x > 3, stats.expon(3)),
    ],
)
def test_given_is_the_truncated_distribution(law, condition, expected):
    x = pf.random_variable(law)
    y = pickle.loads(pickle.dumps(x.given(condition(x))))
    assert (y.mean(), y.std()) == pytest.approx((expected.mean(), expected.std()), rel=1e-5)
    levels = [1e-4, 0.5, 0.999]
    assert y.quantile(levels) == pytest.approx(expected.ppf(levels), rel=1e-4)
    assert y.pdf(expected.median()) == pytest.approx(expected.pdf(expected.median()), rel=1e-3)


def test_variables_given_one_condition_are_jointly_right():
    load, strength, other = pf.normal(10, 1), pf.normal(15, 1), pf.uniform()
    failed, excess = load > strength, stats.truncnorm(5 / 2**0.5, np.inf, -5, 2**0.5)
    assert load.given(failed).mean() == pytest.approx(12.5 + excess.mean() / 2)
    assert (load.given(failed) - strength.given(failed)).quantile(0.01) == pytest.approx(excess.ppf(0.01), rel=0.05)
    assert (load + other).given(failed).var() == pytest.approx(0.5 + excess.var() / 4 + 1 / 12, rel=1e-4)
    assert other.given(failed).quantile([0, 0.3, 1]) == pytest.approx([0, 0.3, 1])


@pytest.mark.parametrize("level", [1.0, 30.0])
def test_given_a_condition_on_several_germs(level):
    v = pf.normal(np.zeros(2))
    inside = v.given(v @ v > level)  # the squared length is exponential, and so forgets the level
    assert inside.var() == pytest.approx([level / 2 + 1] * 2, rel=0.02)
    assert np.sum(inside.sample(1000, rng=0) ** 2, axis=1).min() > level


def test_given_either_of_two_intervals():
    x = pf.normal()
    y = x.given((x < -1) | (x > 2))
    assert y.cdf(0.0) == pytest.approx(N.sf(1) / (N.sf(1) + N.sf(2)), rel=1e-5)
    assert y.mean() == pytest.approx((N.pdf(2) - N.pdf(1)) / (N.sf(1) + N.sf(2)), rel=1e-3)


@pytest.mark.parametrize(
    "chain",
    [
        lambda a: a.given(a > 0).given(a < 1),
        lambda a: a.given(a < 2).given(a > 0).given(a < 1),
        lambda a: ((2 * a.given(a > 0) + 1).given(a < 1) - 1) / 2,
        lambda a: a.given(a > 0).given(a.given(a > 0) < 1),
        lambda a: a.given(a > -1).given(a < 1).given(a.given(a > -1) > 0),
        lambda a: pickle.loads(pickle.dumps(a.given(a > 0))).given(a < 1),
    ],
)
def test_a_chain_of_conditions_is_their_conjunction(chain):
    found, expected = chain(pf.normal()), stats.truncnorm(0, 1)
    assert (found.mean(), found.std()) == pytest.approx((expected.mean(), expected.std()), rel=1e-5)


def test_a_chain_of_conditions_in_several_germs():
    a, b = pf.normal(), pf.normal()
    # The wedge between the angles 0 and 3π/4, in which the radius is independent of the angle.
    mean = math.sqrt(math.pi / 2) * math.sin(3 * math.pi / 4) / (3 * math.pi / 4)
    assert a.given(b > 0).given(a + b > 0).mean() == pytest.approx(mean, abs=3e-3)
    total = (a + b).given(b > 0).given(a > 0).given(b < 1)
    assert total.mean() == pytest.approx(stats.halfnorm.mean() + stats.truncnorm(0, 1).mean(), abs=3e-3)


def test_a_condition_on_a_conditional_input_reaches_what_was_computed_from_it():
    a = pf.normal()
    positive = a.given(a > 0)
    output = from_function(lambda points: exact_values(positive, positive.germs, points), positive.germs)
    assert output.given(positive < 1).mean() == pytest.approx(stats.truncnorm(0, 1).mean(), rel=1e-5)


@pytest.mark.parametrize(
    "mix",
    [
        lambda a, b: a.given(a > 0) - a,
        lambda a, b: np.exp(a) * a.given(a > 0),
        lambda a, b: a.given(a > b) - b,
        lambda a, b: pf.cov(a.given(a > 0), a),
        lambda a, b: a.given(a > 0) - a.given(a < 0),
        lambda a, b: pickle.loads(pickle.dumps(a.given(a > 0))) > a,
        lambda a, b: (a + b).given(a > 0).sobol(a),
    ],
)
def test_a_conditional_variable_is_not_mixed_with_one_that_lacks_its_condition(mix):
    with pytest.raises(pf.ModelError, match="give the condition last"):
        mix(pf.normal(), pf.normal())


def test_a_conditional_variable_combines_with_all_that_its_condition_leaves_alone():
    a, b, c = pf.normal(np.zeros(3))
    positive = a.given(a > 0)
    assert (positive + b).var() == pytest.approx(stats.halfnorm.var() + 1, rel=1e-5)
    assert (positive + c.given(c > 0)).var() == pytest.approx(2 * stats.halfnorm.var(), rel=1e-4)
    assert ((a + b).given(a > 0) - b - positive).std() == pytest.approx(0, abs=1e-9)
    assert (a.given(a > 0).given(a < 1) - a.given((a > 0) & (a < 1))).std() == pytest.approx(0, abs=1e-9)
    assert b.given(a > 0).given(a < 1).coefficients == pytest.approx(b.coefficients)


def test_conditional_probabilities():
    a, b = pf.normal(), pf.normal()
    assert (a > [1, -1]).probability(given=a > 0) == pytest.approx([2 * N.sf(1), 1], rel=1e-5)
    assert (a + b > 0).probability(given=b > 0) == pytest.approx(0.75, abs=1e-3)
    assert (a > 6).probability(given=a > 5) == pytest.approx(N.sf(6) / N.sf(5), rel=1e-3)


def test_comparisons_with_infinity():
    x = pf.normal() * pf.lognormal()
    assert list((x < [np.inf, -np.inf]).probability()) == [1, 0]
    assert list((np.array([np.inf, 0, -np.inf]) <= pf.normal()).probability()) == pytest.approx([0, 0.5, 1])


def test_a_random_walk_stays_positive_as_sparre_andersen_found():
    walk = np.tri(120) @ pf.normal(np.zeros(120))
    expected = math.comb(240, 120) / 4**120
    assert (walk > 0).all().probability() == pytest.approx(expected, rel=0.02)
    assert (walk >= 0).any().probability() == pytest.approx(1 - expected, abs=1e-3)


@pytest.mark.parametrize("level", [1.0, 5.0])
def test_rare_and_common_extremes_of_correlated_gaussians(level):
    shared = np.linspace(-9, 9, 2001)
    weights = N.pdf(shared) / N.pdf(shared).sum()
    scores = (level - 0.9 * shared) / math.sqrt(0.19)
    path = 0.9 * pf.normal() + pf.normal(np.zeros(70), math.sqrt(0.19))
    some_above = weights @ -np.expm1(70 * N.logcdf(scores))
    assert (path > level).any().probability() == pytest.approx(some_above, rel=0.03)
    assert (path > level).all().probability() == pytest.approx(weights @ N.sf(scores) ** 70, rel=0.05)


def test_a_path_leaves_a_band():
    path = 0.9 * pf.normal(degree=1) + pf.normal(np.zeros(20), math.sqrt(0.19), degree=1)
    inside = N.expect(lambda u: (N.cdf((3 - 0.9 * u) / 0.19**0.5) - N.cdf((-3 - 0.9 * u) / 0.19**0.5)) ** 20)
    assert (abs(path) > 3).any().probability() == pytest.approx(1 - inside, rel=0.02)


def test_extremes_of_lognormals_and_constants():
    path = pf.concatenate([1.0, pf.lognormal(np.zeros(12), 1)])
    assert (path > math.e).any().probability() == pytest.approx(1 - N.cdf(1) ** 12, rel=1e-3)
    assert (path >= 1).all().probability() == pytest.approx(0.5**12, rel=1e-3)
    assert [(path > 1).all().probability(), (path > -1).all().probability()] == [0, 1]


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda x: 0 < x < 1, TypeError, "neither true nor false"),
        (lambda x: max(x, 0), TypeError, "np.where"),
        (lambda x: (x > 0) & 1, TypeError, "parentheses"),
        (lambda x: x > math.nan, pf.ModelError, "NaN"),
        (lambda x: x.given(True), pf.ModelError, "needs one condition"),
        (lambda x: x.given(x > [0, 1]), pf.ModelError, r"\.all\(\)"),
        (lambda x: x.given(x**2 < -1), pf.ModelError, "never holds"),
        (lambda x: x.given(x > 1).given(x < 0), pf.ModelError, "never holds"),
        (lambda x: (x > 0).probability(given=x**2 < -1), pf.ModelError, "never holds"),
        (lambda x: (x > 0).probability(given=True), pf.ModelError, "must be a condition"),
    ],
)
def test_misuse_is_named(misuse, error, message):
    with pytest.raises(error, match=message):
        misuse(pf.normal())
