"""`FullBayes`: from the Gaussian answer to the posterior, as far as a problem needs and its budget allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pcefilt.algebra.representations.nodes import weighted_moments
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record
from pcefilt.forecasts.history import History
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.rows import BAR, Rows
from pcefilt.numerics.check import Check
from pcefilt.numerics.comparison import Comparison
from pcefilt.posteriors import gaussian
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood, with_parameters_known
from pcefilt.posteriors.inference import MOST_UNKNOWNS, Demands, FirstAnswer, Inference, Outcome
from pcefilt.posteriors.lengthening import beginning, lengthened_guesses
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.tables import history_of_filters, history_of_runs
from pcefilt.posteriors.unknowns import Unknowns
from pcefilt.results.diagnostics import doubts, rejections
from pcefilt.results.from_record import result_of, smoothed_result
from pcefilt.results.result import Result, finish
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.threads import using_threads
from pcefilt.runtime.warning_capture import recorded_warnings

GAUSS_NEWTON = "the Gauss-Newton smoother"
LINEAR = Check(
    verified=True, error=0.0, modes=1, method=GAUSS_NEWTON, form="exact, as the problem is linear and Gaussian"
)

MAX_NODES = 200_000
BLACK_BOX_NOISE_RUNS = 6000  # with unknown noise, for which the filter would take more
_SAME_MOMENTS = 0.15  # in stds, which is about what one batch of nodes can tell
_SAME_EVIDENCE = 0.05


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class FullBayes:
    """The default of `smooth`: the posterior itself, by adaptive quadrature, with a check.

    It starts from the `GaussNewton` smoother, and searches for other modes from fixed nodes of the prior. If one batch
    of runs confirms the Gaussian answer, that is returned as it is. Otherwise quasi-random nodes are laid and weighed
    until the weights settle. With process noise the parameters go on the nodes, and a filter integrates the states out
    at each. There are no random numbers and no chains, and a mode that no node reaches stays unseen.

    Parameters
    ----------
    nodes : int
        How many equally weighted nodes the answer should be worth. Without `max_runs`, a quarter of them will do
        where more would take over a few seconds.
    max_runs : int, optional
        The budget, in runs of the model through the record. By default it grows with the unknowns, up to about a
        minute's worth. A `BlackBox` with known noise gets 64 to 256 runs, enough to test the Gaussian answer but not
        to correct it.
    threads : int, optional
        How many share the runs of a SymPy model; by default, one for each core. The answer has the same bits with any.

    Examples
    --------
    >>> x, a = sp.symbols("x a")
    >>> squared = pf.Model({x: 0}, observe={"y": a**2})
    >>> result = pf.smooth(squared, {x: 0.0, a: pf.normal(0.5, 1)}, pd.DataFrame({"y": [1.0]}), noise_std=0.05)
    >>> result.modes().round(2)
          probability    a
    mode
    0            0.73  1.0
    1            0.27 -1.0
    """

    nodes: int = 2000
    max_runs: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        check_count("nodes", self.nodes, 100)
        for name in ("max_runs", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.nodes > MAX_NODES:
            raise ModelError(
                f"nodes={self.nodes:,} is past the limit of {MAX_NODES:,}, at which a mean is already good to 0.2% of "
                "a std. Ask for fewer."
            )

    def posterior(self, record: Record, prior: Prior, store: bool, progress: bool | None) -> Result:
        smoothing = _Smoothing(self, record, prior, store)
        try:
            with progress_bar(None, progress, "run") as advance, using_threads(self.threads):
                found = smoothing.run(advance)
        except KeyboardInterrupt as interrupt:
            if smoothing.first is not None and not smoothing.first.is_guess:
                check = Check(form="a Gaussian approximation, as its check was interrupted")
                vars(interrupt)["result"] = smoothing.gaussian_result(check)
                interrupt.add_note("The Gaussian answer is this exception's `result`.")
            raise
        if isinstance(found, Check):
            return smoothing.gaussian_result(found)
        return finish(lambda: None, lambda: result_of(record, "smoothed", found))


def black_box_runs(spent: int) -> int:
    """The default budget for testing a Gaussian answer that took so many runs."""
    return int(np.clip(spent, 64, 256))


def names_on_nodes(problem: Problem, is_plain: np.ndarray) -> Sequence[str]:
    """The variables that go on nodes. Under process noise, a start that a linear filter can take does not."""
    dynamics = problem.dynamics
    if not problem.model.diffusion:
        return dynamics.variables
    if not dynamics.uncertain:
        return ()
    starts_are_plain = is_plain[: len(problem.model.states)].all()
    linear = starts_are_plain and with_parameters_known(problem, dynamics.uncertain).is_linear
    return dynamics.uncertain if linear else dynamics.variables


def likelihood_of(problem: Problem, rows: Rows, names: Sequence[str]) -> RunLikelihood | FilteredLikelihood:
    if problem.model.diffusion:
        with recorded_warnings():  # of its degree, as the first fit has
            return FilteredLikelihood(problem, rows, names, GaussNewton(lag=1, iterations=1))
    stated = np.sqrt(problem.noise.variances(list(problem.model.sensors), rows.details[:, BAR]))
    return RunLikelihood(problem, rows, np.where(stated > 0, stated, gaussian.rough_levels(rows)))


def is_exactly_read(record: Record) -> bool:
    """Whether some reading has no noise at all, so that no node can meet it."""
    model, noise = record.problem.model, record.problem.noise
    read = ~np.isnan(record.rows.values).all(axis=0) & noise.constant_only(model)
    return bool(not model.diffusion and read.any() and noise.constant.select(read).is_singular)


def with_filter_noted(check: Check, likelihoods: Sequence[RunLikelihood | FilteredLikelihood]) -> Check:
    rests = [each.rest for each in likelihoods if isinstance(each, FilteredLikelihood) and not each.rest.is_exact]
    if not rests:
        return check
    states = "whose readings are not Gaussian" if rests[0].is_linear else "that are not linear"
    form = f"{check.form}, only approximate as a Gaussian filter integrates out states {states}"
    return replace(check, verified=False, form=form)


@dataclass
class _Smoothing:
    options: FullBayes
    record: Record
    prior: Prior
    store: bool
    first: gaussian.FirstFit | None = None

    def run(self, advance: Callable[[int], object]) -> History | Check:
        """The posterior at nodes, or else the check of the Gaussian answer."""
        record, problem = self.record, self.record.problem
        if check := self._without_runs():
            return check
        rejected = np.zeros(len(record.rows.times), dtype=bool)
        if (found := self._without_smoother(advance)) is None:
            # Only the smoother can gate, and where it is slow under process noise, so is the filter at each node.
            self.first = gaussian.first_fit(record, patient=problem.gate is not None or bool(problem.model.diffusion))
            rows = record.rows_from_start
            if self.first is not None:
                rows.values[rejections(self.first.estimates, problem.sensor_limit)] = np.nan
                rejected = self.first.estimates.report["rejected"][1:]
            inference = self._inference(rows, advance)
            first = self._first_answer(inference.density)
            found = inference.density, inference.run(first, self._further_guesses(inference.density, first))
        target, (check, cloud) = found
        likelihood = target.likelihood
        assert isinstance(likelihood, RunLikelihood | FilteredLikelihood)
        if cloud is None:
            return check
        if isinstance(likelihood, RunLikelihood):
            history = history_of_runs(record, target, likelihood, cloud, self.store)
        else:
            history = history_of_filters(record, target, likelihood, cloud, self.store)
        history.check = with_filter_noted(check, [likelihood])
        if self.first is not None:
            outliers = self.first.estimates.select(1 + np.flatnonzero(rejected))
            outliers.report["log_likelihood"] = history.report["log_likelihood"][rejected]  # of the readings that stay
            history.innovations[rejected], history.innovation_stds[rejected], history.report[rejected] = outliers[1:4]
        if problem.dynamics.equations is None and isinstance(likelihood, RunLikelihood):
            history.tally.model_runs = self._first_steps + likelihood.trajectories.steps
        return history

    def _inference(self, rows: Rows, advance: Callable[[int], object]) -> Inference:
        density = PosteriorDensity(self._unknowns, likelihood_of(self.record.problem, rows, self._names), advance)
        return Inference(density, Demands(self.options.nodes, self._budget()), self._names)

    def _further_guesses(self, density: PosteriorDensity, first: FirstAnswer | None) -> np.ndarray | None:
        """Return guesses from the beginning of the record, if a run from the first answer leaves more than noise."""
        problem = self.record.problem
        runs = density.likelihood
        if not isinstance(runs, RunLikelihood) or problem.dynamics.is_black_box:
            return None
        if first is not None and runs.leaves_only_noise(self._unknowns.values(first.centre[:, None])):
            return None

        def shortened(share: float) -> PosteriorDensity:
            return PosteriorDensity(self._unknowns, likelihood_of(problem, beginning(runs.rows, share), self._names))

        return lengthened_guesses(density, shortened)

    def _without_smoother(self, advance: Callable[[int], object]) -> tuple[PosteriorDensity, Outcome] | None:
        """The smoother is most of a first call's compilation, and a small problem seldom needs it."""
        problem = self.record.problem
        if problem.gate is not None or problem.model.diffusion or problem.dynamics.equations is None:
            return None
        inference = self._inference(self.record.rows_from_start, advance)
        runs = inference.density.likelihood
        assert isinstance(runs, RunLikelihood)
        outcome = inference.run_if_easy(runs.leaves_only_noise)
        return None if outcome is None or outcome.cloud is None else (inference.density, outcome)

    def _without_runs(self) -> Check | None:
        """The check of a problem that needs no nodes, or can have none."""
        problem = self.record.problem
        if problem.is_exact and self._all_unknowns.is_plain.all():
            return LINEAR
        if not self._names or not self._unknowns.prior.means.size:
            if not problem.model.diffusion:
                return Check(verified=True, error=0.0, modes=1, form="exact, as nothing is uncertain")
            reason = "only states under process noise are uncertain"
        elif is_exactly_read(self.record):
            reason = "no node can meet a sensor without noise"
        elif (size := self._unknowns.prior.means.shape[1]) > MOST_UNKNOWNS:
            reason = f"{size} unknowns are too many for nodes"
        elif problem.model.diffusion and problem.dynamics.equations is None and self.options.max_runs is None:
            reason = "filtering a black box at each node is costly, and max_runs was not given"
        else:
            return None
        return Check(form=f"a Gaussian approximation, as {reason}")

    @cached_property
    def _names(self) -> Sequence[str]:
        return names_on_nodes(self.record.problem, self._all_unknowns.is_plain)

    def _unknowns_of(self, names: Sequence[str]) -> Unknowns:
        dynamics = self.record.problem.dynamics
        bounds = dict(zip(dynamics.variables, dynamics.bounds, strict=True))
        return Unknowns([self.prior.variables[name] for name in names], [bounds[name] for name in names])

    @cached_property
    def _all_unknowns(self) -> Unknowns:
        return self._unknowns_of(self.prior.names)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return self._all_unknowns if self._names == self.prior.names else self._unknowns_of(self._names)

    @property
    def _first_steps(self) -> int:
        return 0 if self.first is None else int(self.first.estimates.tally.model_runs)

    def _budget(self) -> int | None:
        dynamics = self.record.problem.dynamics
        if self.options.max_runs is not None or dynamics.equations is not None:
            return self.options.max_runs
        if self.first is None or self.first.is_guess:
            return BLACK_BOX_NOISE_RUNS
        return black_box_runs(self._first_steps // len(self.record.rows.times))

    def _first_answer(self, target: PosteriorDensity) -> FirstAnswer | None:
        first, likelihood = self.first, target.likelihood
        if first is None:
            return None
        centre = target.unknowns.locate(np.array([first.centre[name] for name in self._names]))
        if not isinstance(likelihood, RunLikelihood):
            return FirstAnswer(centre)
        if first.is_guess or not target.unknowns.is_plain.all():
            return FirstAnswer(centre, None, first.log_evidence)

        start = first.estimates.coefficients[0]
        return FirstAnswer(
            centre,
            target.unknowns.gaussian(start[:, 0], start[:, 1:]),
            first.log_evidence,
            partial(self._stands, first, target, likelihood),
        )

    def _stands(
        self, first: gaussian.FirstFit, target: PosteriorDensity, runs: RunLikelihood, batch: Comparison
    ) -> bool:
        """Whether a fit that is right at the start has the evidence and the states right too, and is in no doubt."""
        history, used = self.record.history(first.smoothed.basis, store=False), batch.weights > 1e-9
        try:
            history.add(first.estimates.select(slice(1, None)))
        except DivergenceError:
            return False
        if abs(batch.log_evidence - first.log_evidence) > _SAME_EVIDENCE or doubts(
            history, first.problem.dynamics, "smoothed", self.record.data.columns
        ):
            return False
        states = runs.trajectories.in_own_units(runs.paths(target.unknowns.values(batch.points[:, used]))[1:])
        found, count = np.array(weighted_moments(states, batch.weights[used])), states.shape[1]
        misses = np.abs(found - [history.means[:, :count], history.stds[:, :count]])
        return bool(np.all(misses <= _SAME_MOMENTS * found[1] + 1e-5 * np.abs(found[0]).max(axis=0)))

    def gaussian_result(self, check: Check) -> Result:
        record, first = self.record, self.first
        gaussian.check_fallback(record.problem, check)
        if names := record.problem.dynamics.noise_only_parameters:
            levels = gaussian.guessed_levels(record) if first is None else first.levels
            smoothed, runs = gaussian.with_noise_learnt(record, self._unknowns_of(names), levels)
            check = replace(check, model_runs=check.model_runs + runs)
        elif first is None:
            smoothed = gaussian.smooth_record(record, GaussNewton())
        else:
            smoothed = first.smoothed
            for message in first.warnings:
                warn_accuracy(message)
            if record.problem.dynamics.equations is None:
                intervals = len(np.unique(record.rows_from_start.times)) - 1
                smoothed.estimates.tally.model_runs += check.model_runs * intervals
        return smoothed_result(record, smoothed, self.store, replace(check, method=GAUSS_NEWTON))
