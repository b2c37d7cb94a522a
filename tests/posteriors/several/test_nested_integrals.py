"""The integrals over each experiment's own unknowns: funnels, their check, and their budget."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from decays import GAIN, MODEL, RATE, assert_close, exact, experiments, gain, k, x
from numpy.testing import assert_allclose
from scipy import stats

import pcefilt as pf
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.verification import Verification
from pcefilt.posteriors.density import Fit, Likelihood
from pcefilt.posteriors.several import first_guess
from pcefilt.posteriors.several.anchors import anchor_at
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_unknowns import Entry, JointUnknowns
from pcefilt.posteriors.several.lattice_marginal import LatticeMarginal
from pcefilt.posteriors.several.lattices import InnerRule
from pcefilt.posteriors.several.marginal import InnerCheck
from pcefilt.posteriors.several.stored.marginal import StoredMarginal

mu, tau, z = sp.symbols("mu tau z")
SPREAD = pf.Model({x: 0}, observe={"y": mu + tau * z})
SPREAD_PRIOR = {x: 0.0, mu: pf.normal(0, 3), tau: pf.lognormal(0, 1), z: pf.each(pf.normal(0, 1))}


@pytest.mark.parametrize(("count", "noise"), [(2, 1e-4), (3, 0.01), (3, 0.2)])
def test_a_funnel(count, noise):
    """Given the spread tau, the readings are jointly normal."""
    readings = np.array([-0.8, 0.3, 1.1])[:count]
    data = {number: pd.DataFrame({"y": [reading]}) for number, reading in enumerate(readings)}
    result = pf.smooth(SPREAD, SPREAD_PRIOR, data, noise_std=noise)

    logs = np.linspace(-5, 5, 501)
    covariances = 9 + (np.exp(2 * logs) + noise**2)[:, None, None] * np.eye(count)
    weights = stats.norm.pdf(logs) * [stats.multivariate_normal.pdf(readings, cov=each) for each in covariances]
    evidence = np.log(weights.sum() * 0.02)
    weights /= weights.sum()
    std = np.sqrt(np.cov(np.exp(logs), aweights=weights, ddof=0))
    interval = np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, np.exp(logs))
    assert result.check.verified
    assert_allclose(result.summary().loc["tau", ["2.5%", "97.5%"]], interval, atol=0.15 * std)
    assert result.final["tau"].std() == pytest.approx(std, rel=0.06)
    assert result.log_likelihood == pytest.approx(evidence, abs=0.02)


class _Squared(Likelihood):
    """One reading of 1 for the square of the first variable, with a noise of 0.2."""

    readings = 1
    size = 1

    def __call__(self, values):
        return Fit.of_independent(1 - values[:1] ** 2, np.full((1, 1), 0.2))


@pytest.mark.parametrize("search_runs", [0, 5000])
def test_the_wider_inner_nodes_notice_a_mode_that_was_missed(search_runs):
    """The shared unknown has no effect, so its own nodes could never show the fault."""
    anywhere = (-np.inf, np.inf)
    shared = Entry(pf.normal(0, 1), anywhere)
    entries = {name: {"own": Entry(pf.normal(0, 1), anywhere), "shared": shared} for name in "ab"}
    joint = JointDensity(JointUnknowns(entries, [_Squared(), _Squared()]), int)
    marginal = LatticeMarginal(joint, [anchor_at(joint, np.array([1.0, 1.0, 0.0]), search_runs)], InnerRule(2))
    points = stats.norm.ppf((np.arange(1024)[None] + 0.5) / 1024)
    weights = np.exp(marginal(points) - stats.norm.logpdf(points[0]))
    verification = marginal.check_inner_nodes(Weighted(points, weights / weights.sum()), Budget(joint)).verification
    assert verification.has_passed == bool(search_runs)


def test_inner_nodes_that_fail_their_check_are_replaced_by_the_wider_ones(monkeypatch):
    def only_wider_pass(marginal, nodes, budget):
        wider = LatticeMarginal(marginal.joint, marginal.anchors, marginal.rule.widened())
        return InnerCheck(Verification(0.0 if marginal.rule.lattices > 1 else 1.0, has_light_tail=True), wider)

    monkeypatch.setattr(LatticeMarginal, "check_inner_nodes", only_wider_pass)
    monkeypatch.setattr(StoredMarginal, "at", lambda *arguments: None)
    data = {number: pd.DataFrame({"y": [reading]}) for number, reading in enumerate([-0.8, 0.3, 1.1])}
    result = pf.smooth(SPREAD, SPREAD_PRIOR, data, noise_std=0.01)
    assert result.check.verified
    assert result.summary().loc["tau", "97.5%"] == pytest.approx(3.14, abs=0.1)


def test_max_runs_counts_the_inner_runs():
    data, starts = experiments(14)
    prior = {x: pf.each(starts), k: RATE, gain: pf.each(GAIN)}
    method = pf.FullBayes(max_runs=60_000)
    result = pf.smooth(MODEL, prior, data, noise_std={"y": pf.lognormal(-3, 1)}, method=method)
    assert result.check.verified and result.check.model_runs <= 60_000
    assert_close(result.summary(), exact(data, starts, noise=None)[0], 0.1)


def test_experiments_that_runs_fit_are_not_filtered(monkeypatch):
    monkeypatch.delattr(first_guess, "first_fit")
    data, starts = experiments(2, spread=0)
    assert pf.smooth(MODEL, {x: pf.each(starts), k: RATE, gain: 1.0}, data, noise_std=0.05).check.verified


def test_short_experiments_that_disagree_are_doubted_without_a_filter(monkeypatch):
    """Seven readings are too few to show a pattern."""
    monkeypatch.delattr(first_guess, "first_fit")
    times = np.linspace(0, 4, 7)
    rng = np.random.default_rng(0)
    data = {rate: pd.DataFrame({"y": np.exp(-rate * times) + rng.normal(0, 1e-3, 7)}, times) for rate in (0.3, 0.8)}
    with pytest.warns(pf.AccuracyWarning, match="far better alone.*pf.each"):
        pf.smooth(MODEL, {x: 1.0, k: RATE, gain: 1.0}, data, noise_std={"y": pf.lognormal(-5, 2)})


def test_an_experiment_without_unknowns_of_its_own():
    """With z = 0 it reads mu, and the other two then fix tau alone."""
    data = {number: pd.DataFrame({"y": [reading]}) for number, reading in enumerate([0.0, -0.8, 1.1])}
    own = pf.each({0: 0.0, 1: pf.normal(0, 1), 2: pf.normal(0, 1)})
    result = pf.smooth(SPREAD, SPREAD_PRIOR | {z: own}, data, noise_std=1e-3)
    spreads = np.exp(np.linspace(-5, 5, 501))
    weights = stats.norm.pdf(np.log(spreads)) * stats.norm.pdf([[-0.8], [1.1]], 0, spreads).prod(axis=0)
    assert result.check.verified
    assert result.final["tau"].mean() == pytest.approx(np.average(spreads, weights=weights), abs=0.02)


def test_failures_within_an_experiment_are_reported():
    model = pf.Model({x: 0}, observe={"y": mu + tau * z + 1e-3 * sp.sqrt(z + 1)})
    data = {number: pd.DataFrame({"y": [reading]}) for number, reading in enumerate([-0.8, 0.3, 1.1])}
    with pytest.warns(pf.AccuracyWarning, match="The model fails at about"):
        pf.smooth(model, SPREAD_PRIOR, data, noise_std=0.3, method=pf.FullBayes(nodes=500))
