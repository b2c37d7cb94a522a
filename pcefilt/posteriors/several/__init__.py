"""Several experiments in one posterior. The likelihood is the sum of theirs, and each takes its own unknowns."""
