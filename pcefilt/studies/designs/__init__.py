"""The information that an experiment is expected to give, and the choice of its times."""
