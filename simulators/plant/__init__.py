"""Inverters on a feeder, in simulated time."""
