"""Integrals of formulas over their germs: expectations, tail probabilities and densities."""
