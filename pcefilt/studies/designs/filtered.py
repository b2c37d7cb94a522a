"""The likelihood of an experiment under process noise, by a cubature Kalman filter for each data set at each point.

The filters run side by side as columns of one array, as hundreds of thousands are needed.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_cdf
from pcefilt.modelling.noise_laws import NORMAL
from pcefilt.modelling.sensor import Sensor, nearest_turn
from pcefilt.studies.designs.experiment import Experiment, Simulation
from pcefilt.studies.designs.readings import Data, ReadingNoise
from pcefilt.studies.paths import PathRuns

_FINER = 4  # Data are simulated with steps that are so many times shorter than the filter's.
_TESTED_SETS = 4096
_SCORE_EDGES = np.linspace(-3.0, 3.0, 19)
_COVARIANCE_WORK = 60  # It is counted for each state of each cubature point, whenever noise is added.


class _CubatureRuns(PathRuns):
    """Runs whose columns are the cubature points of many Gaussians. Noise widens those, and is not drawn.

    The ``(states, columns)`` array is one of the shape ``(states, 2 · states, Gaussians)``.
    """

    def add_noise(self, states: np.ndarray, normals: np.ndarray, variances: np.ndarray) -> np.ndarray:
        size = len(states)
        diagonal = [(state, state) for state in range(size)]
        rows, columns = np.transpose([*diagonal, *self.solver.dynamics.process_noise.pairs])
        means = variances.reshape(len(variances), 2 * size, -1).mean(axis=1).T
        covs = np.zeros((len(means), size, size))
        covs[:, rows, columns] = means
        covs[:, columns, rows] = means
        return self.add_common_noise(states, normals, covs)

    def add_common_noise(self, states: np.ndarray, normals: np.ndarray, cov: np.ndarray) -> np.ndarray:
        size = len(states)
        points = states.reshape(size, 2 * size, -1)
        means = points.mean(axis=1, keepdims=True)
        anomalies = points - means
        covs = np.einsum("ipg,jpg->gij", anomalies, anomalies) / (2 * size) + cov
        has_failed = ~np.isfinite(covs).all(axis=(1, 2))
        covs[has_failed] = 0.0
        means[..., has_failed] = np.nan
        roots = np.linalg.cholesky(covs + (1e-12 * covs + 1e-200) * np.eye(size))
        offsets = math.sqrt(size) * np.moveaxis(roots, 0, 2)
        self.solver.work += _COVARIANCE_WORK * states.size
        return np.hstack([means + offsets, means - offsets]).reshape(states.shape)


class FilteredExperiment(Experiment):
    """An experiment with process noise, whose prediction of a reading is a Gaussian, given the earlier readings.

    That is exact for a model that is linear in its states, with additive noise and Gaussian sensors. Otherwise the
    data still come from the `source` itself, so the gain is a lower bound (Barber and Agakov 2003).
    """

    def __init__(self, source: Experiment) -> None:
        paths = source.paths
        gaussian = {sensor: Sensor(0, noise=NORMAL, period=sensor.period) for sensor in set(source.noise.sensors)}
        sensors = [gaussian[sensor] for sensor in source.noise.sensors]
        noise = ReadingNoise(sensors, np.zeros(len(sensors)), has_predicted_levels=True)
        runs = _CubatureRuns(paths.route, paths.solver, refinement=paths.refinement)
        super().__init__(source.coordinates, runs, source.columns, noise)
        self.source = source

    @property
    def is_random(self) -> bool:
        return False

    @property
    def needs_data(self) -> bool:
        return True

    def simulate(self, first: int, count: int) -> Simulation:
        finer = replace(self.source.paths, refinement=_FINER * self.paths.refinement)
        return replace(self.source, paths=finer).simulate(first, count)

    def _predict_from(self, values: np.ndarray, data: Data | None) -> np.ndarray:
        """Return the mean of each reading given the earlier ones of the `data`, and then the std of each."""
        assert data is not None
        route = self.paths.route
        count = values.shape[1]
        read = np.repeat(data.values, count // data.values.shape[1], axis=1)
        size = len(self.paths.solver.links)
        states, parameters = self.paths.solver.departures(np.tile(values, 2 * size))
        unused_normals = np.zeros((2, 1, 1))
        predicted = np.empty((2, self.noise.size, count))
        pairs_of_steps = self.paths.pairs_of_steps() if route.intervals else [0] * (len(route.rows.times) - 1)
        for row, pairs in enumerate(pairs_of_steps):
            ends = route.rows.part(row, row + 2)
            states = self.paths.cross(states[None], parameters, ends, pairs, lambda *_: unused_normals)[0]
            for time in np.flatnonzero(route.wanted == row + 1).tolist():
                states = self._update(states, parameters, time, read, predicted)
        return np.concatenate(predicted)

    def _update(
        self, states: np.ndarray, parameters: np.ndarray, time: int, read: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        """Assimilate the readings of one time by Potter's square-root update, one after another.

        The mean and the std of each, given the earlier ones, are written into `predicted`.
        """
        size = len(states)
        sensor_count = len(self.columns)
        noise = self.source.noise
        outputs = self.source.read(states[None], parameters, time)
        points = np.vstack([states, outputs]).reshape(size + len(outputs), 2 * size, -1)
        for place in range(sensor_count):
            reading = time * sensor_count + place
            sensor = noise.sensors[reading]
            means = points.mean(axis=1)
            anomalies = points - means[:, None]
            mean = means[size + place]
            anomaly = anomalies[size + place]
            level = means[size + sensor_count + place] if noise.has_predicted_levels else noise.levels[reading]
            noise_std = sensor.noise.width(mean, mean, level)
            std = np.sqrt(np.mean(anomaly**2, axis=0) + noise_std**2)
            gain = np.mean(anomalies * anomaly, axis=1) / std**2
            innovation = read[reading] - nearest_turn(mean, read[reading], sensor.period or 0.0)
            points = points + gain[:, None] * (innovation - anomaly / (1 + noise_std / std))
            predicted[0, reading] = read[reading] - innovation
            predicted[1, reading] = std
        return points[:size].reshape(states.shape)

    def lost_gain(self) -> float:
        """Estimate how many nats the gain lacks because the filter takes each reading to be Gaussian.

        Let D be the Kullback-Leibler divergence of the standardised innovations from a standard normal. At most D is
        lost with each reading. By Edgeworth's expansion, a share of about 6·D of the Fisher information is lost, which
        is 3·D nats for each unknown.
        """
        simulation = self.simulate(0, _TESTED_SETS)
        means, stds = np.split(self.predict(simulation.truths, simulation.data), 2)
        scores = np.nan_to_num((simulation.data.values - means) / stds, nan=np.inf)
        weights = np.tile(simulation.weights[simulation.has_run], len(scores))
        found = np.bincount(np.digitize(scores.ravel(), _SCORE_EDGES), weights) / weights.sum()
        expected = np.diff(normal_cdf(_SCORE_EDGES), prepend=0.0, append=1.0)
        bins = np.flatnonzero(found)
        divergence = found[bins] @ np.log(found[bins] / expected[bins])
        return float(divergence * min(self.noise.size, 3 * self.coordinates.size))
