"""What a call returns for several experiments: a `Result` for each, and all of them as one."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.forecasts.history import History
from pcefilt.forecasts.joint_state import JointState
from pcefilt.forecasts.random_path import normal_scores
from pcefilt.forecasts.state import State
from pcefilt.forecasts.summary import Table, as_text
from pcefilt.io.archive import write_archive
from pcefilt.io.experiments import find_label, join_experiments
from pcefilt.io.names import listing
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import for_experiments, merge_messages, own_name, pick
from pcefilt.modelling.experiment_priors import inputs_by_experiment
from pcefilt.numerics.check import Check
from pcefilt.results.diagnostics import pooled_doubts
from pcefilt.results.result import Result
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.result_file import encode_result, load_parts
from pcefilt.runtime.errors import ModelError, suggestion, warn_accuracy
from pcefilt.runtime.warning_capture import recorded_warnings

_MOST_MODES = 1000


class Experiments(Mapping[Hashable, Result]):
    """The results of the experiments by name. A name that is a number may be given as text too, such as "300"."""

    def __init__(self, results: Mapping[Hashable, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, key: Hashable) -> Result:
        label = key if key in self._results else find_label(key, self._results)
        if label is None:
            raise KeyError(f"There is no experiment {key!r}. {suggestion(str(key), map(str, self._results))}")
        return self._results[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"Experiments: {listing(self)}"


class JointResult(Result):
    """The `Result` of several experiments. Its tables are indexed by (experiment, time).

    Its states hold a shared parameter as ``"k"``, and all else as ``"gain[cold]"``. In `initial` and `final`, each
    experiment is at its own first or last time. The arguments of `at`, `forecast` and `predictive` hold for all
    experiments, unless they are given by `each`. For ``result[x]`` and `first_time`, choose one of the `experiments`.

    Attributes
    ----------
    experiments : mapping
        The `Result` of each, given the data of all. Their random variables are correlated with each other's.
    """

    experiments: Experiments
    _shared: frozenset[str]

    def __init__(self, experiments: Mapping[Hashable, Result], shared: Collection[str]) -> None:
        for result in experiments.values():
            result._history.peers = len(experiments)
        results = {label: replace(each) for label, each in experiments.items()}
        first = next(iter(results.values()))
        found = merge_messages({label: each.doubts for label, each in results.items()})
        if not found and first.kind != "forecast":
            found = pooled_doubts([each._history for each in results.values()], first.model)
            results = {label: replace(each, _joint_doubts=tuple(found)) for label, each in results.items()}
        # A `Result` is frozen, so the attributes cannot be assigned.
        vars(self).update(experiments=Experiments(results), _shared=frozenset(shared), kind=first.kind, doubts=found)
        vars(self).update(data=self._joined(lambda each: each.data))

    @property
    def _history(self) -> NoReturn:
        raise ModelError("This takes the result of one experiment. Choose one, as in result.experiments[name].")

    def _joined(self, table: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        joined = join_experiments({label: table(result) for label, result in self.experiments.items()})
        return Table(joined).__finalize__(joined)

    def _caller(self, method: Callable[..., Any], **arguments: Any) -> Callable[[Hashable], Any]:
        """Return a function that calls `method` on one experiment, with its own value of any `each` argument."""

        def call(label: Hashable) -> Any:
            own = {name: pick(value, label, name) for name, value in arguments.items()}
            return method(self.experiments[label], **own)

        return call

    def _joint_state(self, state_of: Callable[..., State], *, is_start: bool = False, **arguments: Any) -> JointState:
        """Join one state of each experiment. Only at the start can they share the value of a state variable."""
        states = for_experiments(self.experiments, self._caller(state_of, **arguments))
        return JointState.of(states, self._shared if is_start else self._shared_parameters, self._own_variables)

    @property
    def _shared_parameters(self) -> frozenset[str]:
        return self._shared - set(self._own_variables)

    @property
    def model(self) -> BaseModel:
        return next(iter(self.experiments.values())).model

    @property
    def _own_variables(self) -> tuple[str, ...]:
        """The states and the outputs, of which each experiment has its own."""
        model = self.model._working()
        return (*model.states, *model.outputs)

    @property
    def known(self) -> dict[str, float]:
        return {
            name if name in self._shared else own_name(name, label): value
            for label, result in self.experiments.items()
            for name, value in result.known.items()
        }

    @cached_property
    def prior(self) -> State:
        return self._joint_state(lambda each: each.prior, is_start=True)

    @cached_property
    def initial(self) -> State:
        return self._joint_state(lambda each: each.initial, is_start=True)

    @cached_property
    def final(self) -> State:
        return self._joint_state(lambda each: each.final)

    def at(self, time: Any) -> State:
        return self._joint_state(Result.at, time=time)

    def before(self, time: Any) -> State:
        return self._joint_state(Result.before, time=time)

    @cached_property
    def mean(self) -> pd.DataFrame:
        return self._joined(lambda each: each.mean)

    @cached_property
    def std(self) -> pd.DataFrame:
        return self._joined(lambda each: each.std)

    def quantile(self, probability: Any) -> pd.DataFrame:
        return self._joined(lambda each: each.quantile(probability))

    def _sample_tables(self, size: int, rng: Any) -> pd.DataFrame:
        paths = {label: each._path for label, each in self.experiments.items()}
        normals = normal_scores(paths.values(), size, rng)
        tables = {label: self.experiments[label]._drawn(normals, size) for label in paths}
        joined = pd.concat(tables, names=["experiment"]).swaplevel(0, 1)
        return joined.iloc[np.argsort(joined.index.get_level_values("sample"), kind="stable")]

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return self._joined(lambda each: each.diagnostics)

    @cached_property
    def log_likelihood(self) -> float:
        return sum(each.log_likelihood for each in self.experiments.values())

    @property
    def model_runs(self) -> int:
        return sum(each.model_runs for each in self.experiments.values())

    @cached_property
    def _is_one_fit(self) -> bool:
        """Whether the experiments were fitted together, on common nodes. Otherwise they are independent."""
        return all(_has_common_nodes(each._history) for each in self.experiments.values())

    @cached_property
    def check(self) -> Check:
        """The check of the joint fit or, if the experiments are independent, the worst of their checks."""
        checks = {label: each.check for label, each in self.experiments.items()}
        label, worst = max(
            checks.items(), key=lambda pair: (not pair[1].verified, bool(pair[1].doubt), pair[1].error or 0)
        )
        if self._is_one_fit or len(checks) == 1:
            return worst
        modes = worst.modes and math.prod(each.modes or 1 for each in checks.values())
        is_alike = all(each.form == worst.form for each in checks.values())
        return replace(worst, modes=modes, form=worst.form if is_alike else f"{worst.form} in {label!r}, the worst")

    @property
    def _records(self) -> Experiments:
        return self.experiments

    def _unknowns(self, *, with_starts: bool) -> list[str]:
        own = (
            (name, label)
            for label, each in self.experiments.items()
            for name in each._unknowns(with_starts=with_starts)
        )
        names = {name if name in self._shared else own_name(name, label) for name, label in own}
        return [name for name in self.initial if name in names]

    def modes(self) -> pd.DataFrame:
        tables = []
        for label, result in self.experiments.items():
            table = result.modes()
            own = {name: own_name(name, label) for name in table.columns[1:] if name not in self._shared}
            tables.append(table.rename(columns=own))
        if self._is_one_fit:
            joined = pd.concat(tables, axis=1)
            joined = joined.loc[:, ~joined.columns.duplicated()]
        else:  # They are independent, so any mode of one goes with any of another.
            joined = tables[0]
            for table in tables[1:]:
                joined = joined.merge(table, how="cross", suffixes=("", " again"))
                joined["probability"] *= joined.pop("probability again")
                joined = joined.nlargest(_MOST_MODES, "probability").reset_index(drop=True).rename_axis("mode")
        return joined[["probability", *(name for name in self.initial if name in joined)]]

    def forecast(self, times: Any, *, inputs: Any = None, **options: Any) -> JointResult:
        inputs = inputs_by_experiment(self.model, inputs)
        forecast = self._caller(Result.forecast, times=times, inputs=inputs, **options)
        return joint_result(self.experiments, forecast, self._shared_parameters)

    def predictive(self, times: Any = None, *, inputs: Any = None, **options: Any) -> pd.DataFrame:
        inputs = inputs_by_experiment(self.model, inputs)
        bands = self._caller(Result.predictive, times=times, inputs=inputs, **options)
        return join_experiments(for_experiments(self.experiments, bands))

    def save(self, path: str | os.PathLike[str]) -> None:
        write_archive(path, "experiments", *self._encoded())

    def _encoded(self) -> tuple[dict[str, Any], Arrays]:
        germs: dict[Germ, int] = {}
        parts: list[Any] = []
        arrays: Arrays = {}
        stored: dict[tuple[Any, ...], str] = {}
        for label, result in self.experiments.items():
            header, own = encode_result(result)
            places = {}
            # Equal arrays are stored once. The nodes, and the shared parameters at them, are the same in all.
            for name, array in own.items():
                places[name] = stored.setdefault((name, array.shape, array.tobytes()), f"{len(parts)}/{name}")
                arrays[places[name]] = array
            numbers = [germs.setdefault(germ, len(germs)) for germ in result._history.germs.shared]
            parts.append({"name": label, "header": header, "arrays": places, "germs": numbers})
        return {"shared": sorted(self._shared), "experiments": parts}, arrays

    def __repr__(self) -> str:
        extent = f"{len(self.data)} rows of {len(self.experiments)} experiments: {listing(self.experiments)}"
        tables = self._parameters_and_starts() if self.kind == "smoothed" else {}
        body = "\n".join(f"{title}\n{as_text(table)}" for title, table in tables.items())
        return self._printout(extent, body or as_text(self.summary()))

    def _parameters_and_starts(self) -> dict[str, pd.DataFrame]:
        """Return the summaries of the uncertain parameters and initial values by title, where there are any."""
        initial = self.initial
        summary = self._noted(initial.summary())
        states = self._own_variables
        is_state = pd.Series([initial._source(name)[1] in states for name in initial], summary.index)
        is_uncertain = summary["std"] > 0
        tables = {
            "Parameters": summary[is_uncertain & ~is_state],
            "States at the start": summary[is_uncertain & is_state],
        }
        tables = {title: table for title, table in tables.items() if len(table)}
        for table in list(tables.values())[:-1]:  # The notes are printed once, under the last table.
            table.attrs = {}
        return tables


def joint_result(
    labels: Collection[Hashable], work: Callable[[Hashable], Result], shared: Collection[str]
) -> JointResult:
    """Join the results that `work` gives for the experiments, and issue one warning for the doubts of all."""

    def quietly(label: Hashable) -> Result:
        with recorded_warnings() as said:
            result = work(label)
        for message in said:
            if message != " ".join(result.doubts):
                warn_accuracy(message)
        return result

    joint = JointResult(for_experiments(labels, quietly), shared)
    if joint.doubts:
        warn_accuracy(" ".join(joint.doubts))
    return joint


def _has_common_nodes(history: History) -> bool:
    cells = None if history.function is None else history.function.cells
    return cells is not None and cells.is_common


def _relate_ends(histories: list[History]) -> None:
    """Let the experiments in a file of format 2 share their germs at the first and the last row.

    Such a file lacks the germs of the rows between, if the model has process noise.
    """
    germs = histories[0].germs
    if germs.own_families and all(map(_has_common_nodes, histories)):
        for history in histories:
            history.germs = replace(germs, last_row=len(history.times))
            history.start = history.start and replace(history.start, germs=germs.of_row(0))


def load_experiments(header: dict[str, Any], arrays: Arrays, model: BaseModel) -> JointResult:
    """Rebuild the result of several experiments from its file, with the germs that they have in common."""
    results: dict[Hashable, Result] = {}
    germs: dict[int, Germ] = {}
    for part in header["experiments"]:

        def common(new: tuple[Germ, ...], numbers: list[int] = part["germs"]) -> tuple[Germ, ...]:
            return tuple(germs.setdefault(number, germ) for number, germ in zip(numbers, new, strict=True))

        own = {name: arrays[place] for name, place in part["arrays"].items()}
        results[part["name"]] = Result(**vars(load_parts(part["header"], own, model, common)))
    _relate_ends([result._history for result in results.values()])
    return JointResult(results, header["shared"])
