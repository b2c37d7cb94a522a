"""A discrete prior is either kept as it is, or refused by name."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x = sp.Symbol("x")
CONSTANT = pf.Model({x: 0})
DATA = pd.DataFrame({"x": [5.5]})


@pytest.mark.parametrize(
    "fit",
    [
        lambda prior: pf.smooth(CONSTANT, {x: prior}, DATA, noise_std=0.1),
        lambda prior: pf.smooth(CONSTANT, {x: prior}, {"a": DATA, "b": DATA}, noise_std=0.1),
        lambda prior: pf.assimilate(CONSTANT, {x: prior}, DATA, noise_std=0.1),
        lambda prior: pf.Tracker(CONSTANT, {x: prior}, noise_std=0.1),
        lambda prior: pf.invert(lambda value: value, prior, 5.5, noise_std=0.1),
    ],
    ids=["smooth", "several", "assimilate", "Tracker", "invert"],
)
@pytest.mark.parametrize(
    "make_prior",
    [
        lambda: stats.poisson(4),
        lambda: pf.random_variable(stats.binom([5, 8], 0.4)).sum() / 2,
        lambda: np.floor(pf.uniform(0, 10)),
    ],
    ids=["poisson", "sum", "rounded"],
)
def test_a_fit_refuses_it(fit, make_prior):
    with pytest.raises(pf.ModelError, match="prior is discrete"):
        fit(make_prior())


def test_a_forecast_keeps_it():
    final = pf.propagate(CONSTANT, {x: stats.poisson(4)}, [0, 1]).final[x]
    assert final.cdf([2.2, 2.8, 4.2]) == pytest.approx(stats.poisson(4).cdf([2, 2, 4]), abs=0.005)
