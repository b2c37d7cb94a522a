"""A `State` at one time, paths over time, and the checked forecast."""
