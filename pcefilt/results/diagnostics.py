"""The evidence on a result, as a table and as a verdict."""

from __future__ import annotations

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
from pcefilt.results.readings import sensor_values
from pcefilt.solvers.dynamics import Dynamics

_FALSE_ALARM = 1e-3  # of each test on a healthy linear run
_EXCESS_NIS = 1.5  # a long record makes smaller excesses significant, but they do little harm
_SLACK = 1 / 4  # innovations below this share of their std leave intervals that are several times too wide
_EXACT = 1e-3  # below this share, their scatter is rounding
_LEAST_SCATTER = 10  # values from which scatter can be told from a smooth drift
_SCATTER = 0.25  # the median of noise is 0.67 times its std
_UNPINNED = 0.6  # a reading's posterior std, over that of its innovation
_PATTERN_FALSE_ALARM = 2e-4  # of all tests for a pattern on one result; benchmarks/patterns.py measures it
_HARMFUL_CORRELATION = 0.3  # between neighbouring innovations, which makes an interval a quarter too narrow
_HARMFUL_COVARIANCE = 0.2  # in their stated variances. Data without noise leave smooth innovations, but tiny ones.
_PRIOR_CONFLICT = 3.5
_OUTLIER = 2.0
_MOST_REJECTED = 0.2
_USUAL_OUTLIERS = 0.05
_PAST_ROUNDING = 1e13  # an innovation this many times the estimate and all later spreads leaves them no digits
_SHARP_NARROWING = 10
_MOSTLY_NONLINEAR = 0.5  # as a share of a forecast's variance
_POOLED = ("innovations", "innovation_stds", "report")
Evidence = History | Estimates | Filtered
_PRIOR_TIME = "A prior holds at the first row, unless t0 gives an earlier time."


def rejections(evidence: Evidence, sensor_limit: float) -> np.ndarray:
    """Return which readings the gate left out: in a rejected row, those beyond the `sensor_limit`, or else all."""
    beyond = np.abs(evidence.innovations) > sensor_limit * (evidence.innovation_stds + 1e-150)
    chosen = np.where(beyond.any(axis=1, keepdims=True), beyond, ~np.isnan(evidence.innovations))
    return chosen & evidence.report["rejected"][:, None]


def log_jacobian(model: BaseModel, rows: Rows, left_out: np.ndarray | bool = False) -> np.ndarray:
    """Return what takes each row's log-likelihood from the sensors' scales to the data's units.

    A censored reading has a probability in place of a density, and needs none.
    """
    logarithmic = [sensor.scale == "log" for sensor in model.sensors.values()]
    counted = np.where((rows.details[:, SIDE] != 0) | left_out, 0.0, rows.values)
    return -np.nansum(counted[:, logarithmic], axis=1)


def report_columns(evidence: Evidence, model: BaseModel, sensor_limit: float) -> dict[str, np.ndarray]:
    """Return the columns of `Result.diagnostics`."""
    from scipy.special import chdtri

    measured = _measured(evidence)
    freedom = np.where(measured > 0, measured, np.nan)
    columns = {"measured": measured, "nis_lower": chdtri(freedom, 0.975), "nis_upper": chdtri(freedom, 0.025)}
    columns |= {name: evidence.report[name] for name in evidence.report.dtype.names or ()}
    for column, name in enumerate(model.sensors):
        columns[f"innovation_{name}"] = evidence.innovations[:, column]
        columns[f"innovation_std_{name}"] = evidence.innovation_stds[:, column]
    if sensor_limit < np.inf:
        left_out = rejections(evidence, sensor_limit)
        columns |= {f"rejected_{name}": left_out[:, column] for column, name in enumerate(model.sensors)}
    return columns


def _measured(evidence: Evidence) -> np.ndarray:
    return np.count_nonzero(~np.isnan(evidence.innovations), axis=1)


def _tempered(evidence: Evidence, model: BaseModel) -> np.ndarray:
    """Return the innovations in their stds. Those of a sensor that is known to have outliers count for at most two."""
    most = [_OUTLIER if sensor.noise.has_outliers else np.inf for sensor in model.sensors.values()]
    return np.clip(evidence.innovations / (evidence.innovation_stds + 1e-150), np.negative(most), most)


def tempered_nis(evidence: Evidence, model: BaseModel) -> np.ndarray:
    """Return the NIS of each row, without what outliers add to it where they are expected."""
    if not any(sensor.noise.has_outliers for sensor in model.sensors.values()):
        return evidence.report["nis"]
    return np.fmin(evidence.report["nis"], np.nansum(_tempered(evidence, model) ** 2, axis=1))


def excess_innovation(total_nis: float, measured: int, false_alarm: float = _FALSE_ALARM) -> str | None:
    """Return a doubt if `measured` values together lie too far from their forecasts."""
    if total_nis <= _EXCESS_NIS * measured or _chi_square_tail(measured, total_nis) > false_alarm:
        return None
    return (
        f"The data miss their forecasts by {np.sqrt(total_nis / measured):.3g} times what the noise and the model "
        "allow. The noise may be set too small (pf.tune estimates it), the model may be wrong or lack process "
        "noise, a prior may exclude the truth or be far too wide, or the degree may be too low."
    )


def _chi_square_tail(freedom: float, value: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, value))


def doubts(
    history: History, dynamics: Dynamics, kind: str, columns: Container[str] = (), noise: np.ndarray | None = None
) -> list[str]:
    """Return each reason not to trust a result, with its remedy. `columns` and `noise` variances are its data's."""
    if not history.done:
        return []
    found = []
    if kind != "forecast":
        found = [
            *_too_few_components(history),
            *_disagreements(history, dynamics.model),
            *_slack(history, dynamics, columns, noise),
            *_prior_conflict(history, dynamics),
            *_unsettled(history, kind),
            *_unlearnable(history, dynamics),
            *_biased(history, dynamics),
            *_lost_switches(history, dynamics.model),
        ]
    if history.check.doubt:
        found.append(history.check.doubt)
    if history.tally.forced_steps:
        found.append(
            "The state slides along a jump in the equations, so some steps went without error control. Smooth the "
            "jump, for instance with tanh in place of sign, or check the result with integrator=pf.RK4(dt)."
        )
    return found


def pooled_doubts(histories: Sequence[History], model: BaseModel) -> list[str]:
    """Return the doubts that short experiments show only together."""
    tables: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in histories]) for name in _POOLED}
    pooled = replace(histories[0], peers=1, **tables)
    used = (_measured(pooled) > 0) & ~pooled.report["rejected"]
    excess = excess_innovation(tempered_nis(pooled, model)[used].sum(), _measured(pooled)[used].sum())
    remedy = "Or something that is shared differs between the experiments: give it pf.each."
    found = [excess] if excess else []
    found += _patterns(pooled, model)
    return [" ".join([*found, remedy])] if found else []


def _too_few_components(history: History) -> Iterator[str]:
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
        return misfit  # A filter that is lost leaves a pattern too, which says nothing of the model.
    return [*misfit, *_patterns(history, model)]


def _explosion(history: History) -> Iterator[str]:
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


def _gated(history: History, model: BaseModel) -> Iterator[str]:
    rejected = history.report["rejected"].sum()
    if not rejected:
        return
    rows = np.count_nonzero(_measured(history))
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
    """Outliers come singly, but a filter that is lost rejects what would bring it back, to the end of the record."""
    from scipy.special import bdtrc

    counts = np.cumsum(rejected[::-1])
    lengths = np.arange(1, len(rejected) + 1)
    rates = np.maximum((counts[-1] - counts) / np.maximum(len(rejected) - lengths, 1), _USUAL_OUTLIERS)
    chances = np.where(2 * lengths <= len(rejected), bdtrc(counts - 1, lengths, rates), 1.0)
    last = chances.argmin()
    return locked_out(name, counts[last], lengths[last]) if chances[last] < _FALSE_ALARM else None


def ran_out(time: float, components: int) -> str:
    return (
        f"The filter ran out of components at time {time:g}: a sensor is still curved over its {components}, "
        f"or distant ones had to be merged. So a mode may be lost or blurred. Pass method=pf.GaussianSum(components="
        f"{max(4 * components, 128)}), narrow the priors, or measure more often."
    )


def locked_out(name: str, count: int, total: int) -> str:
    return f"The gate rejected {count} of the last {total} readings of {name!r}: it is faulty, or the filter is lost."


def _misfit(history: History, model: BaseModel) -> Iterator[str]:
    measured = _measured(history)
    used = (measured > 0) & ~history.report["rejected"]
    nis = tempered_nis(history, model)[used]
    freedom = measured[used]
    times = history.times[used]
    yield from _gated(history, model)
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
    """A row that says far more than all before it may only be the first to meet a very wide prior."""
    narrowed = history.stds[max(row - 1, 0)] > _SHARP_NARROWING * history.stds[row]
    if narrowed.any():
        name = history.prior.names[np.flatnonzero(narrowed)[-1]]
        return f"The prior of {name!r} is probably far too wide, unless that row is an outlier. Narrow the prior."
    return "If it is an outlier, set it to NaN or pass gate=0.999; else check the noise and the model."


def _standardised(history: History, model: BaseModel) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each sensor, and those of its innovations that were used, in their own stds."""
    standardised = np.where(rejections(history, history.sensor_limit), np.nan, _tempered(history, model))
    for name, column in zip(model.sensors, standardised.T, strict=True):
        yield name, column[~np.isnan(column)]


def _slack(history: History, dynamics: Dynamics, columns: Container[str], noise: np.ndarray | None) -> Iterator[str]:
    """Yield a doubt if innovations are far too small in the later half, where a wide prior no longer explains it.

    Data without noise have them too, and rightly. So there must also be a sign that the answer is too wide.
    """
    curved = np.mean(history.report["nonlinear_share"][history.done // 4 :])
    has_narrowed = history.report["lag"].max() > 1  # a filter with a window tries narrower points by itself
    later = {
        name: values[max(min(len(values) // 2, len(values) - _LEAST_SCATTER), len(values) // 4) :]
        for name, values in _standardised(history, dynamics.model)
    }
    sizes = {name: np.sqrt(np.mean(values**2)) for name, values in later.items() if len(values) >= _LEAST_SCATTER}
    for name, size in sizes.items():
        sensor = dynamics.model.sensors[name]
        if sensor.noise.is_count or sensor.limits != (None, None) or sign_column(name) in columns:
            continue  # a reading that is nearly certain has a score near zero
        if not _EXACT < size < _SLACK:
            continue
        share = _forecast_share(history, dynamics, name, noise)
        if has_narrowed and share > 0.5 and max(sizes.values()) >= _SLACK:
            continue  # as for a unit norm: the posterior spans its curve, and another sensor finds the width right
        bias = np.sqrt(curved * np.fmin(share, 1.0))  # which exact data show as well
        if _scatter(later[name]) > max(_SCATTER * size, 2 * bias) or _is_unpinned(history, dynamics, name):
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
    """Return the typical size of what is neither a trend or wave, which the last two values predict, nor a burst."""
    past = np.column_stack([values[1:-1], values[:-2]])
    news = values[2:] - past @ np.linalg.lstsq(past, values[2:], rcond=None)[0]
    return float(np.median(np.abs(news)))


def _is_unpinned(history: History, dynamics: Dynamics, name: str) -> bool:
    """Return whether a reading stays uncertain, though an exact update leaves it at most half its innovation's std."""
    model = dynamics.model
    column = list(model.sensors).index(name)
    if dynamics.equations is None or dynamics.has_linear_sensors or model.sensors[name].period:
        return False
    if {symbol.name for symbol in model.sensors[name].expression.free_symbols} & set(model.inputs):
        return False
    row = np.flatnonzero((~np.isnan(history.innovations) & ~rejections(history, history.sensor_limit))[:, column])[-1]
    readings = sensor_values(dynamics, name, [history.state(row)])
    with np.errstate(all="ignore"):
        lower, upper = np.quantile(np.log(readings) if model.sensors[name].scale == "log" else readings, [0.16, 0.84])
    return bool((upper - lower) / 2 > _UNPINNED * history.innovation_stds[row, column])


def _patterns(history: History, model: BaseModel) -> Iterator[str]:
    """Yield a doubt if a sensor's innovations keep their sign from one reading to the next.

    That shows a wrong model or errors that drift, even where the noise is inferred or set generously.
    """
    false_alarm = pattern_false_alarm(len(model.sensors), history.peers)
    for name, values in _standardised(history, model):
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
    from scipy.optimize import minimize_scalar
    from scipy.special import ndtr

    terms = terms / np.linalg.norm(terms)

    def log_chernoff_bound(log_tilt: float) -> float:
        return float(np.sum(np.logaddexp(0.0, -2 * np.exp(log_tilt) * terms) - np.log(2)))

    least = minimize_scalar(log_chernoff_bound, bounds=(-5.0, 10.0), method="bounded").fun
    all_alike = 0.5 ** np.count_nonzero(terms)  # The approximation falls below this least possible value.
    return max(float(ndtr(-np.sqrt(max(-2 * least, 0.0)))), all_alike)


def _prior_conflict(history: History, dynamics: Dynamics) -> Iterator[str]:
    states = len(dynamics.model.states)
    prior = history.prior.coefficients
    spreads = np.linalg.norm(prior[states:, 1:], axis=1)  # none, if only other experiments leave it uncertain
    distances = np.abs(history.centres[-1] - prior[:, 0])[states:] / np.where(spreads > 0, spreads, np.inf)
    if distances.max(initial=0.0) > _PRIOR_CONFLICT + 0.2 * np.log(max(len(distances), 1) * history.peers):
        name = dynamics.uncertain[distances.argmax()]
        row = states + distances.argmax()
        remedy = "Widen or move that prior."
        if name in dynamics.noise_only_parameters and history.centres[-1, row] < prior[row, 0]:
            remedy += " If the data have no noise, as when simulated without it, state a small noise_std."
        yield (
            f"The data pull {name!r} {distances.max():.2g} standard deviations from its prior, which probably "
            f"excludes the truth. {remedy}"
        )


def _unsettled(history: History, kind: str) -> Iterator[str]:
    report = history.report[_measured(history) > 0]
    if not len(report):
        return
    share = 1 - report["converged"].mean()
    curved = np.where(report["components"] > 1, 0.0, report["nonlinear_share"])  # A sum follows the curve.
    typical = np.median(curved[len(report) // 2 :])
    if share > 0.25:
        where = "over the whole record" if kind == "smoothed" and share == 1 else f"in {share:.0%} of the rows"
        yield (
            f"The iteration did not settle {where}. Allow more iterations, narrow the priors, or measure more often; "
            "the posterior may have several modes."
        )
    elif len(report) > 2 and typical > _MOSTLY_NONLINEAR:
        yield (
            f"{typical:.0%} of a typical forecast's variance is nonlinear, so the posterior may be far from "
            f"Gaussian and degree {history.basis.degree} too low. Compare with a higher degree, or measure more often."
        )


def _unlearnable(history: History, dynamics: Dynamics) -> Iterator[str]:
    if history.check.model_runs or history.function is not None:  # Runs of the model have the exact likelihood.
        return
    for name in dynamics.noise_only_parameters:
        yield (
            f"{name!r} only sets a noise level, which a Gaussian method cannot learn, so it keeps its prior. "
            "pf.smooth infers it with its default method."
        )


def _lost_switches(history: History, model: BaseModel) -> Iterator[str]:
    """A Gaussian blends the values of a switch. That does no harm in the few rows around an event."""
    if history.function is None and isinstance(model, SymbolicModel):
        latches = [event for event in model.events if event.when is not None and is_latch(event, model.equations)]
        for name in dict.fromkeys(name for event in latches for name in event.jump):
            means = history.means[:, model.states.index(name)]
            stds = history.stds[:, model.states.index(name)]
            share = np.mean(stds > 0.2 * np.ptp(means) + 1e-9 * np.abs(means))
            if share > 0.25:
                yield (
                    f"In {share:.0%} of the rows the switch {name!r} is a blend of its values, which a Gaussian cannot "
                    "follow. Use pf.smooth with its default method, or method=pf.EnSRF(members)."
                )


def _biased(history: History, dynamics: Dynamics) -> Iterator[str]:
    """Iterating with process noise needs the terms that mix two germs."""
    if dynamics.model.diffusion and dynamics.uncertain and history.report["iterations"].max() > 1:
        mixed = np.count_nonzero(history.basis.terms.powers, axis=1) > 1
        if not mixed.any():
            yield (
                "With process noise, iterating on a basis without products of germs biases the parameters. Use "
                "degree=2 and q=1, or method=pf.Filter()."
            )
