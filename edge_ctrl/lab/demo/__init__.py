"""The demo: the real service on a simulated feeder."""
