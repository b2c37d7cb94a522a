"""Black boxes from end to end, by regression and by quadrature."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import assert_matches, random_case

import pcefilt as pf

PROPAGATORS = [pf.Quadrature(), pf.Regression(), pf.Regression(sparse=True)]
PRIOR = {"x": pf.normal(1.0, 0.1), "k": pf.lognormal(-0.7, 0.2)}
DATA = pd.DataFrame({"x": [1.02, 0.59, 0.38, 0.21]}, index=[0.0, 1.0, 2.0, 3.0])


def decay(x, p, t0, t1):
    return x * np.exp(-p[0] * (t1 - t0))


def fragile(x, p, t0, t1, limit=0.4):
    if p[0] > limit:
        raise RuntimeError("solver crashed")
    return decay(x, p, t0, t1)


def run(task, step, propagator):
    """The mean and std of k, or of the last x for a forecast, and the runs reported."""
    model = pf.BlackBox(step, states=["x"], parameters=["k"])
    if task == "invert":
        posterior, report = pf.invert(
            lambda v: step(v[:1], v[1:], 0.0, DATA.index.to_numpy()),
            pf.stack(PRIOR.values()),
            DATA["x"].to_numpy(),
            noise_std=0.02,
            propagator=propagator,
            full_output=True,
        )
        return posterior[1].mean(), posterior[1].std(), report.model_runs
    if task == "propagate":
        result = pf.propagate(model, PRIOR, DATA.index, propagator=propagator, degree=3)
        return result.final["x"].mean(), result.final["x"].std(), result.model_runs
    result = getattr(pf, task)(model, PRIOR, DATA, noise_std=0.02, propagator=propagator)
    return result.final["k"].mean(), result.final["k"].std(), result.model_runs


def on_a_grid(task):
    first, second = np.meshgrid(*[np.linspace(-6, 6, 601)] * 2)
    x, k, log_density = 1 + 0.1 * first, np.exp(-0.7 + 0.2 * second), -(first**2 + second**2) / 2
    if task != "propagate":
        log_density -= sum((x * np.exp(-k * t) - z) ** 2 for t, z in DATA["x"].items()) / (2 * 0.02**2)
    value = x * np.exp(-3 * k) if task == "propagate" else k
    mean = np.average(value, weights=np.exp(log_density))
    return mean, np.sqrt(np.average((value - mean) ** 2, weights=np.exp(log_density)))


every_task = pytest.mark.parametrize("task", ["propagate", "assimilate", "smooth", "invert"])


@every_task
@pytest.mark.parametrize("propagator", PROPAGATORS, ids=["quadrature", "least squares", "sparse"])
def test_moments_match_a_grid_and_every_run_is_counted(task, propagator):
    calls = []
    mean, std, runs = run(task, lambda *arguments: calls.append(1) or decay(*arguments), propagator)
    exact_mean, exact_std = on_a_grid(task)
    assert abs(mean - exact_mean) < 0.05 * exact_std
    assert std == pytest.approx(exact_std, rel=0.05)
    assert runs == len(calls) > 0


@every_task
@pytest.mark.parametrize("propagator", PROPAGATORS[:2], ids=["quadrature", "least squares"])
def test_an_exception_reaches_the_user_with_its_input(task, propagator):
    with pytest.raises(pf.ModelError, match=r"\[.*\].* raised RuntimeError\('solver crashed'\)") as caught:
        run(task, fragile, propagator)
    assert isinstance(caught.value.__cause__, RuntimeError)
    assert np.concatenate(caught.value.arguments[:2])[1] > 0.4


def test_invert_names_the_input_that_it_could_not_get_past():
    with pytest.warns(pf.AccuracyWarning, match=r"\[.*\].* raised RuntimeError"):
        run("invert", lambda *arguments: fragile(*arguments, limit=0.5), pf.Regression())


def undefined(x, p, t0, t1):
    return decay(x, p, t0, t1) * (np.nan if p[0] > 0.4 else 1.0)


@pytest.mark.parametrize("task", ["propagate", "assimilate", "invert"])
@pytest.mark.parametrize("propagator", PROPAGATORS[:2], ids=["quadrature", "least squares"])
def test_nan_reaches_the_user_with_its_input(task, propagator):
    with pytest.raises(pf.DivergenceError, match=r"\(\[.*\].* returned \[nan") as caught:
        run(task, undefined, propagator)
    assert np.concatenate(caught.value.arguments[:2])[1] > 0.4


def test_a_posterior_goes_on_without_the_nodes_that_give_nan_and_names_one():
    with pytest.warns(pf.AccuracyWarning, match=r"The model fails at .* such as x = [\d.]+, k = 0\.4"):
        assert run("smooth", undefined, None)[0] < 0.4


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")  # the data are arbitrary numbers
@pytest.mark.parametrize("sparse", [False, True])
def test_a_linear_sympy_model_gives_the_kalman_filter_and_smoother(sparse):
    case = random_case(5, rows=8)
    arguments, options = (case.model, case.prior, case.data), {"propagator": pf.Regression(sparse=sparse)}
    assert_matches(pf.assimilate(*arguments, **case.options, **options), case.filtered, 1e-7)
    assert_matches(pf.smooth(*arguments, **case.options, **options), case.smoothed, 1e-7)


def test_the_seed_alone_decides_the_result():
    with ThreadPoolExecutor(2) as executor:
        assert run("propagate", decay, pf.Regression(executor=executor)) == run("propagate", decay, pf.Regression())
    assert run("propagate", decay, pf.Regression(seed=1)) != run("propagate", decay, pf.Regression())


@pytest.mark.parametrize("sparse", [False, True])
def test_a_poor_fit_is_doubted_once(sparse):
    with pytest.warns(pf.AccuracyWarning) as caught:
        run("propagate", lambda x, p, t0, t1: np.sin(200 * x * p[0]), pf.Regression(sparse=sparse))
    assert sum("runs left out" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("options", [{"runs": 2}, {"sparse": "yes"}, {"seed": -1}, {"runs": 8, "sparse": False}])
def test_bad_options(options):
    with pytest.raises(pf.ModelError, match=next(iter(options))):
        run("propagate", decay, pf.Regression(**options))
