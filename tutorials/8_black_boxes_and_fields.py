# %% [markdown]
# # A black box and a random field
#
# Not every model fits into SymPy. If you can call it from Python, pcefilt can run it at well-chosen points instead.
#
# ## A simulator in time
#
# A ball bounces, and loses a share of its speed each time. The simulator has a loop and an `if`. It must take the
# states from one time to another.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pcefilt as pf

GRAVITY = 9.81


def bounce(x, p, t0, t1):
    height, speed = x
    restitution = p[0]
    left = t1 - t0
    for _ in range(100):
        impact_speed = np.sqrt(max(speed**2 + 2 * GRAVITY * height, 0.0))
        flight = (speed + impact_speed) / GRAVITY
        if flight > left:
            return [height + speed * left - GRAVITY * left**2 / 2, speed - GRAVITY * left]
        height = 0.0
        speed = restitution * impact_speed
        left -= flight
    return [0.0, 0.0]


ball = pf.BlackBox(bounce, states=["height", "speed"], parameters=["restitution"], observe={"camera": "height"})
data = ball.simulate({"height": 5.0, "speed": 0.0, "restitution": 0.8}, np.arange(0, 4.5, 0.1), noise_std=0.1, rng=0)

prior = {"height": pf.normal(4.5, 0.5), "speed": pf.normal(0.0, 0.5), "restitution": pf.uniform(0.5, 1.0)}
result = pf.smooth(ball, prior, data, noise_std=0.1)
print(result.initial.summary())
print(result.model_runs, "calls of the simulator")
result.plot()
plt.show()

# %% [markdown]
# ## A field
#
# Water seeps through a column of soil whose permeability varies along it. From the pressure at seven points, and the
# flow, we want that whole function. The solver is again plain NumPy.

# %%
edges = np.linspace(0, 1, 101)
cells = (edges[1:] + edges[:-1]) / 2
gauges = np.arange(1, 8) / 8


def readings(log_permeability):
    resistance = np.append(0, np.cumsum(np.diff(edges) / np.exp(log_permeability)))
    pressure = 1 - resistance / resistance[-1]
    flow = 1 / resistance[-1]
    return np.append(np.interp(gauges, edges, pressure), flow)


# %% [markdown]
# The prior says how much the field varies, and over what distance. `random_field` keeps only the modes that matter, so
# a hundred unknowns become a few germs. The cost of the fit depends on the germs, and not on the cells.


# %%
def covariance(s, t):
    return 0.6**2 * np.exp(-np.sum((s - t) ** 2, axis=-1) / (2 * 0.15**2))


field = pf.random_field(cells, covariance, variance_kept=0.999)
print(field.shape, "in", len(field.germs), "germs")

rng = np.random.default_rng(0)
true_field = field.sample(rng=rng)
z = readings(true_field) + 0.003 * rng.standard_normal(8)

posterior, report = pf.invert(readings, field, z, noise_std=0.003, propagator=pf.Quadrature(), full_output=True)
print(report.iterations, "iterations,", report.model_runs, "runs")

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.fill_between(cells, *np.exp(field.quantile([0.025, 0.975])), color="0.9", label="prior, 95%")
ax.fill_between(cells, *np.exp(posterior.quantile([0.025, 0.975])), alpha=0.5, label="posterior, 95%")
ax.plot(cells, np.exp(true_field), color="black", linewidth=1, label="truth")
ax.plot(gauges, np.full(7, 0.25), "^", color="C1", label="gauges")
ax.set(xlabel="position", ylabel="permeability", yscale="log", xlim=(0, 1))
ax.legend(ncols=4, loc="upper center")
plt.show()

# %% [markdown]
# The posterior is a random field too, so we can ask it new questions without fitting again: for instance, how much of
# the resistance lies in the first half of the column.


# %%
def first_half(log_permeability):
    resistance = np.exp(-log_permeability)
    return resistance[:50].sum() / resistance.sum()


print(f"prior:     {pf.Quadrature().project(first_half, field):.3f}")
print(f"posterior: {pf.Quadrature().project(first_half, posterior):.3f}")
print(f"truth:     {first_half(true_field):.3f}")

# %% [markdown]
# For a slow simulator, `pf.Regression(runs=...)` caps the runs, and `executor=` spreads them over processes or a
# cluster: see [black boxes](../docs/black-boxes.md). `examples/` has the same steps with a finite-element code.
