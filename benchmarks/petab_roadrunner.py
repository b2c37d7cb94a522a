"""Two published problems whose `simulatedData` differs from pcefilt's simulation, with libRoadRunner as the judge.

Each figure is the largest difference at the nominal values, as a share of the observable's largest value.
"""

import re

import numpy as np
import pandas as pd
import roadrunner
import sympy as sp
from petab_problems import COLLECTION

import pcefilt as pf


def table(folder, prefix, **options):
    return pd.read_csv(min(folder.glob(f"{prefix}*")), sep="\t", **options)


def by_roadrunner(folder):
    """Enough for these two, which have no pre-equilibration and at most one scaling."""
    rows, nominal = table(folder, "measurementData"), table(folder, "parameters", index_col=0)["nominalValue"]
    formulas = table(folder, "observables", index_col=0)["observableFormula"]
    conditions = table(folder, "experimentalCondition", index_col=0).drop(columns="conditionName")
    for condition, own in rows.groupby("simulationConditionId"):
        runner, time = roadrunner.RoadRunner(str(next(folder.glob("*.xml")))), 0.0
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
        for name, value in {**nominal, **conditions.loc[condition]}.items():
            if name in runner.model.getGlobalParameterIds():
                runner[f"init({name})"] = float(value)
        runner.resetAll()
        for place, row in own.sort_values("time").iterrows():
            if row["time"] > time:
                runner.simulate(time, time := row["time"], 2)
            values = {name: runner[f"[{name}]"] for name in runner.model.getFloatingSpeciesIds()}
            values["scaling"] = nominal.get(row.get("observableParameters"), np.nan)
            formula = re.sub(r"observableParameter1\w+", "scaling", formulas[row["observableId"]])
            rows.loc[place, "simulation"] = float(sp.sympify(formula, values))
    return rows


def difference(first, second):
    """The file may have its rows in another order."""
    keys = ["observableId", "time", "simulation"]
    first, second = (each.sort_values(keys, ignore_index=True) for each in (first, second))
    sizes = first.groupby("observableId")["simulation"].transform("max")
    return (abs(first["simulation"] - second["simulation"]) / sizes).max()


if __name__ == "__main__":
    for name in ("Fujita", "Perelson"):
        (path,) = COLLECTION.glob(f"{name}*/*.yaml")
        judge, ours, stated = (
            by_roadrunner(path.parent),
            pf.read_petab(path).simulate(),
            table(path.parent, "simulated"),
        )
        print(f"{name}: pcefilt {difference(judge, ours):.1e}, simulatedData {difference(judge, stated):.1e}")
