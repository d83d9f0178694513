"""Holds a distribution feeder's voltage in band by feedback on its solar inverters."""
