"""Carries a `State` to later times, without data."""
