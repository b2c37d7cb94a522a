"""``pcefilt run``: from a model and a file of measurements to a folder of results."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.api.assimilation import assimilate, smooth
from pcefilt.api.tuning.entry import tune
from pcefilt.cli.model_files import ModelFile
from pcefilt.cli.outputs import all_or_none, check_outputs, free_path, write_to_free_path
from pcefilt.cli.reading import given_options, read_files
from pcefilt.cli.terminal import compilation_notice, note, show, show_table, transcript
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.readable.filter import Filter
from pcefilt.io.archive import is_foreign_file
from pcefilt.io.writing import atomic_write, write_csv
from pcefilt.results.joint_result import JointResult
from pcefilt.results.plots.overview import save_overview
from pcefilt.results.population_result import PopulationResult
from pcefilt.results.result import Result
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, warn_accuracy
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.stepping.integrators import RK4

_FILES = (
    "result.pcefilt",
    "estimates.csv",
    "summary.csv",
    "diagnostics.csv",
    "tuning.csv",
    "individuals.csv",
    "plot.png",
    "report.txt",
)
_CAN_SMOOTH = (None, "gauss-newton")  # values of --method
Writer = Callable[[Path], None]


def execute(arguments: Namespace) -> None:
    file = ModelFile.read(arguments)
    options = _options(arguments)
    sources = _sources(file, arguments)
    if file.problem and arguments.t0 is None:
        options["t0"] = file.problem.t0
    data = file.problem.data if file.problem else read_files(sources, arguments, has_doses=bool(file.model.doses))
    estimate = _estimator(file, arguments, options["method"], is_several=bool(file.problem) or data.index.nlevels > 1)
    stem = Path(sources[0]).stem if len(sources) == 1 else file.name
    output = _Output.choose(arguments, stem, [arguments.model, *sources])
    title = f"{file.name} fitted to {_data_name(file, sources)}"
    tables = {}
    with compilation_notice():
        if _asks_for_tuning(arguments):
            file, tables["tuning.csv"] = _tuned(file, data, arguments, options)
        try:
            result = estimate(file.model, file.prior, data, noise_std=file.noise_std, **options)
        except (DivergenceError, KeyboardInterrupt) as stop:
            so_far = getattr(stop, "result", None)
            if so_far is not None and len(so_far.data):
                why = str(stop) or "Interrupted."
                ending = f"Incomplete: these are the first {len(so_far.data)} of {len(data)} rows of {title}. {why}\n"
                ending += "".join(f"{line}\n" for line in (*so_far.doubts, so_far.check))
                plot_title = None if arguments.no_plot else f"{title} (incomplete)"
                folder = output.write(_writers(so_far, tables, plot_title, ending))
                note(f"Wrote the first {len(so_far.data)} of {len(data)} rows to {folder}.")
            raise
        _report(result, title)
        if isinstance(result, PopulationResult):
            tables["individuals.csv"] = result.individuals()
        writers = _writers(result, tables, None if arguments.no_plot else title)
        folder = output.write(writers)
    show(f"\nWrote {', '.join(writers)} to {folder}.")


def _asks_for_tuning(arguments: Namespace) -> bool:
    return bool(arguments.tune or arguments.tune_parameter or arguments.search)


def _estimator(file: ModelFile, arguments: Namespace, method: Any, *, is_several: bool) -> Callable[..., Result]:
    """Choose between `smooth` and `assimilate`, and refuse options that the problem does not allow."""
    is_tuned = _asks_for_tuning(arguments)
    if arguments.fixed and not is_tuned:
        raise ModelError("--fixed holds a value while the others are tuned, so it needs --tune.")
    if is_several:
        if is_tuned or arguments.method not in _CAN_SMOOTH:
            rule = "A PEtab problem is smoothed" if file.problem else "Several experiments are smoothed together"
            raise ModelError(f"{rule}, which also infers the noise. Leave out --tune and --method.")
        return smooth
    if not is_tuned and file.has_unknown_noise:
        if method is not None:
            raise ModelError(
                "The noise is unknown, and only the default method infers it. Leave out --method and --lag, state it "
                "with --noise STD, or estimate it with --tune."
            )
        return smooth
    names_a_filter = arguments.method is not None or arguments.lag is not None
    return assimilate if names_a_filter and not arguments.smooth else smooth


def _data_name(file: ModelFile, sources: list[str]) -> str:
    if file.problem:
        return "its measurements"
    return Path(sources[0]).name if len(sources) == 1 else f"{len(sources)} files"


def _sources(file: ModelFile, arguments: Namespace) -> list[str]:
    """Return the paths of the data. Those of a PEtab problem are named in its YAML file."""
    if file.problem:
        given = ["DATA"] if arguments.data else given_options(arguments)
        if given:
            raise DataError(f"{arguments.model} names its own tables of measurements. Leave out {given[0]}.")
        return [arguments.model]
    source = f"{file.name}.csv"
    if not arguments.data and not Path(source).exists():
        raise DataError(f"DATA is missing, and its default, {source}, does not exist. Name the file of measurements.")
    return arguments.data or [source]


def _options(arguments: Namespace) -> dict[str, Any]:
    """Return the options that `smooth`, `assimilate` and `tune` all take."""
    if arguments.smooth and arguments.method not in _CAN_SMOOTH:
        raise ModelError(f"--method {arguments.method} cannot smooth. Leave out --method or --smooth.")
    return {
        "method": _method(arguments.method, arguments.members, arguments.lag),
        "integrator": None if arguments.dt is None else RK4(arguments.dt),
        "store_expansions": not arguments.no_expansions,
        **{name: getattr(arguments, name) for name in ("t0", "degree", "gate", "gate_by")},
    }


def _method(name: str | None, members: int, lag: int | None) -> Any:
    if lag is not None:
        if name not in _CAN_SMOOTH:
            raise ModelError(f"--method {name} has no lag. Leave out --method or --lag.")
        return GaussNewton(lag=lag)
    if name in ("enkf", "ensrf"):
        from pcefilt.studies.baselines.ensemble import EnKF, EnSRF

        return (EnKF if name == "enkf" else EnSRF)(members)
    return Filter() if name == "filter" else None


def _tuned(
    file: ModelFile, data: pd.DataFrame, arguments: Namespace, options: dict[str, Any]
) -> tuple[ModelFile, pd.DataFrame]:
    """Tune the noise, and return the model's file with the tuned values, and their table."""
    choices = {"parameters": arguments.tune_parameter, "search": dict(arguments.search), "fixed": arguments.fixed}
    with recorded_warnings():  # the final run repeats those about the fit
        tuned = tune(file.model, file.prior, data, noise_std=file.noise_std, **choices, **options)
    show_table("Tuned by maximum likelihood", tuned.summary())
    show()
    for doubt in tuned.doubts:
        warn_accuracy(doubt)
    filled = {name: getattr(tuned, name) for name in ("model", "prior", "noise_std")}
    return replace(file, **filled), tuned.summary()


def _report(result: Result, title: str) -> None:
    """Print the estimates, how well the data fit, and the check."""
    model = result.model
    index = result.data.index
    summary = result.summary()
    counts = result.data[list(model.sensors)].count()
    if isinstance(result, JointResult):
        span = f"of {len(result.experiments)} experiments"
        tables = result._parameters_and_starts()
    else:
        span = f"from time {index[0]:.12g} to {index[-1]:.12g}"
        varying = [*model.states, *model.outputs]
        kinds = "States and outputs" if model.outputs else "States"
        tables = {"Parameters": summary.loc[result._unknowns(with_starts=False)]}
        if result.kind == "smoothed":
            tables[f"{kinds} at time {result.initial.time:.12g}"] = result.initial.summary().loc[varying]
        tables[f"{kinds} at time {index[-1]:.12g}"] = summary.loc[varying]
    show(f"{title}: {result.kind}, {len(index)} rows {span}")
    absent = counts.index[counts == 0]
    if len(absent):
        show(f"No data for {', '.join(absent)}; --columns maps a column to a sensor.")
    for heading, table in tables.items():
        show_table(heading, table)
    modes = result.modes()
    if len(modes) > 1:
        show_table("Modes, with the medians in each", modes)
    used = result.diagnostics.query("measured > 0 and not rejected")
    show(f"\nLog-likelihood {result.log_likelihood:.6g}")
    if len(used):
        distance = (used["nis"].sum() / used["measured"].sum()) ** 0.5
        show(f"The data miss their forecasts by {distance:.2f} standard deviations (RMS); about 1 is right.")
    rejected = result.diagnostics["rejected"].sum()
    if rejected:
        by_sensor = result.diagnostics.columns.str.startswith("rejected_").any()
        show(f"The gate rejected {'readings in ' if by_sensor else ''}{rejected} of the rows.")
    for line in (*summary.attrs.values(), str(result.check)):
        show(line)


def _estimates(result: Result) -> pd.DataFrame:
    """Return the mean, the std and the 95% interval of each variable at each row."""
    parts = result.experiments.values() if isinstance(result, JointResult) else [result]
    lower, upper = np.concatenate([each._quantiles(np.array([0.025, 0.975])) for each in parts], axis=1)
    columns = {"mean": result.mean.to_numpy(), "std": result.std.to_numpy(), "2.5%": lower, "97.5%": upper}
    return pd.DataFrame(
        {(name, kind): table[:, place] for place, name in enumerate(result.mean) for kind, table in columns.items()},
        result.data.index,
    )


@dataclass(frozen=True)
class _Output:
    """The folder of results. If another run takes it first, the next free name that begins with `stem` is used."""

    folder: Path
    stem: str
    force: bool

    @classmethod
    def choose(cls, arguments: Namespace, name: str, sources: list[str]) -> _Output:
        if arguments.output:
            folder = Path(arguments.output).expanduser()
            output = cls(folder, os.path.abspath(folder), arguments.force)
        else:
            output = cls(free_path(f"{name}-fit"), f"{name}-fit", force=False)
        check_outputs([output.folder / each for each in _FILES], force=output.force, sources=sources)
        return output

    def write(self, writers: dict[str, Writer]) -> Path:
        """Write each file, remove those of an earlier run that they do not replace, and return the folder."""
        return write_to_free_path(partial(self._write_to, writers), self.folder, self.stem)

    def _write_to(self, writers: dict[str, Writer], folder: Path) -> Path:
        earlier = folder / "result.pcefilt"
        names = _FILES if earlier.exists() and not is_foreign_file(earlier) else tuple(writers)
        with all_or_none([folder / name for name in names], force=self.force) as drafts:
            for name, write in writers.items():
                write(drafts[names.index(name)])
        return folder


def _writers(
    result: Result, tables: dict[str, pd.DataFrame], plot_title: str | None, ending: str = ""
) -> dict[str, Writer]:
    """Return a function for each file of the folder, which writes it to a given path."""
    writers: dict[str, Writer] = {
        "result.pcefilt": result.save,
        "estimates.csv": partial(write_csv, _estimates(result)),
        "summary.csv": partial(write_csv, result.summary().rename_axis("name")),
        "diagnostics.csv": partial(write_csv, result.diagnostics),
    }
    for name, table in tables.items():
        writers[name] = partial(write_csv, table.rename_axis(table.index.name or "name"))
    if plot_title:
        writers["plot.png"] = lambda path: save_overview(result, path, plot_title)
    writers["report.txt"] = partial(_write_report, ending)
    return writers


def _write_report(ending: str, path: Path) -> None:
    with atomic_write(path) as file:
        file.write((transcript() + ending).encode(errors="backslashreplace"))
