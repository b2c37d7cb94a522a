# %% [markdown]
# # A model and its Galerkin system
#
# You write the equations in SymPy, as a mapping from each state to its rate. Every other symbol is a parameter. A
# *prior* gives each of them a number if it is known, or else a distribution. Here is a spring of uncertain stiffness.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf

x, v, k, c = sp.symbols("x v k c")
linear = pf.Model({x: v, v: -k * x})
stiffness = pf.uniform(0.7, 1.3)
linear_prior = {x: 1.0, v: 0.0, k: stiffness}
print(linear)

# %% [markdown]
# ## The Galerkin system
#
# Write each unknown as a series x = x₀ + x₁·ψ₁ + x₂·ψ₂ + … in orthonormal polynomials ψ of the germ of k. Put the
# series into the equations, multiply by each ψ, and take the expectation. That gives an ordinary differential equation
# for each coefficient.

# %%
system = linear.galerkin_system(linear_prior, degree=2)
print(system)
print("basis:", system.basis)
print("known:", system.known)
print("initial:", system.initial)

# %% [markdown]
# Look at the equation of `v_0`, the mean speed. Its term `k_0*x_0` is the spring at its mean stiffness. The other terms
# are the covariance of k and x, which a single run at the mean would miss. The factors in the later equations are the
# expectations E[ψᵢ·ψⱼ·ψₖ].
#
# These are plain SymPy equations, so SciPy can integrate them. One such run holds the whole distribution.
# `pf.propagate` compiles the same system, and gets the same numbers.

# %%
rates = sp.lambdify([system.time, list(system.initial)], [equation.rhs.subs(system.known) for equation in system])
solution = solve_ivp(rates, (0, 2), list(system.initial.values()), rtol=1e-9, atol=1e-9)
x_0, x_1, x_2 = solution.y[:3, -1]
print(f"SciPy:   {x_0:.5f} ± {np.hypot(x_1, x_2):.5f}")
print(f"pcefilt: {pf.propagate(linear, linear_prior, 2, degree=2).final[x]:.5f}")

# %% [markdown]
# ## A forecast
#
# Now we add damping and a cubic term, and pull the spring out by an uncertain amount. Without a `degree`,
# `pf.propagate` raises it until independent runs of the model agree within 1% of a standard deviation.

# %%
spring = pf.Model({x: v, v: -k * x - c * v - x**3})
start = pf.normal(1.0, 0.05)
prior = {x: start, v: 0.0, k: stiffness, c: 0.2}

times = np.linspace(0, 15, 151)
forecast = pf.propagate(spring, prior, times)
print(forecast.check)  # "Galerkin projection"
forecast.plot()
plt.show()

# %% [markdown]
# ## Convergence and sensitivity
#
# On the left we fix the degree, and compare the final standard deviation with that of a much higher degree. The error
# falls quickly, because the model is smooth. A loose `tolerance` keeps the low degrees from warning.
#
# The forecast stays correlated with the prior, so on the right we ask which input matters when. The white part is their
# interaction.


# %%
def final_std(degree):
    return pf.propagate(spring, prior, 15, degree=degree, tolerance=0.5).final[x].std()


degrees = range(3, 9)
reference = final_std(12)
errors = [abs(final_std(degree) / reference - 1) for degree in degrees]
shares = forecast[x][3::3].sobol(start, stiffness)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.semilogy(degrees, errors, "o-")
left.set(xlabel="degree", ylabel="relative error of the final std")
right.stackplot(times[3::3], shares.T, labels=["initial position", "stiffness"])
right.set(xlabel="time", ylabel="share of the variance of x", xlim=(0, 15), ylim=(0, 1))
right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
plt.show()

# %% [markdown]
# ## From forecast to estimate
#
# Say what is measured, and the same equations learn from data. Before you trust a fit to real data, try it on data
# that you have simulated. Here k is 1.2 and c is 0.15.

# %%
measured = pf.Model(spring.equations, observe={"position": x})
data = measured.simulate({x: 1.05, v: 0.0, k: 1.2, c: 0.15}, np.arange(0, 15, 0.5), noise_std=0.05, rng=0)

result = pf.smooth(measured, prior | {c: pf.lognormal(np.log(0.2), 0.5)}, data, noise_std=0.05)
print(f"k = {result.final[k]:.2f}, c = {result.final[c]:.3f}")
result.plot()
plt.show()

# %% [markdown]
# [Writing models](../docs/models.md) adds process noise, bounds, tables and maps.
