"""The mode of a problem without time, and its check."""
