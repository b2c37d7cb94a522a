"""Time stepping in compiled code. It reaches a model through the addresses in a `Context`, and knows no SymPy.

`lanes` takes points through the rows of a record, and `flow` an expansion over an interval. Both call `flow.integrate`,
below which are these layers. Each is a function ``(context, start, stop) -> outcome`` that cuts its stretch of time
into shorter ones for the next. A model gets only those that it needs.

1. `events` stops at the known times of events.
2. `doses` stops where a dose begins or ends.
3. `crossings` stops where the condition of an event becomes true.
4. `switches` stops where the equations switch with the time.
5. `adaptive` takes steps by `explicit`, `implicit` or `rosenbrock`, within the limits of `step_control` and `pulses`.
   `explicit` also has the fixed steps of RK4 and of maps.

Process noise adds its covariance to the integrated vector (`lyapunov`), and `noise_germs` puts that into an expansion.
The Galerkin kernels call `products` and `nodes`.
"""
