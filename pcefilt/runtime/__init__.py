"""What every layer needs to run: numba and its cache, executors, progress, errors and their wording."""
