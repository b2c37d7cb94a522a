"""Three studies in NONMEM's layout, as ODEs, with the 95% intervals of programs that share no code with pcefilt.

The files are those of the R package nlmixr2data, with the dose code 101 of theophylline changed to 1.
"""

from __future__ import annotations

from math import e, exp, log
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf

gut, central, ka, cl, v, lag = sp.symbols("gut central ka cl v lag")
CL, V, WT, APGR, theta, a, b = sp.symbols("CL V WT APGR theta a b")
ORAL = {gut: -ka * gut, central: ka * gut - cl / v * central}


class Study(NamedTuple):
    """The `reference` has, by name, some quantiles and a std, which is that of the logarithm if `is_logarithmic`."""

    model: pf.Model
    prior: dict[Any, Any]
    data: pd.DataFrame
    noise_std: Any
    probabilities: list[float]
    reference: dict[str, list[float]]
    is_logarithmic: bool = False

    def fit(self, **options: Any) -> pf.Result:
        return pf.smooth(self.model, self.prior, self.data, noise_std=self.noise_std, **options)

    def errors(self, result: pf.Result) -> pd.Series:
        """Return the largest error of a tabulated point of each unknown, in stds."""
        scale = np.log if self.is_logarithmic else np.asarray
        errors = {}
        for name, (*points, std) in self.reference.items():
            errors[name] = np.abs(scale(result.initial[name].quantile(self.probabilities)) - scale(points)).max() / std
        return pd.Series(errors)


def around(median: float, spread: float) -> pf.RandomVariable:
    return pf.lognormal(log(median), spread)


def theophylline(folder: Path) -> Study:
    model = pf.Model(ORAL, observe={"DV": central / v}, doses={1: gut})
    prior: dict[Any, Any] = {gut: 0.0, central: 0.0}
    for parameter, median in {ka: 1.0, cl: e, v: exp(3.5)}.items():
        prior[parameter] = pf.population(around(median, 1), spread=around(1 / e, 1))
    reference = {
        "typical[ka]": [1.025, 1.556, 2.357, 0.206],
        "typical[cl]": [2.276, 2.745, 3.322, 0.095],
        "typical[v]": [28.43, 31.62, 35.46, 0.056],
        "spread[ka]": [0.433, 0.664, 1.109, 0.241],
        "spread[cl]": [0.174, 0.284, 0.485, 0.265],
        "spread[v]": [0.083, 0.155, 0.281, 0.307],
        "noise_std[DV]": [0.615, 0.704, 0.818, 0.073],
    }
    data = pf.read_dosing(folder / "theophylline.csv")
    return Study(model, prior, data, around(1, 1), [0.025, 0.5, 0.975], reference, is_logarithmic=True)


def phenobarbital(folder: Path) -> Study:
    model = pf.Model({central: -cl / v * central}, observe={"DV": central / v}, doses=central)
    prior = {
        central: 0.0,
        cl: pf.population(CL * WT, spread=around(0.3, 0.7)),
        v: pf.population(V * WT * sp.Piecewise((1 + theta, APGR < 5), (1, True)), spread=around(0.3, 0.7)),
        CL: around(0.005, 1),
        V: around(1, 1),
        theta: pf.uniform(-0.9, 1),
        b: around(exp(-2), 1),
    }
    reference = {
        "CL": [0.004146, 0.005028, 0.000227],
        "V": [0.9212, 1.0352, 0.0288],
        "theta": [0.007, 0.333, 0.083],
        "spread[cl]": [0.114, 0.296, 0.047],
        "spread[v]": [0.133, 0.222, 0.023],
        "b": [0.0987, 0.1375, 0.0099],
    }
    return Study(model, prior, pf.read_dosing(folder / "phenobarbital.csv"), b * central / v, [0.025, 0.975], reference)


def warfarin(folder: Path) -> Study:
    model = pf.Model(ORAL, observe={"DV": central / v}, doses=pf.Dose(gut, lag=lag))
    spread = around(0.3, 0.7)
    prior = {
        gut: 0.0,
        central: 0.0,
        lag: pf.population(around(0.8, 0.7), spread=spread),
        ka: pf.population(around(1, 0.7), spread=spread),
        cl: pf.population(CL * (WT / 70) ** 0.75, spread=spread),
        v: pf.population(V * WT / 70, spread=spread),
        CL: around(0.13, 0.7),
        V: around(8, 0.7),
        a: around(1 / e, 0.7),
        b: around(exp(-2.3), 0.7),
    }
    reference = {
        "typical[lag]": [0.503, 1.227, 0.183],
        "typical[ka]": [0.848, 2.425, 0.408],
        "CL": [0.1214, 0.1481, 0.0068],
        "V": [7.627, 8.571, 0.239],
        "spread[lag]": [0.345, 0.995, 0.168],
        "spread[ka]": [0.447, 1.240, 0.205],
        "spread[cl]": [0.215, 0.361, 0.037],
        "spread[v]": [0.105, 0.199, 0.024],
        "a": [0.174, 0.360, 0.049],
        "b": [0.0410, 0.0779, 0.0096],
    }
    table = pd.read_csv(folder / "warfarin.csv")
    data = pf.read_dosing(table[table["dvid"] == "cp"].drop(columns=["dvid", "sex"]))
    return Study(model, prior, data, a + b * central / v, [0.025, 0.975], reference)


def by_hand(study: Study) -> Study:
    """Return the same study with each random effect written into the model, as ``typical * exp(spread * z)``."""
    prior = {}
    formulas = {}
    for key, entry in study.prior.items():
        if not hasattr(entry, "typicals"):
            prior[key] = entry
            continue
        (typical,) = entry.typicals
        spread, z = sp.Symbol(f"spread[{key}]"), sp.Symbol(f"z_{key}")
        if isinstance(typical, pf.RandomVariable):
            prior[sp.Symbol(f"typical[{key}]")] = typical
            typical = sp.Symbol(f"typical[{key}]")
        prior[spread] = pf.lognormal(log(entry.spreads[0].quantile(0.5)), np.log(entry.spreads[0]).std())
        prior[z] = pf.each(pf.normal(0, 1))
        formulas[key] = typical.subs({symbol: sp.Symbol(symbol.name) for symbol in typical.free_symbols})
        formulas[key] *= sp.exp(spread * z)
    model = pf.Model(
        {state: rate.subs(formulas) for state, rate in ORAL.items()},
        observe={"DV": central / formulas[v]},
        inputs=[WT] if formulas[v].has(WT) else [],
        doses=pf.Dose(gut, lag=formulas[lag]) if lag in formulas else gut,
    )
    noise_std = study.noise_std.subs(formulas) if isinstance(study.noise_std, sp.Expr) else study.noise_std
    return study._replace(model=model, prior=prior, noise_std=noise_std)
