"""The posterior of a problem without time, ``z = y + noise``, for `invert` and `update`."""
