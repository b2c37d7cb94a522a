"""The two forms of a random variable: a truncated series, and the exact formula that it approximates.

`expansion.py` holds both for an array. `products.py` and `projection.py` compute series, `formulas.py` builds formulas,
and `composition.py` does both for a function of random variables. `program.py` evaluates formulas at points.
"""
