"""Modes of a system that noise drives, and tones that something forces on it."""
