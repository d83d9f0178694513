"""Logs of voltages and powers, from which `identify` learns a feeder."""
