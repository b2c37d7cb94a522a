"""A forced linear model with process noise, and its exact Kalman filter and smoother by matrix exponentials."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import pcefilt as pf

x, v, bias, u, a, b, c, d, gx, gv = sp.symbols("x v bias u a b c d gx gv")
EQUATIONS = {x: a * x + b * v + u, v: c * x + d * v + bias}
OBSERVE = {"first": x, "second": x - 2 * v + bias}
NOISY = pf.Model(EQUATIONS, observe=OBSERVE, inputs=[u], diffusion={x: gx, v: gv})
NOISELESS = pf.Model(EQUATIONS, observe=OBSERVE, inputs=[u])
H = np.array([[1.0, 0, 0], [1, -2, 1]])


@dataclass
class Case:
    model: pf.Model
    prior: dict
    data: pd.DataFrame
    options: dict
    filtered: tuple
    smoothed: tuple
    log_likelihood: float


def random_case(seed, *, noisy=True, correlated=True, rows=12):
    """Irregular and repeated times, gaps, a held input and an unknown constant."""
    rng = np.random.default_rng(seed)
    drift = rng.normal(size=(2, 2)) - np.eye(2)
    diffusion = rng.uniform(0.1, 0.6, 2) * noisy
    root = rng.normal(size=(3, 3)) + 2 * np.eye(3)
    mean, cov = rng.normal(size=3), root @ root.T
    noise_cov = np.array([[0.3, 0.1 * correlated], [0.1 * correlated, 0.2]])
    times = np.cumsum(rng.uniform(0.05, 0.8, rows) * (np.arange(rows) != 5))
    data = pd.DataFrame(rng.normal(size=(rows, 3)), index=times, columns=["first", "second", "u"])
    data.iloc[2, 0] = data.iloc[4, :2] = data.iloc[7, 1] = np.nan
    data = pd.concat([pd.DataFrame({"u": [0.5]}, [0.0]), data])[data.columns]  # the input from the start
    prior = {
        (x, v, bias): pf.multivariate_normal(mean, cov),
        **dict(zip((a, b, c, d), drift.ravel(), strict=True)),
    }
    prior |= {gx: diffusion[0], gv: diffusion[1]} if noisy else {}
    steps, log_likelihood = _filter(drift, diffusion, mean, cov, noise_cov, data)
    filtered = np.array([step[3] for step in steps]), np.array([step[4] for step in steps])
    options = {"noise_cov": noise_cov, "t0": 0.0}
    return Case(NOISY if noisy else NOISELESS, prior, data, options, filtered, _smooth(steps), log_likelihood)


def _filter(drift, diffusion, mean, cov, noise_cov, data):
    A = np.zeros((4, 4))  # x, v, bias and the held input
    A[:2, :2], A[1, 2], A[0, 3] = drift, 1.0, 1.0
    van_loan = np.block([[-A, np.diag([*diffusion**2, 0, 0])], [np.zeros((4, 4)), A.T]])
    steps, log_likelihood, last, held = [], 0.0, 0.0, data["u"].iloc[0]
    for time, row in data.iterrows():
        blocks = expm(van_loan * (time - last))
        F = blocks[4:, 4:].T
        mean, cov = F[:3] @ [*mean, held], F[:3, :3] @ cov @ F[:3, :3].T + (F @ blocks[:4, 4:])[:3, :3]
        forecast, z = (F[:3, :3], mean, cov), row.to_numpy()[:2]
        if (seen := ~np.isnan(z)).any():
            S = (H @ cov @ H.T + noise_cov)[np.ix_(seen, seen)]
            gain = cov @ H[seen].T @ np.linalg.inv(S)
            log_likelihood += multivariate_normal(H[seen] @ mean, S).logpdf(z[seen])
            mean, cov = mean + gain @ (z[seen] - H[seen] @ mean), cov - gain @ S @ gain.T
        steps.append((*forecast, mean, cov))
        last, held = time, row["u"]
    return steps, log_likelihood


def _smooth(steps):
    means, covs = [steps[-1][3]], [steps[-1][4]]
    for (*_, mean, cov), (F, forecast_mean, forecast_cov, *_) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain = cov @ F.T @ np.linalg.inv(forecast_cov)
        means.append(mean + gain @ (means[-1] - forecast_mean))
        covs.append(cov + gain @ (covs[-1] - forecast_cov) @ gain.T)
    return np.array(means[::-1]), np.array(covs[::-1])


def assert_matches(result, moments, tolerance=1e-8):
    means, covs = moments
    stds = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    np.testing.assert_allclose(result.mean, means, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.std, stds, rtol=tolerance)
    np.testing.assert_allclose(result.final.vector().cov(), covs[-1], rtol=tolerance, atol=tolerance)
