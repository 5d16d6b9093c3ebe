"""Transient stability: clearing times, screening, regions of attraction."""
