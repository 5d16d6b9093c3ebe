"""A case's parameters from recordings."""
