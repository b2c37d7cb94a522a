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

MAX_DEGREE = 2000
"""The highest degree in one germ. A Gauss rule takes a time that grows with its cube, and a second at this degree."""

_SHAPE_COUNTS = {"hermite": 0, "legendre": 0, "laguerre": 1, "jacobi": 2}

_RECURRENCE_BLOCK = 32
"""Recurrence coefficients are computed in blocks of this many, since each call to chaospy is slow."""

_LARGEST_SCORE = 37.0
"""Beyond this normal score, a tail probability underflows."""


class SizeError(ModelError):
    """A basis, product or rule would be too large."""


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock `array`, so that a cache or an immutable value can hand it out."""
    array.flags.writeable = False
    return array


def imported_chaospy() -> Any:
    """Import chaospy on first use, since it is slow to import and affine work needs none of it.

    Unless logging has a handler, the import sends every library's debug messages to the null device. That would silence
    the user's own logging, and slow numba down by a tenth.
    """
    guard = logging.NullHandler()
    logging.root.addHandler(guard)
    try:
        import chaospy
    finally:
        logging.root.removeHandler(guard)
    return chaospy


def hermite_norms(degree: int) -> np.ndarray:
    """Return the norms √k! of the monic Hermite polynomials, for k from 0 to `degree`."""
    return np.cumprod(np.sqrt(np.maximum(np.arange(degree + 1), 1)))


@dataclass(frozen=True)
class Family:
    """The polynomials that are orthonormal under one distribution of the Askey scheme (Xiu and Karniadakis 2002).

    The germ has zero mean and unit variance, so the polynomial of degree one is the germ itself.

    Attributes
    ----------
    name : {"hermite", "legendre", "laguerre", "jacobi"}
        These belong to a normal, uniform, gamma and beta germ.
    shape : tuple of float
        The shape parameters of the gamma (one) or beta (two) distribution.
    """

    name: str
    shape: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.name not in _SHAPE_COUNTS:
            raise ModelError(f"There is no polynomial family {self.name!r}. Choose from {', '.join(_SHAPE_COUNTS)}.")
        shape = tuple(float(value) for value in self.shape)
        count = _SHAPE_COUNTS[self.name]
        if len(shape) != count or not all(0 < value < math.inf for value in shape):
            raise ModelError(f"The {self.name} family takes {count} positive shape parameters, got {shape}.")
        object.__setattr__(self, "shape", shape)

    @property
    def is_symmetric(self) -> bool:
        """Whether the germ's distribution is symmetric about zero."""
        return self.name != "laguerre" and len(set(self.shape)) <= 1

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value of the germ."""
        if self.name == "hermite":
            return -math.inf, math.inf
        mean, std = self.natural_moments
        if self.name == "laguerre":
            return -mean / std, math.inf
        return -mean / std, (1 - mean) / std

    @property
    def natural_moments(self) -> tuple[float, float]:
        """The mean and standard deviation before standardising: at unit scale, or on the unit interval."""
        if self.name == "hermite":
            return 0.0, 1.0
        if self.name == "laguerre":
            return self.shape[0], math.sqrt(self.shape[0])
        a, b = self.shape or (1.0, 1.0)
        return a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)

    def distribution(self) -> Any:
        """Return the germ's distribution as a chaospy object."""
        chaospy = imported_chaospy()
        if self.name == "hermite":
            return chaospy.Normal()
        if self.name == "legendre":
            return chaospy.Uniform(*self.support)
        if self.name == "laguerre":
            return chaospy.Gamma(*self.shape, scale=1 / self.natural_moments[1], shift=self.support[0])
        return chaospy.Beta(*self.shape, *self.support)

    def recurrence(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b up to `degree` in the recurrence ``x ψ[n] = b[n+1] ψ[n+1] + a[n] ψ[n] + b[n] ψ[n-1]``."""
        if degree > MAX_DEGREE:
            raise SizeError(
                f"A polynomial of degree {degree:,} in one germ is past the limit of {MAX_DEGREE:,}. Lower the degree."
            )
        a, b = _recurrence(self, _RECURRENCE_BLOCK * (degree // _RECURRENCE_BLOCK + 1))
        return a[: degree + 1], b[: degree + 1]

    def evaluate(self, x: ArrayLike, degree: int) -> np.ndarray:
        """Evaluate the polynomials up to `degree` at `x`, along a new first axis."""
        x = np.asarray(x, dtype=float)
        if degree < 2:  # These need no recurrence, and so no import of chaospy.
            return np.array([np.ones(x.shape), x][: degree + 1])
        a, b = self.recurrence(degree)
        values = np.empty((degree + 1, *x.shape))
        values[0] = 1.0
        values[1] = x
        for n in range(1, degree):
            values[n + 1] = ((x - a[n]) * values[n] - b[n] * values[n - 1]) / b[n + 1]
        return values

    def gauss(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and weights of the Gauss rule, which is exact to degree ``2 * points - 1``."""
        if points < 1:
            raise ModelError(f"A Gauss rule needs at least one point, got {points}.")
        return _gauss(self, int(points))

    def from_normal(self, u: ArrayLike) -> np.ndarray:
        """Return the germ's quantile at the probability Φ(u)."""
        u = np.asarray(u, dtype=float)
        if self.name == "hermite":
            return u
        from scipy import special

        if self.name == "legendre":
            return math.sqrt(3) * special.erf(u / math.sqrt(2))
        # Each tail is inverted from its own side, where the probability keeps its digits.
        from_below = special.betaincinv if self.name == "jacobi" else special.gammaincinv
        from_above = special.betainccinv if self.name == "jacobi" else special.gammainccinv
        tail = special.ndtr(-np.abs(u))
        upper = u > 0
        natural = np.empty(u.shape)
        natural[~upper] = from_below(*self.shape, tail[~upper])
        natural[upper] = from_above(*self.shape, tail[upper])
        mean, std = self.natural_moments
        return (natural - mean) / std

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return the normal score of each value of the germ. This inverts `from_normal`."""
        if self.name == "hermite":
            return x
        from scipy import special

        mean, std = self.natural_moments
        natural = mean + std * x
        if self.name == "laguerre":
            scores = -special.ndtri(special.gammaincc(*self.shape, np.maximum(natural, 0.0)))
        else:
            a, b = self.shape or (1.0, 1.0)
            scores = special.ndtri(special.betainc(a, b, np.clip(natural, 0.0, 1.0)))
        return scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)


HERMITE = Family("hermite")
LEGENDRE = Family("legendre")


@lru_cache(maxsize=256)
def _recurrence(family: Family, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Convert chaospy's recurrence of the monic polynomials to that of the orthonormal ones."""
    with np.errstate(divide="ignore", invalid="ignore"):
        alpha, beta = np.reshape(family.distribution().ttr(np.arange(1, count)), (2, -1))
    a = np.zeros(count) if family.is_symmetric else np.append(0.0, alpha)
    b = np.append([0.0, 1.0], np.sqrt(beta[1:]))
    return read_only(a), read_only(b)


@lru_cache(maxsize=1024)
def _gauss(family: Family, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the nodes as the eigenvalues of the Jacobi matrix (Golub and Welsch 1969)."""
    a, b = family.recurrence(points - 1)
    nodes = np.linalg.eigvalsh(np.diag(a) + np.diag(b[1:], -1))
    if family.is_symmetric:
        nodes = (nodes - nodes[::-1]) / 2
    # Christoffel's formula keeps the relative precision of tiny weights, which eigenvectors do not.
    with np.errstate(over="ignore"):
        weights = 1 / np.sum(family.evaluate(nodes, points - 1) ** 2, axis=0)
    return read_only(nodes), read_only(weights / weights.sum())
