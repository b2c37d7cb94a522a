"""Turns a SymPy model into *kernels*, the compiled functions that evaluate its expressions.

Start at `equations`, which gathers all that a kernel may be asked for. It has helpers for events (`jumps`), doses
(`dosing`), switches with the time (`regimes`), narrow pulses (`indicators`) and sliding on a jump (`sliding`).

`kernels` writes the source for points, which `lane_kernels` compiles to vector instructions. For an expansion,
`galerkin_plan` splits the expressions into products and quadratures, and `galerkin_kernels` writes the source.
"""
