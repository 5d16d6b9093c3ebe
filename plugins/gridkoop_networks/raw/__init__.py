"""PSS/E raw files: their records, and the case that those state."""
