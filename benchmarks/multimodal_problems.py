"""Filtering problems whose posteriors have several modes, each with a compiled bootstrap filter."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import sympy as sp
from scipy import stats

import pcefilt as pf

x, y, u, v, t = sp.symbols("x y u v t")


class Case(NamedTuple):
    """A problem. For one particle, `move` takes it to a row and `sense` gives its reading. Both are compiled."""

    model: pf.Model
    means: list[float]
    stds: list[float]
    times: np.ndarray
    noise_std: float
    move: Callable
    sense: Callable
    scored: list[str]
    on_a_grid: Callable | None = None

    @property
    def prior(self):
        return {
            name: pf.normal(*moments) for name, *moments in zip(self.model.states, self.means, self.stds, strict=True)
        }

    def record(self, seed):
        """Return the data and the truth."""
        return self.model.simulate(self.prior, self.times, t0=0, noise_std=self.noise_std, rng=seed, return_truth=True)

    def assimilate(self, data, method=None):
        return pf.assimilate(self.model, self.prior, data, t0=0, noise_std=self.noise_std, method=method)

    def particles(self, data, count, seed=0):
        """Return the means by a bootstrap filter, and its log-likelihood."""
        prior = (np.array(self.means, dtype=float), np.array(self.stds, dtype=float))
        values = data.to_numpy()[:, 0].copy()
        return _bootstrap(self.move, self.sense, *prior, values, self.noise_std, count, np.random.default_rng(seed))


@numba.njit(fastmath=True)
def _bootstrap(move, sense, means, stds, values, noise_std, count, rng):
    """Filter with systematic resampling whenever the effective sample size is below half."""
    particles = means + stds * rng.standard_normal((count, len(means)))
    weights = np.full(count, 1 / count)
    estimates = np.empty((len(values), len(means)))
    log_likelihood = 0.0
    for row, value in enumerate(values):
        for i in range(count):
            move(particles[i], row, rng)
            weights[i] *= np.exp(-0.5 * ((value - sense(particles[i], row)) / noise_std) ** 2) + 1e-300
        total = weights.sum()
        log_likelihood += np.log(total / (noise_std * np.sqrt(2 * np.pi)))
        weights /= total
        estimates[row] = weights @ particles
        if count * (weights @ weights) > 2:
            resampled = np.empty_like(particles)
            offset = rng.random()
            below = weights[0]
            chosen = 0
            for i in range(count):
                while below * count < i + offset and chosen < count - 1:
                    chosen += 1
                    below += weights[chosen]
                for j in range(len(means)):
                    resampled[i, j] = particles[chosen, j]
            particles = resampled
            weights[:] = 1 / count
    return estimates, log_likelihood


@numba.njit(fastmath=True)
def _grow(state, row, rng):
    state[0] = state[0] / 2 + 25 * state[0] / (1 + state[0] ** 2) + 8 * np.cos(1.2 * row) + 10**0.5 * rng.normal()


@numba.njit(fastmath=True)
def _drift(state, row, rng):
    for axis in range(2):
        state[axis] += state[2 + axis]
        state[2 + axis] += _JOSTLE * rng.normal()


@numba.njit(fastmath=True)
def _roll(state, row, rng):
    """Take Heun's steps, which are accurate to about 1% of a std."""
    step = 0.5 / 16
    for _ in range(16):
        kick = 0.7 * step**0.5 * rng.normal()
        rate = state[0] - state[0] ** 3
        guess = state[0] + step * rate + kick
        state[0] += step * (rate + guess - guess**3) / 2 + kick


def _growth_on_a_grid(values):
    """Return the filtered and the smoothed means of the growth model, and each row's log-likelihood."""
    grid = np.linspace(-35, 35, 351)
    density = stats.norm.pdf(grid, 0, 5**0.5) * 0.2
    steps = []
    log_likelihoods = []
    for row, value in enumerate(values):
        moved = grid / 2 + 25 * grid / (1 + grid**2) + 8 * np.cos(1.2 * row)
        joint = (
            stats.norm.pdf(grid[:, None], moved, 10**0.5) * 0.2 * density * stats.norm.pdf(value, grid**2 / 20)[:, None]
        )
        log_likelihoods.append(np.log(joint.sum()))
        density = joint.sum(axis=1) / joint.sum()
        steps.append((density, joint / (joint.sum(axis=1, keepdims=True) + 1e-300)))
    smoothed = []
    for _, backward in reversed(steps):
        smoothed.append(density @ grid)
        density = density @ backward
    return np.array([each @ grid for each, _ in steps]), np.array(smoothed[::-1]), log_likelihoods


_JOSTLE = 0.005
_TRACK = {x: x + u, y: y + v, u: u, v: v}
_OBSERVER = 3 * sp.sin(t / 6)

CASES = {
    "Kitagawa's growth model": Case(
        pf.Model.discrete(
            {x: x / 2 + 25 * x / (1 + x**2) + 8 * sp.cos(1.2 * t)},
            time=t,
            diffusion={x: 10**0.5},
            observe={"z": x**2 / 20},
        ),
        means=[0.0],
        stds=[5**0.5],
        times=np.arange(1.0, 51),
        noise_std=1.0,
        move=_grow,
        sense=numba.njit(lambda state, row: state[0] ** 2 / 20),
        scored=["x"],
        on_a_grid=_growth_on_a_grid,
    ),
    "bearings only": Case(
        pf.Model.discrete(
            _TRACK, time=t, diffusion={u: _JOSTLE, v: _JOSTLE}, observe={"z": sp.atan((x - _OBSERVER) / y)}
        ),
        means=[0.0, 20.0, 0.0, 0.0],
        stds=[5.0, 5.0, 0.2, 0.05],
        times=np.arange(1.0, 41),
        noise_std=0.01,
        move=_drift,
        sense=numba.njit(lambda state, row: np.arctan((state[0] - 3 * np.sin((row + 1) / 6)) / state[1])),
        scored=["x", "y"],
    ),
    "range only": Case(
        pf.Model.discrete(_TRACK, diffusion={u: _JOSTLE, v: _JOSTLE}, observe={"z": sp.sqrt(x**2 + y**2)}),
        means=[-20.0, 1.0, 1.0, 0.0],
        stds=[1.0, 5.0, 0.05, 0.02],
        times=np.arange(1.0, 41),
        noise_std=0.1,
        move=_drift,
        sense=numba.njit(lambda state, row: np.sqrt(state[0] ** 2 + state[1] ** 2)),
        scored=["x", "y"],
    ),
    "a double well": Case(
        pf.Model({x: x - x**3}, diffusion={x: 0.7}, observe={"z": x}),
        means=[0.0],
        stds=[1.0],
        times=0.5 * np.arange(1, 51),
        noise_std=1.5,
        move=_roll,
        sense=numba.njit(lambda state, row: state[0]),
        scored=["x"],
    ),
}
