# %% [markdown]
# # Doses and populations
#
# Ten subjects take a tablet. Each absorbs and clears it at their own rates, and heavier ones clear it faster. We learn
# how subjects differ, and choose a dose for one whom we have not met.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf
from pcefilt.models import oral_population

gut, blood, ka, cl, v, CL, V, WT, share = sp.symbols("gut blood ka cl v CL V WT share")
model = pf.Model(
    {gut: -ka * gut, blood: ka * gut - cl / v * blood},
    observe={"DV": pf.Sensor(blood / v, limits=(0.2, None))},  # The assay reports nothing below 0.2 mg/l.
    doses=gut,
)
noise_std = 0.05 + share * blood / v

# %% [markdown]
# ## A study
#
# A *dosing record* has a line for each dose and each reading, in NONMEM's layout. This one has no readings yet.

# %%
with tempfile.TemporaryDirectory() as folder:
    oral_population.design(10).to_csv(Path(folder, "study.csv"), index=False)
    print(*Path(folder, "study.csv").read_text().splitlines()[:4], sep="\n")
    design = pf.read_dosing(Path(folder, "study.csv"))

# %% [markdown]
# `pf.population` says that each subject has a value of its own, `typical * exp(spread * z)`, with a standard normal z.
# The typical value may be a formula of the record's columns. With numbers for all else, we can simulate the readings.

# %%
truth = {
    ka: pf.population(1.5, spread=0.4),
    cl: pf.population(2.8 * (WT / 70) ** 0.75, spread=0.25),
    v: pf.population(32 * WT / 70, spread=0.15),
    share: 0.08,
}
data = model.simulate(truth, oral_population.TIMES, inputs=design, noise_std=noise_std, rng=1)
print(data.loc[1, ["AMT", "DV", "WT"]])

# %% [markdown]
# ## The fit
#
# In the prior, distributions take the place of those numbers. Whatever is not a `pf.population`, such as the
# proportional part of the noise, is the same for all subjects.

# %%
spread = pf.lognormal(np.log(0.25), 0.5)
prior = {
    ka: pf.population(pf.lognormal(np.log(1.2), 0.5), spread=spread),
    cl: pf.population(CL * (WT / 70) ** 0.75, spread=spread),
    v: pf.population(V * WT / 70, spread=spread),
    CL: pf.lognormal(np.log(3), 0.5),
    V: pf.lognormal(np.log(35), 0.5),
    share: pf.lognormal(np.log(0.1), 0.5),
}
result = pf.smooth(model, prior, data, noise_std=noise_std, method=pf.FullBayes(nodes=1000))
print(result)  # "Verified"

# %% [markdown]
# The shrinkage is small, which means that each subject's own readings largely determine its values.
# `individuals` lists them.

# %%
assert max(dict(result.shrinkage).values()) < 0.3
print(result.individuals()[["WT", "ka", "cl", "cl std", "v"]].round(2))

# %% [markdown]
# Does the model describe the study? The percentiles of the readings should lie within those of simulated studies, and
# the residuals should look standard normal.

# %%
pf.plotting.predictive_check(result)
pf.plotting.goodness_of_fit(result)
plt.show()

# %% [markdown]
# ## Choosing a dose
#
# `new_subject` is the prior of one more subject. Which dose, every twelve hours, keeps a patient of 55 kg above 3 mg/l?

# %%
patient = result.new_subject(WT=55)
for amount in (200.0, 300.0):
    plan = pd.DataFrame({"AMT": [amount], "II": [12.0], "ADDL": [5]}, index=[0.0])
    trough = pf.propagate(model, patient, [0, 72], inputs=plan).final
    level = trough[blood] / trough[v]
    print(f"{amount:.0f} mg: above 3 mg/l with a probability of {(level > 3).probability():.0%}")

# %% [markdown]
# The population is also the prior for that patient's own data. Two readings narrow the clearance.

# %%
own = pd.DataFrame({"AMT": [300.0, np.nan, np.nan], "DV": [np.nan, 9.1, 5.2]}, index=[0.0, 2.0, 12.0])
fitted = pf.smooth(model, patient, own, noise_std=noise_std)
print(f"The clearance was {patient['cl']:.2f} l/h, and is now {fitted.final[cl]:.2f}.")
