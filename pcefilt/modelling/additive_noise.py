"""Additive measurement noise, with the operations that a Kalman update needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.distributions.constructors import gaussian
from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics.gain import scaled_spectrum, unit_scales


class _Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of a correlation matrix, and the stds that scale it to a covariance."""

    scales: np.ndarray
    values: np.ndarray
    vectors: np.ndarray


@dataclass(frozen=True, eq=False)
class Noise:
    """Additive noise of `size` sensors, independent of all else. A diagonal covariance is never stored as a matrix.

    Attributes
    ----------
    variances : (size,) array
        The diagonal of the covariance. Zero marks a perfect sensor.
    matrix : (size, size) array or None
        The whole covariance, if the sensors are correlated.
    source : RandomVariable or None
        The distribution, if it is not a centred Gaussian.
    """

    variances: np.ndarray
    matrix: np.ndarray | None = None
    source: RandomVariable | None = None

    @classmethod
    def from_variances(cls, variances: ArrayLike) -> Noise:
        """Return independent Gaussian noise with these variances."""
        return cls(np.array(variances, dtype=float, ndmin=1))

    @classmethod
    def from_cov(cls, cov: ArrayLike) -> Noise:
        """Return Gaussian noise with this covariance matrix."""
        matrix = np.array(cov, dtype=float, ndmin=2)
        variances = np.diag(matrix).copy()
        is_correlated = np.count_nonzero(matrix) > np.count_nonzero(variances)
        return cls(variances, matrix if is_correlated else None)

    @classmethod
    def from_variable(cls, variable: RandomVariable) -> Noise:
        """Return noise with the distribution of a vector `variable`."""
        sensors_per_term = np.count_nonzero(variable.coefficients[:, 1:], axis=0)
        if np.all(sensors_per_term <= 1):  # sensors that share no term are uncorrelated
            return cls(variable.var(), None, variable)
        moments = cls.from_cov(variable.cov())
        return cls(moments.variances, moments.matrix, variable)

    @property
    def size(self) -> int:
        return len(self.variances)

    @property
    def is_diagonal(self) -> bool:
        return self.matrix is None

    @cached_property
    def is_singular(self) -> bool:
        """Whether some sensor, or combination of sensors, has no noise."""
        eigenvalues = self.variances if self.is_diagonal else self._spectrum.values
        return bool(np.any(eigenvalues == 0))

    def mean(self) -> np.ndarray:
        """Return the sensors' bias, which only noise given as a random variable can have."""
        return np.zeros(self.size) if self.source is None else self.source.mean()

    def cov(self) -> np.ndarray:
        return np.diag(self.variances) if self.matrix is None else self.matrix.copy()

    def root(self) -> np.ndarray:
        """Return a square matrix L with ``L · Lᵀ = cov()``."""
        if self.is_diagonal:
            return np.diag(np.sqrt(self.variances))
        spectrum = self._spectrum
        return np.sqrt(self.variances)[:, None] * (spectrum.vectors * np.sqrt(spectrum.values)) @ spectrum.vectors.T

    def whiten(self, array: np.ndarray) -> np.ndarray:
        """Return ``R^(−1/2) · array``, where R is the covariance. Components that have no noise are set to zero.

        The array has the shape ``(size,)`` or ``(size, k)``.
        """
        if self.is_diagonal:
            return (array.T * self._whitener).T
        return self._whitener @ array

    def exact_part(self, array: np.ndarray) -> np.ndarray:
        """Return the combinations of the rows of `array` that are measured without noise."""
        if self.is_diagonal:
            return array[self.variances == 0]
        scales, values, vectors = self._spectrum
        combinations = vectors[:, values == 0].T / scales
        exact = combinations @ array
        # Sensors that repeat each other, noise included, cancel only up to rounding.
        return np.where(np.abs(exact) > 1e-12 * (np.abs(combinations) @ np.abs(array)), exact, 0.0)

    def select(self, mask: np.ndarray) -> Noise:
        """Return the noise of the sensors in `mask`, which holds booleans or positions."""
        if self.source is not None:
            return Noise.from_variable(self.source[mask])
        if self.matrix is None:
            return Noise(self.variances[mask])
        return Noise.from_cov(self.matrix[np.ix_(mask, mask)])

    def plus(self, extra_cov: np.ndarray) -> Noise:
        """Add an independent Gaussian noise, which is given by its covariance or by its variances."""
        extra = Noise.from_variances(extra_cov) if np.ndim(extra_cov) == 1 else Noise.from_cov(extra_cov)
        if self.source is not None:
            return Noise.from_variable(self.source + extra.variable())
        if self.is_diagonal and extra.is_diagonal:
            return Noise(self.variances + extra.variances)
        return Noise.from_cov(self.cov() + extra.cov())

    def variable(self) -> RandomVariable:
        """Return the noise as a vector on fresh germs, independent of every earlier draw."""
        if self.source is not None:
            return on_fresh_germs(self.source)
        return gaussian(np.zeros(self.size), self.root()[:, self.variances > 0], degree=1)

    def absorb(self, z: np.ndarray | RandomVariable) -> tuple[np.ndarray, Noise]:
        """Return a measurement as numbers, with its noise. The covariance of a random `z` is added to that noise."""
        if isinstance(z, RandomVariable):
            return z.mean(), self.plus(z.cov())
        return z, self

    @cached_property
    def _spectrum(self) -> _Spectrum:
        return _Spectrum(*scaled_spectrum(self.cov()))

    @cached_property
    def _whitener(self) -> np.ndarray:
        """The pseudo-inverse of `root`, or only its diagonal if the noise is diagonal."""
        if self.is_diagonal:
            return np.where(self.variances > 0, 1 / unit_scales(self.variances), 0.0)
        scales, values, vectors = self._spectrum
        return np.where(values > 0, vectors / unit_scales(values), 0.0) @ vectors.T / scales


def on_fresh_germs(variable: RandomVariable) -> RandomVariable:
    """Return an independent copy of a polynomial chaos expansion."""
    return RandomVariable.from_coefficients(variable.coefficients, variable.basis, degree=variable.degree)
