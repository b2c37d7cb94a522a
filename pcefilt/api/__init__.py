"""The public entry points: the models with their methods, and the functions that fit and forecast them."""
