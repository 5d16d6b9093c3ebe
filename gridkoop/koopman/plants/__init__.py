"""Koopman models plant by plant: each is lifted and learned alone, with its terminal as input."""
