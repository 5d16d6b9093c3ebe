"""Recorded files: their tables, time stamps, channels and units."""
