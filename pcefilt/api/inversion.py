"""`invert`: the posterior of a static problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, overload

import numpy as np

from pcefilt.algebra.distributions.constructors import gaussian, normal
from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.variable import RandomVariable
from pcefilt.api.full_bayes import LINEAR, FullBayes, black_box_runs
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.record import GAUSSIAN
from pcefilt.filters.updates.measurement import Measurement, as_prior
from pcefilt.filters.updates.perfect_sensors import check_attainable
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.numerics.check import Check
from pcefilt.posteriors.static.modes import Iterate, ModeSearch
from pcefilt.posteriors.static.refinement import Refinement, StaticLikelihood, refine
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, check_positive, warn_accuracy
from pcefilt.runtime.memory import explains_memory
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.propagators import NonIntrusive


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
    check : Check
        How far the answer was verified. The other attributes describe the Gauss-Newton iteration that it began with.
    """

    converged: bool
    iterations: int
    model_runs: int
    step: float
    misfit: float
    nonlinearity: float
    check: Check = field(default_factory=Check)


@overload
def invert(
    forward: Callable[[Any], Any], prior: Any, z: Any, *, full_output: Literal[False] = False, **options: Any
) -> RandomVariable: ...


@overload
def invert(
    forward: Callable[[Any], Any], prior: Any, z: Any, *, full_output: Literal[True], **options: Any
) -> tuple[RandomVariable, InversionReport]: ...


@explains_memory  # type: ignore[misc]
@plain_numbers
def invert(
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
    method: FullBayes | GaussNewton | None = None,
    full_output: bool = False,
) -> RandomVariable | tuple[RandomVariable, InversionReport]:
    """The posterior of ``x`` given ``z = forward(x) + noise``, checked and corrected as by `FullBayes`.

    It starts with a Gauss-Newton iteration. Each step fits ``forward(x) ≈ H x + h`` over the latest
    posterior, and updates the prior with that fit (van Dijk et al. 2024, §3.1). The covariance Ω of what the fit misses
    counts as noise::

        K = C Hᵀ (H C Hᵀ + R + Ω)⁻¹

    This happens in the prior's Gaussian coordinates, such as the logarithm of a lognormal, so the posterior
    stays within the prior's support. Then `forward` is called on plain arrays, to look for other modes and to confirm
    that Gaussian or replace it by weighted nodes. With a `propagator` a run counts as costly, and there are only enough
    further runs to test the Gaussian.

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
    method : FullBayes or GaussNewton, optional
        ``pf.FullBayes(max_runs=...)`` sets the budget, and ``pf.GaussNewton()`` leaves the Gaussian answer unchecked.
    full_output : bool
        Whether to return a report too.

    Returns
    -------
    posterior : RandomVariable
        On new germs.
    report : InversionReport
        Only with `full_output`. It has ``converged``, ``iterations``, ``model_runs``, ``step``, ``misfit``,
        ``nonlinearity`` and ``check``.

    Warns
    -----
    AccuracyWarning
        If the check fails, or the fit is much worse than the noise allows. For an answer that was not checked, also if
        the iteration does not converge, meets a second mode, or finds the model far from linear over the posterior.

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
    if not isinstance(method, FullBayes | GaussNewton | None):
        raise ModelError(f"method must be pf.FullBayes() or pf.GaussNewton(), got {method!r}")
    prior, options = as_prior(prior, "prior"), method or FullBayes()
    measurement = Measurement.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
    if not measurement.mask.any():
        return (prior, InversionReport(True, 0, 0, 0.0, 0.0, 0.0)) if full_output else prior

    with recorded_warnings() as doubts:  # they concern the Gaussian answer alone
        standardised = StandardisedPrior.of(prior)
    model = _Forward(forward, standardised, measurement, degree, propagator)
    standard = normal(np.zeros(standardised.root.shape[1]), 1.0)
    values, errors = measurement.noise.absorb(measurement.values)
    search = ModeSearch(model, standard, values, errors, iterations, tolerance)

    def refined(end: Iterate | None) -> Refinement:
        if not isinstance(options, FullBayes) or iterations == 1:
            return Refinement(Check(form=GAUSSIAN))
        plain = not doubts and errors.source is None and all(each.is_identity for each in standardised.transforms)
        if plain and model.is_affine:
            return Refinement(LINEAR)
        likelihood = StaticLikelihood(forward, prior.shape, measurement, propagator and propagator.executor)
        most = options.max_runs or (black_box_runs(model.runs) if propagator else None)
        return refine(likelihood, prior, standardised, end.posterior if end else None, (options.nodes, most))

    try:
        end = search.solve()
    except DivergenceError:
        check, posterior, misfit = refined(None)
        if posterior is None:
            raise
        report = InversionReport(False, 0, model.runs, np.inf, misfit, np.nan)
    else:
        check_attainable(standard, end.fit(standard), values, errors)
        report = InversionReport(
            end.step < tolerance, end.count, model.runs, end.step, search.misfit(end), search.nonlinearity(end)
        )
        check, posterior, misfit = refined(end)
    if posterior is not None:
        doubts, report = [], replace(report, misfit=misfit)
    else:
        posterior = standardised(gaussian(*end.posterior, degree=1), max(degree, prior.degree))
        if not check.verified:
            doubts += end.doubts + ([] if iterations == 1 else _iteration_doubts(end, report))
        if iterations > 1 and not end.fit.slope.any() and not end.fit.error_root.any():
            doubts.append("the output of forward does not depend on its argument, so the posterior is the prior")
    if check.doubt and not doubts:
        doubts.append(check.doubt)
    for doubt in dict.fromkeys(doubts or (_misfit(report.misfit, errors.size) if iterations > 1 else [])):
        warn_accuracy(doubt)
    report = replace(report, model_runs=report.model_runs + check.model_runs, check=check)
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
    is_affine: bool = False

    def __call__(self, coordinates: RandomVariable) -> RandomVariable:
        x = self.standardised(coordinates, self.degree)
        if self.propagator is not None:
            self.runs += len(self.propagator.design(total_degree_basis(x.basis.families, self.degree)).weights)
            y = self.measurement.measured_part(self.propagator.expand(self.function, x, self.degree))
        else:
            self.runs += 1
            y = self.measurement.measured_part(self._in_arithmetic(x))
            self.is_affine = y._formulas is None and not y.coefficients[:, y.basis.degrees > 1].any()
            y = checked_series(y, "forward")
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


def _iteration_doubts(end: Iterate, report: InversionReport) -> list[str]:
    if not report.converged:
        remedy = f"the next failed: {end.failure}" if end.failure else "raise `iterations` or narrow the prior"
        return [
            f"invert did not converge: iteration {report.iterations} still moved the posterior by "
            f"{report.step:.3g} standard deviations; {remedy}"
        ]
    remedy = "pass method=pf.FullBayes(max_runs=20000), or narrow the prior"
    if end.has_rival:
        return [f"the posterior has at least two modes of similar weight, and the result covers only one; {remedy}"]
    if report.nonlinearity > 1:
        return [
            f"forward is far from linear over the posterior (the fit misses {report.nonlinearity:.3g} times "
            f"the noise variance), so the posterior may be too wide or have several modes; {remedy}"
        ]
    return []


def _misfit(mean_square: float, sensors: int) -> list[str]:
    from scipy.special import chdtrc

    if not chdtrc(sensors, sensors * mean_square) < 1e-6:
        return []
    return [
        f"the fit misses the measurement by {mean_square**0.5:.3g} noise standard deviations (RMS); "
        "the noise may be larger than stated, the model or the prior wrong, or the optimum local"
    ]
