"""`pf.smooth` with its defaults, beside posteriors that others have published or that quadrature gives exactly.

    python benchmarks/published_posteriors.py [name ...]

Those that need data which pcefilt does not ship read them from ``../shared/data``, and are skipped without it.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from scipy import stats

import pcefilt as pf

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
POINTS = [0.025, 0.5, 0.975]


def log_distances(result, table):
    """How far each point lies from a table of 2.5%, 50%, 97.5% and the std of the logarithm, in those stds."""
    return {
        name: np.abs(np.log([result.quantile(p)[name].iloc[-1] for p in POINTS]) - np.log(row[:3])).max() / row[3]
        for name, row in table.items()
    }


def lynx_hare_problem():
    """The model, Stan's priors, the data and the prior of the noise."""
    hare, lynx, a, b, c, d = sp.symbols("hare lynx a b c d")
    model = pf.Model(
        {hare: (a - b * lynx) * hare, lynx: (d * hare - c) * lynx},
        observe={"hare": pf.Sensor(hare, scale="log"), "lynx": pf.Sensor(lynx, scale="log")},
        bounds=dict.fromkeys([hare, lynx, a, b, c, d], (0, None)),
    )
    prior = {name: pf.lognormal(np.log(10), 1) for name in (hare, lynx)}
    prior |= {a: pf.normal(1, 0.5), c: pf.normal(1, 0.5), b: pf.normal(0.05, 0.05), d: pf.normal(0.05, 0.05)}
    return model, prior, pf.example_data("lynx_hare"), pf.lognormal(-1, 1)


def lynx_hare():
    """Against Stan's 10,000 reference draws, from posteriordb."""
    *problem, noise = lynx_hare_problem()
    result = pf.smooth(*problem, noise_std=noise)
    table = {
        "a": (0.43072, 0.54365, 0.68029, 0.1151),
        "b": (0.02039, 0.02750, 0.03655, 0.1493),
        "c": (0.64090, 0.79406, 0.99183, 0.1110),
        "d": (0.01784, 0.02383, 0.03173, 0.1451),
        "noise_std[hare]": (0.18022, 0.24249, 0.34894, 0.1686),
        "noise_std[lynx]": (0.18331, 0.24484, 0.35248, 0.1677),
    }
    return result, log_distances(result, table)


def one_compartment():
    """Stan's pharmacokinetic benchmark with its half-Cauchy priors, from posteriordb."""
    C, t, ka, Km, Vm = sp.symbols("C t ka Km Vm")
    rate = 15 * ka * sp.exp(-ka * t) - Vm / 2 * C / (Km + C)
    model = pf.Model({C: rate}, observe={"C": pf.Sensor(C, scale="log")}, time=t)
    prior = {C: 0.0} | {name: stats.halfcauchy() for name in (ka, Km, Vm)}
    result = pf.smooth(model, prior, pf.read_data(DATA / "one_compartment.csv"), noise_std=stats.halfcauchy(), t0=0)
    table = {
        "ka": (0.62649, 0.75503, 0.93219, 0.1006),
        "Km": (0.04109, 0.97954, 15.0496, 1.4295),
        "Vm": (0.59436, 0.89730, 1.89954, 0.2902),
        "noise_std[C]": (0.09207, 0.12545, 0.18382, 0.1752),
    }
    return result, log_distances(result, table)


def nile_by_quadrature(flows):
    """The grids of both noises' logarithms, their weights, the log-evidence, and the moments of the last level."""
    logs = np.meshgrid(np.linspace(0, 6, 601), np.linspace(3.5, 5.6, 421), indexing="ij")
    process, sensor = np.exp(2 * np.array(logs))
    mean, variance, density = (
        0.0,
        1e6 - process,
        stats.norm.logpdf(logs[0], 3.5, 1) + stats.norm.logpdf(logs[1], 4.5, 1),
    )
    for flow in flows:
        total = variance + process + sensor
        density += stats.norm.logpdf(flow, mean, np.sqrt(total))
        mean, variance = mean + (1 - sensor / total) * (flow - mean), sensor * (1 - sensor / total)
    weights = np.exp(density - density.max())
    evidence, weights = density.max() + np.log(weights.sum() * 0.01 * 0.005), weights / weights.sum()
    level = np.sum(weights * mean)
    return logs, weights, evidence, (level, np.sqrt(np.sum(weights * (variance + (mean - level) ** 2))))


def nile():
    """Both noises unknown, against a dense grid over the exact Kalman likelihood."""
    level, data = sp.Symbol("level"), pf.example_data("nile")
    model = pf.Model({level: 0}, observe={"flow": level}, diffusion={level: pf.lognormal(3.5, 1)})
    result = pf.smooth(model, {level: pf.normal(0, 1000)}, data, noise_std=pf.lognormal(4.5, 1))
    logs, weights, evidence, (mean, std) = nile_by_quadrature(data["flow"])
    table = {}
    for name, grid, masses in (
        ("diffusion[level]", logs[0][:, 0], weights.sum(axis=1)),
        ("noise_std[flow]", logs[1][0], weights.sum(axis=0)),
    ):
        points = np.interp(POINTS, np.cumsum(masses) - masses / 2, grid)
        table[name] = (*np.exp(points), np.sqrt(masses @ (grid - masses @ grid) ** 2))
    found = result.summary().loc["level"]
    return result, log_distances(result, table) | {
        "last level": max(abs(found["mean"] - mean), abs(found["std"] - std)) / std,
        "log-evidence": abs(result.log_likelihood - evidence),
    }


def boehm_model():
    """The dimerisation of STAT5 (Boehm et al. 2014), and its data."""
    A, B, AB, AA, BB, nAA, nAB, nBB, t = sp.symbols("A B AB AA BB nAA nAB nBB t")
    decay, exp_hetero, exp_homo, imp_hetero, imp_homo, phos = sp.symbols(
        "Epo_degradation_BaF3 k_exp_hetero k_exp_homo k_imp_hetero k_imp_homo k_phos"
    )
    pairing, volumes, s = 1.25e-7 * sp.exp(-decay * t) * phos, 0.45 / 1.4, 0.107
    equations = {
        A: -pairing * A * (2 * A + B) + volumes * (2 * exp_homo * nAA + exp_hetero * nAB),
        B: -pairing * B * (2 * B + A) + volumes * (2 * exp_homo * nBB + exp_hetero * nAB),
        AB: pairing * A * B - imp_hetero * AB,
        AA: pairing * A**2 - imp_homo * AA,
        BB: pairing * B**2 - imp_homo * BB,
        nAA: imp_homo * AA / volumes - exp_homo * nAA,
        nAB: imp_hetero * AB / volumes - exp_hetero * nAB,
        nBB: imp_homo * BB / volumes - exp_homo * nBB,
    }
    observe = {
        "pSTAT5A_rel": 100 * (AB + 2 * AA * s) / (AB + A * s + 2 * AA * s),
        "pSTAT5B_rel": 100 * (AB + 2 * BB * (1 - s)) / (AB + (B + 2 * BB) * (1 - s)),
        "rSTAT5A_rel": 100 * (AB + (A + 2 * AA) * s) / (2 * AB + (A + 2 * AA) * s + (B + 2 * BB) * (1 - s)),
    }
    start = dict.fromkeys(equations, 0.0) | {A: 207.6 * 0.693, B: 207.6 * (1 - 0.693)}
    folder = DATA / "petab" / "benchmarks" / "Boehm_JProteomeRes2014"
    table = pd.read_csv(folder / "measurementData_Boehm_JProteomeRes2014.tsv", sep="\t")
    return (
        pf.Model(equations, observe=observe, time=t),
        start,
        table.pivot(index="time", columns="observableId", values="measurement"),
    )


def boehm():
    """Priors over ten decades, against the medians of a tempered sampler, in a quarter of its 95% intervals."""
    model, start, data = boehm_model()
    wide = stats.loguniform(1e-5, 1e5)
    result = pf.smooth(model, start | dict.fromkeys(model.parameters, wide), data, noise_std=wide)
    table = {
        "Epo_degradation_BaF3": (-1.73, -1.56, -1.38),
        "k_exp_hetero": (-4.95, -4.2, -2.9),
        "k_exp_homo": (-2.58, -2.22, -1.86),
        "k_imp_hetero": (-1.92, -1.79, -1.66),
        "k_imp_homo": (0.4, 2.5, 4.8),
        "k_phos": (4.11, 4.21, 4.31),
        "noise_std[pSTAT5A_rel]": (0.47, 0.65, 0.89),
        "noise_std[pSTAT5B_rel]": (0.70, 0.85, 1.04),
        "noise_std[rSTAT5A_rel]": (0.38, 0.53, 0.72),
    }
    medians = np.log10(result.quantile(0.5).iloc[-1][list(table)])
    return result, {name: abs(medians[name] - mid) / (high - low) * 3.92 for name, (low, mid, high) in table.items()}


PROBLEMS = {each.__name__: each for each in (lynx_hare, nile, one_compartment, boehm)}


def main(names):
    for name in names or PROBLEMS:
        if name in ("one_compartment", "boehm") and not DATA.exists():
            print(f"{name}: skipped, as its data are not there")
            continue
        with warnings.catch_warnings(action="default"):
            PROBLEMS[name]()
            started = time.perf_counter()
            result, distances = PROBLEMS[name]()
        print(f"{name}, {time.perf_counter() - started:.1f} s once compiled. {result.check}")
        print("   ", ", ".join(f"{key} {value:.3f}" for key, value in distances.items()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
