"""Reads a feeder from a MATPOWER case, as text (.m) or as a MATLAB file (.mat)."""
