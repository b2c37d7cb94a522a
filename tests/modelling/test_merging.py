"""In a prior that is merged with a result, the entry that was written last holds."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf
from pcefilt.io.archive import read_archive, write_archive
from pcefilt.modelling.prior import Prior

x, k, t = sp.symbols("x k t")
MODEL = pf.Model({x: -k * x})
DATA = pd.DataFrame({"x": [0.95, 0.6, 0.37]}, index=[0.0, 1.0, 2.0])
X, K = sp.Function("x")(t), sp.Symbol("k", positive=True)
PRIORS = {
    "symbols": lambda: {x: pf.normal(1, 0.2), k: pf.lognormal(-0.7, 0.3)},
    "a number": lambda: {x: 1.0, k: pf.uniform(0.2, 0.9)},
    "wide": lambda: {x: pf.random_variable(stats.gamma(2)), k: pf.lognormal(-0.7, 1.2)},
    "a tuple": lambda: {(x, k): pf.multivariate_normal([1, 0.5], np.diag([0.04, 0.01]))},
    "x(t)": lambda: {X: pf.normal(1, 0.2), K: pf.normal(0.5, 0.1)},
    "names": lambda: {"x": pf.normal(1, 0.2), "k": pf.normal(0.5, 0.1)},
}


def fit(prior):
    return pf.assimilate(MODEL, prior, DATA, noise_std=0.3, t0=0)


def means(prior):
    read = Prior.read(MODEL, prior)
    return read.known | {name: variable.mean() for name, variable in read.variables.items()}


def tracked(prior, _):
    tracker = pf.Tracker(MODEL, prior, noise_std=0.1, t0=1)
    tracker.step(1.0, {"x": 0.6})
    return tracker.state


def loaded(prior, folder):
    fit({**prior, **fit(prior).final}).save(folder / "result.npz")
    return pf.load(folder / "result.npz").final


def loaded_without_origin(prior, folder):
    fit(prior).save(folder / "result.npz")
    kind, header, arrays = read_archive(folder / "result.npz")
    del header["origin"]
    write_archive(folder / "result.npz", kind, header, arrays)
    return pf.load(folder / "result.npz").final


STATES = {
    "final": lambda prior, _: fit(prior).final,
    "at": lambda prior, _: fit(prior).at(1.0),
    "initial": lambda prior, _: pf.smooth(MODEL, prior, DATA, noise_std=0.3, method=pf.GaussNewton()).initial,
    "forecast": lambda prior, _: fit(prior).forecast([3.0]).final,
    "propagated": lambda prior, _: pf.propagate(MODEL, prior, [0, 1]).final,
    "chained": lambda prior, _: fit({**fit(prior).final}).final,
    "pickled": lambda prior, _: pickle.loads(pickle.dumps(fit(prior))).final,
    "tracked": tracked,
    "loaded": loaded,
    "older file": loaded_without_origin,
}


@pytest.mark.parametrize("source", STATES)
@pytest.mark.parametrize("kind", PRIORS)
def test_the_entry_written_last_holds(kind, source, tmp_path):
    state, rebuilt = STATES[source](PRIORS[kind](), tmp_path), PRIORS[kind]()
    kept, key = {name: state[name].mean() for name in "xk"}, X if kind == "x(t)" else x
    assert [type(name) for name in state] == [str, str]
    assert means({**rebuilt, **state}) == kept
    assert means({**rebuilt, **state, key: 4.0}) == kept | {"x": 4.0}
    assert means(pickle.loads(cloudpickle.dumps({**rebuilt, **state, key: 4.0}))) == kept | {"x": 4.0}
    assert means({**rebuilt, **state, key: pf.normal(4, 1)}) == kept | {"x": 4.0}
    assert means({**rebuilt, **state, "k": 2.0, key: 4.0}) == {"x": 4.0, "k": 2.0}


def test_a_tuple_overrides_too():
    model, prior = pf.Model({x: -k * x * t}), {**PRIORS["a tuple"](), t: pf.normal(1, 0.1)}
    final = pf.propagate(model, prior, [0, 1]).final
    read = Prior.read(model, {**prior, **final, (x, k): pf.normal([4, 2], 1)})
    assert [read.variables[name].mean() for name in "xk"] == [4, 2]


def test_a_result_replaces_another_prior():
    final = fit(PRIORS["symbols"]()).final
    assert means({x: pf.normal(2, 1), k: pf.normal(2, 1), **final}) == means(final)
    with pytest.raises(pf.ModelError, match="does not show which was written last"):
        means({x: 2.0, k: pf.normal(2, 1), **final})


def test_an_override_that_may_be_left_over_is_refused():
    prior = PRIORS["symbols"]()
    second = fit({**prior, **fit(prior).final, x: pf.normal(1, 0.1)}).final
    assert means({**prior, **second}) == means(second)
    with pytest.raises(pf.ModelError, match="use the name as the key"):
        means({**prior, **second, x: pf.normal(1, 0.1)})
    assert means({**prior, **second, "x": pf.normal(1, 0.1)})["x"] == 1.0


def test_a_placeholder_may_be_replaced_by_name():
    assert means({x: None, k: 0.5, "x": 2.0}) == {"x": 2.0, "k": 0.5}


def test_a_tuned_prior_merges_like_a_result():
    prior = {x: 2.0, k: pf.normal(0.5, 0.1)}
    tuned = pf.tune(MODEL, prior, DATA, noise_std=0.1, fixed="noise_std", parameters=[x])
    assert means({**prior, **tuned.prior})["x"] == tuned.values["x"] != 2.0
    assert means({**tuned.prior, x: 4.0})["x"] == 4.0
    with pytest.raises(pf.ModelError, match="use the name as the key"):
        means({**prior, **tuned.prior, x: 4.0})
    for final in (tuned.result.final, fit(tuned.prior).final):
        assert means({**prior, **final}) == means(final)
        assert means({**tuned.prior, **final, x: 4.0})["x"] == 4.0


def test_a_variable_from_before_the_fit_may_be_the_priors_own_and_is_refused():
    prior = {x: pf.normal(1, 0.2), k: pf.normal(0.5, 0.1)}
    final = fit({**prior, x: pf.normal(0.9, 0.1)}).final
    with pytest.raises(pf.ModelError, match="does not show which was written last"):
        fit({**prior, **final})
