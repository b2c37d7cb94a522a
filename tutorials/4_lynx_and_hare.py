# %% [markdown]
# # Lynx and hare
#
# The Hudson's Bay Company counted the pelts that it bought from 1900 to 1920 (Hewitt 1921). We go from a file of those
# counts to the rates of a predator-prey model, check the fit, and forecast.

# %%
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import pcefilt as pf

folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "pelts.csv")
pf.example_data("lynx_hare").to_csv(path, sep=";", decimal=",")  # stands in for your own file
print(*path.read_text().splitlines()[:4], sep="\n")

# %% [markdown]
# `read_data` finds the delimiter, the decimal mark and the time column. If a file is ambiguous, its
# error names the option that decides.

# %%
data = pf.read_data(path)
print(data.head())

# %% [markdown]
# ## Model and prior
#
# Populations are positive, so we bound them. A count is off by some percentage rather than by some number, so the
# sensors are on a log scale. The sensors' names are those of the columns.
#
# The priors are wide: a lognormal with a sigma of 0.8 allows a factor of five either way.

# %%
hare, lynx, alpha, beta, gamma, delta = sp.symbols("hare lynx alpha beta gamma delta")
model = pf.Model(
    {hare: (alpha - beta * lynx) * hare, lynx: (delta * hare - gamma) * lynx},
    observe={"hare": pf.Sensor(hare, scale="log"), "lynx": pf.Sensor(lynx, scale="log")},
    bounds={hare: (0, None), lynx: (0, None)},
)
prior = {
    hare: pf.lognormal(np.log(10), 1.0),
    lynx: pf.lognormal(np.log(10), 1.0),
    alpha: pf.lognormal(0.0, 0.5),
    beta: pf.lognormal(np.log(0.05), 0.8),
    gamma: pf.lognormal(0.0, 0.5),
    delta: pf.lognormal(np.log(0.05), 0.8),
}

# %% [markdown]
# ## Filter
#
# We guess that the counts are good to 25%. `assimilate` goes through the years in order, so it shows how the rates are
# learnt. Most of that happens within the first cycle.

# %%
result = pf.assimilate(model, prior, data, noise_std=0.25)
print(result.summary())
pf.plotting.parameters(result)
plt.show()

# %% [markdown]
# The parameters are random variables, correlated as the posterior is. So anything derived from them has the right
# uncertainty, such as the period of small cycles.

# %%
period = 2 * np.pi / np.sqrt(result.final[alpha] * result.final[gamma])
print(f"The period is {period:.2f} years.")
pf.plotting.pairs(result, [alpha, beta, gamma, delta])
plt.show()

# %% [markdown]
# ## Can we trust it?
#
# Each year's counts are compared with their forecast before they are used. With a sound model and noise level, 95% of
# these innovations lie in the grey bands.

# %%
print("doubts:", result.doubts)  # "[]"
pf.plotting.innovations(result)
plt.show()

# %% [markdown]
# They do, but the hare's innovations keep their sign for years at a time. That hints at something which the model
# lacks, though the record is too short for a warning.
#
# Had we claimed a noise of 5%, the result would have come with this warning.

# %%
with warnings.catch_warnings(action="ignore", category=pf.AccuracyWarning):
    print(pf.assimilate(model, prior, data, noise_std=0.05).doubts[0])

# %% [markdown]
# ## Smooth and forecast
#
# `smooth` estimates every time from all the data. Without a noise level, it infers one for each sensor. Its answer
# is not an expansion but a set of weighted nodes, which it checks against a second set.

# %%
smoothed = pf.smooth(model, prior, data)
print(smoothed)  # "Verified"
forecast = smoothed.forecast(np.linspace(1920, 1935, 61))

axes = smoothed.plot()
forecast.plot(axes=axes)
plt.show()

# %% [markdown]
# The shaded bands are those of the populations. The dashed lines add the noise of counting, and
# `smoothed.predictive()` has them as a table.
#
# A saved result holds the model too, and can be forecast from later.

# %%
smoothed.save(path.with_suffix(".pcefilt"))
print(pf.load(path.with_suffix(".pcefilt")).forecast([1925]).summary())
folder.cleanup()
