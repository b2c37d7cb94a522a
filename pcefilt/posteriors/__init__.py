"""The posterior of a record, of several experiments and of a static problem."""
