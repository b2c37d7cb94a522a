"""Time stepping in compiled code. It reaches a model by address, and knows no SymPy."""
