"""The ensemble Kalman filter and the ensemble square-root filter."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.series.transforms import by_row
from pcefilt.api.assimilation import assimilate
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.method import Filtered
from pcefilt.filters.problem import Problem
from pcefilt.filters.updates.localisation import Localisable
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.rows import Rows
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import require_finite, solve_gain
from pcefilt.runtime.errors import ModelError, check_count, check_positive
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.solver import Interval
from pcefilt.studies.baselines.points_run import PointsRun

MAX_ENSEMBLE_SIZE = 100_000_000
"""The most members times variables."""


@dataclass(frozen=True)
class _EnsembleFilter(Localisable, ABC):
    """The options and the steps that the ensemble filters share. They differ in `_analyse`."""

    members: int
    _: KW_ONLY
    inflation: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("members", self.members, 2)
        check_count("seed", self.seed, 0)
        check_positive("inflation", self.inflation)
        if self.inflation < 1:
            raise ModelError(f"inflation multiplies the spread, so it is at least 1, as in 1.02, got {self.inflation}.")

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> _EnsembleRun:
        return _EnsembleRun(self, problem, time, inputs)

    def step(self, state: _EnsembleRun, rows: Rows) -> tuple[_EnsembleRun, Filtered]:
        return state.step(rows)

    def ensembles(self, model: BaseModel, prior: Mapping[Any, Any], data: Any, **options: Any) -> pd.DataFrame:
        """Return the members after each row, in the user's units, indexed by time and member.

        It takes the arguments of `assimilate`, whose `Result` keeps only the mean and covariance of these members.
        """
        recorder = _Recorder(self)
        mean = assimilate(model, prior, data, method=recorder, **options).mean
        index = pd.MultiIndex.from_product([mean.index, range(self.members)], names=[mean.index.name, "member"])
        return pd.DataFrame(np.hstack(recorder.ensembles).T, index, mean.columns)

    @abstractmethod
    def _analyse(self, anomalies: np.ndarray, innovation: Innovation, rng: np.random.Generator) -> np.ndarray:
        """Return the new members minus the old mean, from anomalies A scaled so that A·Aᵀ is their covariance."""


@plain_numbers
@dataclass(frozen=True)
class EnKF(_EnsembleFilter):
    """The ensemble Kalman filter with perturbed measurements: ``xᵢ ← xᵢ + K (z − yᵢ − εᵢ)``.

    The first members, the process noise and the perturbations εᵢ are sampled second-order exactly: they have the
    mean and the covariance of their distribution (Pajonk's thesis, appendix D). Bounded and non-Gaussian variables
    are updated in their Gaussian coordinates. Process noise that depends on the state has its mean variance over
    the members. The result holds the members' mean and covariance; `ensembles` gives the members.

    Parameters
    ----------
    members : int
    inflation : float
        The factor on the spread of each forecast that meets a measurement.
    localisation : GaspariCohn or WaveletLocalisation, optional
    seed : int
        The same seed gives the same result.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = pd.DataFrame({"x": [1.0]}, index=[0])
    >>> members = pf.EnKF(500).ensembles(pf.Model({x: 0}), {x: pf.normal()}, data, noise_std=1.0).loc[0]
    >>> members.shape, round(float(members["x"].mean()), 6)
    ((500, 1), 0.5)
    """

    def _analyse(self, anomalies: np.ndarray, innovation: Innovation, rng: np.random.Generator) -> np.ndarray:
        predicted = innovation.predicted[:, 1:]
        noise = innovation.noise
        cross_cov = anomalies @ predicted.T
        cov = predicted @ predicted.T
        if self.localisation is not None:
            cross_cov, cov = self.localisation.for_sensors(innovation.measured).localise(cross_cov, cov)
        perturbed = innovation.difference[:, None] - exact_draws(noise.root(), self.members, rng)
        gain = solve_gain(cross_cov, cov + noise.cov())
        scale = math.sqrt(self.members - 1)
        return scale * anomalies + gain @ (perturbed - scale * predicted)


@plain_numbers
@dataclass(frozen=True)
class EnSRF(_EnsembleFilter):
    """The ensemble square-root filter: `SquareRootUpdate` on the members' anomalies, without perturbations.

    It takes the arguments of `EnKF` and samples as that does.

    Parameters
    ----------
    rotate : bool
        Whether to mix the members after each update by a random rotation that keeps their mean and covariance.
        Without, a large ensemble on a nonlinear model tends to gather in a cluster with a few outliers.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = pd.DataFrame({"x": [1.0, 2.0]}, index=[0, 1])
    >>> result = pf.assimilate(pf.Model({x: 0}), {x: pf.normal()}, data, noise_std=1.0, method=pf.EnSRF(5))
    >>> result.mean["x"].round(6).tolist()
    [0.5, 1.0]
    """

    rotate: bool = field(default=False, kw_only=True)

    def _analyse(self, anomalies: np.ndarray, innovation: Innovation, rng: np.random.Generator) -> np.ndarray:
        update = SquareRootUpdate(localisation=self.localisation).for_sensors(innovation.measured)
        shift, updated = update.analyse(anomalies, innovation.predicted[:, 1:], innovation.difference, innovation.noise)
        if self.rotate:
            return shift[:, None] + exact_draws(_thin_root(updated), self.members, rng)
        return shift[:, None] + math.sqrt(self.members - 1) * updated


def exact_draws(root: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` columns with the mean zero and the sample covariance ``root @ root.T``.

    If they are too few for that, they have its variances.
    """
    used = root[:, root.any(axis=0)]
    normals = rng.standard_normal((count, used.shape[1]))
    normals -= normals.mean(axis=0)
    if count > used.shape[1]:
        frame, upper = linalg.qr(normals)
        return math.sqrt(count - 1) * used @ (frame * np.sign(np.diag(upper))).T
    draws = used @ normals.T
    return draws * (np.linalg.norm(used, axis=1) / (draws.std(axis=1, ddof=1) + 1e-300))[:, None]


def _centred(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the scaled anomalies, which are exactly zero where the members agree."""
    offsets = members - members[:, :1]
    shift = offsets.mean(axis=1, keepdims=True)
    return members[:, :1] + shift, (offsets - shift) / math.sqrt(members.shape[1] - 1)


def _thin_root(anomalies: np.ndarray) -> np.ndarray:
    """Return a root of the same covariance with ``min(variables, members − 1)`` columns."""
    require_finite(anomalies)
    # Anomalies sum to zero, so a Householder reflection empties their first column.
    reflected = anomalies[:, 1:] - anomalies[:, :1] / (1 + math.sqrt(anomalies.shape[1]))
    upper: Any = linalg.qr(reflected.T, mode="r")
    return upper.T


class _EnsembleRun(PointsRun):
    """The ``(variables, members)`` `members` of a filter, and the number of random `streams` that it has used."""

    changing = (*PointsRun.changing, "members", "streams")

    def __init__(self, method: _EnsembleFilter, problem: Problem, t0: float, inputs: np.ndarray) -> None:
        if method.members * len(problem.prior) > MAX_ENSEMBLE_SIZE:
            raise ModelError(
                f"{method.members:,} members of {len(problem.prior):,} variables are past the limit of "
                f"{MAX_ENSEMBLE_SIZE:,} numbers. Use fewer members."
            )
        super().__init__(problem, t0, inputs, rank=min(len(problem.prior), method.members - 1))
        self.method = method
        self.inflated = np.empty(0)  # The members as of the last `predict_readings`.
        self.streams = np.zeros(1, np.int64)
        self.members = problem.prior[:, :1] + exact_draws(problem.prior[:, 1:], method.members, self._next_rng())

    @property
    def inflation(self) -> float:
        return 1.0 if self.at_prior else self.method.inflation

    def _next_rng(self) -> np.random.Generator:
        """Return a fresh stream for each use, so that one counter is all the random state."""
        self.streams += 1
        return np.random.default_rng([self.method.seed, int(self.streams[0])])

    def forecast(self, interval: Interval) -> None:
        states, parameters = self.split(self.members)
        for span in self.spans(interval):
            states, noise_cov = self.solver.advance(states, parameters, interval, span)
            if len(noise_cov):
                states += exact_draws(Noise.from_cov(noise_cov).root(), self.method.members, self._next_rng())
        self.members[: len(states)] = states

    def predict_readings(self) -> np.ndarray:
        self.inflated = self.members  # The members stay as they are, as the gate may yet reject the row.
        if self.inflation != 1:
            mean, _ = _centred(self.members)
            self.inflated = mean + self.inflation * (self.members - mean)
        states, parameters = self.split(self.inflated)
        return np.hstack(_centred(self.solver.observe(states, parameters, self.time[0], self.inputs)))

    def update(self, innovation: Innovation) -> None:
        mean, anomalies = _centred(self.inflated)
        self.members[:] = mean + self.method._analyse(anomalies, innovation, self._next_rng())

    def estimate(self) -> np.ndarray:
        mean, anomalies = _centred(self.members)
        return np.hstack([mean, _thin_root(anomalies)])


class _RecordedRun(_EnsembleRun):
    """A run that adds the members after each row to a list, which its copies share."""

    ensembles: list[np.ndarray]

    def process_row(self, rows: Rows, row: int, out: Filtered) -> None:
        super().process_row(rows, row, out)
        transforms = self.problem.prior_transforms if self.at_prior else self.problem.transforms
        self.ensembles.append(by_row(transforms, self.members))


class _Recorder:
    """An ensemble filter that keeps the members of every row."""

    def __init__(self, method: _EnsembleFilter) -> None:
        self.method = method
        self.step = method.step
        self.ensembles: list[np.ndarray] = []

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> _RecordedRun:
        run = _RecordedRun(self.method, problem, time, inputs)
        run.ensembles = self.ensembles
        return run
