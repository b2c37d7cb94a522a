"""What `FullBayes` does when nodes are needless, too costly, or fail."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from grids import Grid, points
from scipy import stats

import pcefilt as pf
from pcefilt.models import lorenz63
from pcefilt.posteriors.density import PosteriorDensity

x, k = sp.symbols("x k")
DECAY = pf.Model({x: -k * x})
PRIOR = {x: pf.normal(1, 0.3), k: pf.lognormal(0, 1.5)}
LATE = pd.DataFrame({"x": [0.05, 0.01]}, [1.0, 2.0])


def test_a_posterior_that_is_gaussian_is_returned_as_it_is():
    data = DECAY.simulate({x: 1.0, k: 0.5}, np.linspace(0, 5, 200), noise_std=0.002, rng=0)
    options = {"noise_std": 0.002, "gate": 1 - 1e-9}  # a gate needs the smoother, whose answer is then at hand
    result, first = (pf.smooth(DECAY, PRIOR, data, method=each, **options) for each in (None, pf.GaussNewton()))
    assert result.check.verified and result.check.effective_nodes is None and result.check.model_runs < 3000
    assert result.mean.equals(first.mean) and result.std.equals(first.std)
    assert not first.check.verified


@pytest.mark.slow
def test_many_lognormal_rates_get_a_gaussian_answer():
    states = sp.symbols("x0:61")
    rates = sp.symbols("k0:61")
    model = pf.Model({state: -rate * state for state, rate in zip(states, rates, strict=True)})
    times = np.arange(6.0)
    data = pd.DataFrame({state.name: np.exp(-0.5 * times) for state in states}, times)
    prior = dict.fromkeys(states, 1.0) | {rate: pf.lognormal(np.log(0.5), 0.5) for rate in rates}
    found = pf.smooth(model, prior, data, noise_std=0.03).final[rates[7]]
    information = np.sum((times * np.exp(-0.5 * times) / 0.03) ** 2)
    assert (found.mean(), found.std()) == pytest.approx((0.5, information**-0.5), rel=0.03)


def test_the_filters_say_that_they_are_gaussian():
    for method, form in {None: "a sum of Gaussians", pf.GaussNewton(): "a Gaussian approximation"}.items():
        result = pf.assimilate(DECAY, PRIOR, LATE.iloc[:1] + 1, noise_std=0.1, method=method)
        assert f"Not verified: {form}" in str(result)
    assert "a sum of Gaussians" in str(pf.Tracker(DECAY, PRIOR, noise_std=0.1))


def test_chaos_keeps_the_gaussian_answer_unverified():
    prior = {("x", "y", "z"): pf.normal([1.5, -1.5, 25.5], 1.4), "sigma": 10, "rho": 28, "beta": 8 / 3}
    data = lorenz63.model.simulate(prior, 0.25 * np.arange(200), noise_std=1.4, rng=0)
    result = pf.smooth(lorenz63.model, prior, data, noise_std=1.4)
    assert not result.check.verified and "Gaussian approximation" in str(result.check)
    assert result.mean.equals(pf.smooth(lorenz63.model, prior, data, noise_std=1.4, method=pf.GaussNewton()).mean)


def test_a_costly_black_box_is_tested_and_corrected_only_if_asked():
    calls = []

    def step(state, parameters, start, stop):
        calls.append(start)
        return state * np.exp(-parameters * (stop - start))

    box = pf.BlackBox(step, states=["x"], parameters=["k"])
    with pytest.warns(pf.AccuracyWarning, match="larger max_runs"):
        rough = pf.smooth(box, PRIOR, LATE, noise_std=0.05, t0=0)
    assert not rough.check.verified and rough.check.model_runs <= 256 and rough.model_runs == len(calls)
    fine = pf.smooth(box, PRIOR, LATE, noise_std=0.05, t0=0, method=pf.FullBayes(max_runs=8000))
    exact = pf.smooth(DECAY, PRIOR, LATE, noise_std=0.05, t0=0)
    assert fine.check.verified and fine.check.model_runs <= 8010
    np.testing.assert_allclose(np.log(points(fine.final[k])), np.log(points(exact.final[k])), atol=0.15)


def test_nodes_that_fail_have_no_weight_and_are_reported():
    model, data = pf.Model({x: -sp.sqrt(k) * x}), pd.DataFrame({"x": [0.9, 0.95]}, [1.0, 2.0])
    with pytest.warns(pf.AccuracyWarning, match="model fails at about"):
        result = pf.smooth(model, {x: 1.0, k: pf.normal(0.02, 0.05)}, data, noise_std=0.3, t0=0)
    grid = Grid(
        lambda rate: (
            stats.norm.logpdf(rate, 0.02, 0.05)
            + sum(stats.norm.logpdf(value, np.exp(-np.sqrt(rate) * time), 0.3) for time, value in data["x"].items())
        ),
        rate=np.linspace(0, 0.3, 3000),
    )
    assert result.check.failed_runs and not result.check.verified
    assert grid.distance(points(result.final[k]), grid.values["rate"]) < 0.1


def test_it_goes_on_where_the_smoother_diverges():
    model, times = pf.Model({x: k * x**2}), np.array([1.0, 2.0, 3.0])
    data, prior = pd.DataFrame({"x": 1 / (1 - 0.1 * times)}, times), {x: 1.0, k: pf.lognormal(3, 4)}
    with pytest.raises(pf.DivergenceError):
        pf.smooth(model, prior, data, noise_std=0.01, t0=0, method=pf.GaussNewton())
    result = pf.smooth(model, prior, data, noise_std=0.01, t0=0)
    assert result.check.verified and result.final[k].mean() == pytest.approx(0.1, abs=1e-3)


def test_readings_without_noise_leave_its_level_near_zero():
    data = DECAY.simulate({x: 1.0, k: 0.5}, np.linspace(0, 5, 30))
    with pytest.warns(pf.AccuracyWarning, match="no noise"):
        result = pf.smooth(DECAY, PRIOR, data)
    assert result.final[k].mean() == pytest.approx(0.5, abs=1e-5)


def test_an_interrupt_carries_the_gaussian_answer(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(PosteriorDensity, "derivatives", interrupt)
    with pytest.raises(KeyboardInterrupt) as stop:
        pf.smooth(DECAY, PRIOR, LATE + 0.4, noise_std=0.05, t0=0, gate=1 - 1e-9)
    assert len(stop.value.result.data) == 2 and not stop.value.result.check.verified


def test_invert_warns_from_threads():
    def misfit():
        pf.invert(lambda u: [np.exp(u), np.exp(u)], pf.normal(), [1.0, 2.0], noise_std=0.01)

    with warnings.catch_warnings(record=True, action="always") as caught:
        threads = [threading.Thread(target=misfit) for _ in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert ["misses the measurement" in str(each.message) for each in caught] == [True] * 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.FullBayes(nodes=3), "nodes"),
        (lambda: pf.FullBayes(max_runs=0), "max_runs"),
        (lambda: pf.assimilate(DECAY, PRIOR, LATE, noise_std=pf.lognormal(0, 1)), "pf.smooth"),
        (lambda: pf.assimilate(DECAY, PRIOR, LATE, noise_std=0.1, method=pf.FullBayes()), "not a method"),
        (lambda: pf.smooth(DECAY, PRIOR, LATE, noise_std=pf.uniform(-2, -1)), "must be positive"),
        (lambda: pf.smooth(DECAY, PRIOR, LATE, noise_std={"x": sp.Symbol("s") * x}), "'s'"),
        (lambda: pf.propagate(DECAY, PRIOR, [0, 0.1]).predictive(), "does not know the noise"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((pf.ModelError, pf.DataError), match=message):
        call()
