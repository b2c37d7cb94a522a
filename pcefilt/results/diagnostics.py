"""Judges a result by its innovations, as the table `Result.diagnostics` and as the list `Result.doubts`.

`doubts` runs the tests. Each is a function that yields a message, with a remedy, if it finds its fault. NIS is the
normalised innovation squared, which is chi-square distributed if the model and the noise are right.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcefilt.filters.method import Filtered
from pcefilt.filters.sum_row import UNRESOLVED
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.io.censoring import sign_column
from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.events import is_latch
from pcefilt.modelling.noise_laws import NoiseLaw, Normal
from pcefilt.modelling.rows import SIDE, Rows
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import symbol_names
from pcefilt.results.readings import sensor_values, values_of_state
from pcefilt.runtime.wording import option, worded
from pcefilt.solvers.dynamics import Dynamics

_FALSE_ALARM = 1e-3  # This is the probability that a test fails on a healthy linear run.
_EXCESS_NIS = 1.5  # A long record makes smaller ratios of the NIS to its mean significant, but they do little harm.
_TOO_SMALL = 1 / 4  # Innovations below this share of their std leave intervals that are several times too wide.
_EXACT = 1e-3  # Innovations below this share of their std are rounding errors.
_LEAST_SCATTER = 10  # It takes so many values to tell scatter from a smooth drift.
_SCATTER = 0.25  # Values are noisy if their scatter exceeds this share of their size. For white noise it is 0.67.
_LEFT_UNCERTAIN = 0.6  # An exact update leaves a sensor's std at no more than 0.5 times that of its innovation.
_PATTERN_FALSE_ALARM = 2e-4  # This is for all tests for a pattern on one result. benchmarks/patterns.py measures it.
_HARMFUL_CORRELATION = 0.3  # Neighbouring innovations that correlate so make an interval a quarter too narrow.
_HARMFUL_COVARIANCE = 0.2  # It is in their stated variances. Data without noise leave smooth but tiny innovations.
_PRIOR_CONFLICT = 3.5  # An estimate may lie so many prior stds from the prior's mean.
_OUTLIER = 2.0  # Under a law with outliers, an innovation counts as at most so many stds.
_MOST_REJECTED = 0.2  # A gate may reject this share of the readings.
_USUAL_OUTLIERS = 0.05  # This share of the readings may be outliers, even if none has been so far.
_PAST_ROUNDING = 1e13  # An innovation this many times the estimate and all later stds leaves them no correct digit.
_SHARP_NARROWING = 10  # If one row narrows an estimate by this factor, its prior was very wide.
_MOSTLY_NONLINEAR = 0.5  # A Gaussian is doubtful if this share of a forecast's variance is beyond first order.
_POOLED = ("innovations", "innovation_stds", "report")
Innovations = History | Estimates | Filtered
_PRIOR_TIME = "A prior holds at the first row, unless t0 gives an earlier time."


def rejections(estimates: Innovations, sensor_limit: float) -> np.ndarray:
    """Return which readings the gate left out: in a rejected row, those beyond the `sensor_limit`, or else all."""
    is_rejected = estimates.report["rejected"]
    if not is_rejected.any():
        return np.zeros(estimates.innovations.shape, dtype=bool)
    beyond = np.abs(estimates.innovations) > sensor_limit * (estimates.innovation_stds + 1e-150)
    chosen = np.where(beyond.any(axis=1, keepdims=True), beyond, ~np.isnan(estimates.innovations))
    return chosen & is_rejected[:, None]


def log_jacobian(model: BaseModel, rows: Rows, left_out: np.ndarray | bool = False) -> np.ndarray:
    """Return the term that converts each row's log-likelihood from the sensors' scales to the data's units.

    A censored reading has a probability in place of a density, and needs none.
    """
    logarithmic = [sensor.scale == "log" for sensor in model.sensors.values()]
    if not any(logarithmic):
        return np.zeros(len(rows.values))
    counted = np.where((rows.details[:, SIDE] != 0) | left_out, 0.0, rows.values)
    return -np.nansum(counted[:, logarithmic], axis=1)


def report_columns(estimates: Innovations, model: BaseModel, sensor_limit: float) -> dict[str, np.ndarray]:
    """Return the columns of `Result.diagnostics`."""
    from scipy.special import chdtri

    measured = _reading_counts(estimates)
    freedom = np.where(measured > 0, measured, np.nan)
    columns = {"measured": measured, "nis_lower": chdtri(freedom, 0.975), "nis_upper": chdtri(freedom, 0.025)}
    columns |= {name: estimates.report[name] for name in estimates.report.dtype.names or ()}
    for column, name in enumerate(model.sensors):
        columns[f"innovation_{name}"] = estimates.innovations[:, column]
        columns[f"innovation_std_{name}"] = estimates.innovation_stds[:, column]
    if sensor_limit < np.inf:
        left_out = rejections(estimates, sensor_limit)
        columns |= {f"rejected_{name}": left_out[:, column] for column, name in enumerate(model.sensors)}
    return columns


def _reading_counts(estimates: Innovations) -> np.ndarray:
    """Return the number of readings in each row."""
    return np.count_nonzero(~np.isnan(estimates.innovations), axis=1)


def _clipped_scores(estimates: Innovations, model: BaseModel) -> np.ndarray:
    """Return the innovations divided by their stds. They are clipped for a sensor that is known to have outliers."""
    scores = estimates.innovations / (estimates.innovation_stds + 1e-150)
    for column, sensor in enumerate(model.sensors.values()):
        if sensor.noise.has_outliers:
            scores[:, column] = np.clip(scores[:, column], -_OUTLIER, _OUTLIER)
    return scores


def tempered_nis(estimates: Innovations, model: BaseModel) -> np.ndarray:
    """Return the NIS of each row, in which an outlier counts little if its sensor's law expects outliers."""
    for sensor in model.sensors.values():
        if sensor.noise.has_outliers:
            return np.fmin(estimates.report["nis"], np.nansum(_clipped_scores(estimates, model) ** 2, axis=1))
    return estimates.report["nis"]


def excess_innovation(total_nis: float, measured: int, false_alarm: float = _FALSE_ALARM) -> str | None:
    """Return a doubt if the NIS of `measured` readings adds up to too much, by a chi-square test."""
    if total_nis <= _EXCESS_NIS * measured:
        return None
    from scipy.special import chdtrc  # It is slow to import, and a healthy run seldom gets here.

    if chdtrc(measured, total_nis) > false_alarm:
        return None
    return (
        f"The data miss their forecasts by {np.sqrt(total_nis / measured):.3g} times what the noise and the model "
        f"allow. The noise may be set too small ({worded(python='pf.tune', command='--tune')} estimates it), the "
        "model may be wrong or lack process noise, a prior may exclude the truth or be far too wide, or the degree "
        "may be too low."
    )


def doubts(
    history: History, dynamics: Dynamics, kind: str, columns: Container[str] = (), noise: np.ndarray | None = None
) -> list[str]:
    """Return each reason not to trust a result, with its remedy.

    `columns` are the names in its data, and `noise` has the variance of each sensor's constant noise.
    """
    if not history.done:
        return []
    found = []
    if kind != "forecast":
        found = [
            *_too_few_components(history),
            *_disagreements(history, dynamics.model),
            *_too_small_innovations(history, dynamics, columns, noise),
            *_prior_conflict(history, dynamics),
            *_unconverged(history, kind),
            *_unlearnable_noise(history, dynamics),
            *_biased_basis(history, dynamics),
            *_blended_switches(history, dynamics.model),
        ]
    if history.check.doubt:
        found.append(history.check.doubt)
    if history.tally.forced_steps:
        found.append(
            "The state slides along a jump in the equations, so some steps went without error control. Smooth the "
            "jump, for instance with tanh in place of sign, or check the result with "
            f"{worded(python='integrator=pf.RK4(dt)', command='--dt')}."
        )
    return found


def pooled_doubts(histories: Sequence[History], model: BaseModel) -> list[str]:
    """Return the doubts that arise only when the innovations of several short experiments are tested together."""
    tables: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in histories]) for name in _POOLED}
    pooled = replace(histories[0], peers=1, **tables)
    used = (_reading_counts(pooled) > 0) & ~pooled.report["rejected"]
    excess = excess_innovation(tempered_nis(pooled, model)[used].sum(), _reading_counts(pooled)[used].sum())
    remedy = "Or something that is shared differs between the experiments: give it pf.each."
    found = [excess] if excess else []
    found += _patterns(pooled, model)
    return [" ".join([*found, remedy])] if found else []


def _too_few_components(history: History) -> Iterator[str]:
    """Yield a doubt if a Gaussian sum could not follow the posterior, and no check has verified the answer."""
    rows = np.flatnonzero(history.report["unresolved"] > UNRESOLVED)
    if len(rows) and not history.check.verified:
        yield ran_out(history.times[rows[0]], history.report["components"][rows[0]])


def _disagreements(history: History, model: BaseModel) -> list[str]:
    """Return the ways in which the innovations disagree with the model."""
    exploded = list(_explosion(history))
    if exploded:
        return exploded
    misfit = list(_misfit(history, model))
    if misfit and not history.check.effective_nodes:
        return misfit  # A filter that is lost leaves a pattern too, even if the model is right.
    return [*misfit, *_patterns(history, model)]


def _explosion(history: History) -> Iterator[str]:
    """Yield a doubt if a forecast was so far off that the update lost all its digits to rounding."""
    distances = np.abs(history.innovations)
    spreads = history.innovation_stds
    later = np.fmin.accumulate(np.where(spreads > 0, spreads, np.nan)[::-1])[::-1]
    scales = np.maximum(later, np.abs(history.means).max(axis=1, keepdims=True))
    is_far = (distances > _PAST_ROUNDING * scales) & (spreads > 0.01 * distances)
    is_far[history.report["components"] > 1] = False  # The pieces of a sum that take the reading are not so far off.
    if is_far.any():
        row, column = np.argwhere(is_far)[0]
        yield (
            f"The forecast for time {history.times[row]:g} is off by {distances[row, column]:.0e}, so rounding "
            "spoils the update. A prior is wide enough to reach values at which the model explodes: narrow it, or "
            "keep a rate positive with pf.lognormal."
        )


def _gate_doubts(history: History, model: BaseModel) -> Iterator[str]:
    """Yield a doubt if the gate rejected many readings, or most of the last ones."""
    rejected = history.report["rejected"].sum()
    if not rejected:
        return
    rows = np.count_nonzero(_reading_counts(history))
    if history.sensor_limit == np.inf and rejected > max(2, _MOST_REJECTED * rows):
        yield f"The gate rejected {rejected} of {rows} rows: the filter may be lost."
        return
    left_out = rejections(history, history.sensor_limit).T
    is_read = ~np.isnan(history.innovations).T
    for name, column, read in zip(model.sensors, left_out, is_read, strict=True):
        count = column.sum()
        total = read.sum()
        if history.sensor_limit < np.inf and count > max(2, _MOST_REJECTED * total):
            yield f"The gate rejected {count} of {total} readings of {name!r}: it is faulty, or the filter is lost."
            return
        doubt = _lockout(name, column[read]) if count else None
        if doubt:
            yield doubt
            return


def _lockout(name: str, rejected: np.ndarray) -> str | None:
    """Return a doubt if the `rejected` readings cluster at the end of the record, by a binomial test.

    Outliers come singly, but a filter that is lost goes on rejecting the readings that would bring it back.
    """
    from scipy.special import bdtrc

    counts = np.cumsum(rejected[::-1])
    lengths = np.arange(1, len(rejected) + 1)
    rates = np.maximum((counts[-1] - counts) / np.maximum(len(rejected) - lengths, 1), _USUAL_OUTLIERS)
    chances = np.where(2 * lengths <= len(rejected), bdtrc(counts - 1, lengths, rates), 1.0)
    last = chances.argmin()
    return locked_out(name, counts[last], lengths[last]) if chances[last] < _FALSE_ALARM else None


def ran_out(time: float, components: int) -> str:
    """Return the doubt that a Gaussian sum had too few `components`."""
    return (
        f"The filter ran out of components at time {time:g}: with {components} of them, a sensor is still nonlinear "
        "within one, or distant ones had to be merged. So a mode may be lost or blurred. Pass "
        f"method=pf.GaussianSum(components={max(4 * components, 128)}), narrow the priors, or measure more often."
    )


def locked_out(name: str, count: int, total: int) -> str:
    """Return the doubt that the gate rejected `count` of a sensor's last `total` readings."""
    return f"The gate rejected {count} of the last {total} readings of {name!r}: it is faulty, or the filter is lost."


def _misfit(history: History, model: BaseModel) -> Iterator[str]:
    """Yield a doubt if the innovations are too large: throughout, in the first row, or in one other row."""
    measured = _reading_counts(history)
    used = (measured > 0) & ~history.report["rejected"]
    nis = tempered_nis(history, model)[used]
    freedom = measured[used]
    times = history.times[used]
    yield from _gate_doubts(history, model)
    if not len(nis):
        return
    worst = np.argmax(nis / freedom)
    false_alarm = _FALSE_ALARM / history.peers
    others = np.arange(len(nis)) != worst
    distance = f"The row at time {times[worst]:g} is {np.sqrt(nis[worst]):.3g} standard deviations from its forecast"
    doubt = excess_innovation(nis[others].sum(), freedom[others].sum(), false_alarm)
    if doubt:
        if not history.check.effective_nodes and any(sensor.noise.has_outliers for sensor in model.sensors.values()):
            yield f"{doubt} Or an early outlier has misled the filter: use pf.smooth with its default method."
        else:
            yield f"{doubt} {_PRIOR_TIME}" if worst == 0 else doubt
    elif worst == 0 and excess_innovation(nis[0], freedom[0], false_alarm / 10):
        yield f"{distance}, so a prior probably excludes the truth. Widen or move it. {_PRIOR_TIME}"
    elif excess_innovation(nis.sum(), freedom.sum(), false_alarm):
        yield f"{distance}. {_cause_of_surprise(history, np.flatnonzero(used)[worst])}"


def _cause_of_surprise(history: History, row: int) -> str:
    """Say why one row may be far from its forecast. If it narrows an estimate sharply, the prior was too wide."""
    narrowed = history.stds[max(row - 1, 0)] > _SHARP_NARROWING * history.stds[row]
    if narrowed.any():
        name = history.prior.names[np.flatnonzero(narrowed)[-1]]
        return f"The prior of {name!r} is probably far too wide, unless that row is an outlier. Narrow the prior."
    return f"If it is an outlier, set it to NaN or pass {option('gate', 0.999)}; else check the noise and the model."


def _used_scores(history: History, model: BaseModel) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each sensor's name, and the `_clipped_scores` of its readings that were not rejected."""
    standardised = np.where(rejections(history, history.sensor_limit), np.nan, _clipped_scores(history, model))
    for name, column in zip(model.sensors, standardised.T, strict=True):
        yield name, column[~np.isnan(column)]


def _too_small_innovations(
    history: History, dynamics: Dynamics, columns: Container[str], noise: np.ndarray | None
) -> Iterator[str]:
    """Yield a doubt if innovations are far too small in the later half, where a wide prior no longer explains it.

    Data without noise have them too, and rightly. So there must also be a sign that the answer is too wide.
    """
    nonlinear = np.mean(history.report["nonlinear_share"][history.done // 4 :])
    has_window = history.report["lag"].max() > 1  # Such a filter tries narrower linearisation densities by itself.
    later = {
        name: values[max(min(len(values) // 2, len(values) - _LEAST_SCATTER), len(values) // 4) :]
        for name, values in _used_scores(history, dynamics.model)
    }
    sizes = {name: np.sqrt(np.mean(values**2)) for name, values in later.items() if len(values) >= _LEAST_SCATTER}
    for name, size in sizes.items():
        sensor = dynamics.model.sensors[name]
        if sensor.noise.is_count or sensor.has_limits or sign_column(name) in columns:
            continue  # A count or a censored reading can be nearly certain, and then has a score near zero.
        if not _EXACT < size < _TOO_SMALL:
            continue
        share = _forecast_share(history, dynamics, name, noise)
        if has_window and share > 0.5 and max(sizes.values()) >= _TOO_SMALL:
            # This sensor is like a constraint on a norm. Its innovations are small because the posterior is curved,
            # and another sensor shows that the width is right.
            continue
        bias = np.sqrt(nonlinear * np.fmin(share, 1.0))  # Data without noise have innovations of this size too.
        if _scatter(later[name]) > max(_SCATTER * size, 2 * bias) or _is_left_uncertain(history, dynamics, name):
            yield (
                f"The data of {name!r} lie {1 / size:.3g} times closer to their forecasts than the noise and the model "
                "allow, so the intervals are too wide. The noise is set too large (pf.smooth infers it if noise_std is "
                "left out), or the estimate is stuck too wide: narrow the priors, or use pf.smooth's default method."
            )
            return


def _forecast_share(history: History, dynamics: Dynamics, name: str, noise: np.ndarray | None) -> float:
    """Return the share of a typical innovation's variance that is not noise, or NaN if the noise varies."""
    if noise is None or name in dynamics.sensor_noise:
        return np.nan
    column = list(dynamics.model.sensors).index(name)
    return max(1 - noise[column] / (np.nanmedian(history.innovation_stds[:, column]) ** 2 + 1e-300), 0.0)


def _scatter(values: np.ndarray) -> float:
    """Return the median size of what an AR(2) fit leaves unpredicted. A trend, a wave or a burst adds little to it."""
    past = np.column_stack([values[1:-1], values[:-2]])
    unpredicted = values[2:] - past @ np.linalg.lstsq(past, values[2:], rcond=None)[0]
    return float(np.median(np.abs(unpredicted)))


def _is_left_uncertain(history: History, dynamics: Dynamics, name: str) -> bool:
    """Tell whether a nonlinear sensor's value is more uncertain after its last reading than an exact update allows."""
    model = dynamics.model
    sensor = model.sensors[name]
    column = list(model.sensors).index(name)
    if dynamics.equations is None or dynamics.has_linear_sensors or sensor.period:
        return False
    if symbol_names([sensor.expression]) & set(model.inputs):
        return False
    row = np.flatnonzero((~np.isnan(history.innovations) & ~rejections(history, history.sensor_limit))[:, column])[-1]
    readings = sensor_values(dynamics, name, values_of_state(dynamics, history.state(row)))
    with np.errstate(all="ignore"):
        lower, upper = np.quantile(np.log(readings) if sensor.scale == "log" else readings, [0.16, 0.84])
    return bool((upper - lower) / 2 > _LEFT_UNCERTAIN * history.innovation_stds[row, column])


def _patterns(history: History, model: BaseModel) -> Iterator[str]:
    """Yield a doubt if a sensor's innovations keep their sign from one reading to the next.

    That shows a wrong model or errors that drift, even where the noise is inferred or set generously.
    """
    false_alarm = pattern_false_alarm(len(model.sensors), history.peers)
    for name, values in _used_scores(history, model):
        correlation = serial_correlation(values, false_alarm)
        if correlation is not None:
            yield (
                f"The innovations of {name!r} follow a pattern: neighbouring residuals correlate by {correlation:.2f} "
                "where they should be independent, so the intervals are too narrow. If the model misses something, "
                f"mend it, or add process noise with diffusion=.{_remedy_for_drift(model.sensors[name].noise)}"
            )
            return


def _remedy_for_drift(law: NoiseLaw) -> str:
    if isinstance(law, Autocorrelated):
        return " Or the tau of pf.Autocorrelated is too short: give it a wide prior."
    if law.is_count:
        return ""
    replacing = "" if isinstance(law, Normal) else f" in place of {law!r}"
    return f" If the sensor's errors drift, fit it with noise=pf.Autocorrelated(tau){replacing} in pf.smooth."


def pattern_false_alarm(sensors: int, experiments: int) -> float:
    """Return the level of one test for a pattern. Half is left for testing each sensor over all experiments."""
    return _PATTERN_FALSE_ALARM / (2 * sensors * experiments)


def serial_correlation(values: np.ndarray, false_alarm: float) -> float | None:
    """Return the correlation of neighbours among standardised innovations, if it does harm and is no accident."""
    products = values[1:] * values[:-1]
    if not len(products) or not products.mean() > _HARMFUL_COVARIANCE:
        return None
    correlation = float(products.sum() / (values @ values))
    if correlation > _HARMFUL_CORRELATION and _sign_flip_probability(products) < false_alarm:
        return correlation
    return None


def _sign_flip_probability(terms: np.ndarray) -> float:
    """Return the probability that `terms` with random signs add up to as much as they do.

    The products of neighbouring innovations have random signs if the innovations are independent and symmetric. So this
    test holds for a short record, with outliers, and where a wide prior makes the first innovations small. It uses the
    leading term of the saddlepoint approximation.
    """
    from scipy.special import ndtr

    terms = terms / np.linalg.norm(terms)

    # Chernoff's bound is convex in the tilt, so bisect on its slope. scipy.optimize would take longer to import.
    low = math.exp(-5.0)
    high = math.exp(10.0)
    while high > 1.001 * low:
        tilt = math.sqrt(low * high)
        if terms @ (1 - np.tanh(tilt * terms)) > 0:
            low = tilt
        else:
            high = tilt
    least = float(np.sum(np.logaddexp(0.0, -2 * low * terms) - np.log(2)))
    all_alike = 0.5 ** np.count_nonzero(terms)  # The approximation falls below this least possible value.
    return max(float(ndtr(-np.sqrt(max(-2 * least, 0.0)))), all_alike)


def _prior_conflict(history: History, dynamics: Dynamics) -> Iterator[str]:
    """Yield a doubt if a parameter's estimate lies far out in the tail of its prior."""
    states = len(dynamics.model.states)
    prior = history.prior.coefficients
    spreads = np.linalg.norm(prior[states:, 1:], axis=1)  # It is zero if only other experiments leave it open.
    distances = np.abs(history.centres[-1] - prior[:, 0])[states:] / np.where(spreads > 0, spreads, np.inf)
    if distances.max(initial=0.0) > _PRIOR_CONFLICT + 0.2 * np.log(max(len(distances), 1) * history.peers):
        name = dynamics.uncertain[distances.argmax()]
        row = states + distances.argmax()
        remedy = "Widen or move that prior."
        if name in dynamics.noise_only_parameters and history.centres[-1, row] < prior[row, 0]:
            remedy += " If the data have no noise, as when simulated without it, state a small noise_std."
        yield (
            f"The data move {name!r} {distances.max():.2g} standard deviations from its prior, which probably "
            f"excludes the truth. {remedy}"
        )


def _unconverged(history: History, kind: str) -> Iterator[str]:
    """Yield a doubt if the iteration often failed to converge, or if most forecasts are far from linear."""
    report = history.report.compress(_reading_counts(history) > 0)
    if not len(report):
        return
    share = 1 - report["converged"].mean()
    nonlinear = np.where(report["components"] > 1, 0.0, report["nonlinear_share"])  # A sum copes with it.
    typical = np.median(nonlinear[len(report) // 2 :])
    if share > 0.25:
        where = "over the whole record" if kind == "smoothed" and share == 1 else f"in {share:.0%} of the rows"
        yield (
            f"The iteration did not converge {where}. Allow more iterations, narrow the priors, or measure more often; "
            "the posterior may have several modes."
        )
    elif len(report) > 2 and typical > _MOSTLY_NONLINEAR:
        yield (
            f"{typical:.0%} of a typical forecast's variance is nonlinear, so the posterior may be far from "
            f"Gaussian and degree {history.basis.degree} too low. Compare with a higher degree, or measure more often."
        )


def _unlearnable_noise(history: History, dynamics: Dynamics) -> Iterator[str]:
    """Yield a doubt for each unknown noise level that a Gaussian method has left at its prior."""
    if history.check.model_runs or history.function is not None:  # Runs of the model have the exact likelihood.
        return
    for name in dynamics.noise_only_parameters:
        yield (
            f"{name!r} only sets a noise level, which a Gaussian method cannot learn, so it keeps its prior. "
            "pf.smooth infers it with its default method."
        )


def _blended_switches(history: History, model: BaseModel) -> Iterator[str]:
    """Yield a doubt if a Gaussian blends the values of a switch in more than the few rows around its event."""
    if history.function is None and isinstance(model, SymbolicModel):
        latches = [event for event in model.events if event.when is not None and is_latch(event, model.equations)]
        for name in dict.fromkeys(name for event in latches for name in event.jump):
            means = history.means[:, model.states.index(name)]
            stds = history.stds[:, model.states.index(name)]
            is_uncertain = stds > 0.2 * np.ptp(means) + 1e-9 * np.abs(means)
            share = np.mean(is_uncertain & (history.report["components"] <= 1))  # A sum keeps the values apart.
            if share > 0.25:
                yield (
                    f"In {share:.0%} of the rows the switch {name!r} is a blend of its values, which a Gaussian cannot "
                    "follow. Use pf.smooth with its default method, or method=pf.EnSRF(members)."
                )


def _biased_basis(history: History, dynamics: Dynamics) -> Iterator[str]:
    """Yield a doubt if a filter iterated under process noise on a basis without the terms that mix two germs."""
    if dynamics.model.diffusion and dynamics.uncertain and history.report["iterations"].max() > 1:
        mixed = np.count_nonzero(history.basis.terms.powers, axis=1) > 1
        if not mixed.any():
            yield (
                "With process noise, iterating on a basis without products of germs biases the parameters. Use "
                f"{option('degree', 2)} and q=1, or method=pf.Filter()."
            )
