"""A measurement as Bayes' rule needs it: with the whole distribution of its errors, and not only their moments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.copies import independent_copy
from pcefilt.algebra.distributions.libraries import is_distribution, random_variable
from pcefilt.algebra.distributions.tables import is_discrete
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.series.expansion import used_germs
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.filters.updates.measurement import Measurement
from pcefilt.modelling.additive_noise import Noise
from pcefilt.posteriors.static.error_density import ErrorDensity
from pcefilt.posteriors.static.forward import is_affine
from pcefilt.runtime.warning_capture import recorded_warnings


@dataclass(frozen=True, eq=False)
class Readings:
    """The `values` of a `measurement` as plain numbers, and their errors.

    Attributes
    ----------
    noise : Noise
        The mean and the covariance of the errors. Those of a random measured value are included.
    is_gaussian : bool
        Whether these moments say all about the errors.
    densities : list of ErrorDensity
        Otherwise, the density of each error, or one that holds for all. The list is empty if there is no such density.
    """

    measurement: Measurement
    values: np.ndarray
    noise: Noise
    is_gaussian: bool
    densities: list[ErrorDensity]

    @classmethod
    def of(cls, z: Any, *, noise_std: Any, noise_cov: Any, noise: Any) -> Readings:
        """Check the arguments of `update` and `invert` that have these names."""
        if is_distribution(noise):
            noise = random_variable(noise)
        with recorded_warnings():  # They would concern the series of the noise, which only gives a first guess.
            measurement = Measurement.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
        values, moments = measurement.noise.absorb(measurement.values)
        sources = [each for each in (noise, measurement.values) if isinstance(each, RandomVariable)]
        if not len(values) or all(map(is_gaussian, sources)):
            return cls(measurement, values, moments, is_gaussian=True, densities=[])
        return cls(measurement, values, moments, is_gaussian=False, densities=_densities(_errors(measurement, noise)))

    def select(self, rows: np.ndarray) -> Readings:
        """Return some of the readings, as a measurement of a flat vector."""
        values = self.values[rows]
        noise = self.noise.select(rows)
        measurement = Measurement(values, noise, np.ones(len(rows), dtype=bool), (len(rows),), names=None)
        densities = self.densities if len(self.densities) <= 1 else [self.densities[row] for row in rows]
        return Readings(measurement, values, noise, self.is_gaussian, densities)

    @property
    def noise_doubt(self) -> str | None:
        """The warning that is due if errors without a usable density have to count as Gaussian."""
        if self.is_gaussian or self.densities:
            return None
        return (
            "The noise is not Gaussian, and is discrete, zero or dependent between sensors, so only its mean and "
            "covariance were used. Give each sensor an independent, continuous noise, and add what they share to the "
            "prediction as a further unknown."
        )


def is_gaussian(variable: RandomVariable) -> bool:
    """Return whether the components of a variable are jointly normal, or constant."""
    if not is_affine(variable):
        return False
    return set(variable.basis.kinds[0]) <= {HERMITE} or all(germ.family == HERMITE for germ in used_germs(variable))


def _errors(measurement: Measurement, noise: Any) -> RandomVariable:
    """Return the vector of the measured values minus their predictions, or one component if all are alike."""
    z = measurement.values
    if not isinstance(noise, RandomVariable):
        errors = measurement.noise.variable()
    elif noise.ndim:
        errors = independent_copy(noise.reshape(-1)[measurement.mask])
    else:
        count = z.size if isinstance(z, RandomVariable) else 1
        errors = stack([independent_copy(noise) for _ in range(count)])
    if isinstance(z, RandomVariable):
        return errors - (z - z.mean())
    return errors


def _densities(errors: RandomVariable) -> list[ErrorDensity]:
    """Return the density of each of the errors, or nothing unless they are independent and continuous."""
    components = [marginal for _, marginal in marginals(errors)]
    germs = [germ for each in components for germ in each.program.germs]
    if len(set(germs)) < len(germs) or any(each.is_constant or is_discrete(each) for each in components):
        return []
    return [ErrorDensity(each) for each in components]
