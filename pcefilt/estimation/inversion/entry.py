"""`invert`: the Gauss-Newton update for a static problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np

from pcefilt.algebra.distributions.constructors import gaussian, normal
from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.variable import RandomVariable
from pcefilt.errors import DivergenceError, ModelError, check_count, check_positive, warn_accuracy
from pcefilt.estimation.inversion.modes import Iterate, ModeSearch
from pcefilt.propagation.propagators import NonIntrusive
from pcefilt.updates.measurement import Measurement, as_prior
from pcefilt.updates.perfect_sensors import check_attainable
from pcefilt.updates.standardised_prior import StandardisedPrior


@dataclass(frozen=True)
class InversionReport:
    """How `invert` went.

    Attributes
    ----------
    converged : bool
    iterations : int
    model_runs : int
        The calls of `forward`, retries included.
    step : float
        The last change of the posterior, in its own standard deviations.
    misfit : float
        The mean square of the measurement minus its posterior prediction, in noise standard deviations. It
        is at most about 1 if model and noise level are right.
    nonlinearity : float
        ``trace(R⁻¹ Ω)`` per sensor: the variance that the last linearisation missed, over that of the noise.
    """

    converged: bool
    iterations: int
    model_runs: int
    step: float
    misfit: float
    nonlinearity: float


@overload
def invert(
    forward: Callable[[Any], Any], prior: Any, z: Any, *, full_output: Literal[False] = False, **options: Any
) -> RandomVariable: ...


@overload
def invert(
    forward: Callable[[Any], Any], prior: Any, z: Any, *, full_output: Literal[True], **options: Any
) -> tuple[RandomVariable, InversionReport]: ...


def invert(  # type: ignore[misc]
    forward: Callable[[Any], Any],
    prior: Any,
    z: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    noise: Any = None,
    degree: int = 2,
    propagator: NonIntrusive | None = None,
    iterations: int = 50,
    tolerance: float = 0.02,
    full_output: bool = False,
) -> RandomVariable | tuple[RandomVariable, InversionReport]:
    """The posterior of ``x`` given ``z = forward(x) + noise``, by Gauss-Newton iteration.

    Each iteration fits ``forward(x) ≈ H x + h`` over the latest posterior and updates the prior with that fit
    (van Dijk et al. 2024, §3.1). The covariance Ω of what the fit misses counts as noise::

        K = C Hᵀ (H C Hᵀ + R + Ω)⁻¹

    This happens in the prior's Gaussian coordinates, such as the logarithm of a lognormal, so the posterior
    stays within the prior's support. It has one mode.

    Parameters
    ----------
    forward : callable
        Maps a `RandomVariable` in the shape of `prior` to the predicted measurement. With a `propagator` it
        maps a plain array to a plain array.
    prior : RandomVariable or distribution
        Of any shape. The cost depends on its number of germs, not of components.
    z, noise_std, noise_cov, noise
        As in `update`. Of the noise, only the mean and the covariance count.
    degree : int
        The degree to which `forward` is expanded. With 1, Ω is not seen.
    propagator : Quadrature or Regression, optional
        How to run `forward` as a black box.
    iterations : int
        The most to make from one start. With 1, this is the linear update in Gaussian coordinates.
    tolerance : float
        Stop when mean and spread change by less than this many posterior standard deviations.
    full_output : bool
        Whether to return a report too.

    Returns
    -------
    posterior : RandomVariable
        On new germs.
    report : InversionReport
        Only with `full_output`. It has ``converged``, ``iterations``, ``model_runs``, ``step``, ``misfit``
        and ``nonlinearity``.

    Warns
    -----
    AccuracyWarning
        If the iteration does not converge or meets a second mode, if the model is far from linear over the
        posterior, or if the fit is much worse than the noise allows.

    Examples
    --------
    >>> rate = pf.invert(lambda k: np.exp(-2 * k), pf.lognormal(0.0, 1.0), 0.368, noise_std=0.01)
    >>> print(f"{rate.mean():.3f} {rate.std():.3f}")
    0.500 0.014
    """
    check_count("degree", degree)
    check_count("iterations", iterations)
    check_positive("tolerance", tolerance)
    if not callable(forward) or isinstance(forward, RandomVariable):
        raise ModelError(f"forward must be a function of the unknown, got {forward!r}; or use pf.update")
    if not isinstance(propagator, NonIntrusive | None):
        raise ModelError(
            f"propagator must be pf.Quadrature() or pf.Regression(), got {propagator!r}; leave it out to run "
            "forward in Galerkin arithmetic"
        )
    prior = as_prior(prior, "prior")
    measurement = Measurement.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
    if not measurement.mask.any():
        return (prior, InversionReport(True, 0, 0, 0.0, 0.0, 0.0)) if full_output else prior

    standardised = StandardisedPrior.of(prior)
    model = _Forward(forward, standardised, measurement, degree, propagator)
    standard = normal(np.zeros(standardised.root.shape[1]), 1.0)
    values, errors = measurement.noise.absorb(measurement.values)
    search = ModeSearch(model, standard, values, errors, iterations, tolerance)
    end = search.solve()
    report = InversionReport(
        end.step < tolerance,
        end.count,
        model.runs,
        end.step,
        search.misfit(end),
        search.nonlinearity(end),
    )
    check_attainable(standard, end.fit(standard), values, errors)
    _voice_doubts(end, report, errors.size, single_pass=iterations == 1)
    posterior = standardised(gaussian(*end.posterior, degree=1), max(degree, prior.degree))
    return (posterior, report) if full_output else posterior


@dataclass
class _Forward:
    """The measured part of the user's model as a function of the Gaussian coordinates, counting its runs."""

    function: Callable[[Any], Any]
    standardised: StandardisedPrior
    measurement: Measurement
    degree: int
    propagator: NonIntrusive | None
    runs: int = 0

    def __call__(self, coordinates: RandomVariable) -> RandomVariable:
        x = self.standardised(coordinates, self.degree)
        if self.propagator is not None:
            self.runs += len(self.propagator.design(total_degree_basis(x.basis.families, self.degree)).weights)
            y = self.measurement.measured_part(self.propagator.expand(self.function, x, self.degree))
        else:
            self.runs += 1
            y = checked_series(self.measurement.measured_part(self._in_arithmetic(x)), "forward")
        if not (np.isfinite(y.mean()).all() and np.isfinite(y.var()).all()):
            raise DivergenceError(f"forward is not finite for {x!r}; check the model, or narrow the prior")
        return y

    def _in_arithmetic(self, x: RandomVariable) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.function(x)
        except (TypeError, AttributeError) as error:
            raise ModelError(
                f"forward raised {error!r} on a random variable. If it works on plain arrays only, pass "
                "propagator=pf.Quadrature() or pf.Regression()"
            ) from error


def _voice_doubts(end: Iterate, report: InversionReport, sensors: int, *, single_pass: bool) -> None:
    from scipy.special import chdtrc

    for doubt in dict.fromkeys(end.doubts):
        warn_accuracy(doubt)
    if single_pass:
        return
    if not end.fit.slope.any() and not end.fit.error_root.any():
        warn_accuracy("the output of forward does not depend on its argument, so the posterior is the prior")
    elif not report.converged:
        remedy = f"the next failed: {end.failure}" if end.failure else "raise `iterations` or narrow the prior"
        warn_accuracy(
            f"invert did not converge: iteration {report.iterations} still moved the posterior by "
            f"{report.step:.3g} standard deviations; {remedy}"
        )
    elif end.has_rival:
        warn_accuracy(
            "the posterior has at least two modes of similar weight, and the result covers only one; narrow "
            "the prior, or add a measurement that tells them apart"
        )
    elif report.nonlinearity > 1:
        warn_accuracy(
            f"forward is far from linear over the posterior (the fit misses {report.nonlinearity:.3g} times "
            "the noise variance), so the posterior may be too wide or have several modes; narrow the prior"
        )
    elif chdtrc(sensors, sensors * report.misfit) < 1e-6:
        warn_accuracy(
            f"the fit misses the measurement by {report.misfit**0.5:.3g} noise standard deviations (RMS); "
            "the noise may be larger than stated, the model or the prior wrong, or the optimum local"
        )
