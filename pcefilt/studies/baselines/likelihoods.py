"""The exact likelihood of a record or of a static measurement, at many points side by side."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.record import Record
from pcefilt.filters.updates.measurement import Measurement
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.modelling.additive_noise import Noise
from pcefilt.posteriors.reading_fit import ReadingFit
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError
from pcefilt.solvers.solver import Interval, solver_of
from pcefilt.solvers.starts import started_states, started_values


def _check_noise(noise: Noise) -> None:
    if noise.is_singular:
        raise DataError("Sampling needs noise on every measured value, but a noise level is zero. Give it a small one.")


class RecordLikelihood:
    """Maps ``(size, points)`` standard normals to log-likelihoods and to the variables at `t0`, then at the end."""

    def __init__(self, record: Record) -> None:
        problem = record.problem
        if problem.model.diffusion:
            raise ModelError(
                f"The model has process noise on {', '.join(problem.model.diffusion)}, so its initial states and "
                "parameters do not fix the likelihood. Drop diffusion=, or use pf.EnSRF(members) as the baseline."
            )
        root = problem.prior[:, 1:]
        if not root.any():
            raise ModelError("Nothing in the prior is uncertain. Give something a distribution, such as pf.normal().")
        self.standardised = StandardisedPrior(
            problem.prior[:, 0], root[:, root.any(axis=0)], list(problem.prior_transforms), (len(root),)
        )
        self.record, self.names, self.size = record, list(problem.dynamics.variables), self.standardised.root.shape[1]
        self.solver = solver_of(problem.dynamics)
        self.fit, constant_only = ReadingFit(problem, record.rows), problem.noise.constant_only(problem.model)
        for pattern in np.unique(~np.isnan(record.rows.values), axis=0) & constant_only:
            if pattern.any():
                _check_noise(problem.noise.constant.select(pattern))

    def __call__(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coordinates = self.standardised.mean[:, None] + self.standardised.root @ normals
        initial, states = by_row(self.standardised.transforms, coordinates), len(self.record.problem.model.states)
        initial = started_values(self.record.problem.dynamics, initial, self.record.t0, self.record.start_inputs)
        log_likelihoods, final = np.full(normals.shape[1], -np.inf), initial.copy()
        try:
            log_likelihoods, final[:states] = self._run(coordinates)
        except DivergenceError:  # one point's failure must not reject the others
            for point in range(normals.shape[1]):
                with suppress(DivergenceError):
                    one = slice(point, point + 1)
                    log_likelihoods[one], final[:states, one] = self._run(coordinates[:, one])
        return log_likelihoods, np.vstack([initial, final])

    def _run(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, rows, readings = self.record.problem, self.record.rows, []
        states, parameters = problem.dynamics.at_points(coordinates, problem.prior_transforms, at_prior=True)
        last, held = self.record.t0, self.record.start_inputs
        states = started_states(problem.dynamics, states, parameters, last, held)
        for time, inputs in zip(rows.times, rows.inputs, strict=True):
            if time > last:
                states = self.solver.advance(states, parameters, Interval(last, time, held, inputs))[0]
            readings.append(self.solver.observe(states, parameters, time, inputs))
            last, held = time, inputs
        with np.errstate(all="ignore"):
            fit = self.fit(np.array(readings)[self.fit.read], parameters)
        log_likelihoods = np.nan_to_num(fit.log_likelihood, nan=-np.inf, neginf=-np.inf)
        return log_likelihoods, by_row(problem.transforms[: len(states)], states)


class StaticLikelihood:
    """The same for ``z = forward(x) + noise``, where the variables have no end but their start."""

    def __init__(
        self, forward: Callable[[Any], Any], standardised: StandardisedPrior, measurement: Measurement, vectorised: bool
    ) -> None:
        self.forward, self.vectorised = forward, vectorised
        self.standardised, self.mask = standardised, measurement.mask
        self.values, self.noise = measurement.noise.absorb(measurement.values)
        self.names = [f"x{list(place) or ''}" for place in np.ndindex(standardised.shape)]
        self.size = standardised.root.shape[1]
        _check_noise(self.noise)

    def __call__(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = by_row(
            self.standardised.transforms, self.standardised.mean[:, None] + self.standardised.root @ normals
        )
        points, mask = values.reshape(*self.standardised.shape, -1).copy(), self.mask
        if self.vectorised:
            outputs = np.asarray(self.forward(points), dtype=float)
        else:
            outputs = np.moveaxis(np.array([self.forward(x) for x in np.moveaxis(points, -1, 0)], dtype=float), 0, -1)
        if outputs.shape[-1:] != points.shape[-1:] or outputs.size != mask.size * points.shape[-1]:
            raise DataError(
                f"forward must give {mask.size} values, as z has, for each of {points.shape[-1]} points along the last "
                f"axis, but they came to the shape {outputs.shape}."
            )
        whitened = self.noise.whiten(self.values[:, None] - outputs.reshape(mask.size, -1)[mask])
        return -0.5 * np.sum(whitened**2, axis=0), np.vstack([values, values])
