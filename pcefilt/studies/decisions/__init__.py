"""Decisions under uncertainty. Start reading at `entry.py`, and then `correction.py`."""
