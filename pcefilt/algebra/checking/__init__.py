"""Checks an answer against runs of the model at nodes that it was not fitted to, and improves it."""
