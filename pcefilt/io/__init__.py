"""Reads tables of measurements with their times and units, and writes files.

Data of any form take one road. `reader/` turns a file into a `table.Table`, and `frames` does so for data in memory.
Then `time_column` finds the time, `stamps` and `dates` parse it, and `ordering` counts it on a `clock`. `measurements`
puts these steps together for a model, and `reader.reading` for a user of `read_data`.

`cells`, `numbers`, `names`, `units` and `censoring` recognise what a cell or a column holds. `experiments` splits and
joins the tables of several experiments, `grouping` notices experiments that were not declared, and `dosing` knows
NONMEM's columns. `archive` is the container of saved files, and `writing` makes every write atomic.

Where data can be read in two ways, none of these guesses: a `DataError` names both, and the option that chooses.
"""
