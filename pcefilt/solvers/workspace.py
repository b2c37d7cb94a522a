"""The compiled `Context` of a `Dynamics`, with the buffers that it points to."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable

import numpy as np

from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.threads import poll
from pcefilt.solvers.dynamics import MAX_FIXED_STEPS, Dynamics
from pcefilt.solvers.process_noise import ProcessNoise
from pcefilt.solvers.stepping.context import Context, Fields

_POLL_WORK = 1e7  # a hundredth of a second
_COVARIANCE_TOLERANCE = 1e-4  # with a nonlinear drift, the Lyapunov equation itself is no closer than this


def weakly(method: Callable[..., None], *arguments: object) -> Callable[[], None]:
    """Return a hook that calls `method`, and does not keep its object alive through the object's own context."""
    reference = weakref.WeakMethod(method)
    return lambda: reference()(*arguments)  # type: ignore[misc]


class Workspace(Fields):
    """A context for rows of `width` numbers, which carries the covariance of some `noise`.

    Attributes
    ----------
    states, parameters, noise_cov, readings : ndarray
        Views of the buffers that compiled code reads and writes.
    contexts : (1,) array of Context
        It holds the `record`. A kernel receives this some microseconds sooner, as NumPy need not describe each field.
    """

    model: Fields
    interval: Fields
    control: Fields
    factors: Fields
    effort: Fields
    switches: Fields
    pulses: Fields
    events: Fields
    doses: Fields
    products: Fields
    tables: Fields
    noise: Fields
    flow: Fields
    evidence: Fields

    def __init__(self, dynamics: Dynamics, width: int, noise: ProcessNoise) -> None:
        self.contexts = Context.array(1)
        super().__init__(self.contexts[0], Context)
        self.dynamics = dynamics
        self._work_limit = math.inf

        model = dynamics.model
        states = len(model.states)
        vector = np.zeros(states * width + noise.germs**2)
        self.states = vector[: states * width].reshape(states, width)
        self.noise_cov = vector[states * width :].reshape(noise.germs, noise.germs)
        self.parameters = np.zeros((len(dynamics.uncertain), width))
        self.readings = np.zeros((dynamics.reading_count, width))
        self.set(
            states=states,
            variables=len(dynamics.variables),
            reading_count=dynamics.reading_count,
            width=width,
            vector_size=len(vector),
            discrete=model.is_discrete,
            poll=poll,
            vector=vector,
            parameters=self.parameters,
            readings=self.readings,
        )
        self.model.set(known=dynamics.known_values)
        self.interval.set(
            longest=MAX_FIXED_STEPS * dynamics.fixed_step,
            refuse=weakly(self._refuse),
            input_count=len(model.inputs),
            mark_count=model.input_width - len(model.inputs),
            interpolates=model.interpolation == "linear",
            inputs=np.zeros(len(model.inputs)),
            input_slopes=np.zeros(len(model.inputs)),
            final_inputs=np.zeros(model.input_width),
        )
        tolerance = dynamics.tolerance
        self.control.set(tolerance=tolerance, max_step=dynamics.fixed_step)
        self.effort.set(poll_work=_POLL_WORK, next_poll=_POLL_WORK)
        self.noise.set(
            germs=noise.germs,
            pairs=noise.pairs,
            pair_count=len(noise.pairs),
            covariance_tolerance=max(tolerance, _COVARIANCE_TOLERANCE) if noise.is_split else tolerance,
            is_split=noise.is_split,
            varies=noise.varies,
            tolerance=noise.tolerance,
            most_pieces=noise.most_pieces,
            probed_pieces=noise.probed_pieces,
        )

    @property
    def work(self) -> float:
        return float(self.effort["work"])

    def limit_work(self, limit: float) -> None:
        """Make compiled code stop with a `DivergenceError` as soon as `work` is past `limit`."""
        if limit != self._work_limit:  # without one, a poll is cheaper
            self._work_limit = limit
            self.set(poll=weakly(self._poll_within_limit))
            self.effort.set(next_poll=0.0)

    def _poll_within_limit(self) -> None:
        poll()
        self.effort.set(next_poll=min(self.effort["next_poll"], self._work_limit))
        if self.work > self._work_limit:
            raise DivergenceError("The integration was stopped at the limit of its work.", float(self.interval["stop"]))

    def _refuse(self) -> None:
        self.dynamics.check_interval(self.interval["start"], self.interval["stop"])

    def known_at(self, elapsed: float) -> tuple[float, np.ndarray]:
        """Return the time and the inputs, so long after the start of the interval."""
        interval = self.interval
        return interval["start"] + elapsed, np.asarray(interval["inputs"] + elapsed * interval["input_slopes"])
