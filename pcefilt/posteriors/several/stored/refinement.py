"""Draws one experiment's stored nodes by adaptive importance sampling, and doubles them until two sets agree.

One proposal has to serve all training values of the shared unknowns. The constants are empirical.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.verification import verify
from pcefilt.numerics.weights import thin
from pcefilt.posteriors.several.stored.integrand import Integrand, SharedPoints
from pcefilt.posteriors.several.stored.interpolation import only_node, store
from pcefilt.posteriors.several.stored.nodes import StoredNodes

FIRST_NODES = 256
"""The first set of an experiment has so many nodes."""

_AGREEMENT = 0.15  # The quantiles of two sets may differ by so many stds.

# A proposal is a fitted mixture, with a wide one and the prior to keep the weights bounded.
_WIDE_SHARE = 1 / 8
_PRIOR_SHARE = 1 / 16
_WIDER = 2.6  # The wide mixture has so many times the stds of the fitted one.
_LAPLACE_WIDENING = 1.3  # A Gaussian from the local precision is widened by this, as the true tails may be longer.

# These govern a refit.
_NODES_PER_COMPONENT = 128  # Each component needs so many nodes for each coordinate.
_MOST_FITTED = 2048  # More nodes than this are thinned before the fit, to bound its cost.
_HEAVY = 8  # So many of the heaviest nodes get a Gaussian in the wide mixture.
_NEW_COMPONENTS = 2  # At most so many of those also join the fitted one.
_NEW_SHARE = 0.1  # Each starts with this weight, where the old components together have 1.


class Limits(NamedTuple):
    """The `error` of a log-integral at which a refinement stops, and the most `nodes` and `runs` that it may take."""

    error: float
    nodes: float
    runs: float


class Refinement(NamedTuple):
    """An experiment's latest `nodes`, and how far they differ from the set before them.

    Attributes
    ----------
    nodes : StoredNodes or None
        It is None if there are none yet, or if the likelihood could not be interpolated.
    error : float
        The std of the difference of the two log-integrals over the training values. It also includes half of the mean
        difference, which matters only to the evidence, and half of the interpolation error.
    disagreement : float
        The largest difference of a quantile of an own coordinate, in stds.
    cost : int
        The runs that these nodes took.
    is_short_of_runs : bool
        Whether only the limit on the runs has kept it from going on.
    """

    nodes: StoredNodes | None
    error: float = math.inf
    disagreement: float = math.inf
    cost: int = 0
    is_short_of_runs: bool = False


class _Proposal(NamedTuple):
    """The mixture that is `fitted` to an experiment's posterior, and a `wide` one that covers its tails."""

    fitted: Mixture
    wide: Mixture


@np.errstate(all="ignore")
def refine(
    integrand: Integrand, earlier: StoredNodes | None, training: SharedPoints, limits: Limits, seed: tuple[int, ...]
) -> Refinement:
    """Draw new nodes for these `training` values, and double them until two sets agree or the `limits` are reached.

    The first proposal is fitted to the `earlier` nodes, or without those to a set from Laplace's approximation.
    """
    size = integrand.experiment.size
    last_run = integrand.runs + limits.runs
    if not size:
        return Refinement(only_node(integrand), error=0.0, disagreement=0.0)
    stream = _ShiftedStream(size + 1, seed)

    def drawn(proposal: _Proposal, count: int) -> StoredNodes | None:
        widened = proposal.fitted.widened(1 + 0.4 / math.sqrt(size))  # Sobol nodes do best where the weights fade out.
        mixture = Mixture.joined(
            (1 - _WIDE_SHARE - _PRIOR_SHARE, widened),
            (_WIDE_SHARE, proposal.wide),
            (_PRIOR_SHARE, Mixture.standard(size)),
        )
        points, mixture = mixture.draw(count, stream)
        log_proposed = mixture.log_density(points) + math.log(count)
        return store(integrand, points, log_proposed, proposal.fitted, training, limits.error)

    nodes = earlier or drawn(_laplace_proposal(integrand), FIRST_NODES)
    if nodes is None:
        return Refinement(None)
    count = nodes.drawn
    old_weights, old_log_values = integrand.weights(nodes, training)
    while True:
        runs_before = integrand.runs
        old = Weighted(nodes.points, old_weights.mean(axis=0))
        nodes = drawn(_refitted(integrand, nodes, old_weights, count), count)
        if nodes is None:
            return Refinement(None)
        weights, log_values = integrand.weights(nodes, training)
        differences = np.ma.masked_invalid(log_values - old_log_values)
        error = math.hypot(differences.std(), differences.mean() / 2, nodes.interpolation_error / 2)
        disagreement = verify(Weighted(nodes.points, weights.mean(axis=0)), old).disagreement
        refinement = Refinement(nodes, error, disagreement, cost=integrand.runs - runs_before)

        has_converged = error <= limits.error and disagreement <= _AGREEMENT
        if has_converged or 2 * count > limits.nodes:
            return refinement
        if integrand.runs + 2 * refinement.cost > last_run:
            return refinement._replace(is_short_of_runs=True)
        old_weights = weights
        old_log_values = log_values
        count *= 2


def _laplace_proposal(integrand: Integrand) -> _Proposal:
    """Return a proposal with an equally weighted Gaussian at each of the experiment's own maxima."""
    centres = np.array([maximum.centre for maximum in integrand.own_maxima])
    covariances = np.linalg.inv([maximum.precision for maximum in integrand.own_maxima])
    laplace = Mixture.of(np.ones(len(centres)), centres, covariances).widened(_LAPLACE_WIDENING)
    return _Proposal(laplace, laplace.widened(_WIDER))


def _refitted(integrand: Integrand, nodes: StoredNodes, weights: np.ndarray, count: int) -> _Proposal:
    """Fit a proposal for `count` new nodes to the ``(training, N)`` `weights` of the earlier ones.

    The root mean square of the training values' densities is the proposal that gives their integrals the least
    variance. Heavy nodes show where the last one was too thin, as along a curved ridge, so they get components.
    """
    shares = np.sqrt(np.mean(weights**2, axis=0))
    kept, kept_shares = thin(shares, _MOST_FITTED)
    fitted = nodes.fitted
    spare_components = count // (_NODES_PER_COMPONENT * integrand.experiment.size) - len(fitted.weights)
    if spare_components <= 0 and len(fitted.weights) == 1:
        fitted = fitted.fitted(nodes.points[:, kept], kept_shares, steps=1)
        return _Proposal(fitted, fitted.widened(_WIDER))

    heavy = np.argsort(-shares, kind="stable")[:_HEAVY]
    local = integrand.local_gaussians(nodes.points[:, heavy])
    if spare_components > 0:
        first = slice(min(spare_components, _NEW_COMPONENTS))
        added = Mixture(local.weights[first], local.means[first], local.roots[first], local.flat[first])
        fitted = Mixture.joined((1.0, fitted), (_NEW_SHARE * _HEAVY, added))
    fitted = fitted.fitted(nodes.points[:, kept], kept_shares, steps=4)
    wide = Mixture.joined((1.0, fitted.widened(_WIDER)), (1.0, local.widened(_LAPLACE_WIDENING)))
    return _Proposal(fitted, wide)


@lru_cache(maxsize=32)
def _sobol_digits(size: int, count: int) -> np.ndarray:
    """Return the first 30 binary digits of the first Sobol points, as integers."""
    return (SobolStream(size).take(count) * 2**30).astype(np.int64)


class _ShiftedStream(SobolStream):
    """The first Sobol points again and again, each time with another digital shift from a fixed sequence.

    With the same points for all experiments, their errors would add up instead of cancelling.
    """

    def __init__(self, size: int, seed: tuple[int, ...]) -> None:
        self._size = size
        self._shifts = np.random.default_rng(seed)

    def take(self, count: int) -> np.ndarray:
        shift = self._shifts.integers(2**30, size=(self._size, 1))
        return ((_sobol_digits(self._size, count) ^ shift) + 0.5) / 2**30
