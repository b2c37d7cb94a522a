"""The compiled twins of the filters in `readable`, which explains them. Tests hold each pair equal."""
