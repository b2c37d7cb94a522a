"""Sets up the posterior of experiments that share an unknown, and turns it into a result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from pcefilt.api.full_bayes import FullBayes
from pcefilt.api.record_fit import BLACK_BOX_RUNS, COSTLY_FILTER, LINEAR
from pcefilt.filters.record import GAUSSIAN
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.io.names import listing
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.check import Check
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.mixture import SobolStream
from pcefilt.posteriors import innovations, tables
from pcefilt.posteriors.cloud import Cloud, with_doubt
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.inference import Demands
from pcefilt.posteriors.likelihoods import is_exactly_read, likelihood_of, names_on_nodes, with_filter_noted
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.first_guess import FirstGuess, fitted_better_alone
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_inference import JointInference
from pcefilt.posteriors.several.joint_unknowns import JointUnknowns, coupled_names
from pcefilt.posteriors.several.laplace import LAPLACE_METHOD, gaussian_cloud, maximum_of_quadratic, without_failures
from pcefilt.posteriors.several.study import Study
from pcefilt.posteriors.unknowns import find_transformed_normals
from pcefilt.results.from_record import result_of
from pcefilt.results.joint_result import JointResult, joint_result
from pcefilt.results.population_result import PopulationResult
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.threads import using_threads

_MOST_GERMS = 16  # The nodes are arranged in the space of at most so many germs, however many unknowns there are.

# A Gaussian answer is held by nodes too, and by fewer if they are costly.
_GAUSSIAN_NODES = 8192
_FILTERED_NODES = 1024
_FEWEST_NODES = 256
_GAUSSIAN_WORK = 3e9  # One run at each of them may take about three seconds in all.


def joint_posterior(study: Study, method: FullBayes | None, store: bool, progress: bool | None) -> JointResult:
    """Return the posterior of a study. Without a `method`, it is Laplace's approximation."""
    for label, record in study.records.items():
        if record.problem.gate is not None:
            raise ModelError(
                "gate cannot be used on experiments that share an unknown. Set the outliers to NaN: pf.assimilate_many "
                "with gate marks them in its diagnostics."
            )
        if is_exactly_read(record):
            raise DataError(
                f"The experiment {label!r} has a sensor without noise, which has no likelihood. Give it a small "
                "noise_std, or fit that experiment alone."
            )
    with progress_bar(None, progress, "run") as advance, using_threads(method.threads if method else None):
        fit = _JointFit(study, advance)
        try:
            check, cloud = fit.posterior(method)
        except DivergenceError as error:
            failing = fit.failing_labels()
            if not failing:
                raise
            raise DivergenceError(f"{error} At the centre of the prior, it fails in {listing(failing)}.") from None
        histories = dict(zip(study.records, fit.histories(check, cloud, store), strict=True))
    result = joint_result(histories, lambda at: result_of(study.records[at], "smoothed", histories[at]), study.shared)
    if not study.is_population:
        return result
    return PopulationResult(result, {label: each.effects for label, each in study.priors.items() if each.effects})


def _are_transformed_normals(study: Study, label: Hashable) -> np.ndarray:
    return find_transformed_normals([entry.variable for entry in study.entries[label].values()])


def _is_linear(study: Study, label: Hashable) -> bool:
    """Return whether an experiment is linear and Gaussian, so that its log-density is quadratic."""
    return study.records[label].problem.is_exact and bool(_are_transformed_normals(study, label).all())


def _names_on_nodes(study: Study, label: Hashable, coupled: list[str]) -> Sequence[str]:
    """Return an experiment's variables that go on nodes. Under process noise, a filter integrates out the others."""
    problem = study.records[label].problem
    if problem.model.diffusion:
        names = names_on_nodes(problem, _are_transformed_normals(study, label))
        if names and study.needed_on_nodes(label, coupled) <= set(names):
            return names
    return list(study.entries[label])


class _JointFit:
    """The likelihoods of a study's experiments, and the density of all unknowns that go on nodes."""

    def __init__(self, study: Study, advance: Callable[[int], object]) -> None:
        self._labels = list(study.records)
        self._records = list(study.records.values())
        self._is_linear = not study.is_population and all(_is_linear(study, label) for label in self._labels)
        self._likelihoods: list[RunLikelihood | FilteredLikelihood] = []
        on_nodes = {}
        for label, coupled in coupled_names(study.entries).items():
            record = study.records[label]
            names = _names_on_nodes(study, label, coupled)
            on_nodes[label] = {name: study.entries[label][name] for name in names}
            self._likelihoods.append(likelihood_of(record.problem, record.rows_from_start, names))
        self._joint = JointDensity(JointUnknowns(on_nodes, self._likelihoods, study.effects), advance)

        runs = [each for each in self._likelihoods if isinstance(each, RunLikelihood)]
        settlings = [each.settling for each in runs if each.settling]
        for settling in settlings:
            settling.sharers = sum(other.dynamics.starts == settling.dynamics.starts for other in settlings)
        self._is_filtered = not runs
        self._is_black_box = self._records[0].problem.dynamics.equations is None
        self._runs_are_cheap = not (self._is_filtered or self._is_black_box)

    def posterior(self, method: FullBayes | None) -> tuple[Check, Cloud]:
        """Return the posterior as nodes, with its check."""
        joint = self._joint
        if self._is_linear:
            exact = gaussian_cloud(maximum_of_quadratic(joint), self._gaussian_count())
            form = f"{LINEAR.form}, but its quantiles and correlations rest on {len(exact.weights):,} nodes"
            return replace(LINEAR, form=form), exact

        asked = method or FullBayes()
        max_runs = asked.max_runs
        if max_runs is None and method is not None and self._is_black_box:
            max_runs = BLACK_BOX_RUNS
        inference = JointInference(joint, self._records, Demands(asked.nodes, max_runs), self._runs_are_cheap)
        if method is None:
            return Check(method=LAPLACE_METHOD, form=GAUSSIAN), self._gaussian_cloud(inference)
        if self._is_black_box and self._is_filtered and method.max_runs is None:
            form = f"a Gaussian approximation, as {COSTLY_FILTER}"
            return Check(method=LAPLACE_METHOD, form=form), self._gaussian_cloud(inference)
        check, cloud = inference.run()
        cloud = cloud or self._gaussian_cloud(inference)
        check = with_filter_noted(check, self._likelihoods)
        return self._with_misfits(check, inference.guess, cloud.best), cloud

    def failing_labels(self) -> list[str]:
        """Return the experiments that have no likelihood at the centre of the prior."""
        joint = self._joint
        labels = []
        for label, experiment in zip(self._labels, joint.experiments, strict=True):
            centre = np.zeros((len(joint.coordinates_of(experiment)), 1))
            if not np.isfinite(joint.experiment_fit(experiment, centre).log_likelihood):
                labels.append(str(label))
        return labels

    def _gaussian_count(self) -> int:
        """Return how many nodes are to hold a Gaussian answer."""
        if self._is_black_box:
            return _FEWEST_NODES
        if self._is_filtered:
            return _FILTERED_NODES
        return int(np.clip(Budget(self._joint).runs_for(_GAUSSIAN_WORK), _FEWEST_NODES, _GAUSSIAN_NODES))

    def _gaussian_cloud(self, inference: JointInference) -> Cloud:
        cloud = inference.gaussian_cloud(self._gaussian_count)
        return cloud if self._is_filtered else without_failures(self._joint, cloud)

    def _with_misfits(self, check: Check, guess: FirstGuess, best: np.ndarray) -> Check:
        """Add a doubt if the experiments disagree, or the best fit was missed. An unknown noise would hide both."""
        numbers = fitted_better_alone(self._joint, best, guess.fits, self._runs_are_cheap)
        if not numbers:
            return check
        return with_doubt(
            check,
            f"The model fits {listing([str(self._labels[number]) for number in numbers])} far better alone than this "
            "posterior does. If an unknown that they share may differ between the experiments, give it pf.each. If "
            "the model is chaotic, so that no single run can follow a record, add process noise with diffusion=.",
        )

    def histories(self, check: Check, cloud: Cloud, store: bool) -> list[History]:
        """Return the history of each experiment. They have the same nodes and germs, so they stay correlated."""
        from scipy.special import ndtri

        joint = self._joint
        records = self._records
        if self._is_filtered:
            states = len(records[0].problem.model.states)
            cloud = tables.thinned(cloud, states * sum(len(record.rows.times) + 1 for record in records))
            stream = SobolStream(joint.size + 1 + states * len(records))
            normals = ndtri(stream.take(len(cloud.weights))[joint.size + 1 :]).reshape(len(records), states, -1)
        common = tables.CommonNodes.at(cloud.points[::-1][:_MOST_GERMS], cloud.weights)  # The shared ones come first.
        histories = []
        for number, values in enumerate(joint.unknowns.by_experiment(cloud.points)):
            record = records[number]
            likelihood = self._likelihoods[number]
            if isinstance(likelihood, RunLikelihood):
                history = tables.history_at_runs(record, likelihood, cloud, values, store, common)
                history.tally.model_runs = likelihood.solver.steps if self._is_black_box else 0
            else:
                history = tables.history_at_filters(
                    record, likelihood, cloud, values, normals[number], store, joint.advance, common, seed=number
                )
            history.check = check
            histories.append(history)
        innovations.note_evidence(histories, self._innovations(cloud), cloud.log_evidence)
        return histories

    def _innovations(self, cloud: Cloud) -> Sequence[Estimates | None]:
        """Return each experiment's innovations, given those before it. Under process noise they are its filter's."""
        from scipy.linalg import block_diag

        joint = self._joint
        best = cloud.best if self._is_filtered else innovations.best_point(joint, cloud)
        steps = innovations.difference_steps(cloud)
        shared = innovations.Belief(-best[joint.shared], np.eye(joint.unknowns.shared.prior.size))
        found = []
        for experiment, values in zip(joint.experiments, joint.unknowns.by_experiment(best[:, None]), strict=True):
            if isinstance(experiment.likelihood, FilteredLikelihood):
                found.append(innovations.filter_at(experiment.likelihood, values))
                continue
            assert isinstance(experiment.likelihood, RunLikelihood)
            places = joint.coordinates_of(experiment)
            shifts = steps[places, None] * np.eye(len(places), len(places) + 1, 1)
            fit = joint.experiment_fit(experiment, best[places, None] + shifts)
            prior = innovations.Belief(
                np.append(-best[experiment.span], shared.mean), block_diag(np.eye(experiment.size), shared.root)
            )
            estimates, posterior = innovations.linearised_filter(
                experiment.likelihood, values, fit, steps[places], prior
            )
            shared = innovations.Belief(
                posterior.mean[experiment.size :], triangular_root(posterior.root[experiment.size :])
            )
            found.append(estimates)
        return found
