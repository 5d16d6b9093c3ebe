"""Polynomial and quadratic form of an ODE, by Lie derivatives. Knows sympy, and no grids."""
