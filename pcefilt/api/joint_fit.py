"""From a study to its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.api.full_bayes import (
    BLACK_BOX_NOISE_RUNS,
    LINEAR,
    FullBayes,
    is_exactly_read,
    likelihood_of,
    names_on_nodes,
    with_filter_noted,
)
from pcefilt.filters.record import GAUSSIAN
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.io.names import listing
from pcefilt.numerics.check import Check
from pcefilt.numerics.mixture import SobolStream
from pcefilt.posteriors import gaussian, tables
from pcefilt.posteriors.examination import Cloud, follows
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.examination import JointExamination, gaussian_cloud, highest_peak, linear_peak, polished
from pcefilt.posteriors.several.joint_target import JointTarget, JointUnknowns, coupled_names
from pcefilt.posteriors.several.study import Study
from pcefilt.posteriors.unknowns import find_plain
from pcefilt.results.from_record import result_of
from pcefilt.results.joint_result import JointResult, joint_result
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.threads import using_threads

LAPLACE = "Laplace's approximation"

_MOST_GERMS = 16  # the cells of the nodes are cut by no more than these
_FIRST_FITS = 8  # besides those of the experiments with unknowns of their own
_GAUSSIAN_NODES, _FILTERED_NODES, _BLACK_BOX_NODES = 8192, 1024, 256
_GAUSSIAN_WORK = 3e9  # for one run of those nodes


def joint_posterior(study: Study, method: FullBayes | None, store: bool, progress: bool | None) -> JointResult:
    """Without a `method`, the Gaussian at the peak that Gauss-Newton steps lead to."""
    for label, record in study.records.items():
        if record.problem.gate is not None:
            raise ModelError(
                "gate cannot be used on experiments that share an unknown. Set the outliers to NaN: pf.assimilate_many "
                "with gate marks them in its diagnostics."
            )
        if is_exactly_read(record):
            raise DataError(
                f"The experiment {label!r} has a sensor without noise, which no node can meet. Give it a small "
                "noise_std, or fit that experiment alone."
            )
    with progress_bar(None, progress, "run") as advance, using_threads(method.threads if method else None):
        fit = _JointFit(study, advance)
        histories = dict(zip(study.records, fit.histories(*fit.cloud(method), store), strict=True))
    return joint_result(histories, lambda at: result_of(study.records[at], "smoothed", histories[at]), study.shared)


@dataclass
class _JointFit:
    study: Study
    advance: Callable[[int], object]

    def __post_init__(self) -> None:
        self.records, entries = list(self.study.records.values()), dict(self.study.entries)
        self.is_linear = all(record.problem.is_exact for record in self.records)
        self.likelihoods: list[RunLikelihood | FilteredLikelihood] = []
        for label, coupled in coupled_names(entries).items():
            record, own = self.study.records[label], entries[label]
            is_plain = find_plain([entry.variable for entry in own.values()])
            self.is_linear &= bool(is_plain.all())
            names = names_on_nodes(record.problem, is_plain)
            names = names if names and set(coupled) <= set(names) else list(own)
            entries[label] = {name: own[name] for name in names}
            self.likelihoods.append(likelihood_of(record.problem, record.rows_from_start, names))
        settlings = [each.settling for each in self.likelihoods if isinstance(each, RunLikelihood) and each.settling]
        for settling in settlings:
            settling.sharers = sum(other.dynamics.starts == settling.dynamics.starts for other in settlings)
        self.target = JointTarget(JointUnknowns(entries, self.likelihoods), self.advance)
        self.is_black_box = self.records[0].problem.dynamics.equations is None
        self.is_filtered = isinstance(self.likelihoods[0], FilteredLikelihood)

    @cached_property
    def first_fits(self) -> dict[int, gaussian.FirstFit]:
        """Of some experiments alone, by their number. A filter follows a record where a run from a guess would not."""
        stride = -(-len(self.records) // _FIRST_FITS)
        numbers = [n for n, part in enumerate(self.target.parts) if part.size or not n % stride]
        fits = {number: gaussian.first_fit(self.records[number], patient=False) for number in numbers}
        return {number: fit for number, fit in fits.items() if fit is not None}

    def _guesses(self) -> np.ndarray:
        """The prior's centre; the median of the first fits; and each of a few of them."""
        target, centres = self.target, {number: fit.centre for number, fit in self.first_fits.items()}
        centre = target.prior.means[target.prior.weights.argmax()]
        own, usual = centre.copy(), target.unknowns.shared.values(centre[target.shared, None])[:, 0]
        shared = np.full((len(centres), len(usual)), np.nan)
        for row, (number, found) in zip(shared, centres.items(), strict=True):
            part = target.parts[number]
            values, count = np.array([found[name] for name in part.names]), len(part.own.is_plain)
            own[part.span] = part.own.locate(values[part.picks < count]) if part.size else ()
            row[part.picks[part.picks >= count] - count] = values[part.picks >= count]
        if not centres:
            return centre[:, None]
        middle = np.where(np.isnan(shared).all(axis=0), usual, np.ma.median(np.ma.masked_invalid(shared), axis=0).data)
        rows = [middle, *np.where(np.isnan(shared), middle, shared)[:: -(-len(shared) // _FIRST_FITS)]]
        return np.transpose(
            [centre, *(np.append(own[: target.shared.start], target.unknowns.shared.locate(row)) for row in rows)]
        )

    def cloud(self, method: FullBayes | None) -> tuple[Check, Cloud]:
        target = self.target
        peak = linear_peak(target) if self.is_linear else highest_peak(target, self._guesses())
        if self.is_linear:
            check = LINEAR
        elif method is None:
            check, peak = Check(method=LAPLACE, form=GAUSSIAN), polished(target, peak)
        elif self.is_black_box and self.is_filtered and method.max_runs is None:
            form = (
                "a Gaussian approximation, as filtering a black box at each node is costly, and max_runs was not given"
            )
            check = Check(method=LAPLACE, form=form)
        else:
            budget = method.max_runs or (BLACK_BOX_NOISE_RUNS if self.is_black_box else None)
            is_cheap = not (self.is_black_box or self.is_filtered)
            examination = JointExamination(target, peak, method.nodes, budget, is_cheap, bool(self.first_fits))
            (check, cloud), peak = examination.run(), examination.peak
            check = self._with_misfits(with_filter_noted(check, self.likelihoods), peak.centre)
            if cloud is not None:
                return check, cloud
        count = _BLACK_BOX_NODES if self.is_black_box else _FILTERED_NODES if self.is_filtered else _GAUSSIAN_NODES
        if target.likelihood.work and not self.is_filtered:
            count = int(np.clip(_GAUSSIAN_WORK * target.runs / target.likelihood.work, _BLACK_BOX_NODES, count))
        cloud = gaussian_cloud(peak, count)
        if self.is_linear:
            check = replace(check, form=f"{check.form}, but its quantiles and correlations rest on {count:,} nodes")
        if not (self.is_linear or self.is_filtered):
            if not (kept := np.isfinite(target.log_density(cloud.points))).any():
                raise DivergenceError("The model fails all around the best fit. Narrow the priors, or mend it there.")
            cloud = Cloud(cloud.points[:, kept], np.full(kept.sum(), 1 / kept.sum()), cloud.modes[kept], *cloud[3:])
        return check, cloud

    def _with_misfits(self, check: Check, peak: np.ndarray) -> Check:
        """An unknown noise would hide that the experiments disagree, or that the best fit was missed."""
        target, labels = self.target, list(self.study.records)
        shared, lost = target.unknowns.shared.values(peak[target.shared, None]), []
        for number, first in self.first_fits.items():
            part = target.parts[number]
            term = part.fit(peak[part.span, None], shared).log_likelihood[0]
            if not follows(term, first.log_evidence, target.stencil, part.likelihood.readings):
                lost.append(str(labels[number]))
        if not lost:
            return check
        doubt = (
            f"A filter fits {listing(lost)} far better alone than this posterior does. Something that is shared may "
            "differ between the experiments: give it pf.each. Or no run can follow the record, as in chaos: add "
            "diffusion=."
        )
        return replace(check, verified=False, doubt=" ".join(filter(None, [check.doubt, doubt])))

    def histories(self, check: Check, cloud: Cloud, store: bool) -> list[History]:
        """All on the same nodes and germs."""
        from scipy.special import ndtri

        target, records, count = self.target, self.records, len(self.records[0].problem.model.states)
        if self.is_filtered:
            cloud = tables.thinned(cloud, count * sum(len(record.rows.times) + 1 for record in records))
            stream = SobolStream(target.size + 1 + count * len(records))
            normals = ndtri(stream.take(len(cloud.weights))[target.size + 1 :]).reshape(len(records), count, -1)
        germs = cloud._replace(points=cloud.points[::-1][:_MOST_GERMS])
        histories, shared = [], new_germs((HERMITE,) * len(germs.points))
        for number, values in enumerate(target.unknowns.by_experiment(cloud.points)):
            record, likelihood = records[number], self.likelihoods[number]
            if isinstance(likelihood, RunLikelihood):
                history = tables.history_at_runs(record, likelihood, germs, values, store, shared)
                history.tally.model_runs = likelihood.trajectories.steps if self.is_black_box else 0
            else:
                history = tables.history_at_filters(
                    record, likelihood, germs, values, normals[number], store, self.advance, shared, seed=number
                )
            history.check = check
            histories.append(history)
        tables.note_evidence(histories, self._innovations(cloud), cloud.log_evidence)
        return histories

    def _innovations(self, cloud: Cloud) -> Sequence[Estimates | None]:
        """Those of each experiment, given the ones before it; or under process noise, of its filter at the peak."""
        if runs := [each for each in self.likelihoods if isinstance(each, RunLikelihood)]:
            return tables.innovations(self.target, runs, cloud)
        pairs = zip(self.likelihoods, self.target.unknowns.by_experiment(cloud.peak[:, None]), strict=True)
        return [tables.filter_at(each, values) for each, values in pairs if isinstance(each, FilteredLikelihood)]
