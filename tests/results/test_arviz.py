import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

IS_VERSION_0 = az.__version__.startswith("0.")
x, k, gain = sp.symbols("x k gain")
TIMES = np.array([0.5, 1.0, 1.0, 2.0, 3.0, 4.0])
LEVELS = np.array([6.4, 4.9, 4.4, 2.6, 1.6, 0.9])


def draws_of(data, group="posterior"):
    return {name: values.to_numpy()[0] for name, values in data[group].items()}


def test_loo_is_that_of_a_normal_mean():
    z = np.array([0.3, -0.4, 1.1, 0.8, 0.1, 0.6, -0.2, 1.4])
    result = pf.smooth(pf.Model({x: 0}), {x: pf.normal(0, 2)}, pd.DataFrame({"x": z}), noise_std=0.7)
    data = result.to_arviz()
    variance = 1 / (1 / 4 + 7 / 0.49)
    left_out = stats.norm((z.sum() - z) * variance / 0.49, np.sqrt(variance + 0.49)).logpdf(z)
    loo = az.loo(data, pointwise=True)
    assert (loo.loo_i if IS_VERSION_0 else loo.elpd_i).to_numpy() == pytest.approx(left_out, abs=0.01)
    assert draws_of(data, "prior")["x"].std() == pytest.approx(2, rel=0.01)
    assert draws_of(data, "posterior_predictive")["readings"].std(axis=0) == pytest.approx(
        np.full(8, np.sqrt(0.49 + 1 / (1 / 4 + 8 / 0.49))), rel=0.02
    )
    assert data.observed_data["readings"].to_numpy().tolist() == z.tolist()


@pytest.mark.parametrize("method", [pf.FullBayes(nodes=500), pf.GaussNewton()])
def test_each_draw_has_its_own_likelihood(method):
    model = pf.Model({x: -k * x}, observe={"y": pf.Sensor(x, scale="log", limits=(1.0, None)), "n": x})
    table = pd.DataFrame({"y": LEVELS, "n": LEVELS + 0.1, "bar": [0.1, 0.2, 0.3, 0.1, 0.1, 0.1]}, TIMES)
    prior = {x: pf.lognormal(2, 0.3), k: pf.lognormal(-0.5, 0.3)}
    data = pf.smooth(model, prior, table, noise_std={"y": 0.1, "n": "bar"}, t0=0, method=method).to_arviz(draws=500)
    draws = draws_of(data)
    paths = draws["x"][:, None] * np.exp(-draws["k"][:, None] * TIMES)
    first = stats.lognorm(0.1, scale=paths)
    expected = [np.where(LEVELS > 1, first.logpdf(LEVELS), first.logcdf(1.0))]
    expected.append(stats.norm(paths, table["bar"].to_numpy()).logpdf(table["n"].to_numpy()))
    assert draws_of(data, "log_likelihood")["readings"] == pytest.approx(np.hstack(expected), abs=0.03)
    assert data.log_likelihood["sensor"].to_numpy().tolist() == ["y"] * 6 + ["n"] * 6
    assert draws_of(data, "posterior_predictive")["readings"][:, :6].min() == 1.0


def test_several_experiments_from_a_file(tmp_path):
    model = pf.Model({x: -k * x}, observe={"y": pf.Sensor(gain * x, noise=pf.Poisson())})
    counts = {"a": np.rint(10 * LEVELS), "b": np.rint(20 * LEVELS)}
    tables = {name: pd.DataFrame({"y": each}, TIMES) for name, each in counts.items()}
    prior = {x: 8.0, k: pf.lognormal(0, 1), gain: pf.each(pf.lognormal(2, 1))}
    pf.smooth(model, prior, tables, t0=0).save(tmp_path / "fit.pcefilt")
    result = pf.load(tmp_path / "fit.pcefilt")
    data = result.to_arviz()
    draws = draws_of(data)
    means = {name: 8 * draws[f"gain[{name}]"][:, None] * np.exp(-draws["k"][:, None] * TIMES) for name in counts}
    expected = np.hstack([stats.poisson(means[name]).logpmf(counts[name]) for name in counts])
    assert draws_of(data, "log_likelihood")["readings"] == pytest.approx(expected, abs=0.01)
    assert data.observed_data["experiment"].to_numpy().tolist() == ["a"] * 6 + ["b"] * 6
    summary = az.summary(data, kind="stats", round_to="none")
    assert summary["mean"].to_dict() == pytest.approx(result.summary()["mean"][:3].to_dict(), rel=0.005)
    az.plot_pair(data)
    assert plt.gcf().axes
    plt.close("all")
    data.to_netcdf(str(tmp_path / "fit.nc"))


def test_experiments_that_share_nothing_are_independent():
    tables = {name: pd.DataFrame({"x": [1.0, 2.0]}) for name in "ab"}
    result = pf.smooth(pf.Model({x: 0}), {x: pf.each(pf.normal())}, tables, noise_std=1.0)
    data = result.to_arviz()
    draws = draws_of(data)
    assert abs(np.corrcoef(draws["x[a]"], draws["x[b]"])[0, 1]) < 0.02
    assert draws_of(data, "log_likelihood")["readings"][:, 3] == pytest.approx(stats.norm(draws["x[b]"]).logpdf(2))


def test_what_has_no_pointwise_likelihood_is_given_none():
    model = pf.Model({x: k}, observe={"a": x, "b": x})
    prior = {x: 0.0, k: pf.normal()}
    table = pd.DataFrame({"a": [0.1, 1.0], "b": [0.0, 1.2]})
    filtered = pf.assimilate(model, prior, table, noise_std=0.3)
    for result in (filtered, pf.smooth(model, prior, table, noise_cov=[[0.1, 0.05], [0.05, 0.1]])):
        assert set(result.to_arviz()) == {"posterior", "prior", "observed_data"}
    with pytest.raises(pf.ModelError, match="forecast has no posterior"):
        filtered.forecast([2]).to_arviz()


@pytest.mark.parametrize(
    ("name", "draws", "message"),
    [("draw", 8, "keeps the name 'draw'"), ("chain", 8, "keeps the name 'chain'"), ("x", 10**10, "fewer draws")],
)
def test_what_arviz_cannot_hold_is_refused(name, draws, message):
    model = pf.Model({sp.Symbol(name): 0})
    result = pf.smooth(model, {name: pf.normal()}, pd.DataFrame({name: [1.0, 2.0]}), noise_std=1.0)
    with pytest.raises(pf.ModelError, match=message):
        result.to_arviz(draws=draws)
