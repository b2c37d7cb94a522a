"""A posterior whose filter is too costly for thousands of nodes, against a particle filter."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

PEOPLE = 1e4
RECOVERY = 0.25
PARTICLES = 10_000
SUBSTEPS = 4


def move_one_day(s, i, b, q, rng):
    """Take Heun's steps of the epidemic, with the walk of b in two halves around each."""
    step = 1 / SUBSTEPS
    for _ in range(SUBSTEPS):
        b = b + q * np.sqrt(step / 2) * rng.normal(size=len(b))
        first = np.exp(b) * s * i / PEOPLE
        guess = i + step * (first - RECOVERY * i)
        infections = step * (first + np.exp(b) * (s - step * first) * guess / PEOPLE) / 2
        s = s - infections
        i = i + infections - step * RECOVERY * (i + guess) / 2
        b = b + q * np.sqrt(step / 2) * rng.normal(size=len(b))
    return s, i, b


def simulated_counts(rng):
    s, i, b = np.array([[PEOPLE - 10], [10.0], [np.log(0.5)]])
    counts = []
    for _ in range(45):
        s, i, b = move_one_day(s, i, b, 0.08, rng)
        counts.append(rng.poisson(np.exp(b) * s * i / PEOPLE).item())
    return counts


def by_particles(counts, q, rng):
    """Return the log-likelihood of a size `q` of the walk, and the first two moments of the last b."""
    s = np.full(PARTICLES, PEOPLE - 10)
    i = rng.lognormal(np.log(10), 0.5, PARTICLES)
    b = rng.normal(np.log(0.5), 0.3, PARTICLES)
    log_likelihood = 0.0
    for count in counts:
        s, i, b = move_one_day(s, i, b, q, rng)
        weights = stats.poisson.pmf(count, np.exp(b) * s * i / PEOPLE)
        log_likelihood += np.log(weights.mean())
        chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(PARTICLES) + 0.5) / PARTICLES)
        s, i, b = np.array([s, i, b])[:, chosen]
    return log_likelihood, b.mean(), np.mean(b**2)


@pytest.mark.slow
def test_a_transmission_rate_that_walks_by_an_unknown_size():
    s, i, b, q = sp.symbols("s i b q")
    infections = sp.exp(b) * s * i / PEOPLE
    model = pf.Model(
        {s: -infections, i: infections - RECOVERY * i, b: 0},
        diffusion={b: q},
        observe={"cases": pf.Sensor(infections, noise=pf.Poisson())},
    )
    prior = {s: PEOPLE - 10, i: pf.lognormal(np.log(10), 0.5), b: pf.normal(np.log(0.5), 0.3)}
    rng = np.random.default_rng(0)
    counts = simulated_counts(rng)
    data = pd.DataFrame({"cases": counts}, np.arange(1.0, 46))
    result = pf.smooth(model, prior | {q: pf.lognormal(np.log(0.1), 0.7)}, data, t0=0)
    assert result.check.verified

    sizes = np.geomspace(0.03, 0.2, 14)
    log_likelihoods, means, squares = np.transpose([by_particles(counts, size, rng) for size in sizes])
    weights = np.exp(log_likelihoods - log_likelihoods.max()) * stats.norm.pdf(np.log(sizes / 0.1) / 0.7)
    weights /= weights.sum()
    for name, mean, square in ((q, weights @ sizes, weights @ sizes**2), (b, weights @ means, weights @ squares)):
        std = np.sqrt(square - mean**2)
        assert (result.final[name].mean(), result.final[name].std()) == pytest.approx((mean, std), abs=0.25 * std)
