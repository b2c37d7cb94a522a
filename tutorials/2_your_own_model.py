# %% [markdown]
# # Your own model
#
# You write the equations in SymPy. pcefilt turns them into equations for the coefficients of a polynomial chaos
# expansion, compiles those, and integrates them. One such run holds the whole distribution.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf

x, v, k, c = sp.symbols("x v k c")
spring = pf.Model({x: v, v: -k * x - c * v - x**3})
print(spring)

# %% [markdown]
# The keys are the states. Every other symbol is a parameter. A prior gives each of them a number, if it is known, or a
# distribution. We pull this stiffening spring out by about 1 and let go.

# %%
start, stiffness = pf.normal(1.0, 0.05), pf.uniform(0.7, 1.3)
prior = {x: start, v: 0.0, k: stiffness, c: 0.2}

times = np.linspace(0, 15, 151)
forecast = pf.propagate(spring, prior, times)
print(forecast.mean.tail(3))
print(forecast.check)
forecast.plot()
plt.show()

# %% [markdown]
# ## What was integrated
#
# Write each unknown as x = x₀ + x₁·ψ₁ + x₂·ψ₂ + … in orthonormal polynomials ψ, put that into the equations, and
# project onto each ψ. This is the Galerkin system. x₀ is the mean. Here it is for a linear spring with only k
# uncertain, at degree 2. In a notebook, `display(system)` typesets it.

# %%
linear = pf.Model({x: v, v: -k * x})
system = linear.galerkin_system({x: 1.0, v: 0.0, k: stiffness}, degree=2)
print(system)
print("basis:", system.basis)

# %% [markdown]
# ## Is the degree high enough?
#
# `pf.propagate` raised it until further runs of the model agreed to 1% of a std. For a smooth model each degree gains a
# constant factor. To see that we fix the degree, loosen the tolerance so that the low ones do not warn, and compare
# with SciPy's integrator on a grid of Gauss points.

# %%
normal, normal_weights = np.polynomial.hermite_e.hermegauss(12)
uniform, uniform_weights = np.polynomial.legendre.leggauss(12)
starts, stiffnesses = (each.ravel() for each in np.meshgrid(1 + 0.05 * normal, 1 + 0.3 * uniform))
weights = np.outer(uniform_weights, normal_weights).ravel()


def slopes(time, values):
    positions, speeds = values.reshape(2, -1)
    return np.append(speeds, -stiffnesses * positions - 0.2 * speeds - positions**3)


ends = solve_ivp(slopes, (0, 15), np.append(starts, 0 * starts), rtol=1e-11, atol=1e-13).y[: len(starts), -1]
exact_std = np.sqrt(np.cov(ends, aweights=weights, ddof=0))

degrees = range(3, 9)
finals = [pf.propagate(spring, prior, 15, degree=each, tolerance=0.5).final for each in degrees]
errors = [abs(final[x].std() / exact_std - 1) for final in finals]

# %% [markdown]
# The result stays correlated with the prior, so we can also ask which input matters when. The white rest
# is their interaction.

# %%
shares = forecast[x][3::3].sobol(start, stiffness)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.semilogy(degrees, errors, "o-")
left.set(xlabel="degree", ylabel="relative error of the final std")
right.stackplot(times[3::3], shares.T, labels=["start", "stiffness"])
right.set(xlabel="time", ylabel="share of the variance of x", xlim=(0, 15), ylim=(0, 1))
right.legend(loc="upper right")
plt.show()

# %% [markdown]
# ## From forecast to estimate
#
# Say what is measured, and the same equations learn from data. Before you trust a fit to real data, try it on data
# that you have simulated: here k is 1.2 and c is 0.15.

# %%
measured = pf.Model(spring.equations, observe={"position": x})
data = measured.simulate({x: 1.05, v: 0.0, k: 1.2, c: 0.15}, np.arange(0, 15, 0.5), noise_std=0.05, rng=0)

result = pf.smooth(measured, prior | {c: pf.lognormal(np.log(0.2), 0.5)}, data, noise_std=0.05)
print(result.summary())
result.plot()
plt.show()

# %% [markdown]
# [Writing models](../docs/models.md) has the rest: inputs, process noise, bounds, maps and stiff systems.
