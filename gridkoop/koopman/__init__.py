"""Dictionaries, and the models learned with them: prediction, modes and storage."""
