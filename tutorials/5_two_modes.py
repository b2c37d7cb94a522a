# %% [markdown]
# # A posterior with two modes
#
# A tablet is absorbed from the gut at the rate `ka`, and leaves the body at the rate `ke`. We measure its level in the
# blood ten times, and want both rates and the volume that it spreads in.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy import stats

import pcefilt as pf

gut, body, ka, ke, volume = sp.symbols("gut body ka ke volume")
model = pf.Model({gut: -ka * gut, body: ka * gut - ke * body}, observe={"level": body / volume})

truth = {gut: 100.0, body: 0.0, ka: 0.9, ke: 0.25, volume: 12.0}
data = model.simulate(truth, [0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16], t0=0, noise_std=0.2, rng=0)
prior = truth | {ka: pf.lognormal(-0.7, 1), ke: pf.lognormal(-0.7, 1), volume: pf.lognormal(1.7, 1)}

# %% [markdown]
# ## The Gaussian answer
#
# A least-squares fit, or a Kalman smoother, gives one value with error bars. Here they look fine, but the last line
# says that nothing has checked them.

# %%
gaussian = pf.smooth(model, prior, data, t0=0, noise_std=0.2, method=pf.GaussNewton())
print(gaussian)  # "Not verified"

# %% [markdown]
# ## The posterior
#
# By default, `pf.smooth` searches the prior for other modes, and weights each by runs of the model. It finds a second
# one. If you swap the two rates and change the volume to match, the curve is exactly the same.

# %%
result = pf.smooth(model, prior, data, t0=0, noise_std=0.2)
print(result.check)  # "Verified: a posterior with 2 modes"
print(result.modes().round(2))

# %% [markdown]
# This model has a closed form, so we can check that by Bayes' rule on a dense grid.

# %%
logs = np.meshgrid(np.linspace(-2.2, 0.6, 300), np.linspace(-2.21, 0.61, 200), np.linspace(0.6, 3, 120), sparse=True)
log_density = stats.norm.logpdf(logs[0], -0.7) + stats.norm.logpdf(logs[1], -0.7) + stats.norm.logpdf(logs[2], 1.7)
rate_in, rate_out, size = map(np.exp, logs)
for time, level in data["level"].items():
    curve = 100 / size * rate_in / (rate_in - rate_out) * (np.exp(-rate_out * time) - np.exp(-rate_in * time))
    log_density -= ((level - curve) / 0.2) ** 2 / 2
rates = rate_in.ravel()
exact = np.exp(log_density).sum(axis=(0, 2)) / rates  # The grid is even in the logarithm.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained", width_ratios=[2, 3])
bands = result.predictive(np.linspace(0, 16, 81))["level"]
left.fill_between(bands.index, bands["2.5%"], bands["97.5%"], alpha=0.25, label="95% of readings")
left.plot(bands["mean"], label="both modes")
left.plot(data["level"], "k.", label="data")
left.set(xlabel="hours", ylabel="level in the blood")
left.legend()
right.fill_between(rates, exact / np.trapezoid(exact, rates), color="0.85", label="exact")
right.plot(rates, result.final[ka].pdf(rates), label="pcefilt")
right.plot(rates, gaussian.final[ka].pdf(rates), "--", color="C3", label="a Gaussian fit")
right.set(xlabel="absorption rate ka, per hour", ylabel="posterior density", xlim=(0.1, 1.4))
right.legend()
plt.show()

# %% [markdown]
# ## What the data do say
#
# The parameters are random variables with both modes. So we can ask for the probability that absorption is the faster
# process. The volume is poorly known, but the clearance is known well, because both modes agree on it.

# %%
faster = result.final[ka] > result.final[ke]
print(f"P(ka > ke) = {faster.probability():.2f}")
print(f"volume {result.final[volume]:.1f}, clearance {result.final[ke] * result.final[volume]:.2f}")

pf.plotting.pairs(result, [ka, ke, volume])
plt.show()

# %% [markdown]
# No further reading of the level can tell the modes apart. Outside knowledge can, such as a volume from an injection.

# %%
informed = pf.smooth(model, prior | {volume: pf.normal(11.0, 1.5)}, data, t0=0, noise_std=0.2)
print(informed.modes().round(2))
