"""How a Gaussian smoother's estimates at different times are correlated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.runtime.compilation import kernel


class BackwardChain(NamedTuple):
    """The smoothed path as a Markov chain that runs backwards in time (Rauch, Tung and Striebel 1965).

    Epoch k deviates from its mean by ``roots[k] @ g[k]``. The last g is standard normal, and
    ``g[k - 1] = gains[k] @ g[k] + noise_roots[k] @ e[k]`` with independent standard normal e.

    Attributes
    ----------
    rows : array of int
        The epochs that are rows of the record.
    """

    roots: np.ndarray
    gains: np.ndarray
    noise_roots: np.ndarray
    rows: np.ndarray

    def lag_covariances(self) -> np.ndarray:
        """Return the covariance of each row with the one before it."""
        size = self.roots.shape[-1]
        lagged = np.empty((len(self.rows) - 1, size, size))
        noise = self.noise_roots @ self.noise_roots.mT
        covariance = np.eye(size)  # That of g at the epoch in hand.
        for place in reversed(range(len(lagged))):
            earlier, later = self.rows[place : place + 2]
            with_later = self.roots[later] @ covariance
            for epoch in range(later, earlier, -1):
                gain = self.gains[epoch]
                with_later = with_later @ gain.T
                covariance = gain @ covariance @ gain.T + noise[epoch]
            lagged[place] = with_later @ self.roots[earlier].T
        return lagged

    def deviations(self, last: np.ndarray, stream: np.random.Generator) -> np.ndarray:
        """Return one ``(rows, variables)`` path about the means, from the `last` g and the e of a `stream`."""
        path = np.empty(self.roots.shape[:2])
        increments = stream.standard_normal((len(path), self.noise_roots.shape[-1]))
        roots, gains, noise_roots = map(np.ascontiguousarray, (self.roots, self.gains, self.noise_roots))
        _walk_back(roots, gains, noise_roots, last.copy(), increments, path)
        return path[self.rows]


@kernel
def _walk_back(
    roots: np.ndarray,
    gains: np.ndarray,
    noise_roots: np.ndarray,
    germs: np.ndarray,
    increments: np.ndarray,
    path: np.ndarray,
) -> None:
    size = len(germs)
    earlier = np.empty(size)
    for epoch in range(len(path) - 1, -1, -1):
        for i in range(size):
            path[epoch, i] = 0.0
            earlier[i] = 0.0
            for j in range(size):
                path[epoch, i] += roots[epoch, i, j] * germs[j]
                earlier[i] += gains[epoch, i, j] * germs[j]
            for j in range(increments.shape[1]):
                earlier[i] += noise_roots[epoch, i, j] * increments[epoch, j]
        for i in range(size):
            germs[i] = earlier[i]
