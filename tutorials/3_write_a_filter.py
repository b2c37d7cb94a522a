# %% [markdown]
# # A filter from its equation
#
# The Kalman update of a state x, whose predicted measurement is y, by a measured value z with noise ε is
#
# > x + K·(z − y − ε), with K = cov(x, y)·(cov(y) + cov(ε))⁻¹.
#
# With random variables, that is also the code.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf
from pcefilt.models import lorenz63, random_walk


def kalman(x, y, z, noise):
    gain = pf.solve_gain(pf.cov(x, y), y.cov() + noise.cov())
    return x + gain @ (z - y - noise.variable())


# %% [markdown]
# `x` and `y` are random vectors, `z` is an array, and `noise.variable()` is ε, independent of both. There is no line
# for the covariance, as the result carries its whole distribution.
#
# Try it on one measurement, with a prior of 0 ± 1 and a reading of 2 ± 1.

# %%
unknown = pf.normal(0.0, 1.0)
print(pf.update(unknown, unknown, 2.0, noise_std=1.0, method=kalman))

# %% [markdown]
# The posterior is **1.00** ± **0.707**: halfway, with half the variance.
#
# ## Through a whole record
#
# Between two readings, `model.advance` carries the random vector through the model. After each update, `rebase` moves
# it onto as few germs as it has components, so that every step takes the same time. Here is the level of the Nile, as a
# random walk.

# %%
nile = pf.example_data("nile")
level = random_walk.prior[random_walk.level]
known = {"volatility": random_walk.prior[random_walk.volatility]}
last_year = nile.index[0]
for year, flow in nile["flow"].items():
    level = random_walk.model.advance(level, last_year, year, known=known)
    reading = level + pf.normal(0, random_walk.noise_std)
    level = level + pf.cov(level, reading) / reading.var() * (flow - reading)
    level = level.rebase()
    last_year = year
print(f"the level in {last_year:.0f}: {level:.1f}")

# %% [markdown]
# `pf.Filter` runs that loop for any such update function, and skips missing values. On a linear model we should get the
# exact Kalman filter.

# %%


def run(data, method):
    return pf.assimilate(random_walk.model, random_walk.prior, data, noise_std=random_walk.noise_std, method=method)


ours = run(nile, pf.Filter(kalman))
exact = run(nile, pf.KalmanFilter())
print("same means:", np.allclose(ours.mean, exact.mean))  # "True"
print("same stds:", np.allclose(ours.std, exact.std))  # "True"

# %% [markdown]
# ## A filter that the library does not have
#
# Suppose that some readings are wild. We can widen the noise of a reading in proportion to its distance from the
# forecast, once that passes two standard deviations. That takes two more lines.


# %%
def robust(x, y, z, noise):
    distance = np.abs(z - y.mean()) / np.sqrt(y.var() + noise.variances)
    error = noise.variable() * np.maximum(1.0, distance / 2)
    gain = pf.solve_gain(pf.cov(x, y), y.cov() + error.cov())
    return x + gain @ (z - y - error)


# %% [markdown]
# We spoil three years of the record. Both runs warn that the data miss their forecasts, which is true, so we silence
# that here.

# %%
spoilt = nile.copy()
spoilt.loc[[1890, 1925, 1950], "flow"] += 1500

with warnings.catch_warnings(action="ignore", category=pf.AccuracyWarning):
    results = {"kalman": run(spoilt, pf.Filter(kalman)), "robust": run(spoilt, pf.Filter(robust))}

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(spoilt, ".", color="0.6", label="spoilt data")
ax.plot(exact.mean, color="black", linewidth=1, label="from the clean data")
for name, result in results.items():
    ax.plot(result.mean, label=name)
    print(f"{name}: at most {(result.mean - exact.mean).abs().max().max():.0f} from the clean estimate")
ax.set(xlabel="year", ylabel="flow")
ax.legend(ncols=2)
plt.show()

# %% [markdown]
# Your function works wherever a method does: in `pf.Tracker`, in `pf.tune`, and in `pf.twin_experiment`.
#
# ## The default filter
#
# A linear update replaces the sensor by a straight line, which is fitted over the whole prior. The default filter fits
# the line again over the posterior, where it matters, and updates *the prior* with the new line. The error of the line
# counts as noise. For one measurement, that is this loop.


# %%
def iterated(sensor, prior, z, noise_std):
    posterior = prior
    for _ in range(10):
        y = sensor(posterior)
        slope = pf.solve_gain(pf.cov(y, posterior), posterior.cov())
        line = y.mean() + slope @ (prior - posterior.mean())
        line_error = (y - slope @ posterior).cov()
        posterior = pf.update(prior, line, z, noise_cov=line_error + noise_std**2 * np.eye(len(z)))
    return posterior


def cube(x):
    return x**3


x = pf.normal([2.0], 0.5)
print(f"one update:  {pf.update(x, cube(x), [20.0], noise_std=1.0, method=kalman)[0]:.2f}")
print(f"iterated:    {iterated(cube, x, [20.0], noise_std=1.0)[0]:.2f}")
print(f"Bayes' rule: {pf.update(x, cube(x), [20.0], noise_std=1.0)[0]:.2f}")

# %% [markdown]
# One update leaves a standard deviation of **0.17**. The iteration reaches **0.05**, and Bayes' rule gives **0.05**.
#
# `pf.GaussNewton` does this for the model as well as the sensors, over a window of recent rows. It is written in the
# same arithmetic, in `pcefilt/filters/readable/`. `compiled=False` runs that code, so a debugger can follow it. Here it
# and its compiled twin learn the states and parameters of Lorenz's chaotic model.

# %%
model = lorenz63.model
times = 0.25 * np.arange(1, 41)
truth = {"x": 1.5, "y": -1.5, "z": 25.5, "sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
prior = {tuple(truth): pf.normal([3.0, 1.0, 22.0, 13.0, 25.0, 3.3], [4.0, 4.0, 4.0, 3.0, 4.0, 0.75])}
data = model.simulate(truth, times[:5], t0=0, noise_std=1.4, rng=0)

readable = pf.assimilate(model, prior, data, t0=0, noise_std=1.4, method=pf.GaussNewton(compiled=False))
compiled = pf.assimilate(model, prior, data, t0=0, noise_std=1.4, method=pf.GaussNewton())
print("same means:", np.allclose(readable.mean, compiled.mean, atol=1e-4))  # "True"

# %% [markdown]
# No line fits a sensor that turns back, such as a square. There the default filter, `pf.GaussianSum`, splits its
# Gaussian into narrow ones, fits a line over each, and weights them by their likelihoods. It finds both roots.

# %%
squared = pf.Model({"x": 0}, observe={"y": sp.Symbol("x") ** 2})
print(pf.assimilate(squared, {"x": pf.normal(0.5, 1)}, pd.DataFrame({"y": [1.0]}), noise_std=0.05).modes())

# %% [markdown]
# ## Does iterating pay?
#
# One run proves little. A twin experiment simulates many records and gives every method the same ones.

# %%
methods = {"default": {}, "one pass": pf.Filter(), "EnKF, 50": pf.EnKF(50), "EnSRF, 1000": pf.EnSRF(1000, rotate=True)}
twin = pf.twin_experiment(model, prior, times, methods, truth=truth, t0=0, noise_std=1.4, seeds=30, after=5)
print(twin.table[["rmse", "coverage", "failed"]].round(3))
assert twin.table["rmse"].idxmin() == "default"

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
for name, style in zip(methods, ["-", "-", ":", "--"], strict=True):
    ax.semilogy(twin.by_time(name)["rmse_over_runs"], style, label=name)
ax.set(xlabel="time", ylabel="RMS error of the states")
ax.legend(ncols=2)
plt.show()

# %% [markdown]
# `coverage` is the share of errors inside the 95% intervals, so near 95% a method knows how wrong it is.
# One pass is about as accurate as a thousand ensemble members, because both make one linear update per row. The
# default filter iterates, and beats both.
