"""Bayes' rule for a random variable, given a measurement of another one on the same germs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.grouping import linked
from pcefilt.algebra.polynomials.germs import conditioned_germ, excluding, version_of
from pcefilt.algebra.series.expansion import align, related, used_germs
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.renaming import with_germs
from pcefilt.algebra.variable import RandomVariable, concatenate
from pcefilt.filters.updates.perfect_sensors import check_attainable
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.posteriors.inference import MOST_UNKNOWNS, Demands
from pcefilt.posteriors.static.density import static_density
from pcefilt.posteriors.static.forward import Forward
from pcefilt.posteriors.static.inputs import Inputs
from pcefilt.posteriors.static.iteration import Iteration
from pcefilt.posteriors.static.nodes import NO_NODES, infer, misfit_doubts
from pcefilt.posteriors.static.readings import Readings, is_gaussian
from pcefilt.runtime.errors import DivergenceError, warn_accuracy
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.propagators import Quadrature

_WORK_PER_OPERATION = 10  # A formula's operation on one number takes so many nanoseconds, with its share of the rest.
_MOST_BLOCKS = 500  # So many blocks take about a minute, which is the budget of one posterior.
_BY_NAME = "To accept this answer without a warning, pass method=pf.SquareRootUpdate()."
_OTHER_MEASUREMENTS = (
    "One of these variables comes from pf.update, and the other from its prior or from another update of that prior. "
    "They rest on different data, so they have no joint distribution and cannot be combined. Compare their means and "
    "quantiles, or stack all that you need into one prior and compute each prediction from the latest posterior. For "
    "an update that is a function of its prior, pass method=pf.LinearUpdate() or pf.SquareRootUpdate()."
)


def conditioned(x: RandomVariable, y: RandomVariable, readings: Readings, demands: Demands) -> RandomVariable:
    """Return the posterior of the vector `x`, given the `readings` of the vector `y`."""
    x, y = related(x, y)
    return _apart_from_prior(_posterior(x, y, readings, demands), x, y, readings)


def _apart_from_prior(
    posterior: RandomVariable, x: RandomVariable, y: RandomVariable, readings: Readings
) -> RandomVariable:
    """Return the posterior on germs that cannot be combined with those of the prior that the measurement has changed.

    An exact update only moves the germs to a new version, so two variables that are given the same measurement stay
    jointly right. Nodes have new germs, which replace the changed ones for good.
    """
    earlier = {*x.germs, *y.germs}
    added = [germ for germ in posterior.germs if germ not in earlier]
    changed = used_germs(y)
    if added:
        kept = set(used_germs(posterior))
        changed += [germ for germ in used_germs(x) if germ not in kept]
    sources = {germ.source for germ in changed}
    remaining = [germ for germ in posterior.germs if germ.source in sources]

    noise = readings.noise
    covariance = noise.variances if noise.is_diagonal else noise.cov()
    arrays = [y._trimmed().coefficients, readings.values, noise.mean(), covariance]
    version = version_of([*changed, *added], *[array.tobytes() for array in arrays])
    if not added:
        return with_germs(posterior, {germ: conditioned_germ(germ, version, _OTHER_MEASUREMENTS) for germ in remaining})
    renewed = [replace(germ, origin=hash((germ.origin, version)), isolation=None) for germ in remaining]
    marked = excluding((*added, *renewed), [*changed, *remaining], _OTHER_MEASUREMENTS, version)
    return with_germs(posterior, dict(zip([*added, *remaining], marked, strict=True)))


def _posterior(x: RandomVariable, y: RandomVariable, readings: Readings, demands: Demands) -> RandomVariable:
    if readings.is_gaussian and is_gaussian(y) and is_gaussian(x):
        return _linear_update(x, y, readings)
    if readings.noise_doubt:
        warn_accuracy(readings.noise_doubt)
    x, y = align(x, y)
    blocks = _independent_blocks(x, y, readings)
    with recorded_warnings() as doubts:
        parts = [_of_block(x[block.of_x], y[block.of_y], readings.select(block.of_y), demands) for block in blocks]
    for doubt in dict.fromkeys(doubts):
        warn_accuracy(doubt)
    places = [block.of_x for block in blocks]
    unmeasured = np.setdiff1d(np.arange(x.size), np.concatenate(places))
    if len(unmeasured):
        places.append(unmeasured)
        parts.append(x[unmeasured])
    return concatenate(parts)[np.argsort(np.concatenate(places))]


class _Block(NamedTuple):
    """The positions of some components of x and of y, which are independent of all others."""

    of_x: np.ndarray
    of_y: np.ndarray


def _independent_blocks(x: RandomVariable, y: RandomVariable, readings: Readings) -> list[_Block]:
    """Split the problem, as the nodes for several small ones are far fewer than those for their product."""
    whole = [_Block(np.arange(x.size), np.arange(y.size))]
    if not readings.noise.is_diagonal or (readings.is_gaussian and is_gaussian(y)):
        return whole
    program = Program([*x._all_formulas, *y._all_formulas])
    groups = linked([program.masks[formula] for formula in program.roots])
    blocks = [_Block(group[group < x.size], group[group >= x.size] - x.size) for group in groups]
    blocks = [block for block in blocks if len(block.of_y)]
    return blocks if len(blocks) <= _MOST_BLOCKS else whole


def _of_block(x: RandomVariable, y: RandomVariable, readings: Readings, demands: Demands) -> RandomVariable:
    """Return the posterior of one block by the best method that applies: exact, at nodes, or linear with a warning."""
    inputs = Inputs(y, x)
    if not inputs.size or not x.size:
        check_attainable(x, y, readings.values, readings.noise)
        return x
    if readings.is_gaussian and is_gaussian(y):
        return inputs.substituted(_linear_update(inputs.prior(), y, readings))

    if inputs.size > MOST_UNKNOWNS:
        posterior = None
        doubt = (
            f"The measurement is not Gaussian, and depends on {inputs.size} unknowns, which are too many for nodes. So "
            f"only the means and the covariances were used, and Bayes' answer may differ. {_BY_NAME}"
        )
    elif readings.noise.is_singular:
        posterior = _by_iteration(inputs, readings)
        doubt = (
            "A sensor without noise has no likelihood by which to weight nodes, and the model is far from linear or "
            "cannot give its reading. So only the means and the covariances were used. Give it a noise_std for Bayes' "
            f"answer. {_BY_NAME}"
        )
    else:
        posterior = _at_nodes(x, y, inputs, readings, demands)
        doubt = NO_NODES
    if posterior is not None:
        return posterior
    warn_accuracy(doubt)
    return _linear_update(x.with_coefficients(x.coefficients), y.with_coefficients(y.coefficients), readings)


def _linear_update(x: RandomVariable, y: RandomVariable, readings: Readings) -> RandomVariable:
    check_attainable(x, y, readings.values, readings.noise)
    return SquareRootUpdate()(x, y, readings.values, readings.noise)


def _at_nodes(
    x: RandomVariable, y: RandomVariable, inputs: Inputs, readings: Readings, demands: Demands
) -> RandomVariable | None:
    """Return the posterior of `x` from weighted nodes, or None if no node has a weight.

    The nodes hold the inputs or `x` itself, whichever are fewer. So a Gaussian field keeps what was not measured as it
    is, and a loop over a small state does not gather ever more inputs.
    """
    holds_x = False
    # With only some of its inputs at nodes, each component of such a field would need integrals of its own.
    is_curved_field = x.size > MOST_UNKNOWNS and x.basis.degree > 1
    if x.size <= inputs.size or is_curved_field:
        joint = Inputs(y, x, of_both=True)
        if joint.size <= MOST_UNKNOWNS:
            holds_x = x.size <= joint.size
            inputs = joint
    cost = _WORK_PER_OPERATION * inputs.cost
    density = static_density(inputs.prior(), inputs.predict, readings, cost)
    if not density.size:  # An earlier posterior has left no uncertainty.
        return x
    check, nodes = infer(density, demands)
    if nodes is None:
        return None
    doubts = [check.doubt] if check.doubt else misfit_doubts(nodes.misfit, y.size)
    for doubt in doubts:
        warn_accuracy(doubt)
    if holds_x:
        return nodes._replace(values=inputs.x_at(nodes.values)).variable(x.germs)
    return inputs.substituted(nodes.variable(x.germs))


def _by_iteration(inputs: Inputs, readings: Readings) -> RandomVariable | None:
    """Return the posterior by the Gauss-Newton iteration, or None if that fails or finds the model far from linear."""

    def predict(point: np.ndarray) -> np.ndarray:
        return inputs.predict(point[:, None])[:, 0]

    forward = Forward(predict, (inputs.size,), readings.measurement, degree=2, propagator=Quadrature())
    try:
        with recorded_warnings() as doubts:
            answer = Iteration(forward, StandardisedPrior.of(inputs.prior()), readings).solve()
    except DivergenceError:
        return None
    if not answer.converged or answer.nonlinearity > 1:
        return None
    for doubt in doubts + answer.doubts(remedy="Give every sensor some noise, to have it corrected."):
        warn_accuracy(doubt)
    return inputs.substituted(answer.variable(degree=1))
