"""Decisions, experimental designs, twin experiments, batches of records, and the baselines to compare with."""
