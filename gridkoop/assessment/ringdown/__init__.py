"""The modes of a free oscillation."""
