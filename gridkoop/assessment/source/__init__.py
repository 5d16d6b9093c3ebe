"""Where a sustained oscillation comes from, by its flow of dissipating energy."""
