"""From SymPy to kernels: the Galerkin projection of a model, and its source."""
