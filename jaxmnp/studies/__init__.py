"""Simulated choices, simulation studies and the bootstrap."""
