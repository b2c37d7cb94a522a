"""The conditional expectation as a polynomial in the measurement, and the update built on it."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.polynomials.basis import check_truncation
from pcefilt.algebra.series.expansion import align
from pcefilt.algebra.series.products import product
from pcefilt.algebra.series.truncation import Truncation
from pcefilt.algebra.variable import RandomVariable, as_variable, concatenate, cov
from pcefilt.filters.updates.perfect_sensors import without_rounding
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import inverse_root, scaled_svd
from pcefilt.runtime.errors import ModelError, check_choice, warn_accuracy
from pcefilt.runtime.options import plain_numbers

_CORRECTIONS = ["mean", "variance", "covariance"]
_MAX_POLYNOMIALS = 2000


@plain_numbers
@dataclass(frozen=True)
class PolynomialUpdate:
    """Condition on the measurement through a polynomial map (Matthies et al. 2016).

    φ is the polynomial in the noisy predicted measurement that is closest to ``x`` in mean square::

        x_a = φ(z) + A x⊥,    x⊥ = x − φ(y + e)

    It can use what a linear update cannot, such as the size of ``x`` in a reading of ``x**3``. All products
    are exact, so the posterior has new germs for the noise and `degree` times the degree of ``y``.

    Parameters
    ----------
    degree : int
        The degree of φ. With 1, this is `LinearUpdate`.
    correct : {"mean", "variance", "covariance"}
        With ``"mean"``, A = I: the spread is the average over all values the measurement could have had.
        Otherwise the same projection of ``x⊥ x⊥ᵀ`` gives the covariance for the value that it did have, and
        A matches its trace (``"variance"``) or all of it. Where that polynomial is not positive, the average
        spread stays and an `AccuracyWarning` says so.

    Examples
    --------
    >>> x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    >>> posterior = pf.update(x, x, 1.0, noise_std=0.2, method=pf.PolynomialUpdate(degree=3))
    >>> print(f"{posterior.mean():.4f} {posterior.var():.4f}")
    1.0115 0.0345
    """

    degree: int = 2
    _: KW_ONLY
    correct: Literal["mean", "variance", "covariance"] = "mean"

    def __post_init__(self) -> None:
        check_truncation(self.degree, lowest=1)
        check_choice("correct", self.correct, _CORRECTIONS)

    def __call__(
        self, x: RandomVariable, y: RandomVariable, z: np.ndarray | RandomVariable, noise: Noise
    ) -> RandomVariable:
        given_z = Conditioning.on(x, y, z, noise, self.degree)
        residual = x - given_z.projection(x)
        residual = residual * np.where(residual.std() > 1e-12 * x.std(), 1.0, 0.0)  # A perfect sensor leaves rounding.
        if self.correct == "variance":
            residual = _variance_ratio(residual.cov(), given_z.second_moment(residual)) ** 0.5 * residual
        elif self.correct == "covariance":
            residual = _covariance_map(residual.cov(), given_z.second_moment(residual)) @ residual
        return given_z.expectation(x) + residual


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Orthonormal polynomials ψ without the constant, at the noisy predicted measurement and at its value.

    Being orthonormal, they turn the Galerkin system ``G Φ = E[ψ xᵀ]`` into ``Φ = cov(ψ, x)``.
    """

    predicted: RandomVariable
    measured: np.ndarray

    @classmethod
    def on(cls, x: RandomVariable, y: RandomVariable, z: Any, noise: Noise, degree: int) -> Conditioning:
        check_truncation(degree, lowest=1)
        z = as_variable(z)
        noisy = without_rounding(y, x, noise) + noise.variable() - (z - z.mean())
        standard = cls.orthonormalised(noisy, z.mean())
        conditioning = cls.orthonormalised(*_monomials(standard.predicted, standard.measured, degree))
        # The left side has mean len(measured), so by Markov's inequality this happens at most once in 1000.
        if degree > 1 and np.sum(conditioning.measured**2) > 1000 * len(conditioning.measured):
            warn_accuracy(
                f"The measurement lies {np.linalg.norm(standard.measured):.3g} standard deviations from its "
                f"prediction, where a polynomial of degree {degree} extrapolates. Use degree 1, or take Bayes' answer "
                "from pf.update's default method."
            )
        return conditioning

    @classmethod
    def orthonormalised(cls, predicted: RandomVariable, measured: np.ndarray) -> Conditioning:
        whitener, rows = scaled_svd(predicted.coefficients[:, 1:])
        centred = np.column_stack([np.zeros(len(rows)), rows])
        return cls(predicted.with_coefficients(centred), whitener @ (measured - predicted.mean()))

    def projection(self, f: RandomVariable) -> RandomVariable:
        """Return ``φ(y + e)``, the part of the vector `f` that the measurement explains."""
        return f.mean() + cov(f, self.predicted) @ self.predicted

    def expectation(self, f: RandomVariable) -> Any:
        """Return ``φ(z)``, the conditional expectation of `f`."""
        return f.mean() + cov(f, self.measured @ self.predicted)

    def second_moment(self, f: RandomVariable) -> np.ndarray:
        """Return the conditional expectation of ``f fᵀ``, as ``E[(w f) fᵀ]`` with one weight ``w = 1 + ψ(z)·ψ``."""
        f, weight = align(f, (1 + self.measured @ self.predicted).broadcast_to(f.shape))
        # Terms of w f beyond the degree of f are orthogonal to f, so dropping them loses nothing.
        basis, weighted = product(f.basis, np.stack([weight.coefficients, f.coefficients]), Truncation(f.basis.degree))
        moment = weighted @ f.coefficients_on(basis, f.germs).T
        return (moment + moment.T) / 2


def _monomials(variable: RandomVariable, value: np.ndarray, degree: int) -> tuple[RandomVariable, np.ndarray]:
    """Return all products of 1 to `degree` components, of a random vector (exactly) and of one `value` of it."""
    if not len(value):
        return variable, value
    highest = degree * int(variable.basis.degrees[variable.coefficients.any(axis=0)].max())
    count = math.comb(len(value) + degree, degree)
    if count > _MAX_POLYNOMIALS:
        raise ModelError(
            f"Degree {degree} in {len(value)} sensors needs {count:,} polynomials, which is too many. Lower the "
            "degree, update with a few sensors at a time, or take Bayes' answer from pf.update's default method."
        )
    variable = variable.truncate(highest)
    variables = [variable]
    values = [value]
    last = np.arange(len(value))
    for _ in range(1, degree):
        parents, last = np.nonzero(last[:, None] <= np.arange(len(value)))
        variables.append(variables[-1][parents] * variable[last])
        values.append(values[-1][parents] * value[last])
    return checked_series(concatenate(variables), "a power of the measurement"), np.concatenate(values)


def _variance_ratio(average: np.ndarray, conditional: np.ndarray) -> float:
    if not average.any():
        return 1.0
    return float(_positive(np.trace(conditional) / np.trace(average)))


def _covariance_map(average: np.ndarray, conditional: np.ndarray) -> np.ndarray:
    """Return ``L₁ L⁻¹`` for ``L₁ = L (L⁻¹ C₁ L⁻ᵀ)^½``, which depends neither on the order nor on the units."""
    whitener = inverse_root(average)
    ratios, directions = linalg.eigh(whitener @ conditional @ whitener.T)
    return average @ whitener.T @ (directions * np.sqrt(_positive(ratios))) @ directions.T @ whitener


def _positive(ratios: np.ndarray) -> np.ndarray:
    if np.any(ratios <= 0):
        warn_accuracy(
            f"The polynomial for the posterior covariance is not positive at this measurement ({np.min(ratios):.3g} "
            "times the average), so the spread is not corrected there. Try another degree or correct='mean'."
        )
    return np.where(ratios > 0, ratios, 1.0)
