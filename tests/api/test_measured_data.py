"""Default settings on measured data, against results that others have published."""

from math import log

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf
from pcefilt.models import lotka_volterra, pendulum, sir

STAN = pd.DataFrame(
    {
        "mean": [0.546864, 0.0277473, 0.800095, 0.0240859, 34.0352, 5.93590],
        "std": [0.0630548, 0.00415472, 0.0893702, 0.00352809, 2.9169, 0.530552],
    },
    index=["alpha", "beta", "gamma", "delta", "hare", "lynx"],
)
RATES = STAN.iloc[:4]


def assert_close(summary, reference, *, mean_within, std_within):
    summary = summary.loc[reference.index]
    np.testing.assert_array_less(abs(summary["mean"] - reference["mean"]) / reference["std"], mean_within)
    np.testing.assert_array_less(abs(summary["std"] / reference["std"] - 1), std_within)


@pytest.mark.parametrize("bounded", [True, False])
def test_lynx_hare_rates_match_stan(bounded):
    model = lotka_volterra.model
    if not bounded:
        model = pf.Model(model.equations, observe=model.sensors)
    result = pf.assimilate(model, lotka_volterra.prior, pf.example_data("lynx_hare"), noise_std=0.25)
    assert_close(result.summary(), RATES, mean_within=0.25, std_within=0.15)


def test_smoothed_lynx_hare_matches_stan_in_1900():
    result = pf.smooth(lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare"), noise_std=0.25)
    assert_close(result.at(1900).summary(), STAN, mean_within=0.25, std_within=0.15)


def log_summary(state):
    draws = np.log(state.vector().sample(200_000, rng=0))
    return pd.DataFrame({"mean": draws.mean(axis=0), "std": draws.std(axis=0)}, index=list(state))


def test_boxbod_matches_the_exact_posterior(measured):
    y, b1, b2 = sp.symbols("y b1 b2")
    prior = {y: 0, b1: pf.lognormal(log(100), 1), b2: pf.lognormal(log(0.75), 1)}
    model = pf.Model({y: b2 * (b1 - y)}, observe={"bod_mg_per_L": y})
    result = pf.assimilate(model, prior, measured("nist_boxbod"), noise_std=17.088, t0=0)
    exact = pd.DataFrame({"mean": [5.3572, -0.5659], "std": [0.0621, 0.2208]}, index=["b1", "b2"])
    assert_close(log_summary(result.final), exact, mean_within=0.25, std_within=0.2)


def test_rat42_matches_the_exact_posterior(measured):
    y, b1, b3 = sp.symbols("y b1 b3")
    prior = {y: pf.lognormal(log(5), 0.7), b1: pf.lognormal(log(100), 0.5), b3: pf.lognormal(log(0.1), 0.5)}
    arguments = (pf.Model({y: b3 * y * (1 - y / b1)}, observe={"yield": y}), prior, measured("nist_rat42"))
    exact = pd.DataFrame({"mean": [4.2832, -2.6952, 1.587], "std": [0.0233, 0.0495, 0.0941]}, index=["b1", "b3", "y"])
    final = pf.assimilate(*arguments, noise_std=1.1588, t0=0).final
    assert_close(log_summary(final), exact[:2], mean_within=0.25, std_within=0.2)
    initial = pf.smooth(*arguments, noise_std=1.1588, t0=0).initial
    assert_close(log_summary(initial), exact, mean_within=0.25, std_within=0.2)


def test_alpha_pinene_in_its_own_units(measured):
    data = measured("alpha_pinene")
    (y1, y2, y3, y4, y5), rates = sp.symbols(list(data.columns)), sp.symbols("k1:6")
    k1, k2, k3, k4, k5 = rates
    model = pf.Model(
        {
            y1: -(k1 + k2) * y1,
            y2: k1 * y1,
            y3: k2 * y1 - (k3 + k4) * y3 + k5 * y5,
            y4: k3 * y3,
            y5: k4 * y3 - k5 * y5,
        }
    )
    prior = {y1: 100, y2: 0, y3: 0, y4: 0, y5: 0, **{rate: pf.lognormal(log(5e-5), 1.0) for rate in rates}}
    fit = pf.assimilate(model, prior, data, noise_std=(19.8721 / 35) ** 0.5, t0=0).summary().iloc[5:]
    published = 1e-5 * np.array([5.9256, 2.9632, 2.0450, 27.4730, 4.0073])
    np.testing.assert_array_less(abs(fit["mean"] - published), fit["std"])
    assert (fit["std"] < 0.3 * published).all()


def test_flu_with_noise_that_depends_on_the_state(measured):
    prior = sir.prior | {
        "beta": stats.truncnorm(-2, np.inf, 2, 1),
        "gamma": stats.truncnorm(-0.8, np.inf, 0.4, 0.5),
    }
    data = measured("boarding_school_flu", index_col="day")[["in_bed"]]
    fit = pf.assimilate(sir.model, prior, data, noise_std=sir.noise_std, t0=0).summary()
    np.testing.assert_allclose(fit["mean"][["beta", "gamma"]], [1.74, 0.54], atol=0.05)


@pytest.mark.filterwarnings("ignore:The innovations of 'angle' follow a pattern")  # friction is not purely viscous
def test_pendulum_stiffness(measured):
    data = measured("pendulum_free_swing").rename(columns={"angle_rad": "angle"}).loc[:9.17]
    result = pf.assimilate(pendulum.model, pendulum.prior, data, noise_std=0.003)
    assert result.final["s"].mean() == pytest.approx(64.22, rel=0.005)


def test_armadillo_log_likelihood(measured):
    Tw, Ti, T_ext, P_heat, Ro, Ri, Cw, Ci = sp.symbols("Tw Ti T_ext_C P_heat Ro Ri Cw Ci")
    model = pf.Model(
        {Tw: (T_ext - Tw) / (Ro * Cw) + (Ti - Tw) / (Ri * Cw), Ti: (Tw - Ti) / (Ri * Ci) + P_heat / Ci},
        observe={"T_int_C": Ti},
        inputs=[T_ext, P_heat],
        interpolation="linear",
        diffusion={Tw: 0.521344},
    )
    prior = {
        Tw: pf.normal(26.594539, 0.1),
        Ti: pf.normal(26.7, 0.1),
        Ro: 0.017593,
        Ri: 0.001984,
        Cw: 169.597112,
        Ci: 18.94635,
    }
    data = measured("armadillo_house").iloc[:-1]
    result = pf.assimilate(model, prior, data.set_axis(data.index / 86400), noise_std=0.034325)
    assert result.log_likelihood == pytest.approx(331.0576, abs=1e-3)
