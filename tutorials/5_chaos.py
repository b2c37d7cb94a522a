# %% [markdown]
# # Chaos
#
# In Lorenz's 1963 model an error doubles in less than one time unit. We measure its three states with noise, four times
# per unit, and want the states and all three parameters.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pcefilt as pf
from pcefilt.models import lorenz63

model = lorenz63.model
print(model)

true_values = {"x": 1.5, "y": -1.5, "z": 25.5, "sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
times, noise_std = 0.25 * np.arange(1, 41), 1.4
data, truth = model.simulate(true_values, times, t0=0, noise_std=noise_std, rng=0, return_truth=True)

# %% [markdown]
# The prior is wide, and centred on wrong values.

# %%
prior = {
    ("x", "y", "z"): pf.normal([3.0, 1.0, 22.0], 4.0),
    "sigma": pf.normal(13.0, 3.0),
    "rho": pf.normal(25.0, 4.0),
    "beta": pf.normal(3.3, 0.75),
}
result = pf.assimilate(model, prior, data, t0=0, noise_std=noise_std)
print(result.summary())

axes = pf.plotting.parameters(result)
for ax, name in zip(axes.flat, model.parameters, strict=True):
    ax.axhline(true_values[name], color="black", linewidth=1, linestyle="--")
plt.show()

# %% [markdown]
# ## How far ahead can we see?
#
# The record ends near x = 0, where the flow parts towards the two wings, so the forecast soon splits. No
# polynomial can follow that. The forecast finds this out, and carries the distribution on weighted nodes instead.

# %%
later = np.linspace(10, 11.2, 25)
forecast = result.forecast(later)
print(forecast.check)
future = model.simulate(true_values | dict(truth.iloc[-1]), later)

(ax,) = forecast.plot("x").flat
ax.plot(future["x"], color="black", linewidth=1, linestyle="--", label="truth")
ax.legend()
plt.show()

# %% [markdown]
# ## Beside an ensemble filter
#
# One run proves little. A twin experiment simulates many records and gives every method the same ones.

# %%
methods = {
    "default": {},
    "one pass": pf.Filter(),
    "EnKF, 50": pf.EnKF(50),
    "EnSRF, 1000": pf.EnSRF(1000, rotate=True),
}
twin = pf.twin_experiment(model, prior, times, methods, truth=true_values, t0=0, noise_std=noise_std, seeds=30, after=5)
print(twin.table[["rmse", "coverage", "seconds", "failed"]].round(3))

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
for name in methods:
    ax.semilogy(twin.by_time(name)["rmse_over_runs"], label=name)
ax.set(xlabel="time", ylabel="RMS error of the states")
ax.legend(ncols=2)
plt.show()

# %% [markdown]
# `coverage` is the share of errors inside the 95% intervals, so 0.95 means that a method knows how wrong it is.
#
# One pass on 28 coefficients lies right under the curve of a thousand members, as both make one linear update per
# row. The default method does better, because it linearises the last intervals again about what it has learnt.
