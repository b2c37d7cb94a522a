"""The default filter under wide priors, against `pf.smooth` up to each row: ``python benchmarks/wide_priors.py``.

The error at a row is the largest difference of probability below five quantiles of a parameter. A shift of 0.25 stds
gives 0.1.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from timing import show

import pcefilt as pf

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
GRID = np.linspace(0.001, 0.999, 200)
RECORDS = 4
x, gut, k, limit, clearance, volume = sp.symbols("x gut k limit clearance volume")


class Case(NamedTuple):
    model: pf.Model
    prior: dict[Any, Any]
    times: np.ndarray
    noise_std: float


COOLING = Case(
    pf.Model({x: -k * (x - limit)}),
    {x: pf.normal(80, 10), k: pf.lognormal(-2, 1), limit: pf.lognormal(3, 0.4)},
    np.linspace(2, 20, 10),
    1.5,
)
CASES = {
    "Newton's cooling, 10 rows": COOLING,
    "Newton's cooling, 80 rows": COOLING._replace(times=np.linspace(0.25, 20, 80), noise_std=4.2),
    "Logistic growth": Case(
        pf.Model({x: k * x * (1 - x / limit)}),
        {x: pf.lognormal(1, 0.7), k: pf.lognormal(-0.7, 0.7), limit: pf.lognormal(4.5, 0.7)},
        np.linspace(1.5, 15, 10),
        3.0,
    ),
    "An oral dose": Case(
        pf.Model({gut: -k * gut, x: k * gut - clearance / volume * x}, observe={"level": x / volume}),
        {gut: 320.0, x: 0.0, k: pf.lognormal(0, 1), clearance: pf.lognormal(1, 1), volume: pf.lognormal(3.5, 1)},
        np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]),
        0.7,
    ),
}


def errors(case, method, data, posteriors):
    """Return the error of a filter at each time for which there is an exact posterior."""
    result = pf.assimilate(case.model, case.prior, data, t0=0, noise_std=case.noise_std, method=method)
    ends = result.quantile(LEVELS)
    parameters = [str(name) for name in case.prior if name not in (x, gut)]
    found = []
    for time, posterior in posteriors.items():
        exact = posterior.quantile(GRID).iloc[-1]
        below = [np.interp(ends.loc[time, name], exact[name], GRID) for name in parameters]
        found.append(np.abs(below - LEVELS).max())
    return found


def main():
    table = []
    for name, case in CASES.items():
        options = {"t0": 0, "noise_std": case.noise_std}
        stride = len(case.times) // 10
        by_method = {"default": [], "GaussNewton": []}
        for seed in range(RECORDS):
            data = case.model.simulate(case.prior, case.times, rng=seed, **options)
            times = data.index[stride - 1 :: stride]
            posteriors = {time: pf.smooth(case.model, case.prior, data.loc[:time], **options) for time in times}
            by_method["default"] += errors(case, None, data, posteriors)
            by_method["GaussNewton"] += errors(case, pf.GaussNewton(), data, posteriors)
        for method, found in by_method.items():
            table.append({"problem": name, "filter": method, "mean error": np.mean(found), "largest": max(found)})
    show("Errors of probability", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.AccuracyWarning)
    main()
