"""Converts a result for ArviZ: to an `InferenceData` for its versions 0.x, and to xarray's `DataTree` from 1.0."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.germs import locate
from pcefilt.algebra.polynomials.quadrature import from_normals, sobol_normals
from pcefilt.forecasts.state import State
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.results.fitted import Paths, predictions, run_model
from pcefilt.results.parts import ResultParts
from pcefilt.runtime.errors import ModelError, amount, check_count
from pcefilt.runtime.memory import check_memory

_NO_CHAIN = "These draws are fixed quasi-random points and no chain, so r_hat, ess and mcse mean nothing."
_SAMPLE_DIMS = ("chain", "draw")


class _Pointwise(NamedTuple):
    """The log-likelihood of one reading, and a new reading in its place, for each draw."""

    log_likelihood: np.ndarray
    replica: np.ndarray


def inference_data(
    experiments: Mapping[Hashable, ResultParts], posterior: State, prior: State, names: list[str], draws: int
) -> Any:
    """Return the groups for ArviZ, with the variables of these `names`. One record alone is the experiment None."""
    _check(experiments, names, draws)
    arviz, xarray = _libraries()
    points = _points(posterior, draws)
    groups = {
        "posterior": _variables(posterior, points, names),
        "prior": _variables(prior, _points(prior, draws), names),
    }
    tables = []
    pointwise: list[_Pointwise] = []
    for label, result in experiments.items():
        table = _table(result)
        tables.append(table if label is None else table.assign(experiment=str(label)))
        if result.kind == "smoothed" and not result._noise_is_correlated:
            own = points[locate(result._initial.germs, posterior.germs)]
            pointwise += _at_readings(result, own, first_seed=len(pointwise) + 1)
    table = pd.concat(tables, ignore_index=True)
    groups["observed_data"] = {"readings": (["reading"], table.pop("value").to_numpy())}
    if pointwise:
        dims = [*_SAMPLE_DIMS, "reading"]
        groups["log_likelihood"] = {"readings": (dims, np.transpose([each.log_likelihood for each in pointwise])[None])}
        groups["posterior_predictive"] = {"readings": (dims, np.transpose([each.replica for each in pointwise])[None])}

    datasets = {}
    for group, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs={"inference_library": "pcefilt", "note": _NO_CHAIN})
        coordinates: dict[str, Any] = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        if "reading" in dataset.dims:
            coordinates |= {name: ("reading", column.to_numpy()) for name, column in table.items()}
        datasets[group] = dataset.assign_coords(coordinates)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _check(experiments: Mapping[Hashable, ResultParts], names: list[str], draws: int) -> None:
    check_count("draws", draws)
    if any(result.kind == "forecast" for result in experiments.values()):
        raise ModelError("A forecast has no posterior for ArviZ. Call to_arviz on a result of pf.smooth.")
    for name in _SAMPLE_DIMS:
        if name in names:
            raise ModelError(f"ArviZ keeps the name {name!r} for one of its dimensions. Rename it in the model.")
    models = [(result._dynamics.model, len(result.data)) for result in experiments.values()]
    in_rows = sum(rows * (2 * len(model.sensors) + len(model.states)) for model, rows in models)
    # The values are gathered first and then copied into their groups, so each is held twice.
    check_memory(2 * draws * (2 * len(names) + in_rows), f"{amount(draws)} draws for ArviZ", "Pass fewer draws.")


def _libraries() -> tuple[Any, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
            import arviz
            import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install 'pcefilt[arviz]'") from error
    return arviz, xarray


def _points(state: State, draws: int) -> np.ndarray:
    """Return the values of a state's germs at so many Sobol points."""
    return from_normals(state.basis.families, sobol_normals(len(state.basis.families), draws))


def _variables(state: State, points: np.ndarray, names: list[str]) -> dict[str, Any]:
    """Return the dimensions and the draws of each variable, as xarray takes them."""
    values = dict(zip(state.names, state.values_at(points), strict=True))
    return {name: (_SAMPLE_DIMS, values[name][None]) for name in names}


def _table(result: ResultParts) -> pd.DataFrame:
    """Return a table with a line for each reading that was used, sensor by sensor."""
    index = result.data.index
    times = index.tz_convert(None) if getattr(index, "tz", None) else index
    tables = []
    for name, readings in result._readings.items():
        table = pd.DataFrame({"value": result.data[name].to_numpy(float), "sensor": name, "time": times})
        tables.append(table.iloc[readings.used_rows])
    return pd.concat(tables)


def _paths(result: ResultParts, points: np.ndarray) -> Paths:
    """Return the paths that belong to the draws at these `points` of the germs.

    A Gaussian answer has other germs at each row, so its paths come from runs of the model where that is possible.
    """
    dynamics = result._dynamics
    if result._history.germs.shared or dynamics.model.diffusion or dynamics.equations is None:
        return lambda row: result._history.state(row).values_at(points)
    return run_model(result, result._initial.values_at(points))


def _at_readings(result: ResultParts, points: np.ndarray, first_seed: int) -> Iterator[_Pointwise]:
    """Yield the draws for each line of the `_table`."""
    count = points.shape[1]
    seeds = itertools.count(first_seed)
    paths = _paths(result, points)
    for name, sensor in result._dynamics.model.sensors.items():
        readings = result._readings[name]
        rows = readings.used_rows
        if not len(rows):
            continue
        for row, centres, levels in zip(rows, *predictions(result, name, paths), strict=True):
            z = readings.values[row]
            side = readings.sides[row]
            # Each reading has the same evenly spaced probabilities, in an order of its own.
            probabilities = (np.random.default_rng(next(seeds)).permutation(count) + 0.5) / count
            with np.errstate(all="ignore"):
                term = sensor.noise.log_likelihood(z, nearest_turn(centres, z, sensor.period or 0.0), levels, side)
                replica = sensor.noise.quantiles(probabilities, centres[:, None], levels[:, None])
            if sensor.scale == "log" and not side:
                term = term - z  # The density is that of the reading, and not of its logarithm.
            yield _Pointwise(term, sensor.reported(replica))
