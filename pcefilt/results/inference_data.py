"""A result as ArviZ's `InferenceData`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.germs import locate
from pcefilt.algebra.polynomials.quadrature import from_normals, sobol_normals
from pcefilt.forecasts.state import State
from pcefilt.io.censoring import sign_column
from pcefilt.modelling.readings import scaled_readings
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.results.diagnostics import rejections
from pcefilt.results.parts import ResultParts
from pcefilt.results.readings import centres_and_levels
from pcefilt.runtime.errors import ModelError, check_count
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.starts import started_values

_NO_CHAIN = "These draws are fixed quasi-random points and no chain, so r_hat, ess and mcse mean nothing."


def inference_data(
    experiments: Mapping[Hashable, ResultParts], posterior: State, prior: State, names: list[str], draws: int
) -> Any:
    """Of the variables with these `names`. One record alone is the experiment None."""
    check_count("draws", draws)
    kind = next(iter(experiments.values())).kind
    if kind == "forecast":
        raise ModelError("A forecast has no posterior for ArviZ. Call to_arviz on a result of pf.smooth.")
    arviz, germs, tables, terms, replicas = _arviz(), posterior.germs, [], list[np.ndarray](), []
    points, groups = _points(posterior, draws), {}
    for group, state, at in (("posterior", posterior, points), ("prior", prior, _points(prior, draws))):
        values = dict(zip(state.names, state.values_at(at), strict=True))
        groups[group] = {name: values[name][None] for name in names}
    for label, result in experiments.items():
        rows = _rows(result)
        tables.append(_table(result, rows).assign(**{} if label is None else {"experiment": str(label)}))
        if kind == "smoothed" and not result._noise_is_correlated:
            own = points[locate(result._initial.germs, germs)]
            for term, replica in _at_readings(result, rows, own, len(terms)):
                terms.append(term)
                replicas.append(replica)
    table = pd.concat(tables, ignore_index=True)
    groups["observed_data"] = {"readings": table.pop("value").to_numpy()}
    if terms:
        groups["log_likelihood"] = {"readings": np.transpose(terms)[None]}
        groups["posterior_predictive"] = {"readings": np.transpose(replicas)[None]}
    labels = {name: ("reading", column.to_numpy()) for name, column in table.items()}
    attrs, sets = {"inference_library": "pcefilt", "note": _NO_CHAIN}, {}
    for group, values in groups.items():
        options: dict[str, Any] = {"default_dims": []} if group == "observed_data" else {}
        if group in ("posterior", "prior"):
            sets[group] = arviz.dict_to_dataset(values, attrs=attrs)
        else:
            found = arviz.dict_to_dataset(values, attrs=attrs, dims={"readings": ["reading"]}, **options)
            sets[group] = found.assign_coords(labels)
    return arviz.InferenceData(**sets)


def _arviz() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of its next major release, which the extra excludes
            import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install 'pcefilt[arviz]'") from error
    return arviz


def _points(state: State, draws: int) -> np.ndarray:
    return from_normals(state.basis.families, sobol_normals(len(state.basis.families), draws))


def _rows(result: ResultParts) -> Rows:
    """Those that were fitted, without the gated ones' readings."""
    model, data = result._dynamics.model, result.data

    def columns(names: Any) -> np.ndarray:
        return np.transpose([data.get(name, np.zeros(len(data))) for name in names]).reshape(len(data), -1)

    bars, signs = map(result._dynamics.error_columns.get, model.sensors), map(sign_column, model.sensors)
    values = np.where(rejections(result._history, result._history.sensor_limit), np.nan, columns(model.sensors))
    details = np.stack([columns(bars), columns(signs)], axis=1)
    values, details = scaled_readings(model, result._history.times, values, details)
    return result._timeline.rows._replace(values=values, details=details)


def _table(result: ResultParts, rows: Rows) -> pd.DataFrame:
    """A line for each reading, sensor by sensor."""
    names, (sensors, places) = list(result._dynamics.model.sensors), np.nonzero(~np.isnan(rows.values).T)
    values, index = result.data[names].to_numpy(float)[places, sensors], result.data.index[places]
    times = index.tz_convert(None) if getattr(index, "tz", None) else index
    return pd.DataFrame({"value": values, "sensor": np.array(names)[sensors], "time": times})


def _paths(result: ResultParts, rows: Rows, points: np.ndarray) -> Callable[[int], np.ndarray]:
    """The variables at a row. A Gaussian answer does not tie its rows together, so there the model is run."""
    dynamics, start = result._dynamics, result._initial
    if result._history.germs.shared or dynamics.model.diffusion or dynamics.equations is None:
        return lambda row: result._history.state(row).values_at(points)
    runs, values = (
        solver_of(dynamics),
        started_values(dynamics, start.values_at(points), start.time, result._timeline.start_inputs),
    )
    route = rows.after_start(start.time, result._timeline.start_inputs)
    states = runs.in_own_units(runs.solve(*runs.departures(values), route).states)
    return lambda row: np.vstack([states[row + 1], values[states.shape[1] :]])


def _at_readings(
    result: ResultParts, rows: Rows, points: np.ndarray, before: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each line of the `_table`, its log-likelihood and a new reading at each point, after so many `before`."""
    dynamics, count = result._dynamics, points.shape[1]
    if result._noise_variances is None:
        raise ModelError("A file of format 1 does not hold the noise of the sensors. Fit the data again.")
    values_at = _paths(result, rows, points)
    for column, (name, sensor) in enumerate(dynamics.model.sensors.items()):
        read, law = np.flatnonzero(~np.isnan(rows.values[:, column])), sensor.noise
        function = centres_and_levels(dynamics, name)
        for row in read.tolist():
            state, z, (bar, side) = result._history.state(row), rows.values[row, column], rows.details[row, :, column]
            variance = bar**2 if bar else result._noise_variances[column]
            centres, levels = function(state, values_at(row), variance)
            # Each reading has the same evenly spaced chances, in an order of its own.
            shares = (np.random.default_rng(before := before + 1).permutation(count) + 0.5) / count
            with np.errstate(all="ignore"):
                term = law.log_likelihood(z, nearest_turn(centres, z, sensor.period or 0.0), levels, side)
                replica = law.quantiles(shares, centres[:, None], levels[:, None])
            if sensor.scale == "log":
                term = term if side else term - z  # a density is that of the reading, and not of its logarithm
            yield term, sensor.reported(replica)
