"""The peers' side of `networks.py`, in a process of its own: ``python network_peers.py NAME GIVEN.json``.

It prints one line of JSON. pcefilt is not imported. Times are CPU seconds.
"""

import contextlib
import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import petab.v1 as petab
from timing import cpu_time_of_each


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
    started = cpu_seconds()
    importer = PetabImporter(problem, output_folder=str(folder / "model"), model_name=folder.name)
    objective = importer.create_objective_creator().create_objective(verbose=False)
    record = folder / "seconds.txt"
    if not record.exists():
        record.write_text(str(cpu_seconds() - started))
    return objective, float(record.read_text())


def amici(path, folder, points):
    """Find the log-likelihood and its gradient at each of the `points`, with the default options of AMICI."""
    problem = read_problem(path)
    objective, build_seconds = built_objective(problem, Path(folder))
    table = problem.parameter_df
    scales = table["parameterScale"]
    linear = np.array([[point[name] for name in table.index] for point in points])
    scaled = [np.array(list(petab.map_scale(row, scales))) for row in linear]
    slopes = np.where(scales == "lin", 1.0, linear * np.where(scales == "log10", np.log(10), 1.0))
    gradients = [-objective(point, sensi_orders=(1,)) / slope for point, slope in zip(scaled, slopes, strict=True)]
    return {
        "build": build_seconds,
        "value seconds": cpu_time_of_each(objective, scaled),
        "gradient seconds": cpu_time_of_each(lambda point: objective(point, sensi_orders=(0, 1)), scaled),
        "values": [-objective(point) for point in scaled],
        "gradients": [dict(zip(table.index, gradient, strict=True)) for gradient in gradients],
    }


def prepare(runner, values):
    """Reset libRoadRunner to the start, with those of the `values` that its model has."""
    model = runner.model
    species = {*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()}
    for name, value in values.items():
        if name in species:
            runner.setValue(f"init([{name}])", value)
        elif name in model.getGlobalParameterIds():
            runner.setValue(f"init({name})", value)
    runner.resetAll()


def observed(problem, row, values):
    """Return what one row of the measurement table reads, given the `values` of all else."""
    formula = petab.math.sympify_petab(problem.observable_df["observableFormula"][row["observableId"]])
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
    started = time.process_time()
    runner = roadrunner.RoadRunner(problem.model.to_sbml_str())
    load_seconds = time.process_time() - started
    model = runner.model
    species = [*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()]
    others = [*model.getGlobalParameterIds(), *model.getCompartmentIds()]
    in_amounts = {each.getId() for each in problem.model.sbml_model.species if each.getHasOnlySubstanceUnits()}
    selections = [name if name in in_amounts else f"[{name}]" for name in species]
    nominal = problem.parameter_df["nominalValue"].to_dict()
    conditions = problem.condition_df.drop(columns="conditionName", errors="ignore")

    seconds = 0.0
    simulations = {}
    for condition, table in problem.measurement_df.groupby("simulationConditionId"):
        changes = {name: float(nominal.get(value, value)) for name, value in conditions.loc[condition].dropna().items()}
        times = sorted({0.0, *table["time"]})
        runs = [0.0]
        if len(times) > 1:
            runs = []
            for _ in range(3):
                prepare(runner, nominal | changes)
                if tolerance:
                    runner.integrator.relative_tolerance = tolerance
                    runner.integrator.absolute_tolerance = 1e-4 * tolerance
                started = time.process_time()
                paths = np.array(runner.simulate(times=times, selections=selections))
                runs.append(time.process_time() - started)
        else:
            prepare(runner, nominal | changes)
            paths = [[runner[selection] for selection in selections]]
        seconds += min(runs)
        constants = nominal | changes | {name: runner[name] for name in others}
        for place, row in table[table.index.isin(rows)].iterrows():
            states = dict(zip(species, paths[times.index(row["time"])], strict=True))
            simulations[place] = observed(problem, row, constants | states)
    return {"load": load_seconds, "run": seconds, "simulations": [simulations[place] for place in rows]}


if __name__ == "__main__":
    peer = {"amici": amici, "roadrunner": roadrunner}[sys.argv[1]]
    with contextlib.redirect_stdout(sys.stderr):
        found = peer(**json.loads(Path(sys.argv[2]).read_text()))
    print(json.dumps(found))
