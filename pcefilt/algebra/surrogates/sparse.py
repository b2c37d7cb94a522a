"""`sparse_expansion`: a polynomial chaos expansion from fewer runs than it has terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.polynomials.basis import check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.surrogates.relevance import held_out_residuals, relative_error, sparse_fit
from pcefilt.algebra.variable import RandomVariable, finite_array
from pcefilt.runtime.errors import DataError, ModelError, check_positive, warn_accuracy
from pcefilt.runtime.memory import check_memory
from pcefilt.runtime.options import plain_numbers

FEWEST_RUNS = 5
POOR_FIT = 0.3
"""The validation error past which a fit is doubted: it then misses about a tenth of the variance."""

_REACH = 40.0  # standard deviations of a germ within which a sample is looked for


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
        In the germs of `inputs`, so ``variable.sobol(inputs[0])`` is the share of its variance due to that input.
    validation_error : float or array
        By five-fold cross-validation, in standard deviations of each output.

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
    basis = total_degree_basis(tuple(germ.family for germ in germs), degree, q)
    what = f"Fitting {basis.size:,} terms to {len(points):,} runs"
    check_memory(3 * basis.size * len(points), what, "Lower the degree, or q.")
    polynomials, rows = basis.evaluate(nodes), outputs.reshape(len(outputs), -1).T
    errors = relative_error(held_out_residuals(polynomials, rows), rows)
    if errors.max() > tolerance:
        warn_accuracy(poor_fit(errors.max(), len(points), basis.size, degree))
    coefficients = sparse_fit(polynomials, rows).reshape(*outputs.shape[1:], basis.size)
    variable = RandomVariable.from_coefficients(coefficients, basis, germs)
    return SparseExpansion(variable, errors.reshape(outputs.shape[1:])[()])


def poor_fit(error: float, runs: int, terms: int, degree: int) -> str:
    return (
        f"The fit of {terms} terms to {runs} runs misses the runs left out of it by {error:.2g} standard deviations. "
        f"Make more runs, narrow the inputs, or try another degree than {degree}."
    )


def _checked_runs(inputs: RandomVariable, samples: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    points, outputs = finite_array(samples, "samples"), finite_array(values, "values")
    if points.ndim == 0 or points.shape[1:] != inputs.shape or outputs.shape[:1] != points.shape[:1]:
        raise DataError(
            f"samples and values need a row for each run, and a row of samples the shape {inputs.shape} of the "
            f"inputs, but their shapes are {points.shape} and {outputs.shape}."
        )
    if len(points) < FEWEST_RUNS:
        raise DataError(f"A fit and its validation need at least {FEWEST_RUNS} runs, got {len(points)}.")
    return points, outputs


def _germs_at(inputs: RandomVariable, points: np.ndarray) -> tuple[tuple[Germ, ...], np.ndarray]:
    """The germs of `inputs`, and the ``(germs, runs)`` values at which it equals ``(components, runs)`` points."""
    parts = [marginal for _, marginal in marginals(inputs)]
    germs = tuple(used_germs(inputs))
    affine = np.zeros((len(parts), 1 + len(germs)))
    for row, part in zip(affine, parts, strict=True):
        if part.latent.is_affine:
            latent = part.latent.function
            row[0], row[1 + locate(latent.germs, germs)] = latent.coefficients[0], latent.slopes

    def mapped(latents: np.ndarray) -> np.ndarray:
        return np.array([part.offset + part.scale * part.map(row) for part, row in zip(parts, latents, strict=True)])

    spreads = np.linalg.norm(affine[:, 1:], axis=1, keepdims=True)
    scales = np.where(spreads > 0, spreads, 1.0)
    slopes = affine[:, 1:] / scales
    if not germs or not all(part.latent.is_affine for part in parts) or np.linalg.matrix_rank(slopes) < len(germs):
        raise ModelError(
            f"The samples do not determine the germs of {inputs!r}. Pass the uncertain inputs themselves, such as "
            "pf.stack([pf.normal(), pf.lognormal()]), and not a function of them."
        )
    lower, upper = (np.full(points.shape, affine[:, :1] + side * _REACH * scales) for side in (-1, 1))
    for _ in range(64):  # each map is monotone, so bisect
        middle = (lower + upper) / 2
        beyond = (mapped(middle) - points) * [[part.scale] for part in parts] > 0
        lower, upper = np.where(beyond, lower, middle), np.where(beyond, middle, upper)
    nodes = np.linalg.lstsq(slopes, (middle - affine[:, :1]) / scales)[0]
    supports = np.array([germ.family.support for germ in germs]).clip(-_REACH / 2, _REACH / 2)
    reached = mapped(affine[:, :1] + affine[:, 1:] @ nodes.clip(supports[:, :1], supports[:, 1:]))
    if (missed := np.abs(reached - points) > 1e-6 * (np.abs(points) + inputs.std().reshape(-1, 1))).any():
        run = missed.any(axis=0).argmax()
        raise DataError(f"Sample {run}, {points[:, run]}, is not a value that the inputs {inputs!r} can take.")
    return germs, nodes
