"""Bayes' rule for a random variable, given a measurement of another one on the same germs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.series.expansion import align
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

_WORK_PER_OPERATION = 10  # A formula's operation on one number, with its share of weighing the node, in nanoseconds.
_BY_NAME = "To accept this answer without a warning, pass method=pf.SquareRootUpdate()."


def conditioned(x: RandomVariable, y: RandomVariable, readings: Readings, demands: Demands) -> RandomVariable:
    """Return the posterior of the vector `x`, given the `readings` of the vector `y`."""
    is_linear = readings.is_gaussian and is_gaussian(y)
    if is_linear and is_gaussian(x):
        return _linear_update(x, y, readings)
    x, y = align(x, y)
    inputs = Inputs(y, x)
    if not inputs.size:
        check_attainable(x, y, readings.values, readings.noise)
        return x
    if is_linear:
        return inputs.substituted(_linear_update(inputs.prior(), y, readings))

    if readings.noise_doubt:
        warn_accuracy(readings.noise_doubt)
    if inputs.size > MOST_UNKNOWNS:
        posterior = None
        doubt = (
            f"The measurement is not Gaussian, and depends on {inputs.size} unknowns, which are too many for nodes. So "
            f"only the means and the covariances were used, and Bayes' answer may differ. {_BY_NAME}"
        )
    elif readings.noise.is_singular:
        posterior = _by_iteration(inputs, readings)
        doubt = (
            "A sensor without noise leaves the unknowns on a curved surface, or on none, and no node can meet it. So "
            f"only the means and the covariances were used. Give it a noise_std for Bayes' answer. {_BY_NAME}"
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
    """Find the posterior of the inputs at weighted nodes, if any has a weight.

    The nodes hold the inputs or `x` itself, whichever are fewer. So a field keeps what was not measured as it is, and
    a loop over a small state does not gather ever more inputs.
    """
    holds_x = False
    if x.size <= inputs.size:
        joint = Inputs(concatenate([y, x]), x)
        if joint.size <= MOST_UNKNOWNS:
            inputs = joint
            holds_x = True
    cost = _WORK_PER_OPERATION * inputs.cost
    density = static_density(inputs.prior(), lambda values: inputs.predict(values)[: y.size], readings, cost)
    if not density.size:  # An earlier posterior has left no uncertainty.
        return x
    check, nodes = infer(density, demands)
    if nodes is None:
        return None
    for doubt in [check.doubt] if check.doubt else misfit_doubts(nodes.misfit, y.size):
        warn_accuracy(doubt)
    if holds_x:
        return nodes._replace(values=inputs.predict(nodes.values)[y.size :]).variable(x.germs)
    return inputs.substituted(nodes.variable(x.germs))


def _by_iteration(inputs: Inputs, readings: Readings) -> RandomVariable | None:
    """Solve for the inputs by the Gauss-Newton iteration, unless it finds the model curved over their posterior."""
    count = len(readings.values)
    measurement = replace(readings.measurement, mask=np.ones(count, dtype=bool), shape=(count,), names=None)
    forward = Forward(lambda point: inputs.predict(point[:, None])[:, 0], (inputs.size,), measurement, 2, Quadrature())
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
