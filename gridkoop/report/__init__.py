"""Results as documents: tables and figures, for the terminal and for one HTML page."""
