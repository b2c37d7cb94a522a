"""`sparse_expansion`: a polynomial chaos expansion from fewer runs than it has terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.marginals import Marginal, marginals
from pcefilt.algebra.operands import finite_array
from pcefilt.algebra.polynomials.basis import check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.germs import Germ, families_of, locate
from pcefilt.algebra.series.expansion import used_germs
from pcefilt.algebra.series.transforms import invert_increasing
from pcefilt.algebra.surrogates.relevance import FOLDS, held_out_residuals, relative_error, sparse_fit
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import DataError, ModelError, check_positive, warn_accuracy
from pcefilt.runtime.memory import check_memory
from pcefilt.runtime.options import plain_numbers

FEWEST_RUNS = FOLDS
"""Cross-validation needs a run in each fold."""

POOR_FIT = 0.3
"""Past this validation error, a fit lacks about a tenth of the variance and is doubted."""

_REACH = 40.0
"""The germs of a sample are looked for within this many standard deviations."""

_SAMPLE_TOLERANCE = 1e-6
"""A sample may lie this far outside the range of the inputs, as it does after a trip through single precision."""


class SparseExpansion(NamedTuple):
    """A fitted random variable, and for each component its cross-validated RMS error over its standard deviation."""

    variable: RandomVariable
    validation_error: Any


@plain_numbers
def sparse_expansion(
    inputs: RandomVariable,
    samples: ArrayLike,
    values: ArrayLike,
    *,
    degree: int = 3,
    q: float = 1.0,
    tolerance: float = POOR_FIT,
) -> SparseExpansion:
    """Fit an expansion to runs that you already have, by the relevance vector machine (Rosić 2019, §7.2).

    Each coefficient has a normal prior whose precision maximises the evidence, which sets most of them to exactly
    zero. To have the runs chosen and made for you, use ``pf.Regression(runs=...).project(function, inputs)``.

    Parameters
    ----------
    inputs : RandomVariable
        The uncertain inputs, such as a `stack` of named distributions or a `multivariate_normal`.
    samples : array of shape ``(runs,) + inputs.shape``
        The inputs of each run, as from ``inputs.sample(runs)``.
    values : array of shape ``(runs, ...)``
        The outputs of each run.
    degree, q
        The truncation of the candidate terms.
    tolerance : float
        The validation error past which to warn.

    Returns
    -------
    variable : RandomVariable
        It is in the germs of `inputs`, so ``variable.sobol(inputs[0])`` is the share of its variance due to that input.
    validation_error : float or array
        The error by five-fold cross-validation, in standard deviations of each output.

    Examples
    --------
    >>> x = pf.uniform(-np.ones(10), 1)
    >>> runs = x.sample(60, rng=0)
    >>> y, error = pf.sparse_expansion(x, runs, runs[:, 0] + runs[:, 1] * runs[:, 2], degree=3)
    >>> y.basis.size, y.sobol(x[0]).round(6), bool(error < 1e-8)
    (286, array([0.75]), True)
    """
    check_truncation(degree, q, lowest=1)
    check_positive("tolerance", tolerance)
    if not isinstance(inputs, RandomVariable):
        raise ModelError(f"inputs must be one random variable, got {inputs!r}. Join several with pf.stack.")
    points, outputs = _checked_runs(inputs, samples, values)
    germs, nodes = _germs_at(inputs, points.reshape(len(points), -1).T)
    basis = total_degree_basis(families_of(germs), degree, q)
    what = f"Fitting {basis.size:,} terms to {len(points):,} runs"
    check_memory(3 * basis.size * len(points), what, "Lower the degree, or q.")
    polynomials = basis.evaluate(nodes)
    rows = outputs.reshape(len(outputs), -1).T
    errors = relative_error(held_out_residuals(polynomials, rows), rows)
    if errors.max() > tolerance:
        warn_accuracy(poor_fit(errors.max(), len(points), basis.size, degree))
    coefficients = sparse_fit(polynomials, rows).reshape(*outputs.shape[1:], basis.size)
    variable = RandomVariable.from_coefficients(coefficients, basis, germs)
    return SparseExpansion(variable, errors.reshape(outputs.shape[1:])[()])


def poor_fit(error: float, runs: int, terms: int, degree: int) -> str:
    """Word the warning for a fit with this validation error."""
    return (
        f"The fit of {terms} terms to {runs} runs misses the runs left out of it by {error:.2g} standard deviations. "
        f"Make more runs, narrow the inputs, or try another degree than {degree}."
    )


def _checked_runs(inputs: RandomVariable, samples: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    points = finite_array(samples, "samples")
    outputs = finite_array(values, "values")
    if points.ndim == 0 or points.shape[1:] != inputs.shape or outputs.shape[:1] != points.shape[:1]:
        raise DataError(
            f"samples and values need a row for each run, and a row of samples the shape {inputs.shape} of the "
            f"inputs, but their shapes are {points.shape} and {outputs.shape}."
        )
    if len(points) < FEWEST_RUNS:
        raise DataError(f"A fit and its validation need at least {FEWEST_RUNS} runs, got {len(points)}.")
    return points, outputs


def _germs_at(inputs: RandomVariable, points: np.ndarray) -> tuple[tuple[Germ, ...], np.ndarray]:
    """Return the germs of `inputs`, and the ``(germs, runs)`` values at which it equals ``(components, runs)`` points.

    Each component must be a monotone map of a latent variable that is affine in the germs.
    """
    components = [marginal for _, marginal in marginals(inputs)]
    germs = tuple(used_germs(inputs))
    means = np.zeros((len(components), 1))
    slopes = np.zeros((len(components), len(germs)))
    for row, component in enumerate(components):
        if component.latent.is_affine:
            latent = component.latent.function
            means[row] = latent.coefficients[0]
            slopes[row, locate(latent.germs, germs)] = latent.slopes
    spreads = np.linalg.norm(slopes, axis=1, keepdims=True)
    spreads[spreads == 0] = 1.0
    is_affine = all(component.latent.is_affine for component in components)
    if not germs or not is_affine or np.linalg.matrix_rank(slopes / spreads) < len(germs):
        raise ModelError(
            f"The samples do not determine the germs of {inputs!r}. Pass the uncertain inputs themselves, such as "
            "pf.stack([pf.normal(), pf.lognormal()]), and not a function of them."
        )

    signs = np.sign([[component.scale] for component in components])
    reach = _REACH * spreads
    latents = invert_increasing(
        lambda trial: signs * _values_at(components, trial), signs * points, means - reach, means + reach
    )
    nodes = np.linalg.lstsq(slopes / spreads, (latents - means) / spreads)[0]

    # A sample that the inputs cannot take is not reproduced by germs within their range.
    lowest, highest = np.array([germ.family.support for germ in germs]).clip(-_REACH / 2, _REACH / 2).T
    reproduced = _values_at(components, means + slopes @ nodes.clip(lowest[:, None], highest[:, None]))
    tolerance = _SAMPLE_TOLERANCE * (np.abs(points) + inputs.std().reshape(-1, 1))
    impossible = np.any(np.abs(reproduced - points) > tolerance, axis=0)
    if impossible.any():
        run = impossible.argmax()
        raise DataError(
            f"Sample {run}, {points[:, run]}, is not a value that the inputs {inputs!r} can take. Leave that run out, "
            "or widen the inputs."
        )
    return germs, nodes


def _values_at(components: Sequence[Marginal], latents: np.ndarray) -> np.ndarray:
    return np.array([each.offset + each.scale * each.map(row) for each, row in zip(components, latents, strict=True)])
