"""Dictionaries, learned models, and what is done with them: prediction and estimation."""
