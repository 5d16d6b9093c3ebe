"""Plants that are played back against PMU records of their terminals."""
