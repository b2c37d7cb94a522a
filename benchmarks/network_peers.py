"""The peers' side of `networks.py`, in a process of its own: ``python network_peers.py NAME GIVEN.json``.

It prints one line of JSON. pcefilt is not imported. Times are CPU seconds.
"""

import contextlib
import json
import logging
import os
import sys
import time
from pathlib import Path

import numpy as np
import petab.v1 as petab
from petab.v1.math import sympify_petab
from timing import timed_calls

ABSOLUTE_TOLERANCES = (1e-16, 1e-8)
"""AMICI's default, with which Fujita's gradient fails, and a loose one. The relative tolerance stays at 1e-8."""


def read_problem(path):
    config = petab.load_yaml(path)
    config["problems"][0].pop("visualization_files", None)
    return petab.Problem.from_yaml(config, str(Path(path).parent))


def cpu_seconds():
    """Return the time of this process, and of the compilers that it has run."""
    return sum(os.times()[:4])


def built_objective(problem, folder):
    """Return pyPESTO's objective on AMICI, and the seconds of its build. A build that is in `folder` is used again."""
    from pypesto.petab import PetabImporter

    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # for CMake and SWIG
    folder.mkdir(parents=True, exist_ok=True)
    started = cpu_seconds()
    importer = PetabImporter(problem, output_folder=str(folder / "model"), model_name=folder.name)
    objective = importer.create_objective_creator().create_objective(verbose=False)
    record = folder / "seconds.txt"
    if not record.exists():
        record.write_text(str(cpu_seconds() - started))
    return objective, float(record.read_text())


def amici(path, folder, points):
    """Find the log-likelihood and its gradient at each of the `points`, with each of the `ABSOLUTE_TOLERANCES`."""
    problem = read_problem(path)
    logging.disable(logging.ERROR)  # a run that fails is reported as NaN
    objective, build_seconds = built_objective(problem, Path(folder))
    if not points:
        return {"build": build_seconds}
    table = problem.parameter_df
    scales = table["parameterScale"]
    linear = np.array([[point[name] for name in table.index] for point in points])
    scaled = [np.array(list(petab.map_scale(row, scales))) for row in linear]
    slopes = np.where(scales == "lin", 1.0, linear * np.where(scales == "log10", np.log(10), 1.0))
    setups = []
    for tolerance in ABSOLUTE_TOLERANCES:
        objective.amici_solver.set_absolute_tolerance(tolerance)
        value_seconds, values = timed_calls(objective, scaled)
        gradient_seconds, gradients = timed_calls(lambda point: objective(point, sensi_orders=(1,)), scaled)
        by_name = [dict(zip(table.index, row, strict=True)) for row in -np.array(gradients) / slopes]
        setups.append(
            {
                "tolerance": tolerance,
                "log-likelihood": [value_seconds, [-value for value in values]],
                "gradient": [gradient_seconds, by_name],
            }
        )
    return {"build": build_seconds, "setups": setups}


def observed(problem, row, values):
    """Return what one row of the measurement table reads, given the `values` of all else."""
    formula = sympify_petab(problem.observable_df["observableFormula"][row["observableId"]])
    overrides = petab.split_parameter_replacement_list(row.get("observableParameters"))
    for number, override in enumerate(overrides, 1):
        values = values | {f"observableParameter{number}_{row['observableId']}": values.get(override, override)}
    return float(formula.xreplace({symbol: values[symbol.name] for symbol in formula.free_symbols}))


def roadrunner(path, rows, tolerance=None):
    """Run all conditions of a problem without pre-equilibration, and return the simulations of some `rows`.

    Only the integration is timed, and not the change of conditions or the observables.
    """
    import roadrunner

    problem = read_problem(path)
    sbml = problem.model.sbml_model
    nominal = problem.parameter_df["nominalValue"].to_dict()
    for parameter in sbml.getListOfParameters():
        parameter.setValue(nominal.get(parameter.getId(), parameter.getValue()))
    started = time.process_time()
    runner = roadrunner.RoadRunner(problem.model.to_sbml_str())
    load_seconds = time.process_time() - started
    if tolerance:
        runner.integrator.relative_tolerance = tolerance
        runner.integrator.absolute_tolerance = 1e-4 * tolerance
    selections = {each.getId(): each.getId() for each in [*sbml.getListOfParameters(), *sbml.getListOfCompartments()]}
    species = {each.getId(): each.getHasOnlySubstanceUnits() for each in sbml.getListOfSpecies()}
    selections |= {name: name if is_amount else f"[{name}]" for name, is_amount in species.items()}
    conditions = problem.condition_df.drop(columns="conditionName", errors="ignore")

    seconds = 0.0
    simulations = {}
    for condition, table in problem.measurement_df.groupby("simulationConditionId"):
        times = sorted({0.0, *table["time"]})
        runs = []
        for _ in range(3):
            runner.resetAll()
            for name, value in conditions.loc[condition].dropna().items():
                runner[selections[name]] = float(nominal.get(value, value))
            constants = nominal | {name: runner[selection] for name, selection in selections.items()}
            started = time.process_time()
            paths = runner.simulate(times=times, selections=[selections[name] for name in species])
            runs.append(time.process_time() - started)
        seconds += min(runs)
        for place, row in table[table.index.isin(rows)].iterrows():
            states = dict(zip(species, paths[times.index(row["time"])], strict=True))
            simulations[place] = observed(problem, row, constants | states)
    return {"load": load_seconds, "run": seconds, "simulations": [simulations[place] for place in rows]}


if __name__ == "__main__":
    peer = {"amici": amici, "roadrunner": roadrunner}[sys.argv[1]]
    with contextlib.redirect_stdout(sys.stderr):
        found = peer(**json.loads(Path(sys.argv[2]).read_text()))
    print(json.dumps(found))
