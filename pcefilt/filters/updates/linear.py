"""The linear polynomial chaos update, LPCU."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcefilt.algebra.series.expansion import align
from pcefilt.algebra.variable import RandomVariable, as_variable, cov
from pcefilt.filters.updates.localisation import Localisable
from pcefilt.filters.updates.perfect_sensors import without_rounding
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics.gain import solve_gain
from pcefilt.runtime.errors import ModelError

_TREATMENTS = ["extend", "colinear", "ignore"]


@dataclass(frozen=True)
class LinearUpdate(Localisable):
    """The Kalman formula applied to whole random variables (Pajonk's thesis, Algorithm 1).

    With e the noise::

        x_a = x + K (z − y − e),    K = cov(x, y) (cov(y) + cov(e) + cov(z))⁺

    Unlike the square-root update, it lets the distribution of the noise shape the posterior. The measurement
    ``z`` may itself be a random variable (Pajonk et al. 2011, §7.1).

    Parameters
    ----------
    noise : {"extend", "colinear", "ignore"}
        ``"extend"`` puts e on new germs, and is the only choice that gives the Kalman covariance.
        ``"colinear"`` puts it on the prior's first terms, which usually overstates the variance, and
        ``"ignore"`` leaves it out of the innovation, which understates it. The thesis calls the three
        correct, colinear and independent.
    localisation : GaspariCohn or WaveletLocalisation, optional
        Filters the covariances in the gain.

    Examples
    --------
    >>> x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    >>> posterior = pf.update(x, x, 1.0, noise_std=0.2, method=pf.LinearUpdate())
    >>> print(f"{posterior.mean():.4f} {posterior.var():.4f} {posterior.skew():.4f}")
    1.0262 0.0374 0.0254
    """

    noise: Literal["extend", "colinear", "ignore"] = "extend"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.noise, str) or self.noise not in _TREATMENTS:
            raise ModelError(
                f"noise must be one of {_TREATMENTS}, got {self.noise!r}. The noise itself goes to pf.update."
            )

    def __call__(
        self, x: RandomVariable, y: RandomVariable, z: np.ndarray | RandomVariable, noise: Noise
    ) -> RandomVariable:
        x, y = align(x, without_rounding(y, x, noise))
        z = as_variable(z)
        cross_cov = cov(x, y)
        predicted_cov = y.cov()
        if self.localisation is not None:
            cross_cov, predicted_cov = self.localisation.localise(cross_cov, predicted_cov)
        gain = solve_gain(cross_cov, predicted_cov + noise.cov() + z.cov())
        if self.noise == "ignore":
            return x + gain @ (z.mean() - y - noise.mean())
        return x + gain @ (z - y - (noise.variable() if self.noise == "extend" else _colinear(noise, y)))


def _colinear(noise: Noise, like: RandomVariable) -> RandomVariable:
    """Return the noise on the first terms of `like`, signed so that ``z − e`` has positive coefficients."""
    sensors = np.flatnonzero(noise.variances)
    if len(sensors) >= like.basis.size:
        raise ModelError(
            f"noise='colinear' needs a term for each of {len(sensors)} noisy sensors, but the prior has only "
            f"{like.basis.size - 1}. Use noise='extend' or pf.SquareRootUpdate()."
        )
    coefficients = np.zeros((noise.size, like.basis.size))
    coefficients[:, 0] = noise.mean()
    coefficients[sensors, 1 : len(sensors) + 1] = -noise.select(sensors).root()
    return like.with_coefficients(coefficients)
