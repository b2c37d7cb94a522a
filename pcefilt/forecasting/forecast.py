"""Fills a `History` with the forecast from a `State`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.forecasting.adaptive_basis import AdaptiveBasis, AdaptiveRun
from pcefilt.io.clock import Clock
from pcefilt.modelling.rows import Rows, as_times, unmeasured_rows
from pcefilt.propagation.discretisation import Discretisation
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.propagation.points import Interval
from pcefilt.propagation.system import build_system
from pcefilt.timeline.driver import fill
from pcefilt.timeline.estimates import Estimates
from pcefilt.timeline.history import History
from pcefilt.timeline.state import State


class Forecast:
    """One forecast. Should `run` be stopped, `history` has the rows so far."""

    def __init__(
        self,
        dynamics: Dynamics,
        start: State,
        times: Any,
        inputs: Any,
        discretisation: Discretisation,
        clock: Clock,
        store: bool,
    ) -> None:
        self.dynamics, times = replace(dynamics, precise=True, sensor_noise={}), as_times(times, clock)
        rows, wanted = unmeasured_rows(dynamics.model, start.time, times, inputs, clock)
        run_type = AdaptiveRun if isinstance(discretisation.propagator, AdaptiveBasis) else _FixedBasisRun
        self._run = run = run_type(self.dynamics, start, discretisation, rows, np.flatnonzero(wanted))
        self.history = History.empty(run.prior, run.basis, run.transforms, times, len(dynamics.model.sensors), store)
        self.history.shared_germs = start.latent.germs if isinstance(run, _FixedBasisRun) else ()
        self.asked = Rows(*(array[wanted] for array in rows))

    def run(self, progress: bool | None) -> None:
        fill(self.history, self._run.process, self.asked, progress)
        if isinstance(self._run, AdaptiveRun):
            self._run.warn_if_lost()


class _FixedBasisRun:
    """Steps through all `rows` in the germs of `start` and of the process noise, and reports the `wanted` ones."""

    def __init__(
        self, dynamics: Dynamics, start: State, discretisation: Discretisation, rows: Rows, wanted: np.ndarray
    ) -> None:
        model = dynamics.model
        germs = start.latent.germs + new_germs([HERMITE] * len(model.states) * bool(model.diffusion))
        linear = dynamics.has_linear_drift and all(transform.is_identity for transform in start.transforms)
        degree = start.basis.degree if linear else discretisation.degree_for(dynamics, len(germs))
        self.basis = total_degree_basis(tuple(germ.family for germ in germs), max(degree, 1), discretisation.q)
        self.prior, self.transforms = start, dynamics.later_transforms(start.transforms)
        self.system = build_system(dynamics, discretisation.propagator, self.basis, start.transforms)
        self.expansion = start.latent.coefficients_on(self.basis, germs)
        self.rows, self.row, self.wanted = rows, 0, iter(wanted)

    def process(self, block: Rows, out: Estimates) -> None:
        times, inputs = self.rows.times, self.rows.inputs
        for place in range(len(block.times)):
            target = next(self.wanted)
            for row in range(self.row, target):
                if times[row + 1] > times[row]:
                    interval = Interval(times[row], times[row + 1], inputs[row], inputs[row + 1])
                    self.expansion = self.system.advance(self.expansion, interval, at_prior=times[row] == times[0])
            self.row, out.coefficients[place], out.tally.rows = target, self.expansion, place + 1
            out.note_effort(self.system)
