"""`invert`: the Gauss-Newton iteration on a problem without time."""
