"""Runs a model, at points or on the coefficients of an expansion.

Everything starts from a `Dynamics`, which is a model with all that is fixed for one run. It has two interfaces:

- A `Solver` runs a batch of points. `solver.solver_of` makes a `CompiledSolver` or a `BlackBoxSolver`.
- A `Projection` carries an expansion. `projection.projection_of` makes a `GalerkinProjection`, or a `NodeProjection`,
  which runs a `Solver` at the nodes of a `Quadrature` or a `Regression`.

For a SymPy model, `codegen` writes the kernels and `stepping` has the integrators. A `ModelWorkspace` links the two,
and `failures` explains what went wrong in them. `sensitivities` differentiates a run.

`starts` works out the initial values that follow from the parameters. They come from formulas (`start_formulas`), from
a zero of the rates (`equilibria`), from a run until rest (`settling`), or from a periodic orbit (`orbits`).
"""
