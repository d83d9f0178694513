"""Compares controllers on a simulated feeder, in simulated time."""
