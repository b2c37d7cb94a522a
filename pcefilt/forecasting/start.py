"""The state that a forecast from a prior starts at."""

from __future__ import annotations

import math

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.timeline.state import State


def initial_state(model: BaseModel, prior: Prior, t0: float) -> State:
    """The prior on its own germs, with a transform wherever that keeps a variable exactly in its support."""
    pairs = [
        _latent_form(variable, model.bounds.get(name, (-math.inf, math.inf)))
        for name, variable in prior.variables.items()
    ]
    latent = stack(latent for latent, _ in pairs)
    germs = tuple(used_germs(latent))
    used = latent.basis.degrees[latent.coefficients.any(axis=0)]
    basis = total_degree_basis(tuple(germ.family for germ in germs), 1)
    if used.max(initial=0) > 1:
        germs, basis = latent.germs, latent.basis
    transforms = tuple(each for _, each in pairs)
    return State(t0, prior.names, latent.coefficients_on(basis, germs), basis, transforms, germs, prior.origin)


def _latent_form(variable: RandomVariable, bounds: tuple[float, float]) -> tuple[RandomVariable, Transform]:
    _, marginal = next(marginals(stack([variable])))
    if marginal.is_constant or not marginal.latent.is_gaussian:
        return variable, IDENTITY
    (mean,), ((spread,),), (transform,) = gaussian_coordinates([variable], [bounds])
    if transform.is_identity:
        return variable, IDENTITY
    score = variable.with_coefficients(variable.coefficients * (variable.basis.degrees == 1))
    return mean + spread * score / score.std(), transform
