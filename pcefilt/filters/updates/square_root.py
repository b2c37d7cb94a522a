"""The square-root update, which adds no germs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcefilt.algebra.series.expansion import align
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.updates.local_transform import local_transform_form
from pcefilt.filters.updates.localisation import GaspariCohn, Localisable
from pcefilt.filters.updates.perfect_sensors import without_rounding
from pcefilt.filters.updates.transform import Analysis, gain_form, svd_form, transform_form
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics.gain import require_finite
from pcefilt.runtime.errors import check_choice

_FORMS = {"transform": transform_form, "svd": svd_form, "gain": gain_form}


@dataclass(frozen=True)
class SquareRootUpdate(Localisable):
    """Move the mean by the Kalman gain and contract the other coefficients to the Kalman covariance.

    With Q̂ and Ŝ the coefficients of ``x`` and ``y`` without their means, and R the noise covariance::

        mean(x_a) = mean(x) + Q̂ Ŝᵀ (Ŝ Ŝᵀ + R)⁻¹ (z − mean(y))
        Q̂_a = Q̂ (I + Ŝᵀ R⁻¹ Ŝ)^(−1/2)

    The posterior keeps the germs and the shape of the prior. Of the noise, only the mean and the covariance
    count.

    Parameters
    ----------
    form : {"transform", "svd", "gain"}
        PCTU (van Dijk et al. 2024, §3.3), SRPCU (Pajonk's thesis, Algorithm 2) or PCSKF. All give the same
        mean and covariance, at a cost linear in the number of terms. Only the first is also linear in the
        number of sensors, when their noise is uncorrelated.
    localisation : GaspariCohn or WaveletLocalisation, optional
        With `GaspariCohn`, the first two forms update each state from the sensors near it, as the LETKF
        does. Otherwise the localised covariances enter the gain form.

    Examples
    --------
    >>> x = pf.normal(0.0, 3.0)
    >>> posterior = pf.update(x, x, 5.0, noise_std=4.0, method=pf.SquareRootUpdate(form="svd"))
    >>> print(f"{posterior.mean():.2f} {posterior.std():.2f}")
    1.80 2.40
    """

    form: Literal["transform", "svd", "gain"] = "transform"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("form", self.form, _FORMS)

    def __call__(
        self, x: RandomVariable, y: RandomVariable, z: np.ndarray | RandomVariable, noise: Noise
    ) -> RandomVariable:
        z, noise = noise.absorb(z)
        x, y = align(x, without_rounding(y, x, noise))
        innovation = z - y.mean() - noise.mean()
        shift, anomalies = self.analyse(x.coefficients[:, 1:], y.coefficients[:, 1:], innovation, noise)
        return x.with_coefficients(np.column_stack([x.mean() + shift, anomalies]))

    def analyse(self, state: np.ndarray, predicted: np.ndarray, innovation: np.ndarray, noise: Noise) -> Analysis:
        """Update plain arrays, which serves ensembles too.

        Parameters
        ----------
        state, predicted : (n, terms) and (m, terms) arrays
            Anomalies A of the state and the predicted measurement, scaled so that ``A @ A.T`` is their
            covariance.
        innovation : (m,) array
            The measurement minus its predicted mean.
        noise : Noise

        Returns
        -------
        shift : (n,) array
            What to add to the mean of the state.
        anomalies : (n, terms) array
        """
        require_finite(state, predicted, innovation)
        if self.localisation is None:
            return _FORMS[self.form](state, predicted, innovation, noise)
        if isinstance(self.localisation, GaspariCohn) and self.form != "gain":
            return local_transform_form(state, predicted, innovation, noise, self.localisation)
        return gain_form(state, predicted, innovation, noise, self.localisation)
