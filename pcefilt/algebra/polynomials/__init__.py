"""Orthonormal polynomials in independent germs: families, bases, triple products and quadrature."""
