"""Equations that are fitted in weak form to runs of their states."""
