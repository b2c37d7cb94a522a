"""Sparse polynomial chaos expansions, fitted to fewer runs of a model than they have terms."""
