"""The timeline of a run without data, from the arguments of `propagate` and `simulate`."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.beginning import check_shared_start, first_time_needed
from pcefilt.modelling.each import for_experiments, pick
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.instants import is_before
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import as_times, clock_of_times, is_date
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option


class Outset(NamedTuple):
    """The checked form of an `Outlook`: the setting at the start, the times as numbers, and the inputs."""

    start: Setting
    times: np.ndarray
    table: InputTable


class Outlook(NamedTuple):
    """The user's arguments to a run without data: the times to report, its start, and its inputs."""

    times: Any
    t0: Any = None
    inputs: Any = None
    time_unit: str | None = None

    def of_experiment(self, label: Hashable | None) -> Outlook:
        """Return the arguments of one experiment. A lone record has no label."""
        return Outlook(*(pick(value, label, name) for name, value in self._asdict().items()))

    def timelines(
        self, model: BaseModel, priors: Mapping[Hashable, Prior], shared: Collection[str], **options: Any
    ) -> dict[Hashable, Timeline]:
        """Return the `timeline` of each experiment, from priors that have the `shared` names in common."""
        found = for_experiments(
            priors, lambda label: self.of_experiment(label).timeline(model, priors[label], **options)
        )
        if self.t0 is None:
            check_shared_start(shared, found)
        return found

    def timeline(
        self, model: BaseModel, prior: Prior, *, lone_time_is_end: bool = False, other_columns: Collection[str] = ()
    ) -> Timeline:
        """Return the timeline from `prior`. The `inputs` may have `other_columns` too.

        With `lone_time_is_end`, one time that is not in a list asks for a row at the start and a row there.
        """
        outset = self.read(model, prior, lone_time_is_end=lone_time_is_end, other_columns=other_columns)
        return plan_times(model._working(), *outset, prior.starts)

    def read(
        self, model: BaseModel, prior: Prior, *, lone_time_is_end: bool = False, other_columns: Collection[str] = ()
    ) -> Outset:
        """Check the arguments, and return what a `timeline` is planned from."""
        model = model._working()
        beginning = prior.beginning
        clock = clock_of_times(
            self.times, self.t0, beginning.clock(self.t0), self.time_unit, discrete=model.is_discrete
        )
        times = as_times(self.times, clock)
        table = InputTable.read(model, self.inputs, clock, other_columns, is_new=not beginning.continued)

        is_end = lone_time_is_end and np.ndim(self.times) == 0
        t0 = self.t0
        first = times[0]
        needs_default_start = t0 is None and not beginning.continued
        if needs_default_start and is_end and not is_date(self.times):
            t0 = 0.0
        elif needs_default_start and first != 0:
            # The start moves back so that the first total can be read, except in a run from time 0.
            first = first_time_needed(model, times, np.ones((len(times), len(model.sensors)), bool))
        if needs_default_start and model.doses and np.isfinite(table.times).any():
            # A dosing record starts at its first row.
            t0 = min(times[0], table.times[np.isfinite(table.times)][0])
        start = beginning.setting(model, prior.known, clock, t0, first, table.trigger_times(model))

        if needs_default_start and model.states:
            self._check_time_passes(start.time, times)
        if is_end and is_before(start.time, times[0]):
            times = np.append(start.time, times)
        return Outset(start, times, table)

    def _check_time_passes(self, start: float, times: np.ndarray) -> None:
        """Refuse a lone time that became the start by default, as the answer would only be the prior."""
        is_lone_date = np.ndim(self.times) == 0 and is_date(self.times)
        if times[-1] == start and (start != 0 or is_lone_date):
            raise DataError(
                f"The only time is {self.times}, and it is not said when the prior holds. Pass {option('t0')} for "
                f"that, such as {option('t0', 0)}."
            )
