"""The exact derivatives of a run by its initial values and parameters, from a tangent model that is formed in SymPy."""
