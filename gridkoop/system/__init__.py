"""Models, trajectories, events, simulation and measurement, for any ODE."""
