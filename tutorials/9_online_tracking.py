# %% [markdown]
# # Online tracking
#
# A heater warms a room through a radiator. We know the heater's power, and a thermometer reads the room now and then.
# We want the radiator's temperature, which nobody measures, and the room's heat loss. Time is in hours, and
# temperatures are above the outdoor one.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf

room, radiator, power, loss = sp.symbols("room radiator power loss")


def house(draught):
    return pf.Model(
        {radiator: 20 * power - 1.5 * (radiator - room), room: 0.3 * (radiator - room) - loss * room},
        observe={"thermometer": room},
        inputs=[power],
        diffusion={room: draught},
    )


# %% [markdown]
# An *input* is a known signal, read from the data column of its name. *Diffusion* is process noise: doors and sunshine
# push the room about by `draught` degrees per square root of an hour.
#
# We simulate three days, and lose eight hours of readings. A missing value is NaN.

# %%
times = np.arange(0, 72, 0.25)
schedule = pd.DataFrame({"power": np.where((times % 24 > 6) & (times % 24 < 18), 1.0, 0.3)}, times)
true_start = {radiator: 12.0, room: 8.0, loss: 0.2}
data, truth = house(0.5).simulate(true_start, times, inputs=schedule, noise_std=0.2, rng=0, return_truth=True)
data.loc[38:46, "thermometer"] = np.nan

prior = {radiator: pf.normal(15, 5), room: pf.normal(10, 3), loss: pf.lognormal(np.log(0.3), 0.5)}

# %% [markdown]
# ## Tuning
#
# In real life we would know neither noise level. `pf.tune` finds both by maximum likelihood, here from the first day
# and a half and a poor guess. The true sensor noise is 0.2, and the true process noise 0.5.

# %%
tuned = pf.tune(house(3.0), prior, data.loc[:36])
print(tuned)

# %% [markdown]
# ## One reading at a time
#
# A `Tracker` needs no more memory after a year than after an hour. Halfway, we save it and load it again, as a
# program might across a restart.

# %%
tracker = pf.Tracker(tuned.model, prior, noise_std=tuned.noise_std, max_delay=1.0)
for time, row in data.loc[:36].iterrows():
    state = tracker.step(time, row)
print(state)

with tempfile.TemporaryDirectory() as folder:
    tracker.save(Path(folder, "house.pcefilt"))
    tracker = pf.load(Path(folder, "house.pcefilt"))

# %% [markdown]
# Over a network, readings come out of order. `max_delay` lets ours be up to an hour late, and the answer is that of
# sorted data.

# %%
rest = data.loc[36.25:]
arrivals = rest.index + np.random.default_rng(0).uniform(0, 1, len(rest))
for time, row in rest.iloc[np.argsort(arrivals)].iterrows():
    state = tracker.step(time, row)
print(state)

# %% [markdown]
# A forecast leaves the tracker as it is, so a controller can try out plans.

# %%
for plan in (0.5, 1.0):
    warmth = tracker.forecast([78.0], inputs={"power": plan}).final[room]
    print(f"at power {plan}, the room in six hours: {warmth.quantile([0.05, 0.95]).round(1)}")

# %% [markdown]
# ## In a control loop
#
# A controller wants arrays, and a bound on the time of a step. When someone opens a window, `reset` tells the tracker
# that the room's temperature is no longer known. `doubts` is empty while the readings fit.

# %%
quick = pf.Tracker(tuned.model, prior, noise_std=tuned.noise_std, method=pf.GaussNewton(lag=2, iterations=3))
for time, values in zip(times, data[["thermometer", "power"]].to_numpy(), strict=True):
    quick.step(time, values)
    if time == 60:
        quick.reset({room: pf.normal(10, 5)})
print(quick.names, quick.mean.round(2))
print("doubts:", quick.doubts)  # "[]"

# %% [markdown]
# ## Afterwards
#
# On the whole record, `assimilate` gives what the tracker gave. `smooth` also uses what came later, which shows in the
# gap. The filter's band widens until the next reading, while the smoother's narrows towards both ends. We ask
# for the Gaussian smoother here, which is much quicker under process noise than the checked default.

# %%
filtered = pf.assimilate(tuned.model, prior, data, noise_std=tuned.noise_std)
smoothed = pf.smooth(tuned.model, prior, data, noise_std=tuned.noise_std, method=pf.GaussNewton())
print("same as the tracker:", np.allclose(filtered.summary(), state.summary()))  # "True"

figure, axes = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
for ax, result in zip(axes, (filtered, smoothed), strict=True):
    result.plot(room, axes=[ax])
    ax.plot(truth["room"], color="black", linewidth=1, label="truth")
    ax.set(xlim=(30, 54), title=result.kind)
axes[0].legend()
plt.show()
