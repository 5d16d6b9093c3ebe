"""One plant, driven by the record of its terminal: for validation, calibration and estimation."""
