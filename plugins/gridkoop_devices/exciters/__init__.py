"""Excitation systems, by family. They have no current compensation and no limiter inputs."""
