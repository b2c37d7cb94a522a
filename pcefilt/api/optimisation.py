"""`optimize` and `log_density`: the best fit, and the density itself, without integration over the unknowns."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from pcefilt.algebra.series.expansion import used_germs
from pcefilt.api.assimilation import read_with_unknown_noise
from pcefilt.api.full_bayes import FullBayes
from pcefilt.api.record_fit import BLACK_BOX_RUNS
from pcefilt.filters.record import Timing
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import own_name
from pcefilt.numerics.budget import Budget
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.inference import Demands
from pcefilt.posteriors.lengthening import beginning, lengthened_guesses
from pcefilt.posteriors.likelihoods import is_exactly_read, likelihood_of
from pcefilt.posteriors.point.marginal import MarginalObjective, marginal_optima, smooth_marginal
from pcefilt.posteriors.point.named import NamedUnknowns
from pcefilt.posteriors.point.objective import Objective
from pcefilt.posteriors.point.public_density import LogPosterior
from pcefilt.posteriors.point.search import find_optima
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_inference import JointInference
from pcefilt.posteriors.several.joint_unknowns import Entry, JointUnknowns, coupled_names
from pcefilt.posteriors.several.study import Study, experiments_in
from pcefilt.results.best_fit import BestFit
from pcefilt.results.diagnostics import log_jacobian
from pcefilt.runtime.errors import DataError, ModelError, check_choice, check_count, warn_accuracy
from pcefilt.runtime.memory import explains_memory
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.parallel import using_executor
from pcefilt.runtime.progress import progress_bar
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.solvers.stepping.relaxing import Relaxing

MOST_STARTS = 100_000

_STIFF_TOLERANCE = 1e-6  # `log_density` is called very often, so its stiff runs are looser than a simulation's.


@explains_memory
@plain_numbers
def optimize(
    model: BaseModel,
    prior: Mapping[Any, Any],
    data: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    t0: Any = None,
    objective: Literal["likelihood", "posterior"] = "likelihood",
    starts: int | None = None,
    integrator: Integrator | None = None,
    times: Any = None,
    time_unit: str | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> BestFit:
    """Return the values that fit the data best, with their standard errors and profile likelihoods.

    Every entry of the prior that is a distribution is estimated, and so is a noise level that is left out. The search
    is a trust-region method from many fixed starts. Under process noise a Gaussian filter integrates the states out,
    with their initial values, which is only approximate if the model is not linear. With a `population`, the subjects'
    own unknowns are integrated out, and the shared ones maximise the marginal likelihood.

    Each prior needs a density in closed form, so it cannot be a posterior at nodes or a formula of random variables.
    Every sensor needs some noise.

    Parameters
    ----------
    model, prior, data, noise_std, noise_cov, t0, integrator, times, time_unit, executor, progress
        As in `smooth`. The data may be one record or several experiments.
    objective : {"likelihood", "posterior"}
        For the maximum of the likelihood, the prior only bounds the unknowns and places the starts. The maximum of
        the posterior is that of its density in the user's units.
    starts : int, optional
        From how many points of the prior to search. By default there are 100, and about 500 while new maxima turn up,
        as far as about a minute's work or 6,000 runs of a black box allow. A number that you give, up to 100,000, is
        searched in full however long that takes.

    Returns
    -------
    BestFit
        It has the ``values``, their ``standard_errors``, the ``log_likelihood``, and ``profile`` and ``interval``.

    Warns
    -----
    AccuracyWarning
        If the default budget ran out while the search was still finding better fits.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> data = pd.DataFrame({"x": [1.02, 0.59, 0.38, 0.21]}, index=[0, 1, 2, 3])
    >>> best = pf.optimize(pf.Model({x: -k * x}), {x: 1.0, k: pf.lognormal(0.0, 1.0)}, data, noise_std=0.02)
    >>> print(f"{best.values['k']:.3f} ± {best.standard_errors['k']:.3f}")
    0.507 ± 0.017
    """
    check_choice("objective", objective, ["likelihood", "posterior"])
    if starts is not None:
        check_count("starts", starts)
        if starts > MOST_STARTS:
            raise ModelError(f"starts={starts:,} is past the limit of {MOST_STARTS:,}. Ask for fewer.")
    study = _read_study(model, prior, data, (noise_std, noise_cov), integrator, Timing(t0, times, time_unit))
    fit = _population_fit if study.is_population else _plain_fit
    with using_executor(executor), progress_bar(None, progress, "run") as advance:
        best = fit(study, objective == "posterior", starts, advance)
    if starts is None and not best.is_complete:
        tried = len(best.starts)
        warn_accuracy(
            f"The budget ran out after {tried} starts, of which {best.hits} reached the best fit, so there "
            f"may be a better one. Pass more, such as starts={max(4 * tried, 100)}, or narrow the priors."
        )
    return best


def log_density(
    model: BaseModel,
    prior: Mapping[Any, Any],
    data: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    t0: Any = None,
    integrator: Integrator | None = None,
    times: Any = None,
    time_unit: str | None = None,
) -> LogPosterior:
    """Return the log-prior plus the log-likelihood as a function, for emcee, SciPy and the like.

    All constants are included, so that its integral over the unknowns, in their own units, is the evidence. It has the
    unknowns and the limits of `optimize`. So for a `population` it is a function of the shared unknowns alone.

    Parameters
    ----------
    model, prior, data, noise_std, noise_cov, t0, integrator, times, time_unit
        As in `smooth`.

    Returns
    -------
    LogPosterior
        Call it with values in the order of its ``names``, or with a row of them for each of many points. It also has
        ``gradient``, ``log_likelihood``, ``likelihood_gradient`` and ``prior_points``.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> density = pf.log_density(pf.Model({x: 0}), {x: pf.normal(0, 1)}, pd.DataFrame({"x": [1.0]}), noise_std=1.0)
    >>> print(density.names, f"{density([0.0]):.4f}", density.gradient([0.0]).round(4))
    ('x',) -2.3379 [1.]
    """
    if integrator is None:
        integrator = Relaxing(stiff_tolerance=_STIFF_TOLERANCE)
    study = _read_study(model, prior, data, (noise_std, noise_cov), integrator, Timing(t0, times, time_unit))
    if study.is_population:
        return LogPosterior(_marginal_objective(study, has_prior=True))
    return LogPosterior(_objective_of(study, has_prior=True))


def _plain_fit(study: Study, has_prior: bool, starts: int | None, advance: Callable[[int], object]) -> BestFit:
    """Return the best fit of all the unknowns."""
    objective = _objective_of(study, has_prior)
    density = objective.density
    density.advance = advance
    optima = find_optima(objective, _guesses(study, density, starts), _budget(study, density, starts), starts)
    density.advance = int  # A profile makes more runs later, when the bar is closed.
    return BestFit(objective, optima, _noise_names(study))


def _population_fit(study: Study, has_prior: bool, starts: int | None, advance: Callable[[int], object]) -> BestFit:
    """Return the best fit of a population's shared unknowns."""
    joint = _density_of(study)
    joint.advance = advance
    inference = _inference_of(study, joint, starts)
    objective = _marginal_objective(study, has_prior, inference)
    optima = marginal_optima(objective, inference)
    best = BestFit(objective, optima, noise_names=())
    joint.advance = int
    return best


def _inference_of(study: Study, joint: JointDensity, starts: int | None = None) -> JointInference:
    """Return the inference of `smooth` with its default options, of which only the search is used."""
    _require_noise(study)
    problem = next(iter(study.records.values())).problem
    is_black_box = problem.dynamics.is_black_box
    demands = Demands(FullBayes.nodes, BLACK_BOX_RUNS if is_black_box else None)
    runs_are_cheap = not (is_black_box or problem.model.diffusion)
    return JointInference(joint, records=(), demands=demands, runs_are_cheap=runs_are_cheap, starts=starts)


def _marginal_objective(study: Study, has_prior: bool, inference: JointInference | None = None) -> Objective:
    """Return the objective of a population, as a function of the shared unknowns alone."""
    inference = inference or _inference_of(study, _density_of(study))
    unknowns = inference.joint.unknowns
    entries: dict[str, Entry] = {}
    variables = [""] * unknowns.shared.variable_count
    for label, experiment in zip(study.records, unknowns.experiments, strict=True):
        for row, place in experiment.shared_places.items():
            variables[place] = _display_name(study, experiment.names[row], label)
            entries.setdefault(variables[place], experiment.entries[row])
    if not entries:
        raise ModelError("There is nothing to estimate, as the population is known. pf.smooth finds its subjects.")
    named = NamedUnknowns(entries, unknowns.shared, variables)
    rebuild = partial(_marginal_objective, study)
    objective = MarginalObjective(
        smooth_marginal(inference), named, _log_constant(study), has_prior=True, rebuild=rebuild
    )
    return objective if has_prior else objective.without_prior()


def _budget(study: Study, density: PosteriorDensity, starts: int | None) -> Budget:
    """Return the budget of the search. It has no limit if the user has asked for a number of `starts`."""
    if starts is not None:
        return Budget(density)
    if any(record.problem.dynamics.is_black_box for record in study.records.values()):
        return Budget(density, most_runs=BLACK_BOX_RUNS)
    return Budget(density, most_work=Demands(FullBayes.nodes).most_work_for(density))


def _read_study(
    model: BaseModel, prior: Any, data: Any, noise: tuple[Any, Any], integrator: Integrator | None, timing: Timing
) -> Study:
    """Read the experiments. A single record is a study of one, in which every unknown counts as shared."""
    numerics = (Discretisation(None, 1.0, None), integrator, None, "row")
    tables = experiments_in(model, prior, data)
    if tables is not None:
        return Study.read(model, prior, tables, noise, numerics, timing)
    record, checked = read_with_unknown_noise(model, prior, data, noise, numerics, timing)
    return Study({None: record}, {None: checked}, frozenset(checked.names))


def _estimated(study: Study) -> dict[Hashable, dict[str, Entry]]:
    """Return the variables that each experiment's likelihood takes. A filter integrates out the others."""
    estimated = dict(study.entries)
    for label, coupled in coupled_names(estimated).items():
        problem = study.records[label].problem
        if problem.model.diffusion and study.needed_on_nodes(label, coupled) <= set(problem.dynamics.uncertain):
            estimated[label] = {name: estimated[label][name] for name in problem.dynamics.uncertain}
    return estimated


def _display_name(study: Study, name: str, label: Hashable) -> str:
    """Return the name under which the user sees a variable of the experiment with this `label`."""
    return name if name in study.shared else own_name(name, label)


def _noise_names(study: Study) -> set[str]:
    """Return the unknowns that only describe the sensors' noise."""
    return {
        _display_name(study, name, label)
        for label, record in study.records.items()
        for name in record.problem.dynamics.noise_only_parameters
    }


def _density_of(study: Study, share: float | None = None) -> JointDensity:
    """Return the posterior's density, given the whole of each record or that `share` of it."""
    estimated = _estimated(study)
    likelihoods = []
    for label, record in study.records.items():
        rows = record.rows_from_start if share is None else beginning(record.rows_from_start, share)
        likelihoods.append(likelihood_of(record.problem, rows, list(estimated[label])))
    return JointDensity(JointUnknowns(estimated, likelihoods, study.effects))


def _guesses(study: Study, density: PosteriorDensity, starts: int | None) -> np.ndarray:
    """Return the first starts: the centre of the prior, and what the beginnings of the records suggest."""
    centre = np.zeros((density.size, 1))
    problem = next(iter(study.records.values())).problem
    if starts == 1 or problem.dynamics.is_black_box or problem.model.diffusion:
        return centre
    return np.hstack([centre, lengthened_guesses(density, partial(_density_of, study))])[:, :starts]


def _require_noise(study: Study) -> None:
    if any(map(is_exactly_read, study.records.values())):
        raise DataError("A sensor without noise has no likelihood. Give it a small noise_std, or leave noise_std out.")


def _log_constant(study: Study) -> float:
    """Return what takes the log-likelihood from the sensors' scales to the units of the data."""
    return float(sum(log_jacobian(record.problem.model, record.rows).sum() for record in study.records.values()))


def _objective_of(study: Study, has_prior: bool) -> Objective:
    """Return the objective of a study without a population, as a function of all its unknowns."""
    _require_noise(study)
    estimated = _estimated(study)
    entries: dict[str, Entry] = {}
    variables = []
    for label, own in estimated.items():
        for name, entry in own.items():
            shown = _display_name(study, name, label)
            variables.append(shown)
            if shown not in entries and used_germs(entry.variable):
                entries[shown] = entry
    if not entries:
        raise ModelError(
            "There is nothing to estimate. In the prior, give a distribution to each value that is to be fitted. "
            "Under process noise, the initial values do not count."
        )
    density = _density_of(study)
    named = NamedUnknowns(entries, density.unknowns, variables)
    return Objective(density, named, _log_constant(study), has_prior, rebuild=partial(_objective_of, study))
