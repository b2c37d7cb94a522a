"""`information_gain` and `design`: how much an experiment would teach, and when to measure."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.outlook import Outlook
from pcefilt.results.plots.canvas import INK, add_legend, draw_estimate, stacked
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, check_count, check_positive, warn_accuracy
from pcefilt.runtime.memory import explains_memory
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.designs.gain import Accuracy, Gain
from pcefilt.studies.designs.study import Study
from pcefilt.studies.designs.time_search import proposals

_TOLERANCE = 0.03
_FIRST_SETS = 2048
_FEW_SETS = 256  # So many data sets serve a black box, process noise, and each point of a plot.
_MOST_BLACK_BOX_RUNS = 2**17
_PLOTTED_TIMES = 33


@explains_memory
def information_gain(
    model: BaseModel,
    belief: Any,
    times: Any,
    *,
    t0: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
    about: Any = None,
    sensors: Any = None,
    inputs: Any = None,
    time_unit: str | None = None,
    tolerance: float = _TOLERANCE,
    max_runs: int | None = None,
    integrator: Integrator | None = None,
) -> Gain:
    """Return how much readings at `times` are expected to teach, in nats, as a float that has an ``error``.

    It is the mutual information of the unknowns and the readings. One nat narrows one unknown by a factor of e. The
    prior may be wide, the posterior may have several modes, and the sensors may have any noise law. Process noise
    is integrated out: it hides the unknowns, and is not one of them.

    Parameters
    ----------
    model : Model or BlackBox
    belief : mapping, State or Tracker
    times : array_like or float
        In order. A time that is given twice is read twice.
    t0, inputs, time_unit, integrator
        As in `propagate`.
    noise_std, noise_cov
        As in `assimilate`. A level that is a distribution is one more unknown.
    about : symbol, name or sequence of them, optional
        The unknowns that matter, by default all. A state means its value at `t0`.
    sensors : name or sequence of them, optional
        The sensors that are read at each time. By default all that have a noise level.
    tolerance : float
        The error that is aimed at, in nats.
    max_runs : int, optional
        The runs after which the estimate is not refined. By default some twenty seconds' worth of a `Model`, and 2¹⁷
        for a black box.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> gain = pf.information_gain(pf.Model({x: 0}), {x: pf.normal(0, 1)}, [0, 1, 2], noise_std=1.0)
    >>> print(f"{gain:.3f}")  # the std is halved
    0.693
    """
    outlook = Outlook(times, t0, inputs, time_unit)
    study = Study(
        model,
        belief,
        outlook,
        noise_std=noise_std,
        noise_cov=noise_cov,
        about=about,
        sensors=sensors,
        integrator=integrator,
    )
    return _reported_gain(study, study.times, _accuracy(study, tolerance, max_runs))


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The times at which `design` would measure.

    Attributes
    ----------
    times : array or Index
        In order, and of the kind of ``between``. A time that comes twice is to be read twice.
    gain : Gain
        The expected information gain of readings at these times, in nats, with its ``error``.
    """

    times: Any
    gain: Gain
    _study: Study = field(kw_only=True)
    _numbers: np.ndarray = field(kw_only=True)

    def plot(self, *, axes: Any = None) -> np.ndarray:
        """Plot the gain of a lone reading at each time, and how that of the design adds up. Returns the two axes."""
        study = self._study
        rough = Accuracy(math.inf, _FEW_SETS)

        def gain_of(times: np.ndarray) -> float:
            try:
                return study.gain(times, rough)
            except DivergenceError:  # as on a log scale before a dose
                return math.nan

        lower, upper = study.times
        grid = study.allowed_times(np.append(np.linspace(lower, upper, _PLOTTED_TIMES), self._numbers))
        alone = np.array([gain_of(grid[[place]]) for place in range(len(grid))])
        so_far = [gain_of(self._numbers[:count]) for count in range(1, len(self._numbers))] + [self.gain]
        on_axis = study.setting.clock.to_index if study.setting.clock.is_dated else np.asarray
        axes = stacked(axes, 2)
        draw_estimate(axes[0], on_axis(grid), alone, "gain")
        steps = on_axis(np.concatenate([[lower], self._numbers, [upper]]))
        draw_estimate(axes[1], steps, [0.0, *so_far, self.gain], "gain", drawstyle="steps-post")
        for ax, marks in zip(axes, (np.interp(self._numbers, grid, alone), so_far), strict=True):
            ax.plot(on_axis(self._numbers), marks, "o", color=INK, markersize=4, label="chosen times")
            ax.set_ylim(bottom=0.0)
        axes[0].set_ylabel("gain of one reading (nats)")
        axes[1].set(ylabel="gain so far (nats)", xlabel="time")
        add_legend(axes)
        return axes

    def __repr__(self) -> str:
        times = ", ".join(f"{time:.4g}" if isinstance(time, float) else str(time) for time in self.times)
        return f"Design with the expected gain {self.gain!r}, at the times {times}"


@explains_memory
def design(
    model: BaseModel,
    belief: Any,
    *,
    count: int,
    between: Any,
    t0: Any = None,
    noise_std: Any = None,
    noise_cov: Any = None,
    about: Any = None,
    sensors: Any = None,
    inputs: Any = None,
    time_unit: str | None = None,
    tolerance: float = _TOLERANCE,
    max_runs: int | None = None,
    integrator: Integrator | None = None,
) -> Design:
    """Choose `count` times `between` a first and a last, at which readings have a high expected `information_gain`.

    It exchanges times under two approximations of the gain, and returns the proposal whose true gain is highest. The
    other arguments are those of `information_gain`.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> belief = {x: 1.0, k: pf.normal(0.5, 0.001)}
    >>> print(pf.design(pf.Model({x: -k * x}), belief, count=1, between=(0, 10), noise_std=0.01).times.round(1))
    [2.]
    """
    check_count("count", count)
    if np.shape(between) != (2,) or not between[0] < between[1]:
        raise DataError(f"between must be a first time and a later one, such as (0, 24), got {between!r:.80}.")
    outlook = Outlook(list(between), t0, inputs, time_unit)
    study = Study(
        model,
        belief,
        outlook,
        noise_std=noise_std,
        noise_cov=noise_cov,
        about=about,
        sensors=sensors,
        integrator=integrator,
    )
    accuracy = _accuracy(study, tolerance, max_runs)
    for name in study.sensors:
        sensor = study.model.sensors[name]
        if sensor.total or isinstance(sensor.noise, Autocorrelated):
            raise ModelError(
                f"design cannot place the readings of {name!r}, which is a total or has autocorrelated noise, so that "
                "each depends on the other times. Compare some schedules with pf.information_gain."
            )
    found = proposals(study, count)
    best = found[0]
    if len(found) > 1:
        rough = Accuracy(math.inf, max(accuracy.first_sets // 2, _FEW_SETS))
        best = max(found, key=lambda times: study.gain(times, rough))
    index = study.setting.clock.to_index(best)
    times = index.to_numpy(copy=True) if index.dtype.kind == "f" else index
    return Design(times, _reported_gain(study, best, accuracy), _study=study, _numbers=best)


def _accuracy(study: Study, tolerance: float, max_runs: int | None) -> Accuracy:
    check_positive("tolerance", tolerance)
    if max_runs is not None:
        check_count("max_runs", max_runs)
    if study.dynamics.is_black_box:
        return Accuracy(tolerance, _FEW_SETS, max_runs or _MOST_BLACK_BOX_RUNS)
    return Accuracy(tolerance, _FEW_SETS if study.model.diffusion else _FIRST_SETS, max_runs)


def _reported_gain(study: Study, times: np.ndarray, accuracy: Accuracy) -> Gain:
    gain = study.gain(times, accuracy)
    doubts = list(study.setting.doubts)
    if gain.error > 3 * accuracy.tolerance:
        doubts.append(
            f"The information gain of {gain!r} did not reach the tolerance of {accuracy.tolerance:g} within the "
            "budget. Raise max_runs, or narrow the belief."
        )
        if study.model.diffusion:
            doubts.append("If the process noise makes the readings far from Gaussian, the gain is more likely too low.")
    if doubts:
        warn_accuracy(" ".join(doubts))
    return gain
