# %% [markdown]
# # Beyond Gaussian
#
# A Kalman update is a straight line from the measurement to the estimate. With a skewed prior or a curved sensor, the
# best estimate is a curve. Here we compare the updates with Bayes' rule, which in one dimension is a simple sum.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pcefilt as pf

germ = np.linspace(-6, 6, 4001)


def bayes(predicted, z, noise_std):
    """The posterior weight of each value of the germ."""
    weights = np.exp(-(germ**2) / 2 - ((z - predicted) / noise_std) ** 2 / 2)
    return weights / weights.sum()


# %% [markdown]
# ## A skewed prior
#
# This is the example of Pajonk's thesis (§4.5.1): x = 1.4 + 0.7·ξ + 0.2·(ξ² − 1), measured as 1.0 ± 0.2.

# %%
x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
values = 1.4 + 0.7 * germ + 0.2 * (germ**2 - 1)
methods = {
    "square root": pf.SquareRootUpdate(),
    "linear": pf.LinearUpdate(),
    "polynomial, degree 4": pf.PolynomialUpdate(4),
}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
grid = np.linspace(0.3, 1.9, 200)
left.hist(values, 32, range=(0.3, 1.9), weights=bayes(values, 1.0, 0.2), density=True, color="0.85", label="Bayes")
for name, method in methods.items():
    posterior = pf.update(x, x, 1.0, noise_std=0.2, method=method)
    left.plot(grid, posterior.pdf(grid), label=name)
    print(f"{name:22} mean {posterior.mean():.3f}  std {posterior.std():.3f}  skewness {posterior.skew():.2f}")
left.set(xlabel="x", ylabel="posterior density", ylim=(0, 4))
left.legend()

readings = np.linspace(0.3, 3.0, 28)
right.plot(readings, [bayes(values, z, 0.2) @ values - z for z in readings], color="0.7", linewidth=5, label="Bayes")
for degree, colour in ((1, "C1"), (2, "C3"), (4, "C2")):
    means = [pf.conditional_expectation(x, x, z, noise_std=0.2, degree=degree) for z in readings]
    right.plot(readings, means - readings, color=colour, label=f"degree {degree}")
right.set(xlabel="reading", ylabel="posterior mean minus reading")
right.legend()
plt.show()

# %% [markdown]
# The first two have the same mean and variance. The square-root update shrinks the prior and keeps its shape, while the
# linear one takes its shape mostly from the noise. Only the polynomial update bends, and with rising degree its mean
# approaches Bayes'.
#
# ## Two modes
#
# A sensor reads x², and x could have either sign. Then x and its reading are uncorrelated, so a linear update learns
# nothing, and the posterior mean is zero whatever was read. What the reading does tell us is x², which is a conditional
# expectation too.

# %%
x = pf.normal(0.0, 1.0)
print("linear update:", pf.update(x, x**2, 2.0, noise_std=0.3))

weights = bayes(germ**2, 2.0, 0.3)
print(f"E[x²]: {pf.conditional_expectation(x**2, x**2, 2.0, noise_std=0.3):.3f}, by Bayes {weights @ germ**2:.3f}")

# %% [markdown]
# `correct="variance"` uses that to give the posterior the right spread, though not the two humps. To get those,
# use `pf.invert`, which searches for modes and weighs them.

# %%
spread = pf.update(x, x**2, 2.0, noise_std=0.3, method=pf.PolynomialUpdate(2, correct="variance"))
both = pf.invert(lambda x: x**2, x, 2.0, noise_std=0.3)

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
grid = np.linspace(-3, 3, 400)
ax.fill_between(germ, weights / (germ[1] - germ[0]), color="0.85", label="Bayes")
ax.plot(grid, x.pdf(grid), label="prior, and linear update")
ax.plot(grid, spread.pdf(grid), label="quadratic, variance corrected")
ax.plot(grid, both.pdf(grid), label="pf.invert")
ax.set(xlabel="x", ylabel="density", xlim=(-3, 3), ylim=(0, 2.7))
ax.legend(loc="upper center")
plt.show()

# %% [markdown]
# `pf.smooth` does the same for a model in time.
