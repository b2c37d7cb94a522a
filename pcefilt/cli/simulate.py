"""``pcefilt simulate``: measurements of a trajectory that is drawn from the prior."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.cli.model_files import ModelFile
from pcefilt.cli.outputs import all_or_none, check_outputs
from pcefilt.cli.reading import given_options, read_files
from pcefilt.cli.terminal import compilation_notice, show, show_table
from pcefilt.io.dosing import READING
from pcefilt.io.writing import write_csv
from pcefilt.modelling.each import each
from pcefilt.modelling.symbols import by_name
from pcefilt.modelling.totals import total_states
from pcefilt.runtime.errors import DataError, ModelError

# The step and the number of rows that show a built-in model's behaviour, in its own unit of time.
_RECORDS = {
    "arrhenius": (5.0, 13),
    "cascaded_tanks": (4.0, 46),
    "lorenz84": (0.2, 101),
    "lorenz96": (0.05, 21),
    "lotka_volterra": (0.5, 41),
    "oral_doses": (2.0, 43),
    "outbreak": (7.0, 21),
    "pendulum": (0.02, 201),
    "random_walk": (1.0, 100),
    "robertson": (1.0, 41),
    "sir": (1.0, 15),
}
_INPUTS = {"cascaded_tanks": lambda times: {"u": np.where(times // 60 % 2, 1.5, 3.5)}}


def execute(arguments: Namespace) -> None:
    file = ModelFile.read(arguments)
    if file.lacks_noise:
        raise ModelError(
            "The model's file defines no noise_std. State it with --noise STD, or --noise 0 for exact values."
        )
    paths = [Path(name).expanduser() for name in (arguments.output or f"{file.name}.csv", arguments.truth) if name]
    check_outputs(paths, force=arguments.force, sources=[arguments.model, arguments.inputs])
    table = _input_table(file, arguments)
    times = _times(file, arguments.times) if arguments.times or table is None else _times_of_table(file, table)
    inputs = _inputs(file, dict(arguments.input), times) if table is None else table
    options = {"noise_std": file.noise_std, "inputs": inputs, "rng": arguments.seed, "t0": arguments.t0}
    with compilation_notice():
        data, truth = file.model.simulate(file.prior, times, return_truth=True, **options)
    if file.model.doses:
        data = _with_doses_apart(file, data)
    with all_or_none(paths, force=arguments.force) as drafts:
        for frame, draft in zip((data, truth), drafts, strict=False):
            write_csv(frame, draft)
    measured = truth.index.get_level_values(-1)
    show(f"Simulated {len(data)} rows of {file.name} from time {measured.min():g} to {measured.max():g}.")
    is_several = data.index.nlevels > 1
    starts = truth.groupby(level=0, sort=False).first().T if is_several else truth.iloc[0].to_frame("value")
    show_table("The truth in the first row", starts.drop(total_states(file.model)))
    show(f"\nWrote {' and '.join(map(str, paths))}.")
    command = ["pcefilt", "run", arguments.model, str(paths[0])]
    if is_several and not file.model.doses:
        command += ["--experiment", "experiment"]
    if arguments.t0 is not None:
        command.append(f"--t0={arguments.t0:.15g}")
    show(f"To fit it: {shlex.join(command)}")


def _input_table(file: ModelFile, arguments: Namespace) -> pd.DataFrame | None:
    if arguments.inputs:
        return read_files([arguments.inputs], arguments, has_doses=bool(file.model.doses))
    if file.model.doses:
        raise ModelError("The model has doses. Pass a dosing record in NONMEM's layout, with --inputs FILE.")
    given = given_options(arguments)
    if given:
        raise DataError(f"{given[0]} says how to read the file of --inputs. Give that file, or leave out {given[0]}.")
    return None


def _times_of_table(file: ModelFile, table: pd.DataFrame) -> Any:
    """Return the times of a table of inputs. Those of a dosing record are each subject's rows of readings."""
    if not file.model.doses:
        return table.index.to_numpy()
    is_read = table["EVID"] == READING
    is_several = table.index.nlevels > 1
    has_readings = is_read.groupby(level=0).any().all() if is_several else is_read.any()
    if not has_readings:
        raise DataError("A subject of the dosing record has no row for a reading. Add some, or give --times.")
    if not is_several:
        return table.index[is_read].to_numpy()
    return each({label: rows.index.get_level_values(1) for label, rows in table[is_read].groupby(level=0)})


def _with_doses_apart(file: ModelFile, data: pd.DataFrame) -> pd.DataFrame:
    """Move each reading in the row of a dose to a row after it, as a dosing file has none there."""
    sensors = [name for name in file.model.sensors if name in data]
    is_shared = (data["AMT"].notna() & data[sensors].notna().any(axis=1)).to_numpy()
    rows = np.repeat(np.arange(len(data)), np.where(is_shared, 2, 1))
    is_added = np.append(False, np.diff(rows) == 0)
    apart = data.iloc[rows].copy()
    apart.loc[is_shared[rows] & ~is_added, sensors] = np.nan
    apart.loc[is_added, list(file.model.dose_inputs)] = np.nan
    apart.loc[is_added, "EVID"] = READING
    return apart


def _times(file: ModelFile, grid: tuple[float, float, int] | None) -> np.ndarray:
    """Return the times of --times, or else the default ones for the model."""
    usual = (file.model.dt if file.model.is_discrete else 0.1, 101)
    start, step, rows = grid or (0.0, *(_RECORDS.get(file.name, usual) if file.built_in else usual))
    return np.array([float(f"{start + step * row:.15g}") for row in range(rows)])  # 0.3, not 0.30000000000000004


def _inputs(file: ModelFile, constants: dict[str, float], times: np.ndarray) -> Any:
    """Return the table of inputs from the `constants` of --input, and from a built-in model's own signal."""
    signals = _INPUTS[file.name](times) if file.built_in and file.name in _INPUTS else {}
    signals |= by_name(constants, file.model.inputs, "--input")
    missing = [name for name in file.model.inputs if name not in signals]
    if missing:
        raise ModelError(f"The model has the input {missing[0]!r}. Pass --input {missing[0]}=VALUE, or --inputs FILE.")
    return pd.DataFrame(signals, pd.Index(times, name="time"))
