"""Reaching the devices: a driver and a polling task for each, and the pool that holds them all."""
