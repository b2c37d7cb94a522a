"""Draws a trajectory of a model, and measures it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.series.transforms import by_row
from pcefilt.algebra.variable import stack
from pcefilt.forecasts.measuring import error_bars, measure
from pcefilt.io.clock import Clock
from pcefilt.io.experiments import join_experiments
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import naming, pick
from pcefilt.modelling.instants import place_from_first, warn_of_earlier_events
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.modelling.priors import Priors, inputs_by_experiment, own_levels, read_noises, stated_labels
from pcefilt.modelling.rows import as_given, as_times, unmeasured_rows
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.points import Interval, points_of
from pcefilt.solvers.starts import check_started, started_values

_NOISE_PIECES = 32  # per interval, where noise meets nonlinear dynamics
_LEAST_NOISE_PIECES = 512  # per record, for those with few long intervals
_MOST_DRAWS = 1000

_Tables = tuple[pd.DataFrame, pd.DataFrame]


def simulate(
    model: BaseModel,
    given: Mapping[Any, Any],
    times: Any,
    noise_std: Any,
    noise_cov: Any,
    inputs: Any,
    t0: float | None,
    rng: Any,
    integrator: Any,
) -> _Tables:
    """The data and the truth of `Model.simulate`."""
    check_arguments(model, given)
    model = model._working()
    rng, inputs = np.random.default_rng(rng), inputs_by_experiment(model, inputs)
    noise_std = 0.0 if noise_std is None and noise_cov is None else noise_std

    def run(label: Hashable | None, prior: Prior, noise: SensorNoise, values: np.ndarray) -> _Tables:
        own = as_times(pick(times, label, "times"), Clock()), pick(inputs, label, "inputs"), pick(t0, label, "t0")
        return _run(model, prior, noise, values, *own, rng, integrator)

    if not (labels := stated_labels(given, times, noise_std, noise_cov, inputs, t0)):
        noise = SensorNoise.read(model, noise_std, noise_cov)
        prior = Prior.read(model, given, noise)
        return run(None, prior, noise, *_draw(model, [prior], rng))
    levels = {label: pick(noise_std, label, "noise_std") for label in labels}
    noises = read_noises(model, levels, noise_cov, own_levels(model, noise_std, labels))
    priors, data, truth = Priors.split(model, given, labels).read(model, noises), {}, {}
    for label, values in zip(labels, _draw(model, list(priors.values()), rng), strict=True):
        with naming(label):
            data[label], truth[label] = run(label, priors[label], noises[label], values)
    return join_experiments(data), join_experiments(truth)


def _run(
    model: BaseModel,
    prior: Prior,
    noise: SensorNoise,
    values: np.ndarray,
    times: np.ndarray,
    inputs: Any,
    t0: float | None,
    rng: np.random.Generator,
    integrator: Any,
) -> _Tables:
    """From these `values` of the prior's variables."""
    if t0 is None:
        warn_of_earlier_events(model, prior.known, times[0], prior.past, inputs)
    stated, wanted = unmeasured_rows(model, times[0] if t0 is None else float(t0), times, inputs, Clock())
    rows = place_from_first(model, prior.known, stated, prior.past).rows
    dynamics = replace(Dynamics.of(model, prior, integrator, noise), precise=True)
    points, links = points_of(dynamics, np.ones(1)), [model.link(name) for name in model.states]
    drawn = started_values(dynamics, values[:, None], stated.times[0], stated.inputs[0])
    check_started(dynamics, drawn, ModelError)
    start, parameters = np.split(drawn, [len(links)])
    states = by_row([link.inverse for link in links], start)
    pieces = max(_NOISE_PIECES, _LEAST_NOISE_PIECES // len(rows.times))
    path, readings = [], []
    for row, time in enumerate(rows.times):
        try:
            if row and time > rows.times[row - 1]:
                interval = Interval(rows.times[row - 1], time, rows.inputs[row - 1], rows.inputs[row])
                for span in dynamics.noise_spans(interval.length, pieces):
                    states, gained = points.flow(states, parameters, interval, span)
                    if model.diffusion:
                        states += Noise.from_cov(gained).root() @ rng.standard_normal(states.shape)
            if wanted[row]:
                path.append(states[:, 0])
                readings.append(points.sense(states, parameters, time, rows.inputs[row])[:, 0])
        except DivergenceError as error:
            raise DivergenceError(f"The simulation failed at time {time:g}. {error}", time) from error
    index = pd.Index(times, name="time")
    truth = dict(zip(model.states, by_row(links, np.transpose(path)), strict=True))
    truth |= dict(zip(dynamics.uncertain, parameters[:, 0], strict=True))
    kept = wanted | rows.inputs[:, len(model.inputs) :].any(axis=1)  # a fit needs every dose
    bars = error_bars(noise, inputs, times)
    data = pd.DataFrame(measure(model, np.array(readings), noise, bars, times, rng) | bars, np.flatnonzero(wanted))
    data = data.reindex(np.flatnonzero(kept)).set_axis(pd.Index(stated.times[kept], name="time"))
    data[list(model.inputs)] = as_given(model, rows.inputs[kept])
    return data, pd.DataFrame(truth, index)


def _draw(model: BaseModel, priors: list[Prior], rng: np.random.Generator) -> list[np.ndarray]:
    """Once for all, so that experiments agree in what they share."""
    joint = stack([variable for prior in priors for variable in prior.variables.values()])
    lower, upper = np.transpose([model.bounds.get(name, (-np.inf, np.inf)) for prior in priors for name in prior.names])
    for _ in range(_MOST_DRAWS):
        values = joint.sample(rng=rng)
        if np.all((lower < values) & (values < upper)):
            return np.split(np.asarray(values), np.cumsum([len(prior.names) for prior in priors])[:-1])
    raise ModelError(
        f"None of {_MOST_DRAWS} draws from the prior lies inside the bounds {model.bounds}. Move the prior."
    )
