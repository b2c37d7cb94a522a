# %% [markdown]
# # Estimate, decide and control
#
# A heater warms a bath, which should be near 1 and must stay below 1.02. We know neither how strong the heater is, nor
# how fast the bath cools.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import pcefilt as pf

bath, power, strength, loss = sp.symbols("bath power strength loss")
model = pf.Model({bath: strength * power - loss * bath}, inputs=[power], observe=[bath])
prior = {bath: 0.0, strength: pf.lognormal(0, 0.3), loss: pf.lognormal(-0.5, 0.3)}
truth = {bath: 0.0, strength: 1.2, loss: 0.5}

# %% [markdown]
# ## When to measure
#
# We can afford a trial at low power, with three readings. `pf.design` chooses their times. It takes an early one,
# which shows the heater's strength, and late ones, which show the loss.

# %%
trial = {"t0": 0, "inputs": {power: 0.3}, "noise_std": 0.02}
design = pf.design(model, prior, count=3, between=(0, 6), **trial)
print(design)
print("at 4, 5 and 6 instead:", pf.information_gain(model, prior, [4, 5, 6], **trial))
design.plot()
plt.show()

# %% [markdown]
# ## Estimate
#
# We run that trial, and give its readings to a tracker.

# %%
tracker = pf.Tracker(model, prior, noise_std=0.02, t0=0.0)
readings, path = model.simulate(truth, design.times, **trial, rng=0, return_truth=True)
for time, row in readings.iterrows():
    tracker.step(time, row)
print(tracker.state)

# %% [markdown]
# ## Decide
#
# The plan gives the power for each of the next four half hours. With a probability of 95%, the bath is below the
# limit at the ends of all four, so the plan aims a little low.

# %%
horizon = np.linspace(0, 2, 5)
goals = {"choose": {power: (0, 1)}, "cost": (bath - 1) ** 2, "require": {bath < 1.02: 0.95}}
plan = pf.decide(model, tracker, tracker.time + horizon, **goals)
print(plan)
plan.plot()
plt.show()

# %% [markdown]
# ## Control
#
# We apply the first value of each plan, read the thermometer, and plan again. That is model-predictive control. As the
# tracker learns, the bath can be held nearer to its target.

# %%
actual = path["bath"].iloc[-1]
rng = np.random.default_rng(0)
for _ in range(5):
    now = tracker.time
    plan = pf.decide(model, tracker, now + horizon, start=plan, **goals)
    setting = {power: plan.values["power"][0]}
    tracker.step(now, setting)
    actual = model.simulate({**truth, bath: actual}, [0, 0.5], inputs=setting)["bath"].iloc[-1]
    tracker.step(now + 0.5, {bath: actual + rng.normal(0, 0.02)})
    print(f"time {now + 0.5:.1f}: power {setting[power]:.3f}, bath {actual:.3f}")
