"""Random variables from distributions, samples and fields, and their Gaussian coordinates."""
