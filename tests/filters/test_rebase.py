"""The low-rank rebase."""

import numpy as np
import pytest
from linear_gaussian import random_case

import pcefilt as pf
from pcefilt.filters.readable.rebase import leading_directions, low_rank_prior

pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")  # the data are arbitrary numbers


def covariance(coefficients):
    return coefficients[:, 1:] @ coefficients[:, 1:].T


@pytest.mark.parametrize("seed", range(3))
def test_the_leading_eigenvectors_of_the_correlation_are_kept_in_any_units(seed):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(size=(6, 10)) * 10.0 ** rng.integers(-9, 9, (6, 1))
    kept, dropped = leading_directions(coefficients, 3)
    scales = np.outer(*2 * [np.sqrt(np.diag(covariance(coefficients)))])
    values, vectors = np.linalg.eigh(covariance(coefficients) / scales)
    np.testing.assert_allclose(covariance(kept) / scales, (vectors * values)[:, 3:] @ vectors[:, 3:].T, atol=1e-12)
    np.testing.assert_array_equal(kept[:, 0], coefficients[:, 0])
    assert dropped == pytest.approx(values[:3].sum() / 6)


def test_independent_variables_all_keep_their_variance_in_any_units():
    stds = 10.0 ** np.random.default_rng(0).uniform(-9, 9, 50)
    stds[7] = 0.0
    (kept, dropped), (unit, _) = (
        low_rank_prior(np.column_stack([np.ones(50), np.diag(each)]), 10) for each in (stds, np.sign(stds))
    )
    assert kept.shape == (50, 11)
    np.testing.assert_allclose(np.diag(covariance(kept)), stds**2)
    np.testing.assert_allclose(kept[:, 1:], stds[:, None] * unit[:, 1:], rtol=1e-8)
    assert dropped == pytest.approx(1 - 10 / 49)


@pytest.mark.parametrize("rank", [0, 2, 4])
def test_a_prior_of_low_rank_is_kept_exactly(rank):
    rng = np.random.default_rng(0)
    prior = np.column_stack([np.ones(9), rng.normal(size=(9, rank)) @ rng.normal(size=(rank, 9))])
    kept, dropped = low_rank_prior(prior, 4)
    np.testing.assert_allclose(covariance(kept), covariance(prior), atol=1e-10)
    assert dropped < 1e-12


@pytest.mark.parametrize("update", [pf.SquareRootUpdate(), pf.LinearUpdate()], ids=repr)
def test_a_problem_of_low_rank_is_filtered_exactly(update):
    case = random_case(0, noisy=False)
    prior = case.prior | {next(iter(case.prior)): np.array([[1.0, 0], [1, 2], [-1, 1]]) @ pf.normal(np.zeros(2), 1.0)}
    full, low = (
        pf.assimilate(case.model, prior, case.data, method=method, **case.options)
        for method in (pf.Filter(), pf.Filter(update, rank=2))
    )
    assert low.final.basis.size == 3
    np.testing.assert_allclose(low.mean, full.mean, atol=1e-7)
    np.testing.assert_allclose(low.std, full.std, atol=1e-7)
    assert low.diagnostics["dropped_variance"].max() < 1e-12


@pytest.mark.parametrize("update", [pf.SquareRootUpdate(), pf.LinearUpdate()], ids=repr)
def test_the_variance_dropped_is_reported(update):
    case = random_case(0)
    result = pf.assimilate(case.model, case.prior, case.data, method=pf.Filter(update, rank=2), **case.options)
    final = result.final.vector()
    smallest = np.linalg.eigvalsh((final / final.std()).cov())[0]
    assert smallest > 1e-3
    assert result.diagnostics["dropped_variance"].iloc[-1] == pytest.approx(smallest / 3)


def test_cutting_into_the_prior_of_a_parameter_is_doubted():
    case = random_case(0, noisy=False)
    with pytest.warns(pf.AccuracyWarning, match="rank=1 leaves out"):
        pf.assimilate(case.model, case.prior, case.data, method=pf.Filter(rank=1), **case.options)
