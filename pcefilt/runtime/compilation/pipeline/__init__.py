"""A quicker way through numba's compiler, for the plain loops that pcefilt writes.

It changes the time that compiling takes, and never what a function means. `passes` leaves out the stages that such
loops do not need, `lowering` writes fewer instructions for them, and `linking` runs LLVM once for each kernel. All of
this uses numba's private API, so `numba_internals` falls back on numba's own compiler if it cannot be imported.
"""
