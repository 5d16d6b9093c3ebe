"""Whole studies, computed as data: of one case, and of the paper."""
