"""Simulates a study again and again with new subjects from its posterior, for the plots that judge a population."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.modelling.random_effects import RandomEffects
from pcefilt.numerics.weights import resample
from pcefilt.results.fitted import predictions, run_model
from pcefilt.results.population_result import PopulationResult, values_at_nodes
from pcefilt.results.result import Result
from pcefilt.runtime.errors import ModelError

_REPLICAS = 400


class Replicas(NamedTuple):
    """One sensor's readings, and the ``(readings, studies)`` `simulated` ones in their place.

    The `table` has a row for each reading, with its ``subject``, ``time``, ``value``, and ``side`` if it is past a
    limit. ``typical`` is the prediction for a subject without random effects, and ``individual`` the subject's own.
    """

    table: pd.DataFrame
    simulated: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        """The simulated readings. Where the real one is past a limit, those past that limit are set to it."""
        values = self.table["value"].to_numpy()[:, None]
        sides = self.table["side"].to_numpy()[:, None]
        return np.where(sides * (self.simulated - values) > 0, values, self.simulated)

    @property
    def residuals(self) -> np.ndarray:
        """The normal score of each reading among its simulated ones. It is standard normal if the model is right.

        These are normalised prediction discrepancies. A tie, as at a limit or between counts, takes any of its ranks.
        """
        values = self.table["value"].to_numpy()[:, None]
        simulated = self.censored
        shares = np.random.default_rng(0).random(len(values))
        ranks = np.sum(simulated < values, axis=1) + shares * (np.sum(simulated == values, axis=1) + 1)
        return normal_quantile(ranks / (np.sum(~np.isnan(simulated), axis=1) + 1))


def replicas_of(result: PopulationResult, sensor: str) -> Replicas:
    """Simulate the readings of one sensor. Each study has one draw of the population, and the design of the data."""
    if result.model.diffusion:
        raise ModelError(
            "This plot simulates no process noise, so its bands would be too narrow. Use pf.plotting.innovations, or "
            "simulate studies with model.simulate(result.new_subject(), ...)."
        )
    rng = np.random.default_rng(0)
    tables = []
    simulated = []
    for label, own in result.experiments.items():
        if len(own._readings[sensor].used_rows):
            table, readings = _of_subject(own, result._effects[label], sensor, rng)
            tables.append(table.assign(subject=label))
            simulated.append(readings)
    if not tables:
        raise ModelError(f"The sensor {sensor!r} has no readings to compare with. Choose another with sensor=.")
    return Replicas(pd.concat(tables, ignore_index=True), np.vstack(simulated))


@np.errstate(all="ignore")
def _of_subject(result: Result, effects: RandomEffects, name: str, rng: np.random.Generator) -> Replicas:
    """Simulate one sensor's readings for new subjects with the doses, times and covariates of this one."""
    sensor = result._dynamics.model.sensors[name]
    readings = result._readings[name]
    read = readings.used_rows
    centres, levels = predictions(result, name, run_model(result, _draws(result, effects, rng)))

    new_centres = centres[:, :_REPLICAS].reshape(-1, 1)
    has_run = np.isfinite(new_centres[:, 0])
    simulated = np.full(len(has_run), np.nan)
    new_levels = levels[:, :_REPLICAS].reshape(-1, 1)[has_run]
    simulated[has_run] = sensor.noise.quantiles(rng.random(len(new_levels)), new_centres[has_run], new_levels)
    expected = centres * sensor.noise.exposure(levels)
    expected = np.exp(expected) if sensor.scale == "log" else expected
    table = {
        "time": result._history.times[read],
        "value": np.clip(result.data[name].to_numpy(float)[read], *sensor.range),
        "side": readings.sides[read],
        "typical": expected[:, -1],
        "individual": np.nanmean(expected[:, _REPLICAS:-1], axis=1),
    }
    return Replicas(pd.DataFrame(table), sensor.reported(simulated).reshape(len(read), -1))


def _draws(result: Result, effects: RandomEffects, rng: np.random.Generator) -> np.ndarray:
    """Return ``(variables, draws)`` values at the start, so that one call of the solver runs them all.

    The first `_REPLICAS` columns are new subjects. As many more are this subject, by its posterior. The last is a
    typical subject, which has no random effects.
    """
    posterior, weights = values_at_nodes(result)
    own = np.array(list(posterior.values()))[:, resample(weights, _REPLICAS)]
    values = np.column_stack([own, own, np.median(own, axis=1)])
    scores = np.zeros((len(effects.names), values.shape[1]))
    scores[:, :_REPLICAS] = rng.standard_normal((len(scores), _REPLICAS))
    drawn = effects.values(dict(zip(posterior, values, strict=True)), scores)
    for name, row in zip(effects.names, drawn, strict=True):
        place = list(posterior).index(name)
        values[place] = np.concatenate([row[:_REPLICAS], own[place], row[-1:]])
    return values
