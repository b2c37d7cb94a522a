"""A model at work, on a basis or at points."""
