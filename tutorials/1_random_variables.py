# %% [markdown]
# # Algebra on random variables
#
# A `RandomVariable` is a number that you are unsure of. You calculate with it as with any other number, and the result
# knows its own distribution. Here is a length with its mean and standard deviation, and the area of a square on it.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import pcefilt as pf

length = pf.normal(2.0, 0.1, name="length")
area = length**2
print("length:", length.to_sympy())
print("area:  ", area.to_sympy())

# %% [markdown]
# `xi_1` is a *germ*: a standard normal variable ξ. Each random variable is stored as a series in orthonormal
# polynomials of its germs, which is its *polynomial chaos expansion*. Here the polynomials are 1, ξ and (ξ² − 1)/√2.
# The first coefficient is the mean, and the squares of the others add up to the variance.

# %%
print("coefficients:", area.coefficients)
print("mean:", area.mean())
print("variance:", area.var(), "=", np.sum(area.coefficients[1:] ** 2))

# %% [markdown]
# The mean is **4.01**, a little more than the square of the mean length.
#
# ## Shared germs make correlation
#
# Each constructor makes a new germ, and whatever you compute from a variable shares its germs. So a variable minus
# itself is exactly zero, while the difference of two independent copies is not.

# %%
print(f"{length - length:.3f}")
print(f"{length - pf.normal(2.0, 0.1):.3f}")
print("correlation of length and area:", pf.corr(length, area).round(4))

# %% [markdown]
# ## A beam
#
# The tip of a steel cantilever with a square section sags by 4·F·L³ / (E·a⁴). We know the load F only roughly, the
# side a to within its tolerance, and the stiffness E from a handbook. Any scipy.stats or chaospy distribution will do.

# %%
span = pf.normal(2.0, 0.02, name="span")  # m
load = pf.random_variable(stats.gamma(25, scale=40), name="load")  # N
side = pf.uniform(0.047, 0.053, name="side")  # m
stiffness = pf.lognormal(np.log(210e9), 0.05, name="stiffness")  # Pa


def sag_in_mm(load, span, stiffness, side):
    return 1000 * 4 * load * span**3 / (stiffness * side**4)


sag = sag_in_mm(load, span, stiffness, side)
print(f"{sag:.1f} mm, with a skewness of {sag.skew():.2f}")
print("90% lie between", sag.quantile([0.05, 0.95]).round(1))

# %% [markdown]
# A quotient is not a polynomial, so this series is only an approximation. The variable therefore remembers its formula
# too, and takes its statistics from that, at fixed nodes. On the left we check them against plain random numbers. On
# the right, Sobol indices say which input the variance comes from.

# %%
rng = np.random.default_rng(0)
count = 200_000
draws = sag_in_mm(
    rng.gamma(25, 40, count),
    rng.normal(2.0, 0.02, count),
    rng.lognormal(np.log(210e9), 0.05, count),
    rng.uniform(0.047, 0.053, count),
)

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
# A comparison gives a condition. Its probability holds far out in the tail, which random draws seldom reach. `given`
# shows what an input looks like under the condition.

# %%
too_far = sag > 80
print(f"The probability is {too_far.probability():.2g}. It happened in {np.sum(draws > 80)} of the draws.")
print(f"The load is {load:.0f} N in general, and {load.given(too_far):.0f} N when it happens.")

# %% [markdown]
# ## Vectors and functions
#
# Random vectors index, broadcast and multiply like arrays, and NumPy's functions take them. Here a radar gives a good
# distance and a poor bearing, and we want the position.

# %%
polar = pf.normal([10.0, 0.8], [0.1, 0.25])


def position(polar):
    distance, bearing = polar
    return distance * pf.stack([np.cos(bearing), np.sin(bearing)])


print("mean:", position(polar).mean())
print("correlation:", position(polar).corr()[0, 1].round(2))

# %% [markdown]
# ## Learning from a measurement
#
# `pf.update` applies Bayes' rule. It takes a prior, the measurement that the prior predicts, and the measured value.
# A second instrument puts our target at 8.0 ± 0.3 east, which also tells us how far north it is.

# %%
east = position(polar)[0]
posterior = pf.update(polar, east, 8.0, noise_std=0.3)

figure, ax = plt.subplots(figsize=(4.5, 4.2), layout="constrained")
ax.plot(*position(polar).sample(2000, rng=0).T, ".", markersize=2, label="prior")
ax.plot(*position(posterior).sample(2000, rng=0).T, ".", markersize=2, label="posterior")
ax.set(xlabel="east", ylabel="north", aspect="equal")
ax.legend(markerscale=5)
plt.show()

# %% [markdown]
# ## When there is no answer
#
# A statistic whose integral does not converge comes with an `AccuracyWarning`. An operation without a meaning, such as
# a division by a variable that crosses zero, is an error.

# %%
try:
    1 / pf.normal(0.5, 1.0)
except pf.ModelError as error:
    print(error)
