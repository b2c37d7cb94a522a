"""Populations, against the closed form of a linear mixed model and against grids."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import pcefilt as pf
from pcefilt.posteriors.several.stored.integrand import Integrand
from pcefilt.posteriors.several.stored.marginal import StoredMarginal

a, b, t, mu, gain, age = sp.symbols("a b t mu gain age")
LINE = pf.Model({}, time=t, observe={"y": a + b * t})
TIMES = np.array([0.0, 1.0, 2.0])
AGES = np.array([20.0, 35.0, 40.0, 50.0, 60.0, 65.0, 80.0])
QUICK = pf.FullBayes(nodes=500)
NOISE = pf.lognormal(-2, 1)
PRIOR = {
    a: pf.population(mu + gain * (age - 50), spread=pf.lognormal(-1, 1), scale="linear"),
    b: pf.normal(0, 1),
    mu: pf.normal(0, 3),
    gain: pf.normal(0, 0.1),
}
TRUTH = {a: pf.population(1 + 0.02 * (age - 50), spread=0.5, scale="linear"), b: 0.3}
COVARIATES = pf.each({subject: {age: value} for subject, value in enumerate(AGES)})
DATA = LINE.simulate(TRUTH, TIMES, inputs=COVARIATES, noise_std=0.2, rng=0)
DATA.loc[(2, [0.0, 2.0]), "y"] = np.nan  # One subject has one reading,
DATA.loc[3, "y"] = np.nan  # and one has none.

READ = DATA.dropna()
SUBJECTS = np.equal.outer(READ.index.get_level_values(0).to_numpy(), range(len(AGES))).astype(float)
DESIGN = np.column_stack([READ.index.get_level_values(1), np.ones(len(READ)), READ["age"] - 50])  # b, mu and gain


def on_grid():
    """Given the spread and the noise, all else is Gaussian. Return the moments by name, and the log-evidence."""
    grid = np.meshgrid(np.linspace(-4.5, 1.5, 81), np.linspace(-3, 0, 61))
    spread, noise = np.exp(grid).reshape(2, -1)
    loadings = np.hstack([DESIGN, SUBJECTS])
    variances = np.column_stack([np.tile([1, 9, 0.01], (len(noise), 1)), np.outer(spread**2, np.ones(len(AGES)))])
    total = loadings * variances[:, None] @ loadings.T + noise[:, None, None] ** 2 * np.eye(len(READ))
    solved = np.linalg.solve(total, np.column_stack([READ["y"], loadings]))
    logs = -0.5 * (solved[..., 0] @ READ["y"].to_numpy() + np.linalg.slogdet(2 * np.pi * total)[1])
    weights = np.exp(logs) * stats.norm.pdf(np.log(spread), -1) * stats.norm.pdf(np.log(noise), -2) * 0.075 * 0.05
    evidence = np.log(weights.sum())
    weights /= weights.sum()

    means = variances * (solved[..., 0] @ loadings)
    covariances = variances[..., None] * (np.eye(10) - loadings.T @ solved[..., 1:] * variances[:, None])
    outputs = dict(zip(["b", "mu", "gain"], np.eye(10), strict=False))
    outputs |= {f"a[{n}]": np.append([0, 1, AGES[n] - 50], np.eye(7)[n]) for n in range(7)}
    given = {name: (means @ row, row @ covariances @ row) for name, row in outputs.items()}
    given |= {"spread[a]": (spread, 0), "noise_std[y]": (noise, 0)}
    new = np.append([0, 1, 40], np.zeros(7))
    given["new"] = (means @ new, new @ covariances @ new + spread**2)
    moments = {}
    for name, (mean, variance) in given.items():
        moments[name] = [weights @ mean, np.sqrt(weights @ ((mean - weights @ mean) ** 2 + variance))]
    return pd.DataFrame(moments, ["mean", "std"]).T, evidence


EXACT, EVIDENCE = on_grid()


@pytest.fixture(scope="module")
def result():
    return pf.smooth(LINE, PRIOR, DATA, noise_std=NOISE)


def test_a_linear_mixed_model_with_a_covariate_and_a_shared_slope(result):
    exact = EXACT.drop("new")
    errors = (result.summary().loc[exact.index, ["mean", "std"]] - exact).div(exact["std"], axis=0)
    assert result.check.verified and errors.abs().max(axis=None) < 0.06
    assert result.log_likelihood == pytest.approx(EVIDENCE, abs=0.05)


def test_the_individuals_and_their_shrinkage(result):
    table = result.individuals()
    exact = EXACT.filter(like="a[", axis=0)
    assert list(table) == ["a", "a std", "a 2.5%", "a 97.5%", "a effect", "age"]
    assert_allclose(table[["a", "a std"]], exact, atol=0.03)
    assert_array_equal(table["age"], AGES)
    assert table.loc[3, "a effect"] == pytest.approx(0, abs=0.03)
    assert 0.05 < result.shrinkage["a"] < 0.4
    assert "spread[a]" in repr(result) and "a[1]" not in repr(result)


def test_a_new_subject(result):
    forecast = pf.propagate(LINE, result.new_subject(age=90), [0, 1])
    assert forecast.check.verified
    assert_allclose(forecast.summary().loc["a", ["mean", "std"]], EXACT.loc["new"], atol=0.03)
    with pytest.raises(pf.ModelError, match=r"differ in 'age'.*new_subject\(age="):
        result.new_subject()
    with pytest.raises(pf.ModelError, match=r"'ages' is not a covariate.*'age'"):
        result.new_subject(ages=3)


def test_saving_and_plots(result, tmp_path):
    result.save(tmp_path / "fit.pcefilt")
    for loaded in (pf.load(tmp_path / "fit.pcefilt"), pickle.loads(pickle.dumps(result))):
        assert repr(loaded) == repr(result)
        assert_frame_equal(loaded.individuals(), result.individuals())
    assert loaded.new_subject(age=1)["a"].mean() == result.new_subject(age=1)["a"].mean()

    (check,) = pf.plotting.predictive_check(loaded)
    assert_allclose(check.lines[0].get_ydata(), READ["y"])
    typical, individual, _, _ = (ax.collections[0].get_offsets().data for ax in pf.plotting.goodness_of_fit(loaded))
    means = EXACT["mean"]
    assert_allclose(typical[:, 0], DESIGN @ means[["b", "mu", "gain"]], atol=0.06)
    assert_allclose(individual[:, 0], SUBJECTS @ means.filter(like="a[") + means["b"] * DESIGN[:, 0], atol=0.06)
    pyplot.close("all")


def marginal_log_likelihood(slope, centre, by_age, spread, noise):
    covariance = spread**2 * SUBJECTS @ SUBJECTS.T + noise**2 * np.eye(len(READ))
    return stats.multivariate_normal.logpdf(READ["y"], DESIGN @ [slope, centre, by_age], covariance)


def test_the_marginal_best_fit_and_density():
    names = ["b", "mu", "gain", "spread[a]", "noise_std[y]"]
    start = [0.3, 1, 0, 0.5, 0.2]
    exact = optimize.minimize(lambda values: -marginal_log_likelihood(*values), start, method="Nelder-Mead", tol=1e-6)
    steps = 1e-4 * np.eye(5)
    values = [
        [marginal_log_likelihood(*exact.x + one + sign * other) for other in steps for sign in (1, -1)] for one in steps
    ]
    values_behind = [
        [marginal_log_likelihood(*exact.x - one + sign * other) for other in steps for sign in (1, -1)] for one in steps
    ]
    hessian = np.diff(np.subtract(values, values_behind).reshape(5, 5, 2))[..., 0] / 4e-8
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))

    best = pf.optimize(LINE, PRIOR, DATA, noise_std=NOISE)
    assert_allclose((best.summary().loc[names, "value"] - exact.x) / errors, 0, atol=0.08)
    assert_allclose(best.summary().loc[names, "standard error"], errors, rtol=0.08)
    assert best.log_likelihood == pytest.approx(-exact.fun, abs=0.05)
    density = pf.log_density(LINE, PRIOR, DATA, noise_std=NOISE)
    found = density.log_likelihood(dict(zip(names, start, strict=True)))
    assert found == pytest.approx(marginal_log_likelihood(*start), abs=0.05)


class Pickling(Executor):
    """Runs each task at once. As it is no pool of threads, the tasks and their outcomes are pickled."""

    def submit(self, task):
        future = Future()
        future.set_result(task())
        return future


FEW = {subject: DATA.loc[subject] for subject in (0, 1, 4)}
ONE_EFFECT = {a: pf.population(pf.normal(0, 3), spread=pf.lognormal(-1, 1), scale="linear"), b: 0.3}


def test_threads_and_executors_give_the_same_bits():
    results = [
        pf.smooth(LINE, ONE_EFFECT, FEW, method=pf.FullBayes(nodes=100, threads=threads), executor=executor)
        for threads, executor in [(1, None), (3, None), (1, Pickling())]
    ]
    for other in results[1:]:
        assert_array_equal(other.mean, results[0].mean)
        assert other.check == results[0].check


def test_the_budget_holds():
    with pytest.warns(pf.AccuracyWarning, match="max_runs"):
        result = pf.smooth(LINE, PRIOR, DATA, noise_std=NOISE, method=pf.FullBayes(max_runs=1500))
    assert not result.check.verified and result.check.model_runs <= 1500
    assert result.final["mu"].mean() == pytest.approx(EXACT.loc["mu", "mean"], abs=0.05)


def test_inner_nodes_that_a_second_set_contradicts_are_not_verified(monkeypatch):
    integrals = Integrand.integrals

    def tilted(integrand, nodes, shared, uniforms):
        found = integrals(integrand, nodes, shared, uniforms)
        return found._replace(log_values=found.log_values + (uniforms is None) * shared.points[0])

    monkeypatch.setattr(Integrand, "integrals", tilted)
    monkeypatch.setattr("pcefilt.posteriors.several.nested.NestedInference._lattices", lambda inference: None)
    monkeypatch.setattr(StoredMarginal, "_smooth_values", StoredMarginal.__call__)
    with pytest.warns(pf.AccuracyWarning, match="second set"):
        pf.smooth(LINE, ONE_EFFECT, FEW, method=pf.FullBayes(nodes=100))


def test_an_unknown_correlation():
    truth = {(a, b): pf.population([1, 0.3], spread=[0.5, 0.2], scale="linear", correlation=[[1, 0.7], [0.7, 1]])}
    data = LINE.simulate(truth, TIMES, noise_std=0.1, rng=0, subjects=8)
    prior = {(a, b): pf.population([1, 0.3], spread=[0.5, 0.2], scale="linear", correlation="unknown")}
    result = pf.smooth(LINE, prior, data, noise_std=0.1, method=QUICK)

    grid = np.linspace(-0.9975, 0.9975, 400)
    design = np.column_stack([np.ones(3), TIMES])
    readings = data["y"].to_numpy().reshape(8, 3)
    covariances = (design @ [[0.25, 0.1 * each], [0.1 * each, 0.04]] @ design.T + 0.01 * np.eye(3) for each in grid)
    weights = [stats.multivariate_normal.pdf(readings, design @ [1, 0.3], each).prod() for each in covariances]
    assert result.check.verified
    assert result.final["correlation[a,b]"].mean() == pytest.approx(np.average(grid, weights=weights), abs=0.015)
    assert result.log_likelihood == pytest.approx(np.log(np.mean(weights)), abs=0.1)


x = sp.Symbol("x")


@pytest.mark.parametrize(
    ("sensor", "readings", "noise_std", "scale", "likelihoods"),
    [
        (
            pf.Sensor(x, noise=pf.Binomial(20)),
            [3, 9, 5, 14],
            None,
            "logit",
            lambda values: stats.binom.pmf([3, 9, 5, 14], 20, values),
        ),
        (
            pf.Sensor(x, limits=(0.15, None)),
            [0.15, 0.45, 0.25, 0.7],
            0.05,
            "log",
            lambda values: np.dstack(
                [stats.norm.cdf(0.15, values, 0.05), stats.norm.pdf([0.45, 0.25, 0.7], values, 0.05)]
            ),
        ),
    ],
    ids=["counts", "limit"],
)
def test_an_initial_value_on_other_scales(sensor, readings, noise_std, scale, likelihoods):
    model = pf.Model({x: 0}, observe={"y": sensor})
    table = pd.DataFrame({"batch": list("abcd"), "time": 0, "y": readings})
    prior = {x: pf.population(pf.uniform(0.05, 0.9), spread=0.6, scale=scale)}
    result = pf.smooth(model, prior, table.groupby("batch"), noise_std=noise_std, method=QUICK)

    typical = np.linspace(0.05, 0.9, 341)
    scores = np.linspace(-6, 6, 481)
    odds = (typical / (1 - typical) if scale == "logit" else typical)[:, None, None] * np.exp(0.6 * scores)[:, None]
    values = odds / (1 + odds) if scale == "logit" else odds
    weights = (stats.norm.pdf(scores) * 0.025 @ likelihoods(values)).prod(axis=1)
    assert result.check.verified
    assert result.final["typical[x]"].mean() == pytest.approx(np.average(typical, weights=weights), abs=0.005)
    assert result.log_likelihood == pytest.approx(np.log(weights.mean()), abs=0.05)


def test_simulated_subjects_follow_their_population():
    prior = {(a, b): pf.population([2.0, 0.25], spread=[0.3, 0.5], scale=["log", "logit"], correlation=-0.6)}
    _, truth = LINE.simulate(prior, [0], subjects=150, rng=0, return_truth=True)
    scores = np.array([np.log(truth["a"] / 2) / 0.3, np.log(3 * truth["b"] / (1 - truth["b"])) / 0.5])
    assert_allclose(scores @ scores.T / 150, [[1, -0.6], [-0.6, 1]], atol=0.3)
    subject = pf.propagate(LINE, {a: pf.population(2.0 * age, spread=0.3), b: 0.0, age: 2.0}, [0]).final["a"]
    assert subject.quantile(stats.norm.cdf(1)) == pytest.approx(4 * np.exp(0.3), rel=1e-3)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda: pf.population(pf.normal(0, 1), spread=0.1), "in the parameter's own units"),
        (lambda: pf.population(1.0, spread=-0.1), "not negative"),
        (lambda: pf.population(1.0, spread=0.1, scale="probit"), "scale must be one of"),
        (lambda: pf.population([1, 2], spread=0.1), "1 names, but its pf.population has 2"),
        (lambda: pf.population([1, 2], spread=[1, 2, 3]), "2 typical values, but 3"),
        (lambda: pf.population([1, 2], spread=1, correlation=[[1, 2], [2, 1]]), "positive definite"),
        (
            lambda: pf.population(sp.Symbol("weight"), spread=0.1),
            "'weight', which is neither in the prior nor a column",
        ),
        (lambda: pf.population(sp.Symbol("y"), spread=0.1), "covariate 'y' changes from"),
        (
            lambda: pf.population(age - 30, spread=0.1),
            "experiment 0, with age = 20, the population of 'a' is undefined",
        ),
        (lambda: pf.population(1 + t, spread=0.1), "depends on 't'"),
        (lambda: pf.each(pf.population(1.0, spread=0.1)), "Leave out pf.each"),
    ],
)
def test_bad_input(entry, message):
    with pytest.raises(pf.PcefiltError, match=message):
        pf.smooth(LINE, {a: entry(), b: 0.3}, DATA, noise_std=0.2)


def test_later_entries_replace_a_population_or_one_subjects_value():
    options = {"noise_std": 1.0, "method": pf.GaussNewton()}
    fixed = pf.smooth(LINE, ONE_EFFECT | {"a[0]": 0.5, "spread[a]": 0.5}, FEW, **options)
    assert fixed.individuals().loc[0, "a"] == 0.5 and "spread[a]" not in fixed.final
    assert "typical[a]" not in pf.smooth(LINE, ONE_EFFECT | {"a": pf.normal(1, 1)}, FEW, **options).final


def test_a_subject_with_an_impossible_reading_is_named():
    with pytest.raises(pf.DivergenceError, match=r"it fails in '0', '1', '4', '5', '6'\."):
        pf.smooth(LINE, ONE_EFFECT, DATA, noise_std=0.1 * t)


def test_calls_that_cannot_learn_a_population_say_so():
    with pytest.raises(pf.ModelError, match=r"one record.*new_subject"):
        pf.smooth(LINE, ONE_EFFECT, DATA.loc[0])
    with pytest.raises(pf.ModelError, match=r"cannot learn a pf\.population"):
        pf.assimilate(LINE, ONE_EFFECT, FEW, noise_std=0.2)
    with pytest.raises(pf.DataError, match=r"experiment 1: The covariate 'age' is missing"):
        pf.smooth(LINE, PRIOR, DATA.assign(age=DATA["age"].where(DATA["age"] != 35)))


def test_arviz_gets_the_population_and_the_subjects(result):
    pytest.importorskip("arviz")
    posterior = result.to_arviz(draws=1024).posterior
    for name in ("spread[a]", "a[3]"):
        assert float(posterior[name].mean()) == pytest.approx(EXACT.loc[name, "mean"], abs=0.05)
