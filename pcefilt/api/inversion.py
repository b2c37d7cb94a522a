"""`invert`: the posterior of a static problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, overload

import numpy as np

from pcefilt.algebra.polynomials.germs import excluding
from pcefilt.algebra.series.expansion import used_germs
from pcefilt.algebra.series.renaming import with_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.api.full_bayes import FullBayes
from pcefilt.api.record_fit import BLACK_BOX_RUNS, GAUSS_NEWTON, LINEAR, NO_NOISE, black_box_runs
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.record import GAUSSIAN
from pcefilt.filters.updates.measurement import as_prior
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.numerics.check import Check
from pcefilt.numerics.integrate import FEWEST_NODES
from pcefilt.posteriors.inference import MOST_UNKNOWNS, Demands
from pcefilt.posteriors.static.density import static_density
from pcefilt.posteriors.static.forward import Forward
from pcefilt.posteriors.static.iteration import GaussianAnswer, Iteration
from pcefilt.posteriors.static.nodes import NO_NODES, Finding, infer, misfit_doubts
from pcefilt.posteriors.static.readings import Readings, is_gaussian
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, check_positive, warn_accuracy
from pcefilt.runtime.memory import explains_memory
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.propagators import NonIntrusive

_WITH_ITS_PRIOR = (
    "One of these variables comes from pf.invert, and the other from its prior. They rest on different data, so they "
    "have no joint distribution and cannot be combined. Compare their means and quantiles, or stack all that you need "
    "into the prior."
)


@dataclass(frozen=True)
class InversionReport:
    """The figures of one call of `invert`.

    Attributes
    ----------
    converged : bool
        Whether the last step was below the tolerance.
    iterations : int
        How many linearisations were made.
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
    """Return the posterior of ``x`` given ``z = forward(x) + noise``, checked and corrected as by `FullBayes`.

    It starts with a Gauss-Newton iteration. Each step fits ``forward(x) ≈ H x + h`` over the latest
    posterior, and updates the prior with that fit (van Dijk et al. 2024, §3.1). The covariance Ω of the fit's error
    counts as noise::

        K = C Hᵀ (H C Hᵀ + R + Ω)⁻¹

    This happens in the prior's Gaussian coordinates, such as the logarithm of a lognormal, so the posterior
    stays within the prior's support. Then `forward` is called on plain arrays, to look for other modes and to confirm
    that Gaussian or replace it by weighted nodes. With a `propagator` a run counts as costly. A few hundred runs then
    search and test, and up to 6,000 follow only if those show the Gaussian to be wrong. With more than 60 germs, or a
    sensor without noise, the Gaussian answer is returned unchecked.

    Parameters
    ----------
    forward : callable
        Maps a `RandomVariable` in the shape of `prior` to the predicted measurement. With a `propagator` it
        maps a plain array to a plain array.
    prior : RandomVariable or distribution
        Of any shape. The cost depends on its number of germs, not of components.
    z, noise_std, noise_cov, noise
        As in `update`.
    degree : int
        The degree to which `forward` is expanded. With 1, Ω is not seen.
    propagator : Quadrature or Regression, optional
        How to run `forward` as a black box.
    iterations : int
        The most to make from one start. With 1, this is the linear update in Gaussian coordinates, unchecked.
    tolerance : float
        Stop when mean and spread change by less than this many posterior standard deviations.
    method : FullBayes or GaussNewton, optional
        ``pf.FullBayes(max_runs=...)`` sets the budget, and ``pf.GaussNewton()`` leaves the Gaussian answer unchecked.
    full_output : bool
        Whether to return a report too.

    Returns
    -------
    posterior : RandomVariable
        On new germs, which cannot be combined with those of the prior.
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
    _check_kinds(forward, propagator)
    _check_method(method, iterations)
    prior = as_prior(prior, "prior")
    readings = Readings.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
    if not len(readings.values):
        report = InversionReport(converged=True, iterations=0, model_runs=0, step=0.0, misfit=0.0, nonlinearity=0.0)
        return (prior, report) if full_output else prior

    with recorded_warnings() as prior_doubts:  # They concern the Gaussian answer alone.
        standardised = StandardisedPrior.of(prior)
    model = Forward(forward, prior.shape, readings.measurement, degree, propagator)
    options = None
    if not isinstance(method, GaussNewton) and iterations > 1:
        options = method or FullBayes()
    inversion = _Inversion(Iteration(model, standardised, readings, iterations, tolerance), prior, options)
    posterior, report, doubts = inversion.solve(prior_doubts)
    for doubt in dict.fromkeys(doubts):
        warn_accuracy(doubt)
    marked = excluding(posterior.germs, used_germs(prior), _WITH_ITS_PRIOR)
    posterior = with_germs(posterior, dict(zip(posterior.germs, marked, strict=True)))
    return (posterior, report) if full_output else posterior


def _check_kinds(forward: Any, propagator: Any) -> None:
    if not callable(forward) or isinstance(forward, RandomVariable):
        raise ModelError(
            f"forward must be a function of the unknown, got {forward!r}. For a random variable, use pf.update."
        )
    if not isinstance(propagator, NonIntrusive | None):
        raise ModelError(
            f"propagator must be pf.Quadrature() or pf.Regression(), got {propagator!r}. Leave it out to run "
            "forward in Galerkin arithmetic."
        )


def _check_method(method: Any, iterations: int) -> None:
    if not isinstance(method, FullBayes | GaussNewton | None):
        raise ModelError(f"method must be pf.FullBayes() or pf.GaussNewton(), got {method!r}.")
    if isinstance(method, GaussNewton) and method != GaussNewton():
        raise ModelError(
            f"The options of {method!r} are for a record. Pass method=pf.GaussNewton(), and give iterations= or "
            "tolerance= to invert itself."
        )
    if isinstance(method, FullBayes) and iterations == 1:
        raise ModelError(
            "iterations=1 asks for the linear update, but method=pf.FullBayes() for the posterior. Leave one out."
        )


@dataclass(frozen=True)
class _Inversion:
    """The Gaussian answer of an `iteration`, which is then confirmed or replaced, unless there are no `options`."""

    iteration: Iteration
    prior: RandomVariable
    options: FullBayes | None

    def solve(self, prior_doubts: list[str]) -> tuple[RandomVariable, InversionReport, list[str]]:
        """Return the posterior, the report, and the warnings that are due."""
        answer = None
        try:
            answer = self.iteration.solve()
        except DivergenceError:  # Nodes may do without the values at which the model fails.
            check, nodes = self._finding(None)
            if nodes is None or (check.effective_nodes or 0) < FEWEST_NODES:
                raise
            report = InversionReport(
                converged=False, iterations=0, model_runs=0, step=np.inf, misfit=np.nan, nonlinearity=np.nan
            )
        else:
            check, nodes = self._finding(answer)
            last = answer.last
            report = InversionReport(answer.converged, last.count, 0, last.step, answer.misfit, answer.nonlinearity)
        if nodes is None:
            check = replace(check, method=GAUSS_NEWTON)
        report = replace(report, model_runs=self.iteration.forward.runs, check=check)

        readings = self.iteration.readings
        if nodes is None:
            assert answer is not None
            posterior = answer.variable(max(self.iteration.forward.degree, self.prior.degree))
            doubts = prior_doubts + self._gaussian_doubts(answer, check)
        else:
            posterior = nodes.variable(self.prior.germs).reshape(self.prior.shape)
            report = replace(report, misfit=nodes.misfit)
            doubts = []
        if check.doubt and not doubts:
            doubts = [check.doubt]
        if self.iteration.most > 1 and not doubts:
            doubts = misfit_doubts(report.misfit, len(readings.values))
        return posterior, report, doubts

    def _finding(self, answer: GaussianAnswer | None) -> Finding:
        """Check the Gaussian `answer`, and replace it by nodes where it is wrong and the budget allows that."""
        forward = self.iteration.forward
        readings = self.iteration.readings
        size = self.iteration.prior.root.shape[1]
        if self.options is None:
            return Finding(Check(form=GAUSSIAN))
        if forward.is_affine and readings.is_gaussian and is_gaussian(self.prior):
            return Finding(LINEAR)
        if readings.noise.is_singular:
            return self._unchecked(NO_NOISE)
        if size > MOST_UNKNOWNS:
            return self._unchecked(f"{size} unknowns are too many for nodes")
        if self.options.max_runs or forward.propagator is None:
            return self._infer(answer, self.options.max_runs)

        # The runs of a black box are costly. So a few test the Gaussian answer, and more follow only if it is wrong.
        if readings.densities and not forward.has_stated_runs:
            return self._infer(answer, BLACK_BOX_RUNS)
        finding = self._infer(answer, black_box_runs(forward.runs))
        if answer is None or answer.last.failure or forward.has_stated_runs:
            return finding
        if finding.check.doubt or answer.doubts(remedy=""):
            return self._infer(answer, BLACK_BOX_RUNS)
        return finding

    def _infer(self, answer: GaussianAnswer | None, max_runs: int | None) -> Finding:
        assert self.options is not None
        readings = self.iteration.readings
        density = static_density(self.prior, self.iteration.forward, readings)
        # If the noise is not Gaussian, the Gaussian answer may have zero likelihood, so the search does without it.
        check, nodes = infer(density, Demands(self.options.nodes, max_runs), None if readings.densities else answer)
        if readings.noise_doubt:
            check = replace(check, verified=False, doubt=readings.noise_doubt)
        elif readings.densities and nodes is None:
            check = replace(check, doubt=NO_NODES)
        return Finding(check, nodes)

    def _unchecked(self, reason: str) -> Finding:
        """Return the finding that the Gaussian answer has to do, for this `reason`."""
        doubt = None
        if not self.iteration.readings.is_gaussian:
            doubt = f"Only the mean and the covariance of the noise were used, as {reason}. The posterior may differ."
        return Finding(Check(form=f"a Gaussian approximation, as {reason}", doubt=doubt))

    def _gaussian_doubts(self, answer: GaussianAnswer, check: Check) -> list[str]:
        """Return the warnings that are due if the Gaussian answer is returned."""
        last = answer.last
        if self.iteration.most == 1:
            return last.warnings
        if not last.fit.slope.any() and not last.fit.error_root.any():
            return ["The output of forward does not depend on its argument, so the posterior is the prior."]
        if check.verified:
            return []
        remedy = "Pass method=pf.FullBayes(max_runs=20000), or narrow the prior."
        if self.iteration.readings.noise.is_singular:
            remedy = "Give every sensor some noise, to have it corrected."
        return last.warnings + answer.doubts(remedy)
