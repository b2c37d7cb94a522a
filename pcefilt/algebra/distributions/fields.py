"""Random fields as priors, by the Karhunen-Loève expansion."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.distributions.constructors import gaussian, named
from pcefilt.algebra.distributions.covariances import ROUNDING, checked_symmetric, eigenpairs
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.operands import finite_array
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.series.transforms import EXPONENTIAL
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.memory import check_memory
from pcefilt.runtime.options import plain_numbers

Covariance = Callable[[np.ndarray, np.ndarray], ArrayLike]

_FULL_DECOMPOSITION = 1000
"""Up to this many points, computing all modes is quicker than searching for the leading ones."""

_FIRST_MODES = 32
"""The search starts with this many modes, which is enough for most smooth fields, and triples them."""


@plain_numbers
def random_field(
    points: ArrayLike,
    covariance: Covariance | ArrayLike,
    *,
    mean: ArrayLike = 0.0,
    kind: Literal["gaussian", "lognormal"] = "gaussian",
    variance_kept: float = 0.99,
    weights: ArrayLike | None = None,
    degree: int = DEFAULT_DEGREE,
    name: str | None = None,
) -> RandomVariable:
    """Make a random field at `points`, in as few germs as keep a share of its variance.

    The Karhunen-Loève expansion is ``g(s) = mean(s) + Σ_k sqrt(λ_k) φ_k(s) ξ_k``, where λ and φ are the
    eigenpairs of the covariance operator, found by Nyström's method at the points. The variance of the modes that are
    left out is dropped. The covariance matrix is formed in full, so memory grows with the square of the points.

    Parameters
    ----------
    points : array of shape (n,) or (n, dimensions)
    covariance : callable or (n, n) array
        ``covariance(s, t)`` of the Gaussian field. It gets arrays of points that broadcast against each
        other, with the coordinates along the last axis, even if there is only one.
    mean : float or (n,) array
        The mean of the Gaussian field.
    kind : {"gaussian", "lognormal"}
        Whether to return g or exp(g). As in `lognormal`, `mean` and `covariance` describe the logarithm.
    variance_kept : float
        The leading modes are kept until they hold this share of the variance of g over the domain.
    weights : (n,) array, optional
        The length, area or volume that each point represents, where the points are unevenly spread.
    degree : int
        Where products and functions of the field are truncated.
    name : str, optional
        Labels the whole field in `RandomVariable.sensitivity`.

    Returns
    -------
    RandomVariable
        It has the shape (n,) and one germ per mode, the largest first.

    Examples
    --------
    >>> field = pf.random_field(np.linspace(0, 1, 200), lambda s, t: np.exp(-(((s - t) / 0.3) ** 2)))
    >>> field.shape, len(field.germs)
    ((200,), 5)
    """
    if kind not in ("gaussian", "lognormal"):
        raise ModelError(f"kind must be 'gaussian' or 'lognormal', got {kind!r}.")
    if not 0 < variance_kept <= 1:
        raise ModelError(f"variance_kept must be a share in (0, 1], such as 0.99, got {variance_kept!r}.")
    places = finite_array(points, "points")
    if places.ndim not in (1, 2) or len(places) == 0:
        raise ModelError(f"points must have shape (n,) or (n, dimensions), got {places.shape}.")
    centre = _per_point(mean, "mean", len(places))
    volumes = _per_point(1.0 if weights is None else weights, "weights", len(places))
    if np.any(volumes <= 0):
        raise ModelError(f"weights must be positive, got {volumes.min():g}.")
    roots = np.sqrt(volumes)
    modes = _leading_modes(_covariance_matrix(covariance, places) * np.outer(roots, roots), variance_kept)
    field = named(gaussian(centre, modes / roots[:, None], degree), name, joint=True)
    return field if kind == "gaussian" else transformed(field, [EXPONENTIAL] * len(places))


def _per_point(values: ArrayLike, name: str, count: int) -> np.ndarray:
    array = finite_array(values, name)
    if array.shape not in ((), (count,)):
        raise ModelError(f"{name} must be one number or one for each of the {count} points, got shape {array.shape}.")
    return np.broadcast_to(array, count)


def _covariance_matrix(covariance: Covariance | ArrayLike, places: np.ndarray) -> np.ndarray:
    count = len(places)
    places = places.reshape(count, -1)
    check_memory(3 * count**2, f"The covariance of {count:,} points", "Use fewer, and interpolate the field.")
    values = covariance(places[:, None], places[None, :]) if callable(covariance) else covariance
    matrix = finite_array(values, "covariance")
    if matrix.shape not in ((count, count), (count, count, 1)):
        raise ModelError(
            f"covariance must give an array of shape ({count}, {count}), got {matrix.shape}. Coordinates lie "
            "along the last axis, so a distance is np.linalg.norm(s - t, axis=-1)."
        )
    return checked_symmetric(matrix.reshape(count, count), "covariance")


def _leading_modes(matrix: np.ndarray, share: float) -> np.ndarray:
    """Return the columns ``sqrt(λ) φ`` that hold `share` of the trace."""
    wanted = share * np.trace(matrix) * (1 - 1e-12)
    values, vectors = _eigenpairs_holding(matrix, wanted)
    count = min(int(np.searchsorted(np.cumsum(values), wanted)) + 1, int(np.count_nonzero(values)))
    vectors = vectors[:, :count]
    # An eigenvector's sign is arbitrary; fixing it keeps seeded samples the same everywhere.
    leading = np.argmax(np.abs(vectors) > 0.3 * np.abs(vectors).max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(count)]) * np.sqrt(values[:count])


def _eigenpairs_holding(matrix: np.ndarray, wanted: float) -> tuple[np.ndarray, np.ndarray]:
    """Find leading eigenpairs whose values sum to at least `wanted`, by the Lanczos method if the matrix is large."""
    count = _FIRST_MODES
    while len(matrix) > _FULL_DECOMPOSITION and count < len(matrix) // 10 and wanted > 0:
        from scipy.sparse.linalg import eigsh

        values, vectors = eigsh(matrix, count, v0=np.random.default_rng(0).standard_normal(len(matrix)))
        if values[0] < -ROUNDING * values[-1]:
            break  # The full decomposition reports this.
        if values.sum() >= wanted:
            return np.maximum(values[::-1], 0.0), vectors[:, ::-1]
        count *= 3
    return eigenpairs(matrix, "covariance")
