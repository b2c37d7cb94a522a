"""The one-pass filter with each update and rebase, and its compiled loop against its readable one."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case

import pcefilt as pf
from pcefilt.filters.readable import filter as filters
from pcefilt.models import lorenz63, lotka_volterra, pendulum

x, u = sp.symbols("x u")
BENDING = pf.Model.discrete({x: x + u * x**2}, inputs=[u])
NOISY_WELL = pf.Model({x: x - x**3}, diffusion={x: 0.3})
BOUNDED = pf.Model({x: -u * x**2}, bounds={x: (0, None)})

NONLINEAR = {
    "parameters": (lorenz63.model, lorenz63.prior, 1.4, 0.1),
    "angle": (pendulum.model, pendulum.prior, 0.05, 0.05),
    "log sensors": (lotka_volterra.model, lotka_volterra.prior, 0.25, 0.3),
    "process noise": (NOISY_WELL, {x: pf.normal(0.8, 0.3)}, 0.1, 0.3),
    "bounds": (BOUNDED, {x: pf.lognormal(0.5, 0.3), u: pf.uniform(0.5, 2.0)}, 0.05, 0.2),
}


def record(name):
    model, prior, noise_std, step = NONLINEAR[name]
    data, truth = model.simulate(prior, step * np.arange(20), noise_std=noise_std, rng=0, return_truth=True)
    return model, prior, data, noise_std, truth


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.parametrize("name", NONLINEAR)
def test_the_fused_loop_equals_the_readable_one(name, monkeypatch):
    model, prior, data, noise_std, _ = record(name)
    data.iloc[3] = data.iloc[6, 0] = np.nan
    data.iloc[12] = 1e4 if name == "log sensors" else data.iloc[12] + 40 * noise_std
    if name == "angle":
        data += 2 * np.pi * (np.arange(len(data))[:, None] % 3)
    data = pd.concat([data.iloc[:9], data.iloc[8:]])
    readable_rows = []
    take_row = filters.take_row
    monkeypatch.setattr(filters, "take_row", lambda *args: readable_rows.append(1) or take_row(*args))

    fused = pf.assimilate(model, prior, data, noise_std=noise_std, gate=0.9999, method=pf.Filter())
    assert not readable_rows
    monkeypatch.setattr(filters, "JIT_ENABLED", False)
    readable = pf.assimilate(model, prior, data, noise_std=noise_std, gate=0.9999, method=pf.Filter())
    assert readable_rows

    assert np.flatnonzero(fused.diagnostics["rejected"]).tolist() == [13]
    for table in ("mean", "std", "diagnostics"):
        pd.testing.assert_frame_equal(getattr(fused, table), getattr(readable, table), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fused.final.vector().skew(), readable.final.vector().skew(), atol=1e-6)


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")  # the data are arbitrary numbers
@pytest.mark.parametrize(
    "method",
    [
        pf.Filter(pf.SquareRootUpdate(form="svd")),
        pf.Filter(pf.SquareRootUpdate(localisation=pf.GaspariCohn(1e9, sensors=[0, 1]))),
        pf.Filter(pf.LinearUpdate(), rebase=None),
        pf.Filter(pf.PolynomialUpdate(2)),
        pf.Filter(pf.PolynomialUpdate(2, correct="variance")),
        pf.Filter(pf.PolynomialUpdate(2, correct="covariance")),
        pf.Filter(rebase="nataf"),
        pf.Filter(rank=5),
    ],
    ids=repr,
)
def test_every_consistent_update_and_rebase_equals_kalman(method):
    case = random_case(1)
    result = pf.assimilate(case.model, case.prior, case.data, method=method, **case.options)
    assert_matches(result, case.filtered, tolerance=1e-7)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-7)


@pytest.mark.parametrize(("noise", "std"), [("extend", 0.5**0.5), ("ignore", 0.5), ("colinear", 1.0)])
def test_each_treatment_of_noise_gives_its_own_spread(noise, std):
    data, method = pd.DataFrame({"x": [1.0], "u": 0.0}), pf.Filter(pf.LinearUpdate(noise=noise))
    final = pf.assimilate(BENDING, {x: pf.normal()}, data, noise_std=1.0, method=method).final[x]
    np.testing.assert_allclose([final.mean(), final.std()], [0.5, std])


@pytest.mark.parametrize("rebase", ["gaussian", "nataf", None])
@pytest.mark.parametrize("update", [pf.LinearUpdate(), pf.PolynomialUpdate(2)], ids=repr)
def test_updates_that_add_germs_keep_the_basis_and_track(update, rebase):
    model, prior, data, noise_std, truth = record("process noise")
    result = pf.assimilate(model, prior, data, noise_std=noise_std, method=pf.Filter(update, rebase=rebase))
    assert result.final.basis == result.at(0.0).basis
    assert result.final.basis.size == 6  # degree 2 in the state's germ and the noise's
    assert (np.abs(result.mean - truth) < 3.5 * result.std).all(axis=None)
    assert result.std["x"].max() < noise_std


def test_a_polynomial_update_sees_the_curved_forecast():
    data, prior = pd.DataFrame({"x": [np.nan, 1.0], "u": 0.3}), pf.normal()
    result = pf.assimilate(BENDING, {x: prior}, data, noise_std=0.8, method=pf.Filter(pf.PolynomialUpdate(2)))
    forecast = prior + 0.3 * prior**2
    static, linear = (pf.update(forecast, forecast, 1.0, noise_std=0.8, method=pf.PolynomialUpdate(n)) for n in (2, 1))
    np.testing.assert_allclose([result.final[x].mean(), result.final[x].std()], [static.mean(), static.std()])
    assert abs(static.mean() - linear.mean()) > 0.01


@pytest.mark.parametrize(("rebase", "kept"), [("gaussian", 0.0), ("nataf", 1.0), (None, 1.0)])
def test_the_nataf_rebase_carries_skew_forward(rebase, kept):
    bend = 0.2
    data = pd.DataFrame({"x": 0.0, "u": [bend, 0.0, 0.0, 0.0]})
    result = pf.assimilate(BENDING, {x: pf.normal()}, data, noise_std=1e4, method=pf.Filter(rebase=rebase))
    variance = 1 + 2 * bend**2
    skew = (6 * bend + 8 * bend**3) / variance**1.5
    assert result.at(1)[x].skew() == pytest.approx(skew, rel=1e-6)
    assert result.final[x].skew() == pytest.approx(kept * skew, abs=0.05)
    assert result.final[x].var() == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update": pf.LinearUpdate}, "update must be"),
        ({"rebase": "normal"}, "rebase must be"),
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.5}, "rank must be"),
        ({"rank": 2, "rebase": None}, "rank needs"),
        *[({"inflation": value}, "inflation must be") for value in (0.04, np.nan, np.inf, "auto", True, None)],
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.Filter(**options)


def test_an_update_must_return_the_state():
    data = pd.DataFrame({"x": [1.0], "u": 0.0})
    with pytest.raises(pf.ModelError, match="must return a random variable"):
        pf.assimilate(BENDING, {x: pf.normal()}, data, noise_std=1.0, method=pf.Filter(lambda x, y, z, noise: z))
