"""Generating plants: machine models, their tables, and their place in a net."""
