"""Draws a trajectory of a model, and measures it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.series.transforms import by_row
from pcefilt.algebra.variable import stack
from pcefilt.forecasts.measuring import measure, noise_columns
from pcefilt.forecasts.outputs import Outputs
from pcefilt.io.experiments import join_experiments, labelled
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import naming, pick, stated_labels
from pcefilt.modelling.experiment_priors import ExperimentPriors, inputs_by_experiment, own_levels, read_noises
from pcefilt.modelling.outlook import Outlook
from pcefilt.modelling.planning import acts_on_states
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.totals import has_ended
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Interval, solver_of
from pcefilt.solvers.starts import check_started, started_values
from pcefilt.solvers.stepping.relaxing import Relaxing

_NOISE_PIECES = 32
"""In nonlinear dynamics, the noise of each interval is added in this many pieces."""

_LEAST_NOISE_PIECES = 512
"""A record with few, long intervals still gets about this many pieces in all."""

_MOST_DRAWS = 1000
"""The prior is drawn from up to this many times, until a draw lies within the bounds."""


_Tables = tuple[pd.DataFrame, pd.DataFrame]


def simulate(
    model: BaseModel,
    given: Mapping[Any, Any],
    outlook: Outlook,
    noise_std: Any,
    noise_cov: Any,
    rng: Any,
    integrator: Any,
    subjects: Any = None,
) -> _Tables:
    """Return the data and the truth of `Model.simulate`."""
    check_arguments(model, given)
    model = model._working()
    rng = np.random.default_rng(rng)
    outlook = outlook._replace(inputs=inputs_by_experiment(model, outlook.inputs))
    if integrator is None:
        integrator = Relaxing()
    if noise_std is None and noise_cov is None:
        noise_std = 0.0

    def run(
        label: Hashable | None, prior: Prior, noise: SensorNoise, timeline: Timeline, values: np.ndarray
    ) -> _Tables:
        dynamics = replace(Dynamics.of(model, prior, integrator, noise), precise=True).along(timeline)
        truth, readings = _trajectory(dynamics, timeline, values, rng)
        parameters = prior.known | dict(zip(prior.names, values.tolist(), strict=True))
        return _measured(timeline, readings, noise, outlook.of_experiment(label).inputs, parameters, rng), truth

    labels = stated_labels(given, noise_std, noise_cov, *outlook) if subjects is None else _labels_of(subjects)
    if not labels:
        noise = SensorNoise.read(model, noise_std, noise_cov)
        prior = Prior.read(model, given, noise)
        timeline = outlook.of_experiment(None).timeline(model, prior, other_columns=noise.columns.values())
        return run(None, prior, noise, timeline, *_draw(model, [prior], rng))

    levels = {label: pick(noise_std, label, "noise_std") for label in labels}
    noises = read_noises(model, levels, noise_cov, own_levels(model, noise_std, labels))
    split = ExperimentPriors.split(model, given, labels)
    priors = split.read(model, noises, {label: pick(outlook.inputs, label, "inputs") for label in labels})
    columns = {column for noise in noises.values() for column in noise.columns.values()}
    columns |= {name for prior in priors.values() for name in _covariates(prior)}
    timelines = outlook.timelines(model, priors, split.shared(model, priors), other_columns=columns)
    data = {}
    truth = {}
    for label, values in zip(labels, _draw(model, list(priors.values()), rng), strict=True):
        with naming(label):
            data[label], truth[label] = run(label, priors[label], noises[label], timelines[label], values)
        data[label] = data[label].assign(**_covariates(priors[label]))
    return join_experiments(data), join_experiments(truth)


def _labels_of(subjects: Any) -> list[Hashable]:
    if isinstance(subjects, str) or not isinstance(subjects, Iterable):
        check_count("subjects, unless it is a list of names,", subjects)
        return list(range(1, int(subjects) + 1))
    labels = list(labelled((name, None) for name in subjects))
    check_count("The number of subjects", len(labels))
    return labels


def _covariates(prior: Prior) -> dict[str, float]:
    """Return the numbers that a subject's population takes from its table."""
    constants = prior.effects.constants if prior.effects else {}
    return {name: value for name, value in constants.items() if name not in prior.known}


def _trajectory(
    dynamics: Dynamics, timeline: Timeline, values: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the truth and the readings without noise at the reported rows, from `values` of the prior's variables."""
    model = dynamics.model
    solver = solver_of(dynamics)
    links = [model.link(name) for name in model.states]
    drawn = started_values(dynamics, values[:, None], timeline.start.time, timeline.start_inputs)
    check_started(dynamics, drawn, ModelError)
    initial, parameters = np.split(drawn, [len(links)])
    states = by_row([link.inverse for link in links], initial)
    rows, reported = timeline.route()
    solver.begin_path(rows.times[-1])
    pieces = max(_NOISE_PIECES, _LEAST_NOISE_PIECES // len(rows.times))
    is_reported = np.isin(np.arange(len(rows.times)), reported)
    path = []
    readings = []
    for row, time in enumerate(rows.times):
        try:
            if row and time > rows.times[row - 1]:
                interval = Interval(rows.times[row - 1], time, rows.inputs[row - 1], rows.inputs[row])
                for span in dynamics.process_noise.spans(interval.length, pieces):
                    states, gained = solver.advance(states, parameters, interval, span)
                    if model.diffusion:
                        states += Noise.from_cov(gained).root() @ rng.standard_normal(states.shape)
            if is_reported[row]:
                path.append(states[:, 0])
                readings.append(solver.observe(states, parameters, time, rows.inputs[row])[:, 0])
        except DivergenceError as error:
            raise DivergenceError(f"The simulation failed at time {time:g}. {error}", time) from error
    variables = np.vstack([by_row(links, np.transpose(path)), np.repeat(parameters, len(path), axis=1)])
    return _truth_table(Outputs(dynamics), timeline, variables), np.array(readings)


def _truth_table(outputs: Outputs, timeline: Timeline, variables: np.ndarray) -> pd.DataFrame:
    """Return the table of the ``(variables, reported rows)`` values, with the outputs after them."""
    times = timeline.times[timeline.reported]
    known = outputs.known_at_rows(times, timeline.inputs[timeline.reported])
    columns = np.vstack([variables[outputs.shown], outputs.evaluate(variables[..., None], known)[..., 0]])
    return pd.DataFrame(columns.T, _index(timeline, times), list(outputs.reported_names))


def _measured(
    timeline: Timeline,
    readings: np.ndarray,
    noise: SensorNoise,
    inputs: Any,
    parameters: Mapping[str, float],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the noisy readings, in a table that has every row which a fit needs to know the inputs."""
    model = timeline.model
    times = timeline.times[timeline.reported]
    columns = noise_columns(noise, inputs, times, timeline.start.clock)
    data = pd.DataFrame(measure(model, readings, noise, columns, times, parameters, rng) | columns, timeline.reported)
    for name in set(model.totals) & set(data):
        settings = map(timeline.setting, timeline.reported)
        is_whole = [has_ended(model.sensors[name], each.periods[name], each.time) for each in settings]
        data[name] = data[name].where(is_whole)
    data = data.reindex(range(len(timeline.times)))
    data[list(model.inputs)] = timeline.given_inputs()
    times = timeline.times
    at_start = {name: value for name, value in timeline.start.inputs.items() if acts_on_states(model, name)}
    if at_start and times[0] > timeline.start.time:
        data = pd.concat([pd.DataFrame([at_start], columns=data.columns, dtype=float), data])
        times = np.append(timeline.start.time, times)
    return data.set_axis(_index(timeline, times))


def _index(timeline: Timeline, times: np.ndarray) -> pd.Index:
    return timeline.start.clock.to_index(times).rename("time")


def _draw_effects(prior: Prior, values: np.ndarray, rng: np.random.Generator) -> bool:
    """Put a subject's draws from its population among its `values`. Return whether that population is defined."""
    if prior.effects:
        scores = rng.standard_normal((len(prior.effects.names), 1))
        drawn = prior.effects.values(dict(zip(prior.names, values, strict=True)), scores)
        values[list(map(prior.names.index, prior.effects.names))] = drawn[:, 0]
    return not np.isnan(values).any()


def _draw(model: BaseModel, priors: list[Prior], rng: np.random.Generator) -> list[np.ndarray]:
    """Draw from all the priors at once, so that experiments agree in what they share."""
    joint = stack([variable for prior in priors for variable in prior.variables.values()])
    ends = np.cumsum([len(prior.names) for prior in priors])[:-1]
    lower, upper = np.transpose([model.bounds.get(name, (-np.inf, np.inf)) for prior in priors for name in prior.names])
    for _ in range(_MOST_DRAWS):
        values = np.array(joint.sample(rng=rng))
        by_experiment = np.split(values, ends)
        are_defined = all(map(partial(_draw_effects, rng=rng), priors, by_experiment))
        if are_defined and np.all((lower < values) & (values < upper)):
            return by_experiment
    raise ModelError(
        f"None of {_MOST_DRAWS} draws from the prior lies inside the bounds {model.bounds}. Move the prior."
    )
