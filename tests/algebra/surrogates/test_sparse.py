import numpy as np
import pytest
from scipy import stats

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(4))
def test_ten_terms_among_286_from_100_runs(seed, noise):
    rng = np.random.default_rng(seed)
    x = pf.normal(np.zeros(10), 1.0) if seed % 2 else pf.uniform(-np.ones(10), 1.0)
    basis, truth = total_degree_basis(x.basis.families, 3), np.zeros(286)
    truth[rng.choice(286, 10, replace=False)] = rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10)
    samples = x.sample(100, rng=rng)
    values = truth @ basis.evaluate((samples / x.std()).T) + noise * rng.normal(size=100)
    fitted, error = pf.sparse_expansion(x, samples, values, degree=3)
    np.testing.assert_allclose(fitted.coefficients, truth, atol=noise + 1e-10)
    assert np.count_nonzero(fitted.coefficients) <= (20 if noise else 11)
    assert error == pytest.approx(noise / values.std(), rel=0.6, abs=1e-9)


def test_ishigami_sobol_indices_and_an_honest_validation_error():
    def ishigami(points):
        a, b, c = points.T
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    x = pf.uniform(np.full(3, -np.pi), np.pi)
    samples, fresh = x.sample(150, rng=0), x.sample(5000, rng=1)
    fitted, error = pf.sparse_expansion(x, samples, ishigami(samples), degree=9)
    np.testing.assert_allclose(fitted.sobol(), [0.3139, 0.4424, 0.0], atol=0.005)
    actual = np.std(fitted.evaluate((fresh / x.std()).T) - ishigami(fresh)) / fitted.std()
    assert actual / 2 < error < 4 * actual


def test_inputs_of_any_distribution_stay_correlated_with_the_fit():
    pair = pf.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]])
    x = pf.stack([-pf.lognormal(0.0, 0.5), pf.random_variable(stats.gamma(3)), *pair, 7.0])
    samples = x.sample(40, rng=0)
    values = np.column_stack([np.log(-samples[:, 0]), samples[:, 1] + samples[:, 2] * samples[:, 3], samples[:, 4]])
    fitted, errors = pf.sparse_expansion(x, samples, values, degree=2)
    np.testing.assert_allclose([fitted[0].mean(), fitted[0].std()], [0.0, 0.5], atol=1e-9)
    assert (fitted[1] - x[1] - x[2] * x[3]).std() < 1e-8
    assert (fitted[2].mean(), fitted[2].std(), errors[2]) == (7.0, 0.0, 0.0)


def test_noise_is_not_mistaken_for_a_fit():
    x, rng = pf.normal(np.zeros(6), 1.0), np.random.default_rng(0)
    with pytest.warns(pf.AccuracyWarning, match="84 terms to 40 runs"):
        assert pf.sparse_expansion(x, x.sample(40, rng=rng), rng.normal(size=40)).validation_error > 0.9


@pytest.mark.parametrize(
    ("inputs", "samples", "values", "message"),
    [
        (pf.uniform(0, 1), np.linspace(0, 2, 9), np.ones(9), "Sample 5"),
        (pf.lognormal(), np.linspace(-1, 2, 9), np.ones(9), "Sample 0"),
        (pf.normal() * pf.normal(), np.ones(9), np.ones(9), "do not determine"),
        (pf.normal(), np.ones(9), np.ones(8), "a row for each run"),
        (pf.normal(), np.ones(3), np.ones(3), "at least 5"),
        (pf.normal(), np.ones(9), np.full(9, np.nan), "finite"),
        ([1, 2], np.ones(9), np.ones(9), "pf.stack"),
    ],
)
def test_bad_input(inputs, samples, values, message):
    with pytest.raises(pf.PcefiltError, match=message):
        pf.sparse_expansion(inputs, samples, values)
