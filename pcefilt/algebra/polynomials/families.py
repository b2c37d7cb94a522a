"""Orthonormal polynomials in one germ of zero mean and unit variance."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.runtime.errors import ModelError

_SHAPE_COUNTS = {"hermite": 0, "legendre": 0, "laguerre": 1, "jacobi": 2}


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock `array`, so that a cache or an immutable value can hand it out."""
    array.flags.writeable = False
    return array


def imported_chaospy() -> Any:
    """It is slow to import, and affine work needs none of it.

    Unless logging has a handler, its import sends every library's debug messages to the null device. That would silence
    the user's own logging, and slow numba down by a tenth.
    """
    logging.root.addHandler(guard := logging.NullHandler())
    try:
        import chaospy
    finally:
        logging.root.removeHandler(guard)
    return chaospy


@dataclass(frozen=True)
class Family:
    """The polynomials that are orthonormal under one standardised distribution.

    The germ has zero mean and unit variance, so the polynomial of degree one is the germ itself.

    Attributes
    ----------
    name : {"hermite", "legendre", "laguerre", "jacobi"}
        For a normal, uniform, gamma or beta germ.
    shape : tuple of float
        The shape parameters of the gamma (one) or beta (two) distribution.
    """

    name: str
    shape: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.name not in _SHAPE_COUNTS:
            raise ModelError(f"unknown polynomial family {self.name!r}; choose from {', '.join(_SHAPE_COUNTS)}")
        shape, count = tuple(float(value) for value in self.shape), _SHAPE_COUNTS[self.name]
        if len(shape) != count or not all(0 < value < math.inf for value in shape):
            raise ModelError(f"the {self.name} family takes {count} positive shape parameters, got {shape}")
        object.__setattr__(self, "shape", shape)

    @property
    def is_symmetric(self) -> bool:
        return self.name != "laguerre" and len(set(self.shape)) <= 1

    @property
    def support(self) -> tuple[float, float]:
        if self.name == "hermite":
            return -math.inf, math.inf
        mean, std = self.natural_moments
        return -mean / std, math.inf if self.name == "laguerre" else (1 - mean) / std

    @property
    def natural_moments(self) -> tuple[float, float]:
        """Mean and standard deviation before standardising: at unit scale, or on the unit interval."""
        if self.name == "hermite":
            return 0.0, 1.0
        if self.name == "laguerre":
            return self.shape[0], math.sqrt(self.shape[0])
        a, b = self.shape or (1.0, 1.0)
        return a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)

    def distribution(self) -> Any:
        """That of the germ, as chaospy has it."""
        chaospy = imported_chaospy()
        if self.name == "hermite":
            return chaospy.Normal()
        if self.name == "laguerre":
            return chaospy.Gamma(*self.shape, scale=1 / self.natural_moments[1], shift=self.support[0])
        return (chaospy.Beta if self.shape else chaospy.Uniform)(*self.shape, *self.support)

    def recurrence(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The a and b up to `degree` in ``x ψ[n] = b[n+1] ψ[n+1] + a[n] ψ[n] + b[n] ψ[n-1]``."""
        centres, spreads = _recurrence(self, 32 * (degree // 32 + 1))
        return centres[: degree + 1], spreads[: degree + 1]

    def evaluate(self, x: ArrayLike, degree: int) -> np.ndarray:
        """The orthonormal polynomials up to `degree` at `x`, along a new first axis."""
        x = np.asarray(x, dtype=float)
        values = np.ones((degree + 1, *x.shape))
        if degree >= 1:
            values[1] = x
        if degree >= 2:
            a, b = self.recurrence(degree)
            for n in range(1, degree):
                values[n + 1] = ((x - a[n]) * values[n] - b[n] * values[n - 1]) / b[n + 1]
        return values

    def gauss(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights of the Gauss rule, which is exact to degree ``2 * points - 1``."""
        if points < 1:
            raise ModelError(f"a Gauss rule needs at least one point, got {points}")
        return _gauss(self, int(points))

    def from_normal(self, u: ArrayLike) -> np.ndarray:
        """The germ's quantile at Φ(u)."""
        u = np.asarray(u, dtype=float)
        if self.name == "hermite":
            return u
        from scipy import special

        if self.name == "legendre":
            return math.sqrt(3) * special.erf(u / math.sqrt(2))
        # Each tail is inverted from its own side, where the probability keeps its digits.
        tail, upper = special.ndtr(-np.abs(u)), u > 0
        inverses = (special.gammaincinv, special.gammainccinv)
        if self.name == "jacobi":
            inverses = (special.betaincinv, special.betainccinv)
        natural = np.empty(u.shape)
        natural[~upper] = inverses[0](*self.shape, tail[~upper])
        natural[upper] = inverses[1](*self.shape, tail[upper])
        mean, std = self.natural_moments
        return (natural - mean) / std

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `from_normal`."""
        if self.name == "hermite":
            return x
        from scipy import special

        mean, std = self.natural_moments
        if self.name == "laguerre":
            return -special.ndtri(special.gammaincc(*self.shape, np.maximum(mean + std * x, 0.0))).clip(-37.0, 37.0)
        return special.ndtri(special.betainc(*self.shape or (1, 1), np.clip(mean + std * x, 0.0, 1.0))).clip(
            -37.0, 37.0
        )


HERMITE = Family("hermite")
LEGENDRE = Family("legendre")


@lru_cache(maxsize=256)
def _recurrence(family: Family, count: int) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        alpha, beta = np.reshape(family.distribution().ttr(np.arange(1, count)), (2, -1))
    centres = np.zeros(count) if family.is_symmetric else np.append(0.0, alpha)
    return read_only(centres), read_only(np.append([0.0, 1.0], np.sqrt(beta[1:])))


@lru_cache(maxsize=1024)
def _gauss(family: Family, points: int) -> tuple[np.ndarray, np.ndarray]:
    centres, spreads = family.recurrence(points - 1)
    nodes = np.linalg.eigvalsh(np.diag(centres) + np.diag(spreads[1:], -1))
    if family.is_symmetric:
        nodes = (nodes - nodes[::-1]) / 2
    # Christoffel's formula keeps the relative precision of tiny weights, which eigenvectors do not.
    with np.errstate(over="ignore"):
        weights = 1 / np.sum(family.evaluate(nodes, points - 1) ** 2, axis=0)
    return read_only(nodes), read_only(weights / weights.sum())
