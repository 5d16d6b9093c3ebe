"""A case's parameters from data: one solver, and a residual for each kind of data."""
