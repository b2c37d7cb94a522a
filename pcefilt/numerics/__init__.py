"""Numerical tools that know no model and no `RandomVariable`."""
