"""`tune`: noise levels and constants by maximum likelihood.

`entry.py` reads the arguments, and `free_values.py` lists the numbers that may change. `likelihood.py` makes a density
of them from passes of the user's filter, which `search.py` maximises. `uncertainty.py` adds the standard errors, and
`outcome.py` is what the user gets.
"""
