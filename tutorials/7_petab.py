# %% [markdown]
# # A PEtab problem
#
# Systems biology states its fitting problems in PEtab: an SBML model, and tables of conditions, observables,
# measurements and parameters. The folder `petab` beside this file has a small one, with simulated measurements.
# A protein rests, and is then switched on by a weak or a strong stimulus. A blot of unknown scale shows the active
# form. Does that form also activate more of itself?
#
# This needs the extras: `pip install ".[petab,arviz]"`.

# %%
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt

import pcefilt as pf

folder = Path(globals().get("__file__", "notebook")).parent / "petab"
problem = pf.read_petab(folder / "problem.yaml")
print(problem)
print(problem.model)

# %% [markdown]
# That is an ordinary `pf.Model`. The conditions have become experiments, and the stimulus an input. Before a fit, see
# that the nominal values give what you expect.

# %%
print(problem.simulate()[["simulationConditionId", "time", "measurement", "simulation"]].head())
print(f"log-likelihood {problem.log_likelihood():.2f}")

# %% [markdown]
# ## The posterior
#
# The table gives no priors, so each is uniform in the logarithm, over up to six decades. The fit needs no tuning and no
# starting values.

# %%
result = problem.smooth()
print(result.summary())
print(result.check)  # "Verified"

result.plot("blot")
plt.show()

# %% [markdown]
# The note answers our question. The data only put a ceiling on the feedback, and the lower end of its interval is
# set by the bound in the table.

# %%
pf.plotting.densities(result, ["k_on", "k_off", "k_feedback"])
plt.show()

# %% [markdown]
# ## With or without feedback?
#
# The prior is a plain dict, so we can switch the feedback off and fit again. `log_likelihood` is the evidence, and
# ArviZ compares how well each model predicts a reading that was left out. Neither finds a need for feedback.

# %%
problem.prior["k_feedback"] = 0.0
simpler = problem.smooth()

for name, each in {"with": result, "without": simpler}.items():
    left_out = az.loo(each.to_arviz())
    elpd = left_out.elpd_loo if az.__version__.startswith("0.") else left_out.elpd
    print(f"{name:8} log-evidence {each.log_likelihood:.1f}, leave-one-out {elpd:.1f} ± {left_out.se:.1f}")

# %% [markdown]
# The draws that ArviZ gets are not a chain, so its `r_hat` and `ess` mean nothing: `result.check` takes their place.
# [SBML and PEtab](../docs/petab.md) says what is read, and `pcefilt run petab/problem.yaml` fits without any Python.
