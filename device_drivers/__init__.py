"""Speaks to inverters and meters, and knows nothing of optimisation."""
