# %% [markdown]
# # Random variables, and a failure probability
#
# A `RandomVariable` is a number that you are unsure of. You calculate with it as with any other number, and the result
# knows its own distribution. Nothing is sampled. Each independent source of chance is a *germ*, a standard variable
# such as a unit Gaussian, and every random variable is a function of germs. It carries a short series of polynomials
# in them, its *polynomial chaos* expansion.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import pcefilt as pf

length = pf.normal(2.0, 0.02, name="length")  # mean and standard deviation
print(length)
print(length**2)

# %% [markdown]
# ## Correlation comes for free
#
# Each constructor makes a new germ, and whatever you compute from a variable shares its germs. So a variable minus
# itself is exactly zero, while minus an independent copy it is not.

# %%
print(length - length)
print(length - pf.normal(2.0, 0.02))

# %% [markdown]
# ## A beam
#
# The tip of a steel cantilever with a square section sinks by 4·F·L³ / (E·a⁴). We know the load only roughly, the
# side to within its tolerance, and the stiffness from a handbook. Any scipy.stats or chaospy distribution will do.

# %%
load = pf.random_variable(stats.gamma(25, scale=40), name="load")  # N
side = pf.uniform(0.047, 0.053, name="side")  # m
stiffness = pf.lognormal(np.log(210e9), 0.05, name="stiffness")  # Pa

sag = 1000 * 4 * load * length**3 / (stiffness * side**4)  # mm
print(f"{sag:.2f} mm, with a skewness of {sag.skew():.2f}")
print("90% lie between", sag.quantile([0.05, 0.95]).round(1))

# %% [markdown]
# To check that, we push plain random numbers through the formula.
#
# Sobol indices say which input the variance comes from, and so what is worth measuring better.

# %%
rng, count = np.random.default_rng(0), 200_000
loads, lengths = rng.gamma(25, 40, count), rng.normal(2.0, 0.02, count)
draws = 4000 * loads * lengths**3 / (rng.lognormal(np.log(210e9), 0.05, count) * rng.uniform(0.047, 0.053, count) ** 4)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.hist(draws, 100, range=(5, 55), density=True, color="0.8", label="Monte Carlo")
sag.plot(axes=left, label="pcefilt")
left.set(xlabel="sag (mm)")
sag.sensitivity()["first"].plot.barh(ax=right)
right.set(xlabel="share of the variance")
plt.show()

# %% [markdown]
# ## How likely is it to fail?
#
# A comparison gives a condition. Its probability holds far out in the tail, where our 200,000 draws have nothing to
# say. `given` shows what the inputs look like when it happens.

# %%
too_far = sag > 80
print(f"probability {too_far.probability():.2g}, in {np.sum(draws > 80)} of the draws")
print(f"the load is {load:.0f} N, and {load.given(too_far):.0f} N when that happens")

# %% [markdown]
# ## Vectors and functions
#
# Random vectors index, broadcast and multiply like arrays, and NumPy's functions take them. Here a radar gives a
# distance and a poor bearing, and we want the position.

# %%
polar = pf.normal([10.0, 0.8], [0.1, 0.25])


def position(polar):
    distance, bearing = polar
    return distance * pf.stack([np.cos(bearing), np.sin(bearing)])


print(position(polar).mean())
print(position(polar).corr())

# %% [markdown]
# ## Learning from a measurement
#
# `pf.update` takes a prior, the measurement that it predicts, and the value measured. A tape that is as good as our
# prior moves the length halfway, and the sag with it.

# %%
both = pf.stack([length, sag])
print(pf.update(both, length, 2.04, noise_std=0.02))

# %% [markdown]
# That is Bayes' rule, and it holds for a curved sensor too. `pf.invert` does the same for a function of the prior. A
# second instrument puts our target at 8.0 ± 0.3 east, which also tells us how far north it is.

# %%
posterior = pf.invert(lambda polar: position(polar)[0], polar, 8.0, noise_std=0.3)

figure, ax = plt.subplots(figsize=(4.5, 4.2), layout="constrained")
ax.plot(*position(polar).sample(2000, rng=0).T, ".", markersize=2, label="prior")
ax.plot(*position(posterior).sample(2000, rng=0).T, ".", markersize=2, label="posterior")
ax.set(xlabel="east", ylabel="north", aspect="equal")
ax.legend(markerscale=5)
plt.show()

# %% [markdown]
# ## When an answer would be wrong
#
# A figure that cannot be settled, such as the variance next to a pole, comes with an `AccuracyWarning`. An operation
# that has no meaning is an error.

# %%
try:
    1 / pf.normal(0.5, 1.0)
except pf.ModelError as error:
    print(error)
