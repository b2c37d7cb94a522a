import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import random_case

import pcefilt as pf
from pcefilt.studies.baselines.metropolis import r_hat

x, k = sp.symbols("x k")


def assert_moments(draws, means, stds):
    """Means within four Monte Carlo errors, as the scatter between chains gives them; stds within 5%."""
    assert (np.abs(draws.mean() - means) < 4 * draws.groupby("chain").mean().sem()).all()
    np.testing.assert_allclose(draws.std(), stds, rtol=0.05)


def on_grid(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def test_a_skewed_prior_gives_bayes_rule():
    prior = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    chains = pf.metropolis_hastings(lambda value: value, prior, 1.0, noise_std=0.2, vectorised=True)
    assert_moments(chains.draws, 0.973666, np.sqrt(0.036964))
    assert 0.15 < chains.acceptance_rate < 0.35


def test_a_linear_record_gives_the_kalman_filter_at_its_end():
    case = random_case(0, noisy=False)
    chains = pf.metropolis_hastings(case.model, case.prior, case.data, steps=600, warmup=400, **case.options)
    means, covs = case.filtered
    assert_moments(chains.final, means[-1], np.sqrt(np.diag(covs[-1])))


def test_noise_that_depends_on_the_state_enters_the_likelihood():
    data, grid = pd.DataFrame({"x": [1.0, 2.0]}, index=[0.0, 1.0]), np.linspace(-5, 5, 4001)
    chains = pf.metropolis_hastings(pf.Model({x: 0}), {x: pf.lognormal(0, 1)}, data, noise_std=x / 2, warmup=300)
    values = np.exp(grid)
    log_density = -(grid**2) / 2 - 2 * ((1 - values) ** 2 + (2 - values) ** 2) / values**2 - 2 * grid
    assert_moments(np.log(chains.draws), *on_grid(grid, log_density))


def test_a_point_that_diverges_is_rejected_alone():
    model = pf.BlackBox(lambda state, p, t0, t1: np.where(state > 0, state, np.nan), states=["x"])
    data = pd.DataFrame({"x": [0.0]}, index=[1.0])
    chains = pf.metropolis_hastings(model, {"x": pf.normal()}, data, noise_std=1.0, t0=0, chains=10, warmup=200)
    assert_moments(chains.draws, np.sqrt(1 / np.pi), np.sqrt((1 - 2 / np.pi) / 2))  # half of N(0, 1/2)


def test_a_plain_function_equals_its_vectorised_form():
    arguments = (lambda v: np.array([v[0] + v[1], v[0], v[1]]), pf.normal([0, 0], 1), [1.0, np.nan, 0.0])
    plain, vectorised = (
        pf.metropolis_hastings(*arguments, noise_std=1.0, chains=20, vectorised=flag) for flag in (False, True)
    )
    pd.testing.assert_frame_equal(plain.draws, vectorised.draws)
    assert list(plain.draws) == ["x[0]", "x[1]"]
    assert_moments(plain.draws, [0.4, 0.2], np.sqrt([0.6, 0.4]))


def test_chains_stuck_in_separate_modes_warn():
    with pytest.warns(pf.AccuracyWarning, match="not converged"):
        chains = pf.metropolis_hastings(np.square, pf.normal(np.zeros(3), 1), [1, 1, 1], noise_std=0.01, steps=100)
    assert not chains.converged


def test_r_hat_sees_shifts_spreads_and_trends():
    draws, first = np.random.default_rng(0).normal(size=(4, 1000)), np.arange(4)[:, None] == 0
    assert r_hat(draws) < 1.01
    assert min(map(r_hat, (draws + first, draws * (1 + 3 * first), draws + np.linspace(0, 2, 1000)))) > 1.05


def test_what_has_no_likelihood_is_refused():
    case = random_case(0)
    with pytest.raises(pf.ModelError, match="process noise"):
        pf.metropolis_hastings(case.model, case.prior, case.data, **case.options)
    with pytest.raises(pf.DataError, match="noise level is zero"):
        pf.metropolis_hastings(np.sin, pf.normal(), 0.5, noise_std=0.0)
    with pytest.raises(pf.DataError, match="must give 2 values"):
        pf.metropolis_hastings(np.sin, pf.normal(), [0.5, 0.5], noise_std=1.0)
    with pytest.raises(pf.DivergenceError, match="any of 100 draws"):
        pf.metropolis_hastings(np.log, pf.normal(-50, 1), 0.5, noise_std=1.0)
