"""How far a learned model can be trusted."""
