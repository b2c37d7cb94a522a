"""`pf.smooth` with its defaults on everyday models.

    python benchmarks/everyday.py [references.json ...]    # beside exact posteriors
    python benchmarks/everyday.py --calibration [truths]   # simulation-based calibration (Talts et al. 2018)
    python benchmarks/everyday.py --long                   # 100,000 rows, beside the Gaussian answer alone

A fit's distance is how far its worst 2.5%, 50% or 97.5% point lies outside the exact bracket, in exact stds. For a
lognormal prior, both are those of the logarithm. The sampler's own log-evidence scatters by about 0.2.
"""

import json
import sys
import time
import warnings
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from everyday_problems import PROBLEMS, REFERENCES, draw_record, simulator, unknowns
from scipy import stats

import pcefilt as pf

POINTS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}


def as_prior(law):
    return getattr(pf, law[0])(*law[1:]) if isinstance(law, list) else law


def fitter(stated):
    """From readings to the result, and whether it warned."""
    symbols = {name: sp.Symbol(name) for name in stated["prior"]}
    model = pf.Model(
        {symbols[name]: sp.sympify(rate, symbols) for name, rate in stated["rates"].items()},
        observe={"y": pf.Sensor(sp.sympify(stated["sensor"], symbols), scale=stated["scale"])},
    )
    prior, noise = {name: as_prior(law) for name, law in stated["prior"].items()}, as_prior(stated["noise_std"])

    def fit(readings):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = pf.smooth(model, prior, pd.DataFrame({"y": readings}, stated["times"]), noise_std=noise, t0=0)
        return result, bool(caught)

    return fit


def distance(result, stated, exact):
    laws, worst = unknowns(stated), 0.0
    for name, table in exact.items():
        for key, probability in POINTS.items():
            point, (low, high) = result.initial[name].quantile(probability), table[key]
            point = np.log(point) if laws[name][0] == "lognormal" else point
            worst = max(worst, (low - point) / table["std"], (point - high) / table["std"])
    return worst


def compare(path):
    rows = []
    for title, stated in json.loads(Path(path).read_text()).items():
        fit = fitter(stated)
        fit(stated["records"][0]["readings"])
        for record in stated["records"]:
            started = time.process_time()
            result, warned = fit(record["readings"])
            seconds, far = time.process_time() - started, distance(result, stated, record["exact"])
            evidence = abs(result.log_likelihood - record.get("log_evidence", np.nan))
            rows.append((title, far, evidence, warned, result.check.verified, result.check.model_runs, seconds))
    table = pd.DataFrame(rows, columns=["model", "distance", "evidence", "warned", "verified", "runs", "seconds"])
    how = dict(zip(table.columns[1:], ["max", "max", "sum", "sum", "median", "median"], strict=True))
    print(table.groupby("model", sort=False).agg(how).round(3))
    print(f"{len(table)} records: {(table.distance > 0.25).sum()} past 0.25, {(table.distance > 0.5).sum()} past 0.5")


def calibrate(count):
    rng, ranks, warned = np.random.default_rng(1), {}, 0
    ready = [(title, stated, simulator(stated), fitter(stated)) for title, stated in PROBLEMS.items()]
    for title, stated, simulate, fit in islice(cycle(ready), count):
        truth, readings = draw_record(stated, simulate, rng)
        result, doubted = fit(readings)
        warned += doubted
        for (name, (family, mean, std)), normal in zip(unknowns(stated).items(), truth, strict=True):
            value = np.exp(mean + std * normal) if family == "lognormal" else mean + std * normal
            with warnings.catch_warnings(action="ignore"):
                ranks.setdefault((title, name), []).append(result.initial[name].cdf(value))
    chances, every = (
        [stats.kstest(each, "uniform").pvalue for each in ranks.values()],
        np.concatenate([*ranks.values()]),
    )
    print(f"{count} truths, {len(every)} ranks, {warned} fits warned")
    print("ranks by tenth:", np.histogram(every, 10, (0, 1))[0])
    print(f"smallest of {len(chances)} Kolmogorov-Smirnov p-values: {min(chances):.3f}")
    for share in (0.95, 0.99, 0.9998):
        outside = np.count_nonzero(np.abs(every - 0.5) > share / 2)
        print(f"outside the {share:.2%} interval: {outside}, and {len(every) * (1 - share):.1f} expected")


def long_record(rows=100_000):
    x, v, k, c, t = sp.symbols("x v k c t")
    model = pf.Model({x: v, v: sp.sin(t) - k * x - c * v - 0.1 * x**3}, observe={"y": x}, time=t)
    data = model.simulate({x: 0.5, v: 0.0, k: 2.0, c: 0.4}, 0.05 * np.arange(rows), noise_std=0.1, rng=0)
    prior, seconds = {x: pf.normal(0, 1), v: pf.normal(0, 1), k: pf.lognormal(0.5, 0.5), c: pf.lognormal(-1, 0.5)}, {}
    for title, options in {
        "Gaussian": {"noise_std": 0.1, "method": pf.GaussNewton()},
        "default": {"noise_std": 0.1},
        "default, noise unknown": {},
    }.items():
        pf.smooth(model, prior, data.iloc[:200], **options)
        started = time.process_time()
        result = pf.smooth(model, prior, data, **options)
        seconds[title] = time.process_time() - started
        print(f"{title}: {seconds[title]:.1f} s, {seconds[title] / seconds['Gaussian']:.1f} times. {result.check}")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--calibration", *count]:
            calibrate(int(*count or [1000]))
        case ["--long"]:
            long_record()
        case paths:
            for each in paths or [REFERENCES]:
                compare(each)
