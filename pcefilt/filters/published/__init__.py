"""The papers' algorithms, literally."""
