"""Estimates over time: one `State`, a block of rows, and their whole `History`."""
