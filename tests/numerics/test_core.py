"""The parts of `maximise` and `integrate` that have an answer of their own."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import Derivatives, LogDensity
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.integrate import integrate
from pcefilt.numerics.maximise import highest, maximise
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.trust_region import local_maxima, runs_per_step
from pcefilt.numerics.verification import verify
from pcefilt.numerics.weights import pareto_shape, weighted_quantiles
from pcefilt.posteriors.density import Fit, derivatives_of


def test_a_part_of_a_budget_spends_the_whole():
    meter = SimpleNamespace(runs=100, work=1000.0)
    whole = Budget(meter, most_runs=1100, most_work=5000.0)
    half = whole.share(0.5)
    assert (whole.remaining, half.remaining, whole.next_runs(30).remaining) == (400, 200, 30)
    meter.runs += 250
    meter.work += 2500
    assert (whole.remaining, half.remaining) == (150, 0)


def test_work_before_the_first_run_does_not_exhaust_a_budget():
    assert Budget(SimpleNamespace(runs=0, work=10.0), most_runs=50, most_work=5000.0).remaining == 50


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


class LeastSquares(LogDensity):
    """Standard normal residuals, under a standard normal prior."""

    def __init__(self, size, residuals):
        super().__init__(Mixture.standard(size))
        self.residuals = residuals

    def fit(self, points):
        residuals = np.vstack([self.residuals(points), points])
        self.count(residuals[0])
        return Fit.of_independent(residuals, np.ones((len(residuals), 1)))

    def __call__(self, points):
        return self.fit(points).log_likelihood

    def derivatives(self, points, steps):
        return Derivatives(*derivatives_of(self.fit, points, steps))


def test_large_residuals_do_not_slow_the_search():
    """Brown and Dennis' function has a sum of squares of 85822.2 at its minimum (Moré, Garbow and Hillstrom 1981)."""
    times = np.arange(1, 21)[:, None] / 5

    def residuals(points):
        a, b, c, d = 30 * points
        return (a + times * b - np.exp(times)) ** 2 + (c + d * np.sin(times) - np.cos(times)) ** 2

    density = LeastSquares(4, residuals)
    (best,) = local_maxima(density, np.array([[25], [5], [-5], [-1]]) / 30, Budget(density), steps=30)
    assert np.sum(residuals(best.centre[:, None]) ** 2) == pytest.approx(85822.2, abs=0.1)


def test_a_short_budget_takes_the_best_start_to_its_end():
    density = LeastSquares(2, lambda u: np.array([30 * (u[1] - u[0] ** 2), 30 * (u[0] - 1)]))
    starts = np.random.default_rng(0).normal(0, 3, (2, 40))
    ends = local_maxima(density, starts, Budget(density, most_runs=120 * runs_per_step(density)))
    assert highest(ends).centre == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("phase", [0.0, 0.8, np.pi / 2])
def test_a_light_alias_is_found_whatever_its_phase(phase):
    """At these times the frequencies w and 8π - w fit equally well, and the prior gives the second 3% of the mass."""
    times = np.arange(1, 61)[:, None] / 4

    def residuals(points):
        angles = 1.5 * np.exp(0.7 * points[2]) * times
        return (points[0] * np.cos(angles) + points[1] * np.sin(angles) - np.cos(8.6 * times + phase)) / 0.3

    density = LeastSquares(3, residuals)
    maxima = maximise(density, np.zeros((3, 1)), Budget(density, most_runs=30_000)).maxima
    frequencies = [1.5 * np.exp(0.7 * maximum.centre[2]) for maximum in maxima[:2]]
    assert frequencies == pytest.approx([8.6, 8 * np.pi - 8.6], abs=0.01)


def test_the_thin_end_of_a_funnel_is_found():
    readings = np.array([-2.1, 0.4, 1.9, 0.8])
    density = LeastSquares(6, lambda u: (3 * u[0] + np.exp(u[1]) * u[2:] - readings[:, None]) / 0.1)
    budget = Budget(density, most_runs=150_000)
    found = integrate(density, maximise(density, np.zeros((6, 1)), budget.share(0.1)).maxima, 2000, budget)

    grid = np.linspace(-3, 4, 700)
    exact = [stats.multivariate_normal(cov=9 + (np.exp(2 * u) + 0.01) * np.eye(4)).pdf(readings) for u in grid]
    exact *= stats.norm.pdf(grid)
    probabilities = np.array([0.025, 0.5, 0.975])
    assert found.verification.has_passed
    assert weighted_quantiles(found.nodes.points[1], found.nodes.weights, probabilities) == pytest.approx(
        weighted_quantiles(grid, exact, probabilities), abs=0.06
    )


def test_particles_stay_on_a_ridge_that_no_node_hits():
    density = LeastSquares(5, lambda u: 1e7 * (u[:2] - np.sin(2 * u[2:4]) * u[3:]))
    budget = Budget(density, most_runs=40_000)
    found = integrate(density, local_maxima(density, np.zeros((5, 1)), budget), 500, budget, budget)
    assert found.is_of_particles
    assert not (found.verification and found.verification.has_passed)
    assert np.abs(density.residuals(found.nodes.points)).max() < 6
