"""The public models, and what they do by themselves: draw a trajectory, and show their Galerkin system."""
