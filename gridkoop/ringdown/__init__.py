"""Post-processing of a recording with no model: modes, verdict and coherent groups."""
